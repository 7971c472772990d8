"""Which nodes belong to which communities."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from crank._compute import Array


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
        """Give each member its node's value."""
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
    """List the places of each label, other than -1."""
    return Communities(len(labels), n_labels, labels).groups()
