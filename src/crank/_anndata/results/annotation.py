"""Find the clustering that some decisions are about, and guard the column that gets their names."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from crank._anndata.evidence.cell_order import HASH_BITS, hash_marks, hash_names
from crank._anndata.evidence.clusters import DEFAULT_COLUMNS, find_column, read_column
from crank._anndata.lazy import obs_column
from crank._anndata.results import store
from crank._core.compute import Array
from crank._input.decisions import Decision, match_decisions
from crank._input.labels import NamedCommunities, holds_single_values, text_column, text_index
from crank._messages import argument

#: A cell's hash leaves this many bits of a signed integer for that of its name.
NAME_BITS = 63 - HASH_BITS


class DecidedClusters(NamedTuple):
    """A column of `obs`, its clusters, and a row of decisions for each."""

    column: str
    clusters: NamedCommunities
    table: pd.DataFrame


def find_decided_clusters(
    adata: Any, decisions: list[Decision], groupby: str | None
) -> DecidedClusters:
    """Match decisions to the given column, or else to the usual one that their counts fit."""

    def match(column: str) -> DecidedClusters:
        clusters = read_column(adata, column)
        return DecidedClusters(column, clusters, match_decisions(decisions, clusters, column))

    def fits_whole(column: str) -> bool:
        # Counting first spares sorting a column of barcodes.
        values = obs_column(adata, column)
        if not holds_single_values(values) or values.nunique() > len(decisions):
            return False
        with suppress(ValueError):
            match(column)
            return True
        return False

    has_counts = any(decision.cells is not None for decision in decisions)
    if groupby is None:
        usual = _usual_columns(adata)
        fitting = list(filter(fits_whole, usual)) if has_counts else []
        groupby = next(iter(fitting or usual), None)
    column = find_column(adata, groupby)
    try:
        return match(column)
    except ValueError as error:
        others = [name for name in adata.obs.columns if has_counts and fits_whole(name)]
        if not others:
            raise
        hint = f"They fit `obs[{others[0]!r}]`: pass that as {argument('groupby')}."
        raise ValueError(f"{error} {hint}") from None


def mark_names(adata: Any, names: pd.Categorical) -> Array:
    """Give one number per cell: the hash of its own name, followed by that of the name it has."""
    hashes = hash_marks(text_index(names.categories).to_numpy()) % np.uint64(2**NAME_BITS)
    of_cell = np.append(hashes, np.uint64(0))[names.codes]
    return ((hash_names(adata) << np.uint64(NAME_BITS)) | of_cell).astype(np.int64)


def check_edits(adata: Any, key: str, names: pd.Categorical) -> None:
    """Refuse to write these names over cells that were edited since `annotate` wrote them."""
    if key not in adata.obs.columns:
        return
    now = pd.Categorical(obs_column(adata, key))
    is_lost = _find_edits(adata, key, now) & (mark_names(adata, now) != mark_names(adata, names))
    if is_lost.any():
        raise ValueError(
            f"{is_lost.sum():,} cells in `obs[{key!r}]` have names that `crank.tl.annotate` did "
            "not write, and would lose them. Choose another `key_added`, or delete that column."
        )


def _find_edits(adata: Any, key: str, now: pd.Categorical) -> Array:
    entry = store.read(adata, key, "annotate")
    table = entry["table"]
    is_foreign = ~pd.isna(now) & ~now.isin([*table["name"], *table.index])
    written = entry["written"] if "written" in entry else _marks_of_format_3(adata, entry)
    marks = pd.Index(mark_names(adata, now))
    # Cells that were renamed or added since have no record.
    has_record = pd.Index(marks.to_numpy() >> NAME_BITS).isin(written >> NAME_BITS)
    return np.where(has_record, ~marks.isin(written), is_foreign)


def _marks_of_format_3(adata: Any, entry: dict[str, Any]) -> Array:
    """Work out what was written, if the clusters that were named still seem to be there."""
    table, column = (
        entry["table"].set_axis(text_index(entry["table"].index)),
        entry["params"]["groupby"],
    )
    if column in adata.obs.columns:
        clusters = read_column(adata, column)
        sizes = pd.Series(clusters.communities.sizes, clusters.names)
        if sizes.to_dict() == table["cells"].to_dict():
            return mark_names(adata, names_per_cell(table.loc[clusters.names], clusters))
    return np.empty(0, dtype=np.int64)


def names_per_cell(table: pd.DataFrame, clusters: NamedCommunities) -> pd.Categorical:
    """Give each cell its cluster's name, or else its label; and nothing if that was dropped."""
    typed = table["name"].astype(object)
    names = typed.where(typed != "", table.index.to_series()).mask(table["drop"])
    return text_column(names).take(clusters.communities.community, allow_fill=True)


def _usual_columns(adata: Any) -> list[str]:
    """List the columns that were diagnosed, scanpy's, and those that crank made of any."""
    diagnoses = sorted(
        store.stored_keys(adata, "diagnose"), key=lambda key: key != store.DIAGNOSIS_KEY
    )
    diagnosed = [str(adata.uns[key]["params"]["groupby"]) for key in diagnoses]
    columns = [*diagnosed, *DEFAULT_COLUMNS, *store.stored_keys(adata, "refine", "merge")]
    return [column for column in dict.fromkeys(columns) if column in adata.obs.columns]
