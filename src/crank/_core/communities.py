"""Which nodes belong to which communities, and how two sets of communities overlap."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from crank._compute import Array, entry_rows, indicator, q_values, row_maxima

#: Communities that share a hub all meet each other, so only so many pairs are held at a time.
PAIRS_AT_ONCE = 2**20


@dataclass(frozen=True)
class Communities:
    """A list of members, where a member is one node in one community.

    Without overlap, member `i` is node `i`, and its community is -1 if it has none.
    With overlap, `node` names each member's node, and members are sorted by community.
    """

    n_nodes: int
    count: int
    community: Array
    node: Array | None = None
    #: p_C(u) of each member, if the user supplied it.
    probability: Array | None = None

    @classmethod
    def from_matrix(cls, matrix: sparse.csc_array) -> Self:
        """Read a canonical nodes by communities matrix of membership probabilities."""
        n_nodes, count = matrix.shape
        community = np.repeat(np.arange(count, dtype=np.int32), np.diff(matrix.indptr))
        probability = None if (matrix.data == 1).all() else matrix.data
        if np.bincount(matrix.indices).max(initial=0) > 1:
            return cls(n_nodes, count, community, matrix.indices.astype(np.int64), probability)
        labels = np.full(n_nodes, -1, dtype=np.int32)
        labels[matrix.indices] = community
        if probability is not None:
            probability = matrix.sum(axis=1)
        return cls(n_nodes, count, labels, probability=probability)

    @cached_property
    def sizes(self) -> Array:
        """The number of members of each community."""
        return np.bincount(self.community + 1, minlength=self.count + 1)[1:]

    @property
    def n_unlabelled(self) -> int:
        """The number of nodes that are in no community."""
        return self.n_nodes - (
            int(self.sizes.sum()) if self.node is None else len(np.unique(self.node))
        )

    @property
    def nodes(self) -> Array:
        """The node of each member."""
        return np.arange(self.n_nodes) if self.node is None else self.node

    def per_member(self, per_node: Array) -> Array:
        """Look up a value per node for each member."""
        return per_node if self.node is None else per_node[self.node]

    def sum(self, per_member: Array) -> Array:
        """Add up the members' values within each community."""
        return np.bincount(self.community + 1, per_member, self.count + 1)[1:]

    def by_community(self) -> Array:
        """List the members in the order of their communities."""
        narrow = (self.community + 1).astype(np.min_scalar_type(self.count))  # sorts by radix
        return np.argsort(narrow, kind="stable")[len(narrow) - self.sizes.sum() :]

    def groups(self) -> list[Array]:
        """List the members of each community."""
        return np.split(self.by_community(), np.cumsum(self.sizes)[:-1])

    def membership(self) -> sparse.csr_array:
        """Build the nodes by communities matrix of ones."""
        kept = self.community >= 0
        entries = (np.ones(kept.sum()), (self.nodes[kept], self.community[kept]))
        return sparse.csr_array(entries, shape=(self.n_nodes, self.count))


def members_by(labels: Array, n_labels: int) -> list[Array]:
    """Return the positions that have each label. Those with the label -1 are left out."""
    return Communities(len(labels), n_labels, labels).groups()


class Pairs(NamedTuple):
    """The pairs of two labels that cells have, in the order of the first and then of the second."""

    #: (n_cells,): each cell's pair, or -1 if it lacks either label.
    of_cell: Array
    #: (n_pairs,)
    first: Array
    second: Array


def cross_counts(first: Communities, second: Communities) -> sparse.csr_array:
    """Return the contingency table of two clusterings, as a sparse matrix."""
    counts = indicator(first.community, first.count) @ indicator(second.community, second.count).T
    return sparse.csr_array(counts, dtype=int)


def pair_labels(first: Array, second: Array) -> Pairs:
    """Return the cross-classification of the cells by two labels."""
    has_both, n_second = (first >= 0) & (second >= 0), int(second.max(initial=0)) + 1
    codes = (first.astype(np.int64) * n_second + second)[has_both]
    of_cell = np.full(len(first), -1, dtype=np.int32)
    codes, of_cell[has_both] = np.unique(codes, return_inverse=True)
    return Pairs(of_cell, *np.divmod(codes, n_second))


def best_jaccard(found: Communities, known: Communities) -> tuple[Array, Array]:
    """Give each community's most similar known one (-1 for none), and their Jaccard index."""
    return _best_match(found, known, lambda both, size, other: both / (size + other - both))


def largest_overlap(found: Communities, other: Communities) -> tuple[Array, Array]:
    """Return the other community that holds most of each one (-1 for none), and the share held."""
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
