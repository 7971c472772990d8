"""The tables of merges and splits: make them, and open the stored ones under current names."""

from collections.abc import Sequence
from dataclasses import dataclass
from string import ascii_lowercase
from typing import Any

import numpy as np
import pandas as pd

from crank._compute import Array
from crank._expression.contrast import Difference, contrast_of, on_off_scores
from crank._expression.gene_names import LIST_NAMES, with_symbols
from crank._expression.markers import SIDES, difference_table, drivers, list_genes
from crank._expression.sums import Subsample
from crank._io import entries
from crank._io.labels import text_column, text_index
from crank._io.objects import AnnDataLike
from crank._refine.analysis import Merged
from crank._refine.dataset import Dataset
from crank._refine.merging import Merge
from crank._refine.splitting import Partition
from crank._refine.stored import only_key, open_groups


@dataclass(frozen=True)
class MergeTable:
    """The merges between some clusters, or between their parts."""

    #: A row per merge, in order, and the genes that differ most across each.
    table: pd.DataFrame
    genes: pd.DataFrame


def union_name(parts: Sequence[str]) -> str:
    """Name a union after its parts."""
    are_numbers = all(part.replace("+", "0").isdigit() for part in parts)
    return ("+" if are_numbers else " + ").join(parts)


def name_unions(names: pd.Index, union: Array) -> pd.Categorical:
    """Give each cluster the name of its union. The unions are in the order of their first parts."""
    codes = pd.factorize(union)[0]
    taken: dict[str, None] = {}
    for number in range(codes.max() + 1):
        parts = names[codes == number]
        name = union_name(parts)
        while name in taken or (len(parts) > 1 and name in names):
            name += "'"
        taken[name] = None
    return pd.Categorical.from_codes(codes, pd.Index(taken, dtype=object))


def describe_merges(joined: Merged, dataset: Dataset) -> MergeTable:
    """Return the evidence for each merge, and the genes that differ most across it."""
    merges, sizes, genes = joined.merges, joined.groups.sizes, joined.groups.genes
    # A side is stored as the number of its first cluster, so that it can follow a renaming.
    columns = {
        "first_part": np.array([merge.first[0] for merge in merges], dtype=int),
        "second_part": np.array([merge.second[0] for merge in merges], dtype=int),
        "first_size": np.array([sizes[merge.first].sum() for merge in merges], dtype=int),
        "second_size": np.array([sizes[merge.second].sum() for merge in merges], dtype=int),
    }
    for name in Merge._fields[2:]:  # its evidence
        columns[name] = np.array([getattr(merge, name) for merge in merges], dtype=float)
    columns["across_batches"] = columns["across_batches"].astype(bool)
    # A union is no surer than the weakest of the merges that made it.
    weakest = np.ones(len(sizes))
    for row, merge in enumerate(merges):
        kept, gone = merge.first[0], merge.second[0]
        weakest[kept] = min(weakest[kept], weakest[gone], merge.probability)
        columns["probability"][row] = weakest[kept]
    table = pd.DataFrame(columns, index=pd.Index(np.arange(len(merges)) + 1, name="join"))

    differences = [dataset.compare(genes, merge.first, merge.second) for merge in merges if genes]
    table["driven_by"] = drivers(differences, len(table))
    return MergeTable(table, difference_table(dataset.expression, differences, table.index))


def replay_merges(table: pd.DataFrame, n_clusters: int) -> list[tuple[list[int], list[int]]]:
    """List the clusters on each side of each stored merge."""
    members = [[cluster] for cluster in range(n_clusters)]
    sides = []
    for first, second in zip(table["first_part"], table["second_part"], strict=True):
        sides.append((sorted(members[first]), sorted(members[second])))
        members[first] = members[first] + members[second]
    return sides


def name_sides(table: pd.DataFrame, names: pd.Index, merged: pd.Series) -> pd.DataFrame:
    """Name the sides of stored merges after the clusters' current names."""
    sides = replay_merges(table, len(names))
    named = {
        side: text_column([union_name(names[pair[number]]) for pair in sides])
        for number, side in enumerate(SIDES)
    }
    named["in_cluster"] = text_column(merged.iloc[table["first_part"]])
    return pd.DataFrame(named, table.index).join(table.drop(columns=["first_part", "second_part"]))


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


@dataclass(frozen=True)
class StoredMerge:
    """A result of `crank.tl.merge`, or of `crank.tl.refine`, whose merges are between parts."""

    key: str
    params: dict[str, Any]
    #: The merges, as users see them and as they are stored.
    table: pd.DataFrame
    stored_merges: pd.DataFrame
    genes: pd.DataFrame
    #: A row per cluster or part that there was before the merges, by its current name: its
    #: `source` cluster, its `size`, and the cluster that it is now `in_cluster`.
    parts: pd.DataFrame
    #: For `refine`: a row per part of a cluster that was split, and its genes by row number.
    splits: pd.DataFrame | None
    split_genes: pd.DataFrame | None


def open_merge(
    adata: AnnDataLike, key: str | None, tools: tuple[str, ...] = ("merge", "refine")
) -> StoredMerge:
    """Follow renamed clusters with a warning; refuse clusters that have changed."""
    key = only_key(adata, tools) if key is None else key
    tool = next((tool for tool in tools if key in entries.stored_keys(adata, tool)), tools[0])
    stored = open_groups(adata, key, tool)
    entry, clusters = stored.entry, stored.clusters()

    stored_parts, splits = entry["parts"], entry.get("splits")
    names, source = clusters, np.arange(len(clusters))
    if splits is not None:
        names = name_parts(clusters, splits["source"])
        source = source.repeat(np.bincount(splits["source"], minlength=len(source)).clip(1))
    merged = stored_parts["merged"].to_numpy(dtype=object)
    columns = {
        "source": clusters[source].to_numpy(),
        "size": stored_parts["n_cells"].to_numpy(),
        "in_cluster": stored.current_labels("middle", text_index(merged)).to_numpy(),
    }
    parts = pd.DataFrame(columns, index=names)

    if splits is not None:
        split_parts = parts.iloc[split_part_numbers(len(clusters), splits)]
        splits = splits.filter(["gene_contrast", "cell_cycle", "driven_by"])
        splits = splits.set_axis(split_parts.index.rename("part"))
        splits.insert(0, "cluster", text_column(split_parts["source"]))
        splits.insert(1, "size", split_parts["size"].to_numpy())
        splits.insert(2, "in_cluster", text_column(split_parts["in_cluster"]))
    return StoredMerge(
        key=key,
        params=entry["params"],
        table=name_sides(entry["table"], names, parts["in_cluster"]),
        stored_merges=entry["table"],
        genes=entry["genes"],
        parts=parts,
        splits=splits,
        split_genes=entry.get("split_genes"),
    )


def split_table(adata: AnnDataLike, stored: StoredMerge, gene_symbols: str | None) -> pd.DataFrame:
    """Return the splits of a result of `refine`, each part with its genes."""
    assert stored.splits is not None
    assert stored.split_genes is not None
    genes = with_symbols(adata, stored.split_genes, stored.params, gene_symbols)
    listed = list_genes(genes, pd.RangeIndex(len(stored.splits)))
    return stored.splits.assign(genes=listed["first_genes"])
