"""The metrics that an embedding, genes and batches add to a ranking. Higher is better in each."""

from typing import NamedTuple

import numpy as np

from crank._compute import Array, divide
from crank._populations.batches import batch_skew
from crank._populations.embedding import squared_distances
from crank._populations.groups import Evidence, Groups, judge_pairs
from crank._populations.joins import population_shares

#: Each cluster is set beside this many by their edges, and as many by their centroids.
N_NEIGHBORS = 15
#: How sharply two clusters stop counting as alike, once genes tell them apart.
STEEPNESS = 4


class Neighborhood(NamedTuple):
    """The evidence on every cluster beside each of those near it. A pair is listed both ways."""

    cluster: Array
    neighbor: Array
    evidence: Evidence


def judge_neighbors(groups: Groups, population: Array) -> Neighborhood:
    """Judge the pairs that could be one population. The others are too far apart to matter."""
    group = np.arange(groups.count)[:, None]
    is_near = np.zeros((groups.count, groups.count), dtype=bool)
    heaviest = np.argsort(-groups.flows, axis=1, kind="stable")[:, :N_NEIGHBORS]
    is_near[group, heaviest] = groups.flows[group, heaviest] > 0
    if groups.excused is not None:
        is_near |= groups.excused
    if groups.coordinates is not None:
        distance = squared_distances(groups.centroids())
        is_near[group, np.argsort(distance, axis=1, kind="stable")[:, : N_NEIGHBORS + 1]] = True
        # A twin may be neither, so each cluster also meets the nearest of its own population.
        distance[population[:, None] != population] = np.inf
        np.fill_diagonal(distance, np.inf)
        has_kin = np.isfinite(distance.min(axis=1))
        is_near[has_kin, distance.argmin(axis=1)[has_kin]] = True

    first, second = np.nonzero(np.triu(is_near | is_near.T, k=1))
    evidence = judge_pairs(groups, first, second, twins=True)
    both_ways = Evidence(*(np.tile(values, 2) for values in evidence))
    return Neighborhood(np.append(first, second), np.append(second, first), both_ways)


def informed_metrics(groups: Groups, population: Array, near: Neighborhood) -> dict[str, Array]:
    """Give the metrics that the evidence allows, each of shape (n_clusters,)."""
    sizes, metrics = groups.sizes, {}

    def share_among_kin(kinship: Array) -> Array:
        kin = np.bincount(near.cluster, kinship * sizes[near.neighbor], groups.count)
        return divide(sizes, sizes + kin)

    if groups.coordinates is not None:
        centroids = groups.centroids()
        from_centre = (centroids**2).sum(axis=1)
        spread = sizes @ from_centre / sizes.sum()
        nearness = np.exp(-divide(squared_distances(centroids), spread))
        metrics["wholeness"] = share_among_kin(near.evidence.probability)
        metrics["population_share"] = population_shares(sizes, population)
        metrics["isolation"] = divide(sizes, nearness @ sizes)
        metrics["contrast"] = divide(from_centre, from_centre + groups.variance)
        if groups.genes is not None:
            # One half at the contrast that tells groups apart, and falling quickly beyond.
            relative = near.evidence.gene_contrast / groups.tuning.distinct_contrast
            likeness = 1 / (1 + relative**STEEPNESS)
            metrics["gene_isolation"] = share_among_kin(likeness)
    if groups.batch_counts.shape[1] > 1:
        counts = groups.batch_counts[:, :-1]
        metrics["batch_mixing"] = 1 - batch_skew(counts, counts.sum(axis=0) / counts.sum())
    return metrics
