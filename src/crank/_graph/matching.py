"""Match each community with one of another set over the same nodes."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from crank._compute import Array, entry_rows, q_values, row_maxima
from crank._graph.communities import Communities

#: Communities that share a hub all meet each other, so only so many pairs are held at a time.
PAIRS_AT_ONCE = 2**20


def best_jaccard(found: Communities, known: Communities) -> tuple[Array, Array]:
    """Give each community's most similar known one (-1 for none), and their Jaccard index."""
    return _best_match(found, known, lambda both, size, other: both / (size + other - both))


def largest_overlap(found: Communities, other: Communities) -> tuple[Array, Array]:
    """Give the other community that holds most of each one (-1 for none), and the share held."""
    return _best_match(found, other, lambda both, size, _: both / size)


def _best_match(
    found: Communities, other: Communities, similarity: Callable[[Array, Array, Array], Array]
) -> tuple[Array, Array]:
    members, others = found.membership().T.tocsr(), other.membership()
    batch = np.cumsum(members @ np.diff(others.indptr)) // PAIRS_AT_ONCE
    match, best = np.empty(found.count, dtype=np.int64), np.empty(found.count)
    for rows in np.split(np.arange(found.count), np.flatnonzero(np.diff(batch)) + 1):
        shared = members[rows] @ others
        sizes = found.sizes[rows][entry_rows(shared)], other.sizes[shared.indices]
        shared.data = similarity(shared.data, *sizes)
        match[rows], best[rows] = np.ravel(shared.argmax(axis=1)), row_maxima(shared)
    return np.where(best > 0, match, -1), best


def best_enrichment(found: Communities, known: Communities) -> tuple[Array, Array, Array]:
    """Give each community's most enriched known one (-1 for none), their overlap, and its q-value.

    The test is hypergeometric over all nodes, and the q-value is over all pairs.
    """
    from scipy.stats import hypergeom

    shared = sparse.coo_array(found.membership().T @ known.membership())
    overlap = shared.data.astype(int)
    # The tail is slow to compute, and most pairs have the same three counts as some other.
    counts = np.column_stack([overlap, known.sizes[shared.col], found.sizes[shared.row]])
    distinct, of_pair = np.unique(counts, axis=0, return_inverse=True)
    n_shared, n_known, n_found = distinct.T
    p = hypergeom.sf(n_shared - 1, found.n_nodes, n_known, n_found)[of_pair.ravel()]
    q = q_values(p, n_tests=found.count * int(np.count_nonzero(known.sizes)))
    best_first = np.argsort(p, kind="stable")
    rows, first = np.unique(shared.row[best_first], return_index=True)
    pair = np.full(found.count, -1)
    pair[rows] = best_first[first]
    return np.append(shared.col, -1)[pair], np.append(overlap, 0)[pair], np.append(q, 1)[pair]
