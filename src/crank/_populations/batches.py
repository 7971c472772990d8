"""How lopsided a cluster's batches are, and how far each batch is shifted in the embedding."""

from dataclasses import replace

import numpy as np

from crank._core.compute import Array, divide
from crank._populations.embedding import Embedding
from crank._populations.groups import Groups, batch_overlap, distances, membership
from crank._populations.joins import find_joins, unions

#: A batch mix is lopsided if this share of the cells would have to change their batch.
LOPSIDED = 0.35
#: A batch's shift is taken as 0 until more than this many cells say otherwise.
PRIOR_CELLS = 10.0
TWIN_ROUNDS = 6


def batch_skew(counts: Array) -> Array:
    """Give the total variation of each batch mix from that of all cells, beyond chance."""
    sizes, overall = counts.sum(axis=1, keepdims=True), counts.sum(axis=0) / counts.sum()
    skew = np.abs(divide(counts, sizes) - overall).sum(axis=1) / 2
    # The mean deviation of a binomial share: about normal, and at most twice the share.
    spread = np.sqrt(divide(2 / np.pi * overall * (1 - overall), sizes))
    chance = np.minimum(spread, 2 * overall * (1 - overall)).sum(axis=1) / 2
    return np.maximum(divide(skew - chance, 1 - chance), 0)


def fit_shifts(groups: Groups, embedding: Embedding) -> Array:
    """Estimate each batch's shift from the populations that it shares with other batches.

    Centring each batch would mistake a type that only one batch has for a shift. So the
    evidence is clusters that span batches, and twins that vouch for each other.
    """
    shifts = _least_squares(groups, embedding, pairs=np.empty((0, 2), int))
    # Fragments are joined first, or those of two unlike types would vouch for each other.
    joins = find_joins(without_shifts(groups, embedding, shifts))
    groups = groups.united(unions(joins, len(groups.volume)))
    for _ in range(TWIN_ROUNDS):
        pairs = _mutually_nearest(without_shifts(groups, embedding, shifts))
        pairs = _vouched_for(groups, embedding, pairs)
        shifts = _least_squares(groups, embedding, pairs)
        if len(pairs) == 0:
            break
        groups = groups.united(_paired(len(groups.volume), pairs))
    return shifts


def without_shifts(groups: Groups, embedding: Embedding, shifts: Array) -> Groups:
    """Move each batch back by its shift."""
    shift, per_batch = groups.counts @ shifts, groups.counts.sum(axis=0)
    explained = per_batch @ (shifts**2).sum(axis=1) / per_batch.sum()
    variance = max(embedding.variance - explained, 0.0)
    return replace(groups, position=groups.position - shift, shift=shift, variance=variance)


def _vouched_for(groups: Groups, embedding: Embedding, pairs: Array) -> Array:
    """Drop the worst pairs, until each matches under the shifts that the other pairs give."""

    def fit(i: int) -> tuple[bool, float]:
        shifts = _least_squares(groups, embedding, np.delete(pairs, i, axis=0))
        evidence = without_shifts(groups, embedding, shifts).evidence(pairs[i, :1])
        return evidence.probability[0, pairs[i, 1]] > 0.5, evidence.similarity[0, pairs[i, 1]]

    while len(pairs):
        fits = [fit(i) for i in range(len(pairs))]
        failing = sorted((alike, i) for i, (matches, alike) in enumerate(fits) if not matches)
        if not failing:
            break
        pairs = np.delete(pairs, [i for _, i in failing[: 1 + len(pairs) // 20]], axis=0)
    return pairs


def _least_squares(groups: Groups, embedding: Embedding, pairs: Array) -> Array:
    """Fit each cell as its group's centroid plus its batch's shift. A pair shares a centroid."""
    member = membership(_paired(len(groups.volume), pairs))
    counts, by_group = member @ groups.counts, member @ groups.position
    by_batch = embedding.by_batch
    per_group, per_batch = np.maximum(counts.sum(axis=1), 1), counts.sum(axis=0) + PRIOR_CELLS
    # Solve for whichever are fewer, the shifts or the centroids.
    if len(per_batch) <= len(per_group):
        weighted = counts.T / per_group
        system = np.diag(per_batch) - weighted @ counts
        return np.linalg.solve(system, by_batch - weighted @ by_group)
    weighted = counts / per_batch
    system = np.diag(per_group) - weighted @ counts.T
    centroids = np.linalg.solve(system, by_group - weighted @ by_batch)
    return (by_batch - counts.T @ centroids) / per_batch[:, None]


def _mutually_nearest(groups: Groups) -> Array:
    """Pair groups that are each other's nearest in other batches."""
    apart = distances(groups.centroids, groups.centroids)
    apart[batch_overlap(groups.mix, groups.mix) >= 0.5] = np.inf
    own, nearest = np.arange(len(apart)), apart.argmin(axis=1)
    mutual = (nearest[nearest] == own) & (own < nearest) & np.isfinite(apart[own, nearest])
    return np.c_[own, nearest][mutual]


def _paired(count: int, pairs: Array) -> Array:
    target = np.arange(count)
    target[pairs[:, 1]] = pairs[:, 0]
    return np.unique(target, return_inverse=True)[1]
