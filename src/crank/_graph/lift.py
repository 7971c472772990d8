"""Turn overlapping communities into disjoint ones, so that the same formulas serve both."""

import numpy as np
from scipy import sparse

from crank._compute import Array, entry_rows


def lift(edges: sparse.csr_array, communities: sparse.csr_array) -> sparse.csr_array:
    """Give the graph whose nodes are the members, where each community has its inside edges.

    A member is a stored entry of the communities by nodes matrix. Both matrices are canonical.
    """
    community, node, n = entry_rows(communities), communities.indices, communities.nnz
    numbers = communities.copy()
    numbers.data = np.arange(1, n + 1)
    # Each member goes through its neighbours or its fellows, whichever are fewer.
    # So a hub costs each of its communities only that community's size.
    is_hub = np.diff(edges.indptr)[node] > np.diff(communities.indptr)[community]
    hubs, others = np.flatnonzero(is_hub), np.flatnonzero(~is_hub)

    neighbors, fellows = edges[node[others]], numbers[community[hubs]]
    others, hubs = others[entry_rows(neighbors)], hubs[entry_rows(fellows)]
    source = np.r_[others, hubs]
    target = np.r_[_look_up(numbers, community[others], neighbors.indices), fellows.data] - 1
    weight = np.r_[neighbors.data, _look_up(edges, node[hubs], fellows.indices)]
    found = (target >= 0) & (weight != 0)
    return sparse.csr_array((weight[found], (source[found], target[found])), shape=(n, n))


def _look_up(matrix: sparse.csr_array, rows: Array, columns: Array) -> Array:
    """Index a matrix by bisection. SciPy scans whole rows where there are few look-ups."""
    width = np.int64(matrix.shape[1])
    keys = np.append(entry_rows(matrix) * width + matrix.indices, np.iinfo(np.int64).max)
    wanted = rows * width.reshape(1) + columns
    at = np.searchsorted(keys, wanted)
    return np.append(matrix.data, 0)[at] * (keys[at] == wanted)
