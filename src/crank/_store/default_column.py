"""Which clusters a call means, if it does not say. All calls choose from one list."""

from collections.abc import Collection, Iterable
from typing import Any

import pandas as pd

from crank._input.labels import text_index
from crank._messages import argument, notice, warn
from crank._read.clusters import DEFAULT_COLUMNS, find_column, read_texts
from crank._read.lazy import AnnDataLike, load
from crank._store import entries
from crank._store.entries import judged_column, latest_first
from crank._store.ownership import owned_columns, owner_of
from crank._store.staleness import check_fit


def usual_columns(adata: AnnDataLike) -> list[str]:
    """List the columns that the user may mean, the likeliest first.

    That is the refined one, unless the user has since clustered again or diagnosed other clusters.
    Then come those that were diagnosed, scanpy's, and any others that crank made.
    """
    results = latest_first(adata, "refine", "diagnose")
    latest = [judged_column(adata, key) for key in results[:1]]
    refined = [
        key
        for key in latest_first(adata, "refine")
        if "tree" in adata.uns[key] and latest[0] in (key, judged_column(adata, key))
    ]
    current = []
    for key in refined:
        current += [key] * _still_refines(adata, key) + [judged_column(adata, key)]
    made = [
        column
        for key in latest_first(adata, "refine", "merge")
        for column in sorted(owned_columns(adata, key), key=len)
    ]
    columns = dict.fromkeys([*current, *_diagnosed_columns(adata), *DEFAULT_COLUMNS, *made])
    return [column for column in columns if column in adata.obs.columns]


def column_to_show(
    adata: AnnDataLike,
    groupby: str | None,
    labels: Iterable[Any] = (),
    decided: Collection[str] = (),
) -> str:
    """Name the clusters to look at or to name: the likeliest that have all these `labels`."""
    if groupby is not None or not (usual := usual_columns(adata)):
        return find_column(adata, groupby)
    wanted = text_index(pd.Index(list(labels), dtype=object))
    fitting = [column for column in usual if wanted.isin(read_texts(adata, column).dropna()).all()]
    column = next(iter(fitting or usual))
    # A cluster that `refine` left whole keeps its label, and such labels mean the user's clusters,
    # unless they have `decided` on the refined ones before.
    if len(wanted) and (source := source_column(adata, column)) in fitting:
        ours, theirs = (
            pd.Series(read_texts(adata, name), dtype=object) for name in (column, source)
        )
        if not ours[ours.isin(wanted)].equals(theirs[theirs.isin(wanted)]):
            warn(
                f"These labels stand for other cells in `obs[{source!r}]`, which is used, than in "
                f"`obs[{column!r}]`. Pass {argument('groupby')} to choose."
            )
            return str(source)
        return column if column in decided else str(source)
    return column


def column_to_judge(adata: AnnDataLike, groupby: str | None, tool: str) -> str:
    """Name the clusters that a tool works on: scanpy's, or else those that were diagnosed."""
    diagnosed = _diagnosed_columns(adata)
    if groupby is not None or not diagnosed:
        return find_column(adata, groupby)
    column = next(name for name in (*DEFAULT_COLUMNS, *diagnosed) if name in adata.obs.columns)
    if tool != "diagnose" and column not in (diagnosed[0], source_column(adata, diagnosed[0])):
        warn(
            f"`obs[{diagnosed[0]!r}]` was diagnosed, but this call works on the default, "
            f"`obs[{column!r}]`. Pass {argument('groupby')} to choose."
        )
    return column


def maker_of(adata: AnnDataLike, column: str) -> str | None:
    """Give the key of the result that made a column's groups, if crank made them."""
    owner = owner_of(adata, column)
    return owner if owner in entries.stored_keys(adata, "merge", "refine", "annotate") else None


def source_column(adata: AnnDataLike, column: str) -> str | None:
    """Name the column that crank made this one from."""
    maker = maker_of(adata, column)
    return None if maker is None else judged_column(adata, maker)


def _diagnosed_columns(adata: AnnDataLike) -> list[str]:
    """List the columns with a diagnosis: that of the usual key, and then the latest first."""
    keys = sorted(latest_first(adata, "diagnose"), key=lambda key: key != entries.DIAGNOSIS_KEY)
    columns = [judged_column(adata, key) for key in keys]
    return [column for column in columns if column in adata.obs.columns]


def _still_refines(adata: AnnDataLike, key: str) -> bool:
    """Tell whether a refined column is of the clusters that its source has now, and say if not."""
    entry, source = adata.uns[key], judged_column(adata, key)
    record = load(entry["cell_labels"])["source"] if "cell_labels" in entry else entry["cells"]
    is_current = not check_fit(adata, {source: load(record)}, entry["n_obs"]).regrouped
    if not is_current:
        notice(
            f"`obs[{source!r}]` has changed since `crank.tl.refine`, so `obs[{key!r}]` is no "
            "longer the default. Refine again for new levels."
        )
    return is_current
