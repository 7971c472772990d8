"""The user's clusters cut into parts, and the pairs of parts that must not be joined."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from crank._compute import Array
from crank._graph.communities import Communities
from crank._populations.cells import MIN_CELLS, cross_counts, pair_labels


@dataclass(frozen=True)
class Partition:
    """Parts are numbered cluster by cluster, the largest first."""

    parts: Communities
    #: (n_parts,): each part's cluster.
    source: Array
    #: (n_parts, n_parts)
    barred: Array

    @classmethod
    def of(cls, parts: Communities, source: Array) -> Self:
        """Bar the parts of one cluster from each other."""
        return cls(parts, source, (source[:, None] == source) & ~np.eye(len(source), dtype=bool))

    def keeping_apart(self, found: Communities, union: Array) -> Self:
        """Make sure that the populations `found` within each `union` of parts will stay apart.

        Undoing joins keeps the user's borders, so a part is cut only for a population that is not
        most of any part.
        """
        counts = cross_counts(self.parts, found).toarray()  # (n_parts, n_found)
        main = counts.argmax(axis=1)
        is_hidden = ~np.isin(np.arange(found.count), main)
        is_cut = is_hidden & (counts >= np.minimum(counts.max(axis=0), MIN_CELLS))
        goes_to = np.where(is_cut, np.arange(found.count), main[:, None])

        # A new part is the cells of an old part that go to one population.
        old = self.parts.community
        new, parent, population = pair_labels(old, goes_to[old, found.community])
        order = np.lexsort((-np.bincount(new + 1)[1:], self.source[parent]))
        parent, population = parent[order], population[order]
        of_cell = np.append(np.argsort(order), -1).astype(np.int32)[new]

        were_joined = union[parent, None] == union[parent]
        barred = self.barred[np.ix_(parent, parent)]
        barred |= were_joined & (population[:, None] != population)
        parts = Communities(len(of_cell), len(parent), of_cell)
        return type(self)(parts, self.source[parent], barred)
