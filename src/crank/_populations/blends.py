"""Find the subtypes that have the genes of an unrelated type on top of their own, like doublets."""

import numpy as np

from crank._compute import MOST, Array
from crank._populations.genes import N_DECIDING_GENES, Profile, best_genes, on_off_scores

#: A subtype carries another type if it has this share of the level of three in four of that type's
#: so many best genes.
MIN_CARRIED_SHARE, N_CARRIED_GENES = 0.2, 20


def find_carried_type(group: Profile, siblings: Profile, others: Profile, decides: Array) -> int:
    """Give the row of `others` whose genes a subtype has gained all together, or -1.

    A true subtype may share a few genes with a distant type, but not most of that type's markers.
    And its own best genes are not all higher in that type.
    """
    gained = best_genes(on_off_scores(group, siblings) * decides, N_CARRIED_GENES // 2)
    if len(gained) < N_DECIDING_GENES:
        return -1
    is_source = (others.mean[:, gained] > group.mean[gained]).mean(axis=1) > MOST
    for row in np.flatnonzero(is_source).tolist():
        other = Profile(*(field[row] for field in others))
        markers = best_genes(on_off_scores(other, siblings) * decides, N_CARRIED_GENES)
        carried = (group.mean - siblings.mean)[markers] / (other.mean - siblings.mean)[markers]
        if len(markers) >= N_DECIDING_GENES and np.quantile(carried, 0.25) >= MIN_CARRIED_SHARE:
            return row
    return -1
