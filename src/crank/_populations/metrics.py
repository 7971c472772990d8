"""The metrics that an embedding and batches add to a ranking. Higher is better in each."""

import numpy as np

from crank._core.compute import Array, divide
from crank._populations.batches import batch_skew
from crank._populations.groups import Groups, distances
from crank._populations.joins import find_joins, population_shares, unions


def embedding_metrics(groups: Groups) -> dict[str, Array]:
    """Give each cluster's wholeness, share of its population, isolation and contrast."""
    sizes, centroids = groups.sizes, groups.centroids
    from_centre = (centroids**2).sum(axis=1)
    between = sizes @ from_centre / sizes.sum()
    return {
        "wholeness": _share(sizes, groups.evidence().probability),
        "population_share": population_shares(sizes, unions(find_joins(groups), len(sizes))),
        "isolation": _share(sizes, np.exp(-divide(distances(centroids, centroids), between))),
        "contrast": divide(from_centre, from_centre + groups.variance),
    }


def batch_metrics(groups: Groups) -> dict[str, Array]:
    """Give how near each cluster's batch mix is to that of all cells."""
    return {"batch_mixing": 1 - batch_skew(groups.counts)}


def _share(sizes: Array, kinship: Array) -> Array:
    """Give each cluster's share of the cells that count as its own kind."""
    np.fill_diagonal(kinship, 1)
    return divide(sizes, kinship @ sizes)
