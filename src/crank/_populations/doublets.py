"""Find the clusters that lie between two others, as doublets of those would."""

import numpy as np

from crank._compute import MOST, Array, divide
from crank._populations.embedding import squared_distances
from crank._populations.genes import switched_genes
from crank._populations.groups import Groups

#: A doublet cluster lies at most this far from the line between its parents, and at least this
#: far from either end, as a share of the line's length.
MAX_OFF_THE_LINE = 0.35
MIN_FROM_THE_ENDS = 0.2
#: Two cells hold twice the RNA of one. This much more is asked, to leave room for noise.
MIN_DOUBLET_DEPTH = 1.4
#: Whatever lies between two clusters has them among this many nearest.
MAX_POSSIBLE_PARENTS = 100


def find_parents(groups: Groups, population: Array, depth: Array | None) -> Array:
    """Give the two clusters whose doublets each one could be, by place and any depth; or -1."""
    distance = squared_distances(groups.centroids())
    sizes = groups.sizes
    population_sizes = np.bincount(population, sizes)[population]
    parents = np.full((groups.count, 2), -1)
    for cluster in range(groups.count):
        # Doublets are rarer than either kind of parent, and have more RNA than each.
        is_possible = population_sizes > sizes[cluster]
        if depth is not None:
            lowest_depth = np.min(depth, initial=np.inf, where=~np.isnan(depth))
            is_possible &= depth < depth[cluster]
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
        if depth is not None:
            fits &= (
                depth[cluster] >= MIN_DOUBLET_DEPTH * (depth[possible, None] + depth[possible]) / 2
            )
        if fits.any():
            best = np.unravel_index(np.where(fits, squared_off, np.inf).argmin(), fits.shape)
            parents[cluster] = np.sort(possible[list(best)])
    return parents


def find_hybrids(groups: Groups, population: Array, is_candidate: Array) -> Array:
    """Give two parents to the clusters whose cells mostly have the genes of two unrelated types.

    Without twice the RNA, such cells are no proven doublets. But neither are they a type to pursue.
    """
    if groups.genes is None or groups.coordinates is None or not is_candidate.any():
        return np.full((groups.count, 2), -1)
    parents = find_parents(groups, population, None)
    genes, centroids = groups.genes, groups.centroids()
    parents[~is_candidate] = -1
    for cluster in np.flatnonzero(parents[:, 0] >= 0).tolist():
        first, second = parents[cluster]
        one, other = genes.union([first]), genes.union([second])
        is_shown = switched_genes(one, other) & genes.decides
        is_shown &= genes.union([cluster]).detected > MOST
        has_both = {-1, 1} <= set(np.sign(one.mean - other.mean)[is_shown])
        are_related = centroids[first] @ centroids[second] >= 0 or second in groups.linked_to(first)
        if are_related or not has_both:
            parents[cluster] = -1
    return parents
