"""Tell which of a biologist's marker lists fits each group, if one clearly does."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from crank._compute import Array, divide
from crank._populations.cells import MIN_CELLS_PER_MEAN

#: A gene's level is relative to the highest group's, or to this share of fully on if that is more.
MIN_HIGHEST_LEVEL = 0.1
#: A list fits a group from this mean level on.
MIN_FIT = 1 / 3
#: Two lists fit alike if the one reaches this share of the other's fit.
ALIKE = 0.75


class Signatures(NamedTuple):
    """Lists of markers, with a row each."""

    #: (n_lists, n_genes): 1 for the genes that speak for a name, and for those that speak against.
    positive: sparse.csr_array
    negative: sparse.csr_array
    #: The share of each list that the object has.
    share_found: Array
    #: (n_lists, n_lists): whether the one names a kind of the other, as "CD4 T" does of "T".
    is_kind_of: Array


def relative_levels(means: Array, sizes: Array) -> Array:
    """Scale the (n_groups, n_genes) means to run from 0 to 1.

    What every group has counts half: it may be ambient RNA, or else the mark of their lineage.
    """
    is_large = sizes >= min(MIN_CELLS_PER_MEAN, sizes.max())
    lowest, highest = means[is_large].min(axis=0), means[is_large].max(axis=0)
    return np.clip(divide(means - lowest / 2, np.maximum(highest, MIN_HIGHEST_LEVEL)), 0, 1)


def choose_signatures(levels: Array, signatures: Signatures) -> tuple[Array, Array]:
    """Give the (n_groups, n_lists) fits, and for each group the list that beats all, or -1."""
    positive, negative = signatures.positive, signatures.negative
    n_genes, sums = positive.sum(axis=1), levels @ positive.T
    # Variable genes are chosen on the types that are there, so missing ones speak against.
    doubt = (1 - signatures.share_found) / 2
    against = divide(levels @ negative.T, negative.sum(axis=1))
    fits = np.maximum(sums / (n_genes + doubt) - against, 0)

    contenders = np.flatnonzero((fits >= ALIKE * MIN_FIT).any(axis=0))
    genes, doubt = positive[contenders], doubt[contenders, None]
    n_unshared = n_genes[contenders, None] - (genes @ genes.T).toarray()
    # Of a type and a kind of it that fit alike, the kind wins if the type has other groups too.
    is_fit = (fits[:, contenders] >= MIN_FIT).astype(int)
    is_kind_of = signatures.is_kind_of[np.ix_(contenders, contenders)] & (
        (1 - is_fit).T @ is_fit > 0
    )
    chosen = np.full(len(levels), -1)
    for group, level in enumerate(levels):
        # Each list is compared with each other on the genes that they do not share.
        unshared = sums[group, contenders, None] - ((genes * level) @ genes.T).toarray()
        beside = divide(unshared, n_unshared + doubt) - against[group, contenders, None]
        fit = fits[group, contenders]
        beats = _beats(np.maximum(beside, 0), n_unshared > 0, fit)
        beats |= (is_kind_of & ~beats.T) | np.eye(len(contenders), dtype=bool)
        winners = contenders[beats.all(axis=1) & (fit >= MIN_FIT)]
        chosen[group] = winners[0] if len(winners) else -1
    return fits, chosen


def _beats(beside: Array, has_own: Array, fit: Array) -> Array:
    """Tell for each pair whether the first list is clearly better. One may hold the other."""
    return np.select(
        [has_own & has_own.T, has_own, has_own.T],
        [ALIKE * beside > beside.T, beside >= MIN_FIT, beside.T < MIN_FIT],
        fit < ALIKE * fit[:, None],
    )
