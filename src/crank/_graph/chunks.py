"""Copy a graph out a few communities at a time, so that walks within them stay in the cache."""

from collections.abc import Callable

import numpy as np

from crank._compute import Array, thread_map
from crank._graph.blocks import Block, Graph, MemoryGraph
from crank._graph.communities import Communities
from crank._graph.scan import checked, mark_inside

MEMBERS_AT_ONCE = 2**15


def map_chunks(
    function: Callable[[Graph, Communities, Array], Array],
    graph: Graph,
    communities: Communities,
    per_member: Array,
) -> Array:
    """Apply a function that reads only inside edges, and gives one value per community."""
    sizes, n = communities.sizes, len(per_member)
    # A chunk must be small beside the graph, or its copy would cost more than it saves.
    if not isinstance(graph, MemoryGraph) or max(sizes.max(), MEMBERS_AT_ONCE) > n / 4:
        return function(graph, communities, per_member)
    order, ends = communities.by_community(), np.cumsum(sizes)
    place = np.full(n, -1, dtype=np.int32)
    place[order] = np.arange(len(order))

    def of_chunk(own: Array) -> Array:
        first, size = int(ends[own[0]] - sizes[own[0]]), int(sizes[own].sum())
        members = order[first : first + size]
        rows, labels = graph.matrix[members], np.repeat(own - own[0], sizes[own])
        block = checked(
            Block(slice(0, size), n, rows.indptr, rows.indices, rows.data), graph.weighted
        )
        # Edges that leave the chunk become self loops, which are never inside.
        v = block.at_v(place) - first
        v = np.where((v >= 0) & (v < size), v, block.sources())
        states = labels.astype(np.min_scalar_type(len(own)))
        block = mark_inside(block._replace(indices=v, n_nodes=size), states, len(own))
        block = block._replace(weights=block.weights * block.inside, inside=True)
        chunk = MemoryGraph(rows, progress=graph.progress, transformed=[block])
        return function(chunk, Communities(size, len(own), labels), per_member[members])

    cuts = np.flatnonzero(np.diff(ends // MEMBERS_AT_ONCE)) + 1
    chunks = np.split(np.arange(communities.count), cuts)
    return np.concatenate(list(thread_map(of_chunk, chunks, graph.n_jobs)))
