"""Notice clusters that were made on another graph, by the modularity that scanpy stored."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from crank._anndata.lazy import load
from crank._anndata.neighbors import Neighbors, least_neighbors
from crank._core.compute import Array, divide
from crank._core.graph.blocks import Block, Graph
from crank._core.graph.network import Network
from crank._input.graphs import read_graph
from crank._input.options import Options
from crank._messages import argument, warn
from crank._pipeline.measurement import MeasuredGraph

TOLERANCE = 1e-6


def warn_about_other_graph(
    adata: Any, column: str, neighbors: Neighbors, found: MeasuredGraph
) -> None:
    """Warn if the clusters' stored modularity is not theirs on this graph."""
    entry, network = adata.uns.get(column), found.network
    if not isinstance(entry, Mapping) or "modularity" not in entry:
        return
    entry, labels = load(entry), network.communities.community
    stored, resolution = (
        np.ravel(value)[0]
        for value in (entry["modularity"], entry.get("params", {}).get("resolution"))
    )
    if not isinstance(stored, Real) or math.isnan(stored) or labels.min() < 0:
        return
    # What scanpy stores depends on its flavor: with or without the resolution, and the weights.
    resolutions = np.array([1, resolution if isinstance(resolution, Real) else 1])

    def fits(terms: Array) -> bool:
        inside, by_chance = terms.T
        return bool((abs(inside - np.outer(resolutions, by_chance) - stored) < TOLERANCE).any())

    def fits_graph(graph: Graph) -> bool:
        return fits(_stored_terms(graph, labels, network.communities.count))

    if fits(_known_terms(network)) or fits_graph(neighbors.graph.graph):
        return
    for key in adata.obsp:
        if key != neighbors.key and fits_graph(read_graph(adata.obsp[key], Options()).graph):
            warn(
                f"The clusters in `obs[{column!r}]` were made on `obsp[{key!r}]`, but are judged "
                f"on another graph. Pass {key!r} as {argument('obsp', python='obsp=')} for theirs."
            )
            return
    # Subsetting, and joining or annotating clusters, change the modularity too.
    as_made = set(found.names) == set(map(str, range(len(found.names))))
    if as_made and network.n_neighbors.min() >= least_neighbors(neighbors):
        warn(
            f"The clusters in `obs[{column!r}]` do not have the modularity that scanpy stored with "
            "them. They were made on another graph, or the cells or labels have changed since. "
            "If the neighbours were recomputed, cluster again."
        )


def _known_terms(network: Network) -> Array:
    shares = network.volume / network.total
    return np.array([[network.inside_weight.sum() / network.total, shares @ shares]])


def _stored_terms(graph: Graph, labels: Array, count: int) -> Array:
    """Give modularity's two terms as igraph has them: weighted or not, and directed or not."""
    terms = []
    volumes: Any = sum(part for _, part in graph.map(_volumes, labels, count))
    for inside, out, into in volumes:
        inside, out, into = divide([inside, out, into], out.sum())
        terms += [(inside.sum(), out @ into), (inside.sum(), (out + into) @ (out + into) / 4)]
    return np.array(terms)


def _volumes(block: Block, labels: Array, count: int) -> Array:
    own, other = block.at_u(labels[block.rows]), block.at_v(labels)
    return np.array(
        [
            [np.bincount(c, w, count) for c, w in ((own, w * (own == other)), (own, w), (other, w))]
            for w in (block.weights.astype(np.float64), block.weights != 0)
        ]
    )
