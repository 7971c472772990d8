"""Tell which of a biologist's marker lists fits each group, if one clearly does."""

from itertools import permutations
from typing import NamedTuple

import numpy as np

from crank._compute import Array, divide
from crank._populations.cells import MIN_CELLS_PER_MEAN

#: A gene's level is relative to the highest group's, or to this share of fully on if that is more.
MIN_HIGHEST_LEVEL = 0.1
#: A list fits a group from this mean level on.
MIN_FIT = 1 / 3
#: Two lists fit alike if the one reaches this share of the other's fit.
ALIKE = 0.75


class Signature(NamedTuple):
    """One list of markers."""

    #: The columns of the genes that the object has, and their share of the list.
    genes: Array
    share_found: float

    def without(self, other: "Signature") -> "Signature":
        """Leave out the genes that another list has too."""
        return self._replace(genes=np.setdiff1d(self.genes, other.genes))

    def fit(self, levels: Array) -> Array:
        """Give each group's mean level of the genes."""
        # Variable genes are chosen on the types that are there, so missing ones speak against.
        return levels[:, self.genes].sum(axis=1) / (len(self.genes) + (1 - self.share_found) / 2)


def relative_levels(means: Array, sizes: Array) -> Array:
    """Scale the (n_groups, n_genes) means to run from 0 to 1.

    What every group has counts half: it may be ambient RNA, or else the mark of their lineage.
    """
    is_large = sizes >= min(MIN_CELLS_PER_MEAN, sizes.max())
    lowest, highest = means[is_large].min(axis=0), means[is_large].max(axis=0)
    return np.clip(divide(means - lowest / 2, np.maximum(highest, MIN_HIGHEST_LEVEL)), 0, 1)


def choose_signatures(levels: Array, signatures: list[Signature]) -> tuple[Array, Array]:
    """Give the (n_groups, n_lists) fits, and for each group the list that beats all, or -1."""
    fits = np.column_stack([signature.fit(levels) for signature in signatures])
    wins = fits >= MIN_FIT
    contenders = np.flatnonzero((fits >= ALIKE * MIN_FIT).any(axis=0))
    for own, other in permutations(contenders, 2):
        wins[:, own] &= _beats(levels, signatures[own], signatures[other])
    return fits, np.where(wins.any(axis=1), wins.argmax(axis=1), -1)


def _beats(levels: Array, own: Signature, other: Signature) -> Array | bool:
    """Compare two lists on the genes that they do not share. A subtype's may hold its type's."""
    mine, theirs = own.without(other), other.without(own)
    if len(mine.genes) == 0:
        return len(theirs.genes) > 0 and theirs.fit(levels) < MIN_FIT
    if len(theirs.genes) == 0:
        return mine.fit(levels) >= MIN_FIT
    return theirs.fit(levels) < ALIKE * mine.fit(levels)
