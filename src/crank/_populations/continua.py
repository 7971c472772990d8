"""Find the populations that are stages of one continuum: they grade into each other."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from crank._compute import Array, divide
from crank._graph.communities import members_by
from crank._populations.cells import MIN_CELLS
from crank._populations.groups import Groups
from crank._populations.tuning import are_linked

#: Cells are counted this near to each centre and to the midpoint, as a share of the distance.
REACH = 1 / 6
#: Pairs of the least density between neighbours, and the least number of stages. Real trajectories
#: thin out between stages, as related types do. But few types are linked so in fours.
CONTINUA = ((0.75, 3), (0.4, 4))
#: A much smaller group may be doublets, or the fringe of the larger one, and is no bridge.
MIN_SIZE_RATIO = 1 / 3


def find_continua(groups: Groups, points: Array, labels: Array, weights: Array) -> Array:
    """Give each group the number of its continuum, or -1, from some cells' `points`."""
    rows = members_by(labels, groups.count)
    volume, density = groups.volume, np.zeros(groups.flows.shape)
    is_linked = are_linked(groups.flows, volume[:, None], volume, groups.tuning.gap_share)
    sizes = groups.sizes
    is_linked &= np.minimum.outer(sizes, sizes) >= MIN_SIZE_RATIO * np.maximum.outer(sizes, sizes)
    for first, second in np.argwhere(np.triu(is_linked, k=1)):
        density[first, second] = _density_between(points, weights, rows[first], rows[second])

    continuum = np.full(groups.count, -1)
    for least_density, n_stages in CONTINUA:
        linked = connected_components(density > least_density, directed=False)[1]
        first_stage = np.unique(linked, return_index=True)[1][linked]
        continuum = np.where(np.bincount(linked)[linked] >= n_stages, first_stage, continuum)
    return continuum


def _density_between(points: Array, weights: Array, first: Array, second: Array) -> float:
    """Give the density half way between two groups, as a share of that at their centres."""
    if min(len(first), len(second)) < 2 * MIN_CELLS:
        return 0.0
    start, end, both = points[first].mean(axis=0), points[second].mean(axis=0), np.r_[first, second]
    place = divide((points[both] - start) @ (end - start), (end - start) @ (end - start))
    at_start, between, at_end = (weights[both] @ (abs(place - at) < REACH) for at in (0, 0.5, 1))
    return float(divide(between, (at_start + at_end) / 2))
