"""Turn overlapping communities into disjoint ones, so that the same kernels serve both."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from crank._core.compute import Array, kernel
from crank._core.graph.blocks import Graph, ignore_progress, in_memory
from crank._core.graph.communities import Communities


def lift(graph: Graph, communities: Communities) -> Graph:
    """Give the graph whose nodes are the members, where each community has its inside edges."""
    graph = in_memory(graph)
    edges = graph.edges()
    bounds = np.concatenate([[0], np.cumsum(communities.sizes)])
    indptr, indices, entries = _inside_entries(
        edges.indptr.astype(np.int64), edges.indices.astype(np.int64), communities.nodes, bounds
    )
    matrix = sparse.csr_array((edges.data[entries], indices, indptr), shape=(bounds[-1],) * 2)
    return replace(graph, matrix=matrix, progress=ignore_progress)


@kernel
def _inside_entries(
    indptr: Array, indices: Array, node: Array, bounds: Array
) -> tuple[Array, Array, Array]:
    member_of = np.full(len(indptr) - 1, -1)
    new_indptr = np.zeros(len(node) + 1, dtype=np.int64)
    columns, entries = [], []
    for c in range(len(bounds) - 1):
        for member in range(bounds[c], bounds[c + 1]):
            member_of[node[member]] = member
        for member in range(bounds[c], bounds[c + 1]):
            for e in range(indptr[node[member]], indptr[node[member] + 1]):
                # Members of earlier communities have smaller numbers.
                if member_of[indices[e]] >= bounds[c]:
                    columns.append(member_of[indices[e]])
                    entries.append(e)
            new_indptr[member + 1] = len(columns)
    return new_indptr, np.array(columns), np.array(entries)
