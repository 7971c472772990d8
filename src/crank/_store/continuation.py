"""Let a call go on from the result that made or last judged its clusters."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from crank._compute import Array
from crank._messages import argument, info, said_so_far, warn
from crank._read.clusters import check_adata, read_column
from crank._read.dataset import Dataset
from crank._read.gene_names import read_var
from crank._read.lazy import AnnDataLike
from crank._read.modality import measure_names
from crank._read.neighbors import check_modalities
from crank._read.settings import GENE_SETTINGS, Settings
from crank._read.sources import has_genes, has_raw, layer_names
from crank._store.default_column import column_to_judge, maker_of, source_column
from crank._store.entries import judged_column, latest_first, turn_of
from crank._store.fingerprint import fingerprints
from crank._store.upgrade import stored_settings

JUDGING_TOOLS = ("diagnose", "merge", "refine")
GRAPH_SETTINGS = ("neighbors_key", "obsp", "adjacency")


class Rule(NamedTuple):
    """When a setting is kept."""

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
    "batch_key": Rule(True, (), _has_batches),
    "qc": Rule(True, (), lambda adata, columns: set(columns) <= set(measure_names(adata))),
    "layer": Rule(True, ("use_raw",), lambda adata, name: name in layer_names(adata)),
    "use_raw": Rule(True, ("layer",), lambda adata, use: not use or has_raw(adata)),
    "gene_symbols": Rule(True, (), _has_gene_column),
    "ignore_genes": Rule(True),
    "n_genes": Rule(False),
    "eagerness": Rule(False),
    "use_rep": Rule(False, GRAPH_SETTINGS, lambda adata, key: key == "X" or key in adata.obsm),
    "neighbors_key": Rule(False, GRAPH_SETTINGS, lambda adata, key: key in adata.uns),
    "obsp": Rule(False, GRAPH_SETTINGS, lambda adata, key: key in adata.obsp),
    "use_weights": Rule(False),
    "directed": Rule(False),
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
    """Find the last result that made or judged a column.

    Running a tool again is how users change their mind, so it never goes on from itself. Nor does
    a second diagnosis go on from the calls that went on from the first.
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
    """Find the earlier settings that this call's arguments, or a new graph, have overtaken."""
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
    recorded = entry.get("params", {}).get("use_rep", "") if hasattr(entry, "get") else ""
    return str(np.ravel(recorded)[0])
