"""Find the neighbour graph, and notice when it is not what it claims to be."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from crank._anndata.clusters import cell_nodes
from crank._anndata.lazy import load
from crank._core.graph.network import Network
from crank._input.graphs import NamedGraph, read_graph
from crank._input.options import Options
from crank._messages import argument, listing, warn
from crank._pipeline.measurement import warn_about_graph

#: Dropping a few cells or a whole cluster thins fewer cells than this, and does no harm.
THINNED_SHARE = 0.1


class Neighbors(NamedTuple):
    """A graph, and what the object says about it."""

    graph: NamedGraph
    #: Its key in `obsp`, if it is from there.
    key: str | None
    #: The parameters that it was built with, if they were recorded.
    built_with: Mapping[str, Any]


def find_neighbors(
    adata: Any, options: Options, *, neighbors_key: str | None, obsp: str | None, adjacency: Any
) -> Neighbors:
    """Resolve the three ways to name a graph, as scanpy's own tools do."""
    if sum(choice is not None for choice in (neighbors_key, obsp, adjacency)) > 1:
        ways = f"{argument('neighbors_key')}, {argument('obsp')} and `adjacency`"
        raise ValueError(f"Pass only one of {ways}.")
    if adjacency is None:
        key = obsp if obsp is not None else _connectivities_key(adata, neighbors_key)
        if key not in adata.obsp:
            raise KeyError(
                f"`obsp` has no graph {key!r}; its keys: {listing(adata.obsp)}. "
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
    return Neighbors(graph, key, _recorded_params(adata.uns, key))


def warn_about_neighbors(neighbors: Neighbors, network: Network, options: Options) -> None:
    """Warn about distances, cells without edges, and a graph that subsetting has thinned."""
    # SeuratDisk stores similarities as `distances`; their diagonal of ones gives them away.
    named_distances = "distances" in (neighbors.key or "") and not network.has_self_loops
    warn_about_graph(network, named_distances=named_distances and options.use_weights, unit="cells")
    least = least_neighbors(neighbors)
    if (share := np.mean(network.n_neighbors < least)) > THINNED_SHARE:
        warn(
            f"{share:.0%} of the cells have fewer than the {least} neighbours that the graph "
            "was built with, as happens after subsetting. Recompute the neighbours with "
            "`sc.pp.neighbors`."
        )


def least_neighbors(neighbors: Neighbors) -> int:
    """Give the number of neighbours that every cell had when the graph was built, or 0."""
    built_with = neighbors.built_with
    # squidpy's spots at the edge of a grid have fewer, and bbknn trims its graph.
    if built_with.get("n_neighbors") is None or {"coord_type", "bbknn"} & set(built_with):
        return 0
    return min(int(np.ravel(load(built_with["n_neighbors"]))[0]), len(neighbors.graph.nodes)) - 1


def check_modalities(adata: Any, adjacency: Any) -> None:
    """Refuse a MuData whose only graphs are those of its modalities."""
    inside = [name for name, modality in getattr(adata, "mod", {}).items() if len(modality.obsp)]
    if inside and adjacency is None and not len(adata.obsp):
        raise KeyError(
            f"The MuData has no joint graph, only those of its modalities {listing(inside)}. Pass "
            f"one of them, such as `mdata[{inside[0]!r}]`, or run `muon.pp.neighbors`."
        )


def _connectivities_key(adata: Any, neighbors_key: str | None) -> str:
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
            return entry.get("params") or {}
    return {}
