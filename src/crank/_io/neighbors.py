"""Find the neighbour graph, and warn if it is not the one that the clusters were made on."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from crank._compute import NEARLY_ALL, Array, divide, row_maxima
from crank._core.communities import Communities, cross_counts
from crank._core.graph import Block, Graph, MemoryGraph
from crank._core.network import Network
from crank._core.options import Options
from crank._io.labels import NamedCommunities, warn_about_unassigned
from crank._io.networks import NamedGraph, check_combination, read_graph, warn_about_graph
from crank._io.objects import (
    AnnDataLike,
    ClusterColumn,
    cell_nodes,
    describe_column,
    find_column,
    load,
    read_column,
)
from crank._io.settings import Settings, given_only
from crank._messages import argument, listing, warn

#: Dropping a few cells or a whole cluster thins fewer cells than this, and does no harm.
MAX_THINNED_SHARE = 0.1
MODULARITY_TOLERANCE = 1e-6


class Neighbors(NamedTuple):
    """A graph, and what the object says about it."""

    graph: NamedGraph
    #: Its key in `obsp`, if it is from there.
    key: str | None
    #: The parameters that it was built with, if they were recorded.
    built_with: Mapping[str, Any]
    #: All the object's matrices of cells by cells. They are read only to explain a mismatch.
    obsp: Mapping[str, Any]


@dataclass(frozen=True)
class Clustering:
    """Clusters and their graph, which is all that the default ranking reads."""

    clusters: NamedCommunities
    #: None for communities from `obsm`.
    column: ClusterColumn | None
    neighbors: Neighbors
    options: Options
    #: What was read from where, as it is stored.
    params: dict[str, Any]


def read_clustering(
    adata: AnnDataLike,
    settings: Settings,
    options: Options,
    communities: NamedCommunities | None = None,
) -> Clustering:
    """Find the graph, and read the clusters unless `communities` are given in their place."""
    check_modalities(adata, settings.adjacency)
    options = replace(
        options, **given_only(use_weights=settings.use_weights, directed=settings.directed)
    )
    clusters, column = communities, None
    if clusters is None:
        column = describe_column(adata, find_column(adata, settings.groupby))
        clusters = read_column(adata, column.name)
    if column is not None and settings.batch_key == column.name:
        raise ValueError(
            f"{argument('batch_key')} names the clusters themselves. Pass the column of samples."
        )
    neighbors = find_neighbors(adata, options, settings)
    check_combination(neighbors.graph, clusters.communities, options)
    params = given_only(
        groupby=column and column.name, obsp=neighbors.key, batch_key=settings.batch_key
    )
    return Clustering(clusters, column, neighbors, options, params)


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


def warn_about_input(clustering: Clustering, network: Network) -> None:
    """Warn about whatever is odd in a graph and its clusters."""
    clusters, neighbors = clustering.clusters, clustering.neighbors
    warn_about_neighbors(neighbors, network, clustering.options)
    if clustering.column is not None:
        warn_about_other_graph(clustering.column, neighbors, network, clusters.names)
        warn_about_unassigned(clusters.names)
    if n_cells := clusters.communities.n_unlabelled:
        warn(f"{n_cells} of the cells have no label. They stay in the graph, in no cluster.")


def warn_about_neighbors(neighbors: Neighbors, network: Network, options: Options) -> None:
    """Warn about distances, cells without edges, and a graph that subsetting has thinned."""
    # SeuratDisk stores similarities as `distances`; their diagonal of ones gives them away.
    named_distances = "distances" in (neighbors.key or "") and not network.has_self_loops
    warn_about_graph(network, named_distances=named_distances and options.use_weights, unit="cells")
    min_neighbors = _min_neighbors(neighbors)
    thinned_share = np.mean(network.n_neighbors < min_neighbors)
    if thinned_share > MAX_THINNED_SHARE:
        warn(
            f"{thinned_share:.0%} of the cells have fewer than the {min_neighbors} neighbours "
            "that the graph was built with, as happens after subsetting. Recompute the "
            "neighbours with `sc.pp.neighbors`."
        )


def warn_about_separate_samples(clustering: Clustering, table: pd.DataFrame) -> None:
    """Warn if several suspected mergers are each spread over several components of the graph."""
    graph, (clusters, names) = clustering.neighbors.graph.graph, clustering.clusters
    if "suspected_merger" not in table or table["suspected_merger"].sum() < 2:
        return
    if not isinstance(graph, MemoryGraph) or clusters.node is not None:
        return
    from scipy.sparse.csgraph import connected_components  # slow to import, and seldom needed

    n_components, component = connected_components(graph.edges(), directed=False)
    flagged = names.get_indexer(table.index[table["suspected_merger"]])
    counts = cross_counts(clusters, Communities(len(component), n_components, component))[flagged]
    n_spread = np.count_nonzero(row_maxima(counts) < NEARLY_ALL * clusters.sizes[flagged])
    if n_spread > 1:
        warn(
            f"The graph has {n_components:,} components, and {n_spread} clusters are each "
            "spread over several, as when a graph is built for each slide or sample. "
            "Such clusters are flagged as mergers and lose their scores. "
            f"Pass the column of samples as {argument('batch_key')}."
        )


def warn_about_other_graph(
    column: ClusterColumn, neighbors: Neighbors, network: Network, names: pd.Index
) -> None:
    """Warn if the modularity that scanpy stored with the clusters is not theirs on this graph."""
    stored = column.modularity
    labels, n_clusters = network.communities.community, network.communities.count
    if stored is None or labels.min() < 0:
        return

    def fits(terms: Array) -> bool:
        # What scanpy stores depends on its flavor: with or without the resolution.
        inside, by_chance = terms.T
        modularities = inside - np.outer([1, column.resolution], by_chance)
        return bool((abs(modularities - stored) < MODULARITY_TOLERANCE).any())

    def fits_graph(graph: Graph) -> bool:
        return fits(_modularity_terms(graph, labels, n_clusters))

    volume_shares = network.volume / network.total
    usual_terms = [network.inside_weight.sum() / network.total, volume_shares @ volume_shares]
    if fits(np.array([usual_terms])) or fits_graph(neighbors.graph.graph):
        return

    for key in neighbors.obsp:
        is_theirs = False
        # `obsp` also holds matrices that are no graphs, such as correlations.
        with suppress(ValueError, TypeError), np.errstate(all="ignore"):
            if key != neighbors.key:
                is_theirs = fits_graph(read_graph(neighbors.obsp[key], Options()).graph)
        if is_theirs:
            warn(
                f"The clusters in `obs[{column.name!r}]` were made on `obsp[{key!r}]`, but are "
                f"judged on another graph. Pass {key!r} as {argument('obsp', python='obsp=')} "
                "for theirs."
            )
            return

    # Subsetting, and merging or annotating clusters, change the modularity too.
    still_numbered = set(names) == set(map(str, range(n_clusters)))
    if still_numbered and network.n_neighbors.min() >= _min_neighbors(neighbors):
        warn(
            f"The clusters in `obs[{column.name!r}]` do not have the modularity that scanpy stored "
            "with them. They were made on another graph, or the cells or labels have changed "
            "since. If the neighbours were recomputed, cluster again."
        )


def _min_neighbors(neighbors: Neighbors) -> int:
    """Return the number of neighbours that every cell had when the graph was built, or 0."""
    built_with = neighbors.built_with
    # squidpy's spots at the edge of a grid have fewer, and bbknn trims its graph.
    if built_with.get("n_neighbors") is None or {"coord_type", "bbknn"} & set(built_with):
        return 0
    # In a Jaccard graph, neighbours that share no other neighbour get no edge.
    if np.ravel(built_with.get("method", ""))[0] == "jaccard":
        return 0
    n_neighbors = int(np.ravel(built_with["n_neighbors"])[0])
    return min(n_neighbors, len(neighbors.graph.nodes)) - 1  # scanpy counts the cell itself


def _modularity_terms(graph: Graph, labels: Array, n_clusters: int) -> Array:
    """Return modularity's two terms as igraph has them: weighted or not, and directed or not."""
    terms = []
    volumes: Any = sum(part for _, part in graph.map(_volumes, labels, n_clusters))
    for inside, out, into in volumes:
        inside, out, into = divide([inside, out, into], out.sum())
        terms.append((inside.sum(), out @ into))
        terms.append((inside.sum(), (out + into) @ (out + into) / 4))
    return np.array(terms)


def _volumes(block: Block, labels: Array, n_clusters: int) -> Array:
    """Return a (2, 3, n_clusters) array: weights or edges, that are inside, leave or arrive."""
    source, target = block.at_u(labels[block.rows]), block.at_v(labels)
    volumes = []
    for weights in (block.weights.astype(np.float64), block.weights != 0):
        inside = np.bincount(source, weights * (source == target), n_clusters)
        out = np.bincount(source, weights, n_clusters)
        into = np.bincount(target, weights, n_clusters)
        volumes.append([inside, out, into])
    return np.array(volumes)
