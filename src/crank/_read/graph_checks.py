"""Warn about a neighbour graph that is not what it claims to be, or not that of the clusters."""

from contextlib import suppress
from typing import Any

import numpy as np

from crank._compute import Array, divide
from crank._graph.blocks import Block, Graph
from crank._graph.network import Network
from crank._input.graphs import read_graph
from crank._input.labels import warn_about_unassigned
from crank._input.options import Options
from crank._messages import argument, warn
from crank._rank.measurement import MeasuredGraph, warn_about_graph
from crank._read.dataset import ClusterColumn, Dataset, Neighbors

#: Dropping a few cells or a whole cluster thins fewer cells than this, and does no harm.
MAX_THINNED_SHARE = 0.1
MODULARITY_TOLERANCE = 1e-6


def warn_about_input(dataset: Dataset, measured: MeasuredGraph) -> None:
    """Warn about whatever is odd in a graph and its clusters."""
    warn_about_neighbors(dataset.neighbors, measured.network, dataset.options)
    if dataset.column is not None:
        warn_about_other_graph(dataset.column, dataset.neighbors, measured)
        warn_about_unassigned(dataset.clusters.names)
    if n_cells := dataset.clusters.communities.n_unlabelled:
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


def warn_about_other_graph(
    column: ClusterColumn, neighbors: Neighbors, measured: MeasuredGraph
) -> None:
    """Warn if the modularity that scanpy stored with the clusters is not theirs on this graph."""
    network, stored = measured.network, column.modularity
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

    # Subsetting, and joining or annotating clusters, change the modularity too.
    still_numbered = set(measured.names) == set(map(str, range(n_clusters)))
    if still_numbered and network.n_neighbors.min() >= _min_neighbors(neighbors):
        warn(
            f"The clusters in `obs[{column.name!r}]` do not have the modularity that scanpy stored "
            "with them. They were made on another graph, or the cells or labels have changed "
            "since. If the neighbours were recomputed, cluster again."
        )


def _min_neighbors(neighbors: Neighbors) -> int:
    """Give the number of neighbours that every cell had when the graph was built, or 0."""
    built_with = neighbors.built_with
    # squidpy's spots at the edge of a grid have fewer, and bbknn trims its graph.
    if built_with.get("n_neighbors") is None or {"coord_type", "bbknn"} & set(built_with):
        return 0
    n_neighbors = int(np.ravel(built_with["n_neighbors"])[0])
    return min(n_neighbors, len(neighbors.graph.nodes)) - 1  # scanpy counts the cell itself


def _modularity_terms(graph: Graph, labels: Array, n_clusters: int) -> Array:
    """Give modularity's two terms as igraph has them: weighted or not, and directed or not."""
    terms = []
    volumes: Any = sum(part for _, part in graph.map(_volumes, labels, n_clusters))
    for inside, out, into in volumes:
        inside, out, into = divide([inside, out, into], out.sum())
        terms.append((inside.sum(), out @ into))
        terms.append((inside.sum(), (out + into) @ (out + into) / 4))
    return np.array(terms)


def _volumes(block: Block, labels: Array, n_clusters: int) -> Array:
    """Give a (2, 3, n_clusters) array: weights or edges, that are inside, leave or arrive."""
    source, target = block.at_u(labels[block.rows]), block.at_v(labels)
    volumes = []
    for weights in (block.weights.astype(np.float64), block.weights != 0):
        inside = np.bincount(source, weights * (source == target), n_clusters)
        out = np.bincount(source, weights, n_clusters)
        into = np.bincount(target, weights, n_clusters)
        volumes.append([inside, out, into])
    return np.array(volumes)
