"""Find what a user wants names suggested from: a column of labels, or lists of genes."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from crank._input.labels import NamedCommunities
from crank._messages import argument, listing, warn
from crank._names.marker_tables import read_marker_lists
from crank._names.suggestions import MarkerList
from crank._read.clusters import read_column
from crank._read.gene_names import match_genes, read_var

MAX_MISSING_NAMED = 40


def read_given_labels(adata: Any, markers: Any) -> NamedCommunities | None:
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
    return read_column(adata, markers) if is_column else None


def match_marker_lists(adata: Any, markers: Any, *, use_raw: bool) -> dict[str, MarkerList]:
    """Read the lists, find their genes in the object, and say which it lacks."""
    var = read_var(adata, use_raw=use_raw)

    def find_genes(words: Iterable[str]) -> set[str]:
        return {gene for gene, positions in match_genes(var, words).items() if positions}

    given = read_marker_lists(markers, find_genes)
    positions = match_genes(var, (gene for genes in given.values() for gene in genes))
    missing = [gene for gene, own in positions.items() if not own]
    if len(missing) == len(positions):
        raise ValueError(
            f"The object has none of the markers, such as {listing(missing, 3)}. Its genes are "
            f"called like {listing(var.index, 3)}. If those are ids, add their symbols to `var`."
        )

    lists = {}
    for name, genes in given.items():
        # Two spellings of one gene count once.
        by_position = {positions[gene][0]: gene for gene in genes if positions[gene]}
        found = {gene: position for position, gene in by_position.items()}
        lists[name] = MarkerList(found, [gene for gene in genes if not positions[gene]])
    if missing:
        empty = [name for name, own in lists.items() if not own.found]
        consequence = f" So these cannot be suggested: {listing(empty)}." if empty else ""
        warn(f"The object lacks these markers: {listing(missing, MAX_MISSING_NAMED)}.{consequence}")
    return lists
