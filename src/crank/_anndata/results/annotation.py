"""Find the clustering that some decisions are about, and guard the column that gets their names."""

from contextlib import suppress
from typing import Any, NamedTuple

import pandas as pd

from crank._anndata.evidence.clusters import DEFAULT_COLUMNS, find_column, read_column
from crank._anndata.lazy import obs_column
from crank._anndata.results import store
from crank._input.decisions import Decision, match_decisions
from crank._input.labels import NamedCommunities
from crank._messages import argument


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
        with suppress(ValueError):
            return len(match(column).table) <= len(decisions)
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


def check_own_annotation(adata: Any, key: str, column: str, *, copy: bool) -> None:
    """Refuse to replace a column that `annotate` did not write, or that was edited since."""
    store.check_column_writable(adata, key, "annotate", reads=[column], copy=copy)
    if key not in adata.obs.columns:
        return
    table = store.read(adata, key, "annotate")["table"]
    written = {*table["name"], *table.index}
    if not set(obs_column(adata, key).dropna().unique()) <= written:
        raise ValueError(
            f"`obs[{key!r}]` has names that `crank.tl.annotate` did not write. Choose another "
            "`key_added`, or delete that column."
        )


def _usual_columns(adata: Any) -> list[str]:
    """List the columns that were diagnosed, scanpy's, and those that crank made of any."""
    diagnoses = sorted(
        store.stored_keys(adata, "diagnose"), key=lambda key: key != store.DIAGNOSIS_KEY
    )
    diagnosed = [str(adata.uns[key]["params"]["groupby"]) for key in diagnoses]
    columns = [*diagnosed, *DEFAULT_COLUMNS, *store.stored_keys(adata, "refine", "merge")]
    return [column for column in dict.fromkeys(columns) if column in adata.obs.columns]
