"""Find clusters that lie between two others, with the RNA of both."""

import numpy as np

from crank._core.compute import Array, divide
from crank._populations.groups import Groups, distances

#: A doublet cluster lies at most this far from the line between its parents, and at least this
#: far from either end, as a share of the line's length.
OFF_THE_LINE, FROM_THE_ENDS = 0.35, 0.2
#: Two cells hold twice the RNA of one. This much more is asked, to leave room for noise.
MORE_RNA = 1.4


def find_parents(groups: Groups, population: Array, depth: Array) -> Array:
    """Give the two clusters whose doublets each one could be, or -1 twice."""
    apart = distances(groups.centroids, groups.centroids)
    parents = np.full((len(depth), 2), -1)
    for c in range(len(depth)):
        # Doublets are rarer than either kind of parent, and have more RNA than each.
        common = np.bincount(population, groups.sizes)[population] > groups.sizes[c]
        shallow = depth[c] >= MORE_RNA * (depth + np.nanmin(depth)) / 2
        possible = np.flatnonzero(common & shallow & (depth < depth[c]))
        if len(possible) < 2:
            continue
        length, to = apart[np.ix_(possible, possible)], apart[c, possible]
        along = divide(to[:, None] - to + length, 2 * length)
        off = divide(to[:, None], length, np.inf) - along**2
        fits = (np.minimum(along, 1 - along) >= FROM_THE_ENDS) & (off <= OFF_THE_LINE**2)
        fits &= population[possible, None] != population[possible]
        fits &= depth[c] >= MORE_RNA * (depth[possible, None] + depth[possible]) / 2
        if fits.any():
            best = np.unravel_index(
                np.where(np.triu(fits | fits.T), off, np.inf).argmin(), off.shape
            )
            parents[c] = possible[list(best)]
    return parents
