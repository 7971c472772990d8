"""The clusters and the settings that a call means, if it does not name them."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from crank._compute import Array
from crank._expression.gene_names import read_var
from crank._expression.sources import has_genes, has_raw, layer_names
from crank._io import entries
from crank._io.embedding import recorded_embedding
from crank._io.entries import judged_column, latest_first, turn_of
from crank._io.labels import text_index
from crank._io.neighbors import check_modalities
from crank._io.objects import (
    DEFAULT_COLUMNS,
    AnnDataLike,
    check_adata,
    embeddings,
    find_column,
    load,
    measure_names,
    read_column,
    read_texts,
)
from crank._io.ownership import owned_columns, owner_of
from crank._io.settings import GENE_SETTINGS, Settings
from crank._io.staleness import fingerprints
from crank._messages import argument, info, notice, said_so_far, warn
from crank._refine.dataset import Dataset
from crank._refine.stored import open_groups
from crank._refine.upgrade import stored_settings

JUDGING_TOOLS = ("diagnose", "merge", "refine")
GRAPH_SETTINGS = ("neighbors_key", "obsp", "adjacency")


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
    """Return the key of the result that made a column's groups, if crank made them."""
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
    stored = open_groups(adata, key, "refine")
    is_current = stored.source not in stored.staleness.regrouped
    if not is_current:
        notice(
            f"`obs[{stored.source!r}]` has changed since `crank.tl.refine`, so `obs[{key!r}]` is "
            "no longer the default. Refine again for new levels."
        )
    return is_current


class KeepRule(NamedTuple):
    """When a setting is inherited from an earlier call."""

    #: Whether it holds for any clustering of the object, and not only for the one it was given for.
    for_any_clusters: bool
    #: Giving any of these makes it void.
    void_with: tuple[str, ...] = ()
    #: Whether the object still has what it names.
    is_there: Callable[[Any, Any], bool] = lambda adata, value: True


def _has_batches(adata: AnnDataLike, column: str) -> bool:
    return column in adata.obs.columns and len(read_column(adata, column).names) > 1


def _has_gene_column(adata: AnnDataLike, column: str) -> bool:
    return column in read_var(adata, use_raw=has_raw(adata)).columns


RULES = {
    "batch_key": KeepRule(True, (), _has_batches),
    "qc": KeepRule(True, (), lambda adata, columns: set(columns) <= set(measure_names(adata))),
    "layer": KeepRule(True, ("use_raw",), lambda adata, name: name in layer_names(adata)),
    "use_raw": KeepRule(True, ("layer",), lambda adata, use: not use or has_raw(adata)),
    "gene_symbols": KeepRule(True, (), _has_gene_column),
    "ignore_genes": KeepRule(True),
    "n_genes": KeepRule(False),
    "eagerness": KeepRule(False),
    "use_rep": KeepRule(
        False, GRAPH_SETTINGS, lambda adata, key: key == "X" or key in embeddings(adata)
    ),
    "neighbors_key": KeepRule(False, GRAPH_SETTINGS, lambda adata, key: key in adata.uns),
    "obsp": KeepRule(False, GRAPH_SETTINGS, lambda adata, key: key in adata.obsp),
    "use_weights": KeepRule(False),
    "directed": KeepRule(False),
}


@dataclass(frozen=True, kw_only=True)
class Provenance:
    """What later calls need to know of how a result was made."""

    #: Each cluster's `n_cells` and `fingerprint`, and the number of all cells.
    cells: pd.DataFrame
    n_obs: int
    #: The arguments that later calls keep, and the embedding that scanpy had recorded.
    settings: dict[str, Any]
    graph_built_from: str = ""
    #: Its place in time, since files do not keep the order of `uns`.
    turn: int = 0
    warnings: Array | None = None
    #: For a diagnosis, a hash of each kind of evidence.
    digests: dict[str, str] | None = None

    @classmethod
    def of(cls, adata: AnnDataLike, settings: Settings, dataset: Dataset) -> Self:
        """Describe the call that is running."""
        turns = [turn_of(adata.uns[key]) for key in latest_first(adata, *JUDGING_TOOLS)]
        return cls(
            cells=fingerprints(dataset.cell_hashes, dataset.clusters),
            n_obs=len(dataset.cell_hashes),
            settings=settings.as_stored(),
            graph_built_from=_recorded_embedding(adata, settings),
            turn=max(turns, default=0) + 1,
            warnings=np.array(said_so_far(), dtype=object) if said_so_far() else None,
        )


