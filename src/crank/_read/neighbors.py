"""Find the neighbour graph."""

from collections.abc import Mapping
from typing import Any

from crank._input.graphs import read_graph
from crank._input.options import Options
from crank._messages import argument, listing
from crank._read.clusters import cell_nodes
from crank._read.dataset import Neighbors
from crank._read.lazy import AnnDataLike, load
from crank._read.settings import Settings


def find_neighbors(adata: AnnDataLike, options: Options, settings: Settings) -> Neighbors:
    """Resolve the three ways to name a graph, as scanpy's own tools do."""
    neighbors_key, obsp, adjacency = settings.neighbors_key, settings.obsp, settings.adjacency
    if sum(choice is not None for choice in (neighbors_key, obsp, adjacency)) > 1:
        ways = f"{argument('neighbors_key')}, {argument('obsp')} and `adjacency`"
        raise ValueError(f"Pass only one of {ways}.")
    if adjacency is None:
        key = obsp if obsp is not None else _connectivities_key(adata, neighbors_key)
        if not adata.obsp:
            raise KeyError("`obsp` has no neighbour graph. Run `sc.pp.neighbors` first.")
        if key not in adata.obsp:
            raise KeyError(
                f"`obsp` has no graph {key!r}. It has {listing(adata.obsp)}. "
                f"Pass one of them as {argument('obsp', python='obsp=')}, or run `sc.pp.neighbors`."
            )
        adjacency = adata.obsp[key]
    else:
        key = None
    graph = read_graph(adjacency, options)
    if len(graph.nodes) != adata.obs.shape[0]:
        raise ValueError(
            f"The graph has shape {(len(graph.nodes),) * 2}, but there are "
            f"{adata.obs.shape[0]} cells. Pass a graph of these same cells."
        )
    if not graph.nodes.nameless:
        graph = graph.on(cell_nodes(adata), "`adjacency`")
    return Neighbors(graph, key, _recorded_params(adata.uns, key), adata.obsp)


def check_modalities(adata: AnnDataLike, adjacency: Any) -> None:
    """Refuse a MuData whose only graphs are those of its modalities."""
    inside = [name for name, modality in getattr(adata, "mod", {}).items() if len(modality.obsp)]
    if inside and adjacency is None and not len(adata.obsp):
        raise KeyError(
            f"The MuData has no joint graph, only those of its modalities {listing(inside)}. Pass "
            f"one of them, such as `mdata[{inside[0]!r}]`, or run `muon.pp.neighbors`."
        )


def _connectivities_key(adata: AnnDataLike, neighbors_key: str | None) -> str:
    if neighbors_key is not None and neighbors_key not in adata.uns:
        raise KeyError(
            f"`uns` has no {neighbors_key!r}. Run `sc.pp.neighbors(key_added={neighbors_key!r})`, "
            f"or pass one of the keys in `obsp` as {argument('obsp', python='obsp=')}: "
            f"{listing(adata.obsp)}."
        )
    entry = adata.uns.get(neighbors_key or "neighbors")
    if isinstance(entry, Mapping) and "connectivities_key" in entry:
        return str(entry["connectivities_key"])
    usual = neighbors_key in (None, "neighbors")
    return "connectivities" if usual else f"{neighbors_key}_connectivities"


def _recorded_params(uns: Mapping[str, Any], key: str | None) -> Mapping[str, Any]:
    for name, entry in uns.items():
        implied = "connectivities" if name == "neighbors" else ""
        if isinstance(entry, Mapping) and entry.get("connectivities_key", implied) == key:
            return load(entry.get("params") or {})
    return {}
