"""Find what a user wants names suggested from: a column of labels, or lists of genes."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from crank._input.labels import as_objects
from crank._messages import argument, info, listing, warn
from crank._names.annotation import read_annotation
from crank._names.marker_sources import read_marker_lists
from crank._read.clusters import read_column, read_texts
from crank._read.expression import Expression
from crank._read.gene_names import match_genes
from crank._read.lazy import AnnDataLike
from crank._store.entries import stored_keys
from crank._store.ownership import owner_of
from crank._words import count

MAX_MISSING_NAMED = 40


#: What classifiers and people write where they have no label.
NO_LABEL = re.compile(
    r"|n/?a|nan|none|null|\?+|-1?|others?|heterogeneous|ambiguous|low.?confidence"
    r"|not.?(assigned|determined)|un(known|assigned|determined|defined|classified|annotated"
    r"|identified|label+ed|clear|certain)([ _.-].*)?",
    re.IGNORECASE,
)


class MarkerList(NamedTuple):
    """The genes of one name."""

    #: Those that the object has, as the user wrote them, with their columns.
    found: dict[str, int]
    negative: dict[str, int]
    missing: list[str]
    #: How many of the genes that speak for the name are missing.
    n_lacking: int


class NameSource(NamedTuple):
    """What names are suggested from: lists of genes, or else the labels that cells have."""

    lists: dict[str, MarkerList]
    labels: pd.Categorical | None
    #: What they are, and how they were read.
    source: str
    how: str


def read_labels_as_markers(adata: AnnDataLike, markers: Any) -> NameSource | None:
    """Read the column of `obs` that `markers` names, if it names one."""
    if not isinstance(markers, str):
        return None
    is_column, is_file = markers in adata.obs.columns, Path(markers).expanduser().exists()
    if is_column and is_file and Path(markers).expanduser().is_file():
        raise ValueError(
            f"{markers!r} is both a column of `obs` and a file. For the file, pass './{markers}'. "
            "For the column, rename one of them."
        )
    if not is_column and not is_file:
        raise ValueError(
            f"{argument('markers')} is {markers!r}, which is neither a file nor a column of `obs`. "
            f"Check the path, or use one of {listing(adata.obs.columns)}."
        )
    if not is_column:
        return None

    read_column(adata, markers)  # refuses what cannot be labels
    labels = read_texts(adata, markers)
    is_name = np.array([not NO_LABEL.fullmatch(label.strip()) for label in labels.categories])
    if (key := owner_of(adata, markers)) and key in stored_keys(adata, "annotate"):
        # A cluster that nobody named has kept its label, which is no name either.
        is_named = read_annotation(adata, key).current(adata).is_named
        is_name &= ~labels.categories.isin(as_objects(labels)[~is_named])
    labels = labels.set_categories(labels.categories[is_name])
    how = f"only the {labels.notna().sum():,} of {len(labels):,} cells that have a name count"
    info(f"suggesting names from `obs[{markers!r}]`: {how}")
    return NameSource({}, labels, f"the labels in {markers}", how)


def read_lists_as_markers(markers: Any, expression: Expression) -> NameSource:
    """Read the lists, find their genes in the object, and say which it lacks."""
    var = expression.var

    def find_genes(words: Iterable[str]) -> set[str]:
        return {gene for gene, positions in match_genes(var, words).items() if positions}

    given, how = read_marker_lists(markers, find_genes)
    positions = match_genes(var, (gene for genes in given.values() for gene in genes))
    missing = [gene for gene, found in positions.items() if not found]
    if len(missing) == len(positions):
        raise ValueError(
            f"The object has none of the markers, such as {listing(missing, 3)}. Its genes are "
            f"called like {listing(var.index, 3)}. If those are ids, add their symbols to `var`."
        )

    # Of the genes that share a symbol, the one that most cells have is meant.
    n_cells_with = (expression.reference > 0).sum(axis=0)
    meant = {gene: max(at, key=lambda p: n_cells_with[p]) for gene, at in positions.items() if at}

    def with_sign(genes: dict[str, int], sign: int) -> dict[str, int]:
        # Two spellings of one gene count once.
        by_position = {meant[g]: g for g in genes if g in meant and genes[g] == sign}
        return {gene: position for position, gene in by_position.items()}

    lists = {}
    for name, genes in given.items():
        lacking = [gene for gene in genes if not positions[gene]]
        n_lacking = sum(genes[gene] > 0 for gene in lacking)
        lists[name] = MarkerList(with_sign(genes, 1), with_sign(genes, -1), lacking, n_lacking)
    if not any(listed.found for listed in lists.values()):
        raise ValueError("The object has only negative markers of these lists. Add positive ones.")
    if missing:
        empty = [name for name, listed in lists.items() if not listed.found]
        consequence = f" So these cannot be suggested: {listing(empty)}." if empty else ""
        warn(f"The object lacks these markers: {listing(missing, MAX_MISSING_NAMED)}.{consequence}")
    how = f"read as {how}, which gave {count(len(lists), 'list')}: {listing(lists, 5)}"
    info(f"the markers were {how}")
    return NameSource(
        lists, None, f"{count(len(lists), 'list')} of marker genes", f"they were {how}"
    )
