"""The arguments that say where the evidence is, and how later calls keep those of a diagnosis."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from crank._anndata.evidence.clusters import (
    read_column,
)
from crank._anndata.evidence.expression import has_genes
from crank._anndata.evidence.quality import Requested, has_usual_name
from crank._anndata.results import store
from crank._input.options import DEFAULT_EAGERNESS, check_eagerness, check_whole
from crank._messages import argument, info, warn


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The arguments that say where the evidence is. None is for those that were not given."""

    groupby: str | None = None
    use_rep: str | None = None
    batch_key: str | None = None
    qc: Requested | None = None
    eagerness: float | None = None
    n_genes: int = 5
    layer: str | None = None
    use_raw: bool | None = None
    gene_symbols: str | None = None
    neighbors_key: str | None = None
    obsp: str | None = None
    adjacency: Any = None

    def __post_init__(self) -> None:
        check_whole("n_genes", self.n_genes, minimum=0)
        if self.eagerness is not None:
            check_eagerness(self.eagerness)

    @property
    def eagerness_or_default(self) -> float:
        """The eagerness to join with."""
        return DEFAULT_EAGERNESS if self.eagerness is None else float(self.eagerness)

    def as_stored(self) -> dict[str, Any]:
        """Give the settings that later calls keep."""
        names = (*OF_THE_OBJECT, *OF_THE_CLUSTERS)
        given = store.given_only(**{name: getattr(self, name) for name in names if name != "qc"})
        if self.qc is not None:
            given["qc"] = np.array(list(self.qc), dtype=object)
            given["qc_roles"] = np.array([role or "" for role in self.qc.values()], dtype=object)
        return given


#: Settings that hold for any clustering of an object, and those that belong to one clustering.
GENE_SETTINGS = ("layer", "use_raw", "gene_symbols")
OF_THE_OBJECT = (*GENE_SETTINGS, "qc", "batch_key")
OF_THE_CLUSTERS = ("use_rep", "neighbors_key", "obsp", "eagerness")


def keep_settings(
    adata: Any,
    asked: Settings,
    *,
    key: str = store.DIAGNOSIS_KEY,
    only: tuple[str, ...] = (*OF_THE_OBJECT, *OF_THE_CLUSTERS),
) -> Settings:
    """Fill in what was not given from a stored diagnosis, so that later calls agree with it.

    `asked.groupby` has to be resolved already.
    """
    if key not in store.stored_keys(adata, "diagnose"):
        return asked
    entry = store.read(adata, key, "diagnose")
    kept = _stored_settings(entry)

    dropped = set(kept) - set(only)
    if entry["params"]["groupby"] not in (asked.groupby, _source_column(adata, asked.groupby)):
        dropped |= set(OF_THE_CLUSTERS)
    if asked.layer is not None or asked.use_raw is not None:
        dropped |= {"layer", "use_raw"}
    if asked.n_genes == 0 or not has_genes(adata):
        dropped |= set(GENE_SETTINGS)
    if not (asked.neighbors_key is None and asked.obsp is None and asked.adjacency is None):
        dropped |= {"neighbors_key", "obsp", "use_rep"}
    if kept.get("batch_key") == asked.groupby:
        dropped.add("batch_key")
    # A graph that was built anew from another embedding takes that one along.
    if _recorded_embedding(adata, kept) != entry.get("graph_built_from", ""):
        dropped.add("use_rep")

    kept = {
        name: own
        for name, own in kept.items()
        if name not in dropped and getattr(asked, name) is None
    }
    for name in [name for name in kept if not _is_still_there(adata, name, kept[name])]:
        warn(f"The diagnosis was made with {argument(name)} {kept.pop(name)!r}, which is gone.")
    if kept:
        info(f"keeping the diagnosis's {', '.join(map(argument, kept))}")
    return replace(asked, **kept)


def graph_built_from(adata: Any, settings: Settings) -> str:
    """Name the embedding that scanpy recorded for the graph, or give an empty text."""
    return _recorded_embedding(adata, settings.as_stored())


def _stored_settings(entry: dict[str, Any]) -> dict[str, Any]:
    if "given" in entry:
        given = dict(entry["given"])
    else:
        # Format 2 does not say what was given, so keep what cannot have been a default.
        names = ("layer", "gene_symbols", "batch_key", "neighbors_key", "qc")
        given = {name: entry["params"][name] for name in names if name in entry["params"]}
        if all(map(has_usual_name, given.get("qc", []))):
            given.pop("qc", None)
        if "neighbors_key" not in given and entry["params"].get("obsp") not in (
            None,
            "connectivities",
        ):
            given["obsp"] = entry["params"]["obsp"]
    if "qc" in given:
        roles = given.pop("qc_roles", [""] * len(given["qc"]))
        given["qc"] = {
            str(name): role or None for name, role in zip(given["qc"], roles, strict=True)
        }
    return given


def _source_column(adata: Any, column: str | None) -> str | None:
    """Name the column that a merged or refined one was made from."""
    if column in store.stored_keys(adata, "merge", "refine"):
        return str(adata.uns[column]["params"]["groupby"])
    return None


def _recorded_embedding(adata: Any, given: dict[str, Any]) -> str:
    entry = adata.uns.get(given.get("neighbors_key", "neighbors"), {})
    recorded = entry.get("params", {}).get("use_rep", "") if hasattr(entry, "get") else ""
    return str(np.ravel(recorded)[0])


def _is_still_there(adata: Any, name: str, value: Any) -> bool:
    match name:
        case "layer":
            return value in adata.layers
        case "use_raw":
            return not value or adata.raw is not None
        case "gene_symbols":
            tables = [adata.var] if adata.raw is None else [adata.var, adata.raw.var]
            return any(value in table.columns for table in tables)
        case "qc":
            return all(column in adata.obs.columns for column in value)
        case "batch_key":
            return value in adata.obs.columns and len(read_column(adata, value).names) > 1
        case "use_rep":
            return value == "X" or value in adata.obsm
        case "neighbors_key":
            return value in adata.uns
        case "obsp":
            return value in adata.obsp
    return True