def resolve_settings(adata: AnnDataLike, asked: Settings, tool: str) -> Settings:
    """Find the clusters, and keep the settings of the result that this call goes on from."""
    check_adata(adata)
    check_modalities(adata, asked.adjacency)
    column = column_to_judge(adata, asked.groupby, tool)
    return keep_settings(adata, replace(asked, groupby=column), tool)


def keep_settings(
    adata: AnnDataLike,
    asked: Settings,
    tool: str | None = None,
    only: Collection[str] = RULES.keys(),
) -> Settings:
    """Fill in what was not given from an earlier result. `asked.groupby` has to be resolved."""
    assert asked.groupby is not None
    key = _predecessor(adata, asked.groupby, tool)
    if key is None and tool != "diagnose":
        results = latest_first(adata, *JUDGING_TOOLS)
        key = next((key for key in results if adata.uns[key]["tool"] != tool), None)
        only = [name for name in only if RULES[name].for_any_clusters]
    if key is None:
        return asked

    earlier = stored_settings(adata.uns[key])
    void = _void_settings(adata, asked, earlier, adata.uns[key])
    kept = {}
    for name in only:
        value = getattr(earlier, name)
        if value is None or name in void or getattr(asked, name) is not None:
            continue
        if RULES[name].is_there(adata, value):
            kept[name] = value
        else:
            warn(f"`uns[{key!r}]` was made with {argument(name)} {value!r}, which is gone.")
    if kept:
        told = ", ".join(f"{argument(name)} {value!r}" for name, value in kept.items())
        info(f"keeping from `uns[{key!r}]`: {told}")
    return replace(asked, **kept)


def _predecessor(adata: AnnDataLike, column: str, tool: str | None) -> str | None:
    """Return the key of the latest result that made or judged a column, to inherit its settings.

    A tool never inherits from its own earlier run, since users run it again to change their
    settings. Nor does a second diagnosis inherit from the calls that inherited from the first.
    """
    results = latest_first(adata, *JUDGING_TOOLS)
    judges = [key for key in results if judged_column(adata, key) == column]
    if tool == "diagnose" and any(adata.uns[key]["tool"] == tool for key in judges):
        judges = []
    keys = [key for key in judges if adata.uns[key]["tool"] != tool]
    maker = maker_of(adata, column)
    if key := next((key for key in results if key in (*keys, maker)), None):
        return key
    if maker is None:
        return None
    # `annotate` made it, which has no settings. So go on from the clusters that were named.
    named = judged_column(adata, maker)
    sources = (named, source_column(adata, named))
    return next((key for key in results if judged_column(adata, key) in sources), None)


def _void_settings(adata: AnnDataLike, asked: Settings, earlier: Settings, entry: Any) -> set[str]:
    """Return the earlier settings that this call's arguments, or a new graph, make obsolete."""
    given = {name for name, value in vars(asked).items() if value is not None}
    void = {name for name, rule in RULES.items() if given & set(rule.void_with)}
    if earlier.n_genes == 0 and given & set(GENE_SETTINGS):
        void.add("n_genes")
    if asked.n_genes == 0 or not has_genes(adata):
        void |= set(GENE_SETTINGS)
    if earlier.batch_key == asked.groupby:
        void.add("batch_key")
    if _recorded_embedding(adata, earlier) != entry.get("graph_built_from", ""):
        void.add("use_rep")
    return void


def _recorded_embedding(adata: AnnDataLike, settings: Settings) -> str:
    entry = adata.uns.get(settings.neighbors_key or "neighbors", {})
    built_with = load(entry.get("params", {})) if hasattr(entry, "get") else {}
    return recorded_embedding(built_with) or ""
