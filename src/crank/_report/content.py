"""Turn a diagnosis into the plain lists and dicts that the template lays out."""

import re
from collections import defaultdict
from collections.abc import Hashable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from string import Formatter
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from crank._expression.gene_names import locate_genes, with_symbols
from crank._expression.reading import Expression
from crank._io import entries
from crank._io.objects import AnnDataLike
from crank._messages import silenced
from crank._refine.merges import name_parts, name_sides, open_merge, split_part_numbers
from crank._refine.reasons import LABEL_COLUMNS
from crank._refine.stored_diagnosis import StoredDiagnosis

Record: TypeAlias = dict[str, Any]
#: The rows of a stored table of genes, by its index.
Genes: TypeAlias = dict[Hashable, list[Record]]


@dataclass
class GeneIndex:
    """Numbers the genes that the page names, so that any of them can be chosen."""

    adata: AnnDataLike
    expression: Expression | None
    gene_symbols: str | None
    #: Each gene's number, by its position in the expression matrix.
    numbers: dict[int, int] = field(default_factory=dict)

    def records(self, genes: pd.DataFrame | None, params: dict[str, Any]) -> Genes:
        """Group a stored table of genes by its index. A gene's `id` is None if it has no number."""
        grouped: Genes = defaultdict(list)
        if genes is None:
            return grouped
        positions = np.full(len(genes), -1)
        if self.expression is not None:
            positions = locate_genes(genes, self.expression.names)
        shown = without_nan(with_symbols(self.adata, genes, params, self.gene_symbols))
        for key, position, record in zip(
            genes.index, positions, shown.to_dict("records"), strict=True
        ):
            grouped[key].append(record | {"id": self.number(int(position))})
        return grouped

    def number_all_in(self, texts: Iterable[str]) -> None:
        """Give a number to every gene that some sentences or gates name."""
        if self.expression is None:
            return
        words = set(re.split(r"[\s,;:()`]+", " ".join(texts)))
        words |= {word.rstrip(".") for word in words}
        is_named = self.expression.symbols.isin(words) | self.expression.names.isin(words)
        for position in np.flatnonzero(is_named & self.expression.is_finite).tolist():
            self.number(position)

    def number(self, position: int) -> int | None:
        """Give a gene its number, unless the object no longer has it."""
        if position >= 0 and position not in self.numbers:
            self.numbers[position] = len(self.numbers)
        return self.numbers.get(position)


def describe_clusters(diagnosis: StoredDiagnosis, genes: GeneIndex) -> dict[str, Record]:
    """Give each cluster's row, with its genes, its parts and its quality, best first."""
    params = diagnosis.params
    markers = genes.records(diagnosis.markers, params)
    reason_genes = genes.records(diagnosis.reason_genes, params)
    differences = genes.records(diagnosis.differences, params)
    parts = _parts(diagnosis, genes.records(diagnosis.split_genes, params))
    quality = _quality(diagnosis.quality)

    clusters = {}
    rows = without_nan(diagnosis.table).to_dict("index").items()
    for (name, row), template in zip(rows, diagnosis.reasons, strict=True):
        clusters[name] = row | {
            "reason_pieces": _reason_pieces(template, row, reason_genes),
            "markers": markers[name],
            "differences": differences[name],
            "parts": parts[name],
            "quality": quality[name],
        }
    return clusters


def list_joins(table: pd.DataFrame, genes: Genes) -> dict[str, list[Record]]:
    """List the merges of each union in their order, from a table whose sides are named."""
    joins: dict[str, list[Record]] = defaultdict(list)
    for number, join in table.to_dict("index").items():
        joins[join["in_cluster"]].append(join | {"genes": genes[number]})
    return joins


def describe_proposals(diagnosis: StoredDiagnosis, genes: GeneIndex) -> dict[str, list[Record]]:
    """List the merges that `merge` would make."""
    names = diagnosis.cluster_names
    table = name_sides(diagnosis.joins, names, diagnosis.table["merged"].reindex(names))
    return list_joins(table, genes.records(diagnosis.join_genes, diagnosis.params))


def describe_origins(
    adata: AnnDataLike, column: str, genes: GeneIndex
) -> tuple[dict[str, list[Record]], dict[str, list[Record]]]:
    """For a column that `merge` or `refine` wrote, list each cluster's parts, and their merges."""
    origins: dict[str, list[Record]] = defaultdict(list)
    joins: dict[str, list[Record]] = defaultdict(list)
    if column not in entries.stored_keys(adata, "merge", "refine"):
        return origins, joins
    # If the earlier clusters have changed since, the page does without their history.
    with suppress(ValueError), silenced():
        stored = open_merge(adata, column)
        joins = list_joins(stored.table, genes.records(stored.genes, stored.params))
        split_genes = genes.records(stored.split_genes, stored.params)
        split_names = [] if stored.splits is None else list(stored.splits.index)
        row_of_split = {name: row for row, name in enumerate(split_names)}
        source_sizes = stored.parts.groupby("source")["size"].sum()
        for part in stored.parts.itertuples():
            origins[part.in_cluster].append(
                {
                    "column": stored.params["groupby"],
                    "name": part.Index,
                    "source": part.source,
                    "size": part.size,
                    "rest_size": source_sizes[part.source] - part.size,
                    "was_split": part.Index in row_of_split,
                    "genes": split_genes[row_of_split.get(part.Index)],
                }
            )
    return origins, joins


def without_nan(table: pd.DataFrame) -> pd.DataFrame:
    """Write missing values as None, which the template can test for."""
    return table.astype(object).where(table.notna(), None)


def _reason_pieces(template: str, row: Record, genes: Genes) -> list[str | Record]:
    """Cut a reason into texts and genes."""
    pieces: list[str | Record] = []
    for text, name, _, _ in Formatter().parse(template):
        pieces.append(text)
        if name in LABEL_COLUMNS:
            pieces.append(str(row[name]))
        elif name is not None:
            pieces += genes[int(name.removeprefix("gene[").removesuffix("]"))]
    return pieces


def _parts(diagnosis: StoredDiagnosis, genes: Genes) -> dict[str, list[Record]]:
    names, splits = diagnosis.cluster_names, diagnosis.splits
    parts: dict[str, list[Record]] = defaultdict(list)
    if len(splits):
        part_names = name_parts(names, splits["source"])[split_part_numbers(len(names), splits)]
        for name, row in zip(part_names, splits.itertuples(), strict=True):
            part = {"name": name, "size": row.size, "genes": genes[row.Index]}
            parts[names[row.source]].append(part)
    return parts


def _quality(quality: pd.DataFrame | None) -> dict[str, list[Record]]:
    """Add where each number lies on its measure's scale, which all clusters share, in percent."""
    by_cluster: dict[str, list[Record]] = defaultdict(list)
    if quality is None:
        return by_cluster
    numbers = ["lower", "median", "upper", "elsewhere"]
    known = quality.dropna(subset=["median", "elsewhere"])
    for _, measure in known.groupby("column", observed=True):
        low = min(measure[numbers].min(axis=None), 0)
        span = measure[numbers].max(axis=None) - low or 1
        places = (100 * (measure[numbers] - low) / span).round(1).add_suffix("_at")
        for name, record in pd.concat([measure, places], axis=1).to_dict("index").items():
            by_cluster[name].append(record)
    return by_cluster
