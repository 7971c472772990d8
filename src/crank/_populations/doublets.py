"""Find the clusters that lie between two others, as doublets of those would."""

import numpy as np

from crank._core.compute import Array, divide
from crank._populations.embedding import squared_distances
from crank._populations.groups import Groups

#: A doublet cluster lies at most this far from the line between its parents, and at least this
#: far from either end, as a share of the line's length.
MAX_OFF_THE_LINE = 0.35
MIN_FROM_THE_ENDS = 0.2
#: Two cells hold twice the RNA of one. This much more is asked, to leave room for noise.
MIN_DOUBLET_DEPTH = 1.4
#: Whatever lies between two clusters has them among this many nearest.
MAX_POSSIBLE_PARENTS = 100


def find_parents(groups: Groups, population: Array, depth: Array) -> Array:
    """Give the two clusters whose doublets each one could be, or -1 twice."""
    distance = squared_distances(groups.centroids())
    sizes = groups.sizes
    population_sizes = np.bincount(population, sizes)[population]
    lowest_depth = np.min(depth, initial=np.inf, where=~np.isnan(depth))
    parents = np.full((groups.count, 2), -1)
    for cluster in range(groups.count):
        # Doublets are rarer than either kind of parent, and have more RNA than each.
        is_possible = (population_sizes > sizes[cluster]) & (depth < depth[cluster])
        is_possible &= depth[cluster] >= MIN_DOUBLET_DEPTH * (depth + lowest_depth) / 2
        possible = np.flatnonzero(is_possible)
        possible = possible[
            np.argsort(distance[cluster, possible], kind="stable")[:MAX_POSSIBLE_PARENTS]
        ]
        if len(possible) < 2:
            continue

        # Per pair of possible parents, in units of their distance, by the law of cosines.
        length = distance[np.ix_(possible, possible)]
        to_parent = distance[cluster, possible]
        along = divide(to_parent[:, None] - to_parent + length, 2 * length)
        squared_off = divide(to_parent[:, None], length, np.inf) - along**2

        fits = np.minimum(along, 1 - along) >= MIN_FROM_THE_ENDS
        fits &= squared_off <= MAX_OFF_THE_LINE**2
        fits &= population[possible, None] != population[possible]
        mean_depth = (depth[possible, None] + depth[possible]) / 2
        fits &= depth[cluster] >= MIN_DOUBLET_DEPTH * mean_depth
        if fits.any():
            best = np.unravel_index(np.where(fits, squared_off, np.inf).argmin(), fits.shape)
            parents[cluster] = np.sort(possible[list(best)])
    return parents
