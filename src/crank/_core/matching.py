"""Match each community with one of another set over the same nodes."""

import numpy as np
from scipy import sparse

from crank._core.compute import Array
from crank._core.graph.blocks import entry_rows
from crank._core.graph.communities import Communities


def best_jaccard(found: Communities, known: Communities) -> tuple[Array, Array]:
    """Give each community's most similar known one (-1 for none), and their Jaccard index."""
    shared = _shared_nodes(found, known)
    shared.data /= found.sizes[entry_rows(shared)] + known.sizes[shared.indices] - shared.data
    return _row_maxima(shared)


def largest_overlap(found: Communities, other: Communities) -> tuple[Array, Array]:
    """Give the other community that holds most of each one (-1 for none), and the share held."""
    shared = _shared_nodes(found, other)
    shared.data /= found.sizes[entry_rows(shared)]
    return _row_maxima(shared)


def _shared_nodes(first: Communities, second: Communities) -> sparse.csr_array:
    return (first.indicator().T @ second.indicator()).tocsr()


def _row_maxima(matrix: sparse.csr_array) -> tuple[Array, Array]:
    most = matrix.max(axis=1).toarray().ravel()
    return np.where(most > 0, np.ravel(matrix.argmax(axis=1)), -1), most
