"""How lopsided a cluster's batches are, and how far each batch is shifted in the embedding."""

from dataclasses import replace

import numpy as np

from crank._core.compute import Array, divide
from crank._populations.embedding import Embedding
from crank._populations.groups import Groups, batch_overlap, distances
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

    def shifts_given(union: Array) -> Array:
        united = groups.united(union)
        return _least_squares(united.counts, united.position, embedding.by_batch)

    def judge(union: Array, pair: Array, others: Array) -> tuple[bool, float]:
        shifted = without_shifts(groups, embedding, shifts_given(_paired(union, others)))
        evidence = shifted.united(union).evidence(pair[:1])
        return evidence.probability[0, pair[1]] > 0.5, evidence.similarity[0, pair[1]]

    shifts = shifts_given(np.arange(len(groups.volume)))
    # Fragments are joined first, or those of two unlike types would vouch for each other.
    joins = find_joins(without_shifts(groups, embedding, shifts))
    union = unions(joins, len(groups.volume))
    for _ in range(TWIN_ROUNDS):
        pairs = _mutually_nearest(without_shifts(groups, embedding, shifts).united(union))
        while len(pairs):
            # A pair counts only if it matches under the shifts that the other pairs give.
            fits = [judge(union, pair, np.delete(pairs, i, axis=0)) for i, pair in enumerate(pairs)]
            if min(fits)[0]:
                break
            pairs = np.delete(pairs, fits.index(min(fits)), axis=0)
        union = _paired(union, pairs)
        shifts = shifts_given(union)
        if len(pairs) == 0:
            break
    return shifts


def without_shifts(groups: Groups, embedding: Embedding, shifts: Array) -> Groups:
    """Move each batch back by its shift."""
    shift, per_batch = groups.counts @ shifts, groups.counts.sum(axis=0)
    explained = per_batch @ (shifts**2).sum(axis=1) / per_batch.sum()
    variance = max(embedding.variance - explained, 0.0)
    return replace(groups, position=embedding.by_cluster - shift, shift=shift, variance=variance)


def _least_squares(counts: Array, by_group: Array | None, by_batch: Array) -> Array:
    """Fit each cell as its group's centroid plus its batch's shift, from the sums alone."""
    per_batch = counts.sum(axis=0)
    weighted = counts / (per_batch + PRIOR_CELLS)
    system = np.diag(np.maximum(counts.sum(axis=1), 1)) - weighted @ counts.T
    centroids = np.linalg.solve(system, by_group - weighted @ by_batch)
    return (by_batch - counts.T @ centroids) / (per_batch + PRIOR_CELLS)[:, None]


def _mutually_nearest(groups: Groups) -> Array:
    """Pair groups that are each other's nearest in other batches."""
    apart = distances(groups.centroids, groups.centroids)
    apart[batch_overlap(groups.mix, groups.mix) >= 0.5] = np.inf
    own, nearest = np.arange(len(apart)), apart.argmin(axis=1)
    mutual = (nearest[nearest] == own) & (own < nearest) & np.isfinite(apart[own, nearest])
    return np.c_[own, nearest][mutual]


def _paired(union: Array, pairs: Array) -> Array:
    target = np.arange(union.max() + 1)
    target[pairs[:, 1]] = pairs[:, 0]
    return np.unique(target[union], return_inverse=True)[1]
