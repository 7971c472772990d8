"""Name and describe the parts of the clusters that hide a population."""

from dataclasses import dataclass
from string import ascii_lowercase

import numpy as np
import pandas as pd

from crank._advice.gene_tables import difference_table, drivers
from crank._compute import Array
from crank._gene_lists import LIST_NAMES
from crank._populations.differences import Difference
from crank._populations.genes import Subsample, contrast_of, on_off_scores
from crank._populations.partition import Partition
from crank._read.dataset import Dataset


@dataclass(frozen=True)
class Splits:
    """The parts of the clusters that have several."""

    #: A row per part: the number of its `source` cluster, its `size`, the least `gene_contrast`
    #: to another part, whether its genes are those of the `cell_cycle`, and what it is `driven_by`.
    table: pd.DataFrame
    #: The genes of each row, as the first side, against the rest of its cluster.
    genes: pd.DataFrame


def describe_splits(
    dataset: Dataset, subsample: Subsample | None, partition: Partition
) -> tuple[Splits, list[Difference]]:
    """Find the genes of each part of each cluster that has several."""
    parts, source = partition.parts, partition.source
    split_parts = np.flatnonzero(np.bincount(source)[source] > 1)
    source = source[split_parts]
    contrast, is_cell_cycle = np.full(len(source), np.nan), np.full(len(source), False)
    differences = []
    if subsample is not None and len(split_parts):
        labels = pd.Index(split_parts).get_indexer(parts.community[subsample.cells])
        genes = subsample.sum_by(labels, len(split_parts))
        for row in range(len(split_parts)):
            siblings = np.flatnonzero(source == source[row]).tolist()
            siblings.remove(row)
            scores = on_off_scores(genes.union([row]), genes.each(np.array(siblings)))
            contrast[row] = contrast_of(scores * genes.decides).min()
            differences.append(dataset.compare(genes, [row], siblings))
            driver, is_own = differences[-1].driver, differences[-1].is_driven_on_first_side
            is_cell_cycle[row] = is_own and driver == LIST_NAMES.index("cell cycle")
    columns = {
        "source": source,
        "size": parts.sizes[split_parts],
        "gene_contrast": contrast,
        "cell_cycle": is_cell_cycle,
        "driven_by": drivers(differences, len(source)),
    }
    table = pd.DataFrame(columns, index=np.arange(len(source)))
    split_genes = difference_table(dataset.expression, differences, table.index)
    return Splits(table, split_genes), differences


def name_parts(names: pd.Index, source: Array) -> pd.Index:
    """Name all parts, cluster by cluster: `3` if it stays whole, and else `3a`, `3b` and so on.

    `source` has the cluster of each part, and may leave out those that stay whole.
    """
    n_parts = np.bincount(source, minlength=len(names))
    part_names: list[str] = []
    for name, count in zip(names, n_parts, strict=True):
        if count <= 1:
            part_names.append(name)
            continue
        for number in range(count):
            suffix = _letters(number)
            part_name = f"{name}{suffix}" if name.isdigit() else f"{name} ({suffix})"
            while part_name in names:
                part_name += "'"
            part_names.append(part_name)
    return pd.Index(part_names, dtype=object, name="cluster")


def split_part_numbers(n_clusters: int, splits: pd.DataFrame) -> Array:
    """Give each row of a table of splits its place among all parts."""
    n_parts = np.bincount(splits["source"], minlength=n_clusters)
    return np.flatnonzero(np.repeat(n_parts > 0, np.maximum(n_parts, 1)))


def _letters(number: int) -> str:
    """Count a, b, ..., z, aa, ab, ..."""
    before, last = divmod(number, len(ascii_lowercase))
    return (_letters(before - 1) if before else "") + ascii_lowercase[last]
