"""Merge over-clustered groups: linked ones first, and then mutually nearest ones across batches.

Centring each batch would mistake a type that only one batch has for a shift. So the evidence on a
shift is groups that span batches, and *MNN pairs* (mutual nearest neighbours): groups in different
batches that are each other's nearest, and that match under the shifts which all the other groups
give.
"""

import heapq
from copy import deepcopy
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from crank._compute import Array, divide, indicator, squared_distances
from crank._refine.groups import (
    MAX_MNN_OVERLAP,
    BatchShifts,
    Evidence,
    Groups,
    Offsets,
    batch_overlap,
    cell_shares,
    judge_moved,
    judge_pairs,
)

#: Two batch mixes differ if this share of the cells would have to change their batch.
LOPSIDED = 0.35
#: A group is seen in a batch that has this many of its cells, and this much of a fair share.
MIN_CELLS_TO_BE_SEEN = 3
MIN_SHARE_TO_BE_SEEN = 0.1
#: A batch's shift is taken as 0 until more than this many cells say otherwise.
PRIOR_CELLS = 10.0
#: Failing MNN pairs are dropped one by one, and this share more, or hundreds of pairs would be
#: slow.
DROPPED_SHARE = 0.05
#: The (n_groups, n_batches) numbers of cells, and some values summed by group and by batch.
Regression: TypeAlias = tuple[Array, Array, Array]


class Merge(NamedTuple):
    """Two sets of clusters that became one, the larger first, and the evidence then."""

    first: list[int]
    second: list[int]
    probability: float
    gene_contrast: float
    coupling: float
    similarity: float
    across_batches: bool

    @classmethod
    def of(cls, first: list[int], second: list[int], evidence: Evidence, pair: int) -> "Merge":
        """Record a merge from its place in the evidence on several pairs."""
        return cls(first, second, *(getattr(evidence, f)[pair].item() for f in cls._fields[2:]))


def min_probability(groups: Groups, eagerness: float) -> float:
    """Return the probability that a merge has to exceed."""
    return 1 - eagerness * (groups.tuning.caution_without_genes if groups.lacks_genes else 1)


def merge_linked(groups: Groups, eagerness: float) -> list[Merge]:
    """Merge for as long as some linked pair is likely enough to be one population.

    A merge changes the evidence only on the pairs that the union is in. So the others wait in a
    heap, and the cost follows the number of linked pairs.
    """
    groups, threshold = deepcopy(groups), min_probability(groups, eagerness)
    members = [[cluster] for cluster in range(groups.count)]
    candidates: list[tuple[float, int, int, Merge]] = []

    def propose(group: int, others: Array) -> None:
        if len(others) == 0:
            return
        evidence = judge_pairs(groups, np.full(len(others), group), others)
        is_likely = evidence.mergeable & (evidence.probability > threshold)
        for pair in np.flatnonzero(is_likely).tolist():
            kept, gone = sorted([group, int(others[pair])], key=larger_first)
            merge = Merge.of(members[kept], members[gone], evidence, pair)
            heapq.heappush(candidates, (-merge.probability, kept, gone, merge))

    def larger_first(group: int) -> tuple[float, int]:
        return -groups.batch_counts[group].sum(), group

    for group in range(groups.count):
        linked = groups.linked_to(group)
        propose(group, linked[linked > group])

    merges = []
    while candidates:
        _, kept, gone, merge = heapq.heappop(candidates)
        if members[kept] != merge.first or members[gone] != merge.second:
            continue  # one side has been merged to something else since
        merges.append(merge)
        members[kept], members[gone] = merge.first + merge.second, []
        groups.absorb(kept, gone)
        propose(kept, groups.linked_to(kept))
    return merges


def unions(merges: list[Merge], n_clusters: int) -> Array:
    """Give each cluster the number of the union that it ends up in."""
    union = np.arange(n_clusters)
    for merge in merges:
        union[merge.second] = union[merge.first[0]]
    return np.unique(union, return_inverse=True)[1]


def population_shares(sizes: Array, population: Array) -> Array:
    """Give each cluster's share of the cells of its population."""
    return divide(sizes, np.bincount(population, sizes)[population])


class BatchSums(NamedTuple):
    """Sums over the labelled cells of each batch, with a row per column of `batch_counts`."""

    #: Evidence that is missing has no columns.
    coordinates: Array
    genes: Array
    #: (n_groups, n_batches + 1): the weights of the sampled cells.
    sampled_counts: Array


def batch_skew(counts: Array, expected: Array) -> Array:
    """Return the total variation between batch counts and an expected mix, beyond chance."""
    sizes = counts.sum(axis=1, keepdims=True)
    skew = np.abs(divide(counts, sizes) - expected).sum(axis=1) / 2 * (sizes[:, 0] > 0)
    # The mean deviation of a binomial share: about normal, and at most twice the share.
    binomial_variance = expected * (1 - expected)
    deviation = np.sqrt(divide(2 / np.pi * binomial_variance, sizes))
    chance = np.minimum(deviation, 2 * binomial_variance).sum(axis=1) / 2
    return np.maximum(divide(skew - chance, 1 - chance), 0)


def seen_in_samples(counts: Array, overall: Array) -> Array:
    """Mark the samples in which each group is present, from its counts and the samples' totals.

    A group that is too small for any sample is present in the one that has most of it.
    """
    expected = counts.sum(axis=1, keepdims=True) * divide(overall, overall.sum())
    is_seen = counts >= np.maximum(MIN_CELLS_TO_BE_SEEN, MIN_SHARE_TO_BE_SEEN * expected)
    too_small = np.flatnonzero(counts.any(axis=1) & ~is_seen.any(axis=1))
    is_seen[too_small, counts[too_small].argmax(axis=1)] = True
    return is_seen


def find_merges(
    groups: Groups, by_batch: BatchSums | None, eagerness: float
) -> tuple[list[Merge], Groups]:
    """Merge linked groups, and then MNN pairs. Also return the groups with their batches' shifts.

    Fragments come first, or those of two unlike types would vouch for each other as MNN pairs.
    """
    if by_batch is None:
        return merge_linked(groups, eagerness), groups

    def united(labels: Array) -> Groups:
        return with_shifts(groups.united(labels), by_batch, labels)

    merges = merge_linked(with_shifts(groups, by_batch), eagerness)
    labels = unions(merges, groups.count)
    while groups.coordinates is not None:
        mnn = _find_mnn_merges(united(labels), by_batch, labels, merges, eagerness)
        if not mnn:
            break
        merges += mnn
        labels = unions(merges, groups.count)
    return merges, replace(groups, shifts=united(labels).shifts)


def with_shifts(groups: Groups, by_batch: BatchSums, labels: Array | None = None) -> Groups:
    """Fit the batches' shifts. `labels` says which group each of the first clusters is in now."""
    regressions = _regressions(groups, by_batch, labels)
    coordinates, genes = (fit_shifts(*sums, np.arange(groups.count)) for sums in regressions)
    return replace(groups, shifts=BatchShifts(coordinates, genes.astype(np.float32)))


def fit_shifts(counts: Array, by_group: Array, by_batch: Array, type_of_group: Array) -> Array:
    """Fit each cell as its type's mean plus its batch's shift, by ridge regression on the sums."""
    by_type = indicator(type_of_group, len(counts))
    counts = by_type @ counts  # (n_types, n_batches)
    type_sizes = np.maximum(counts.sum(axis=1), 1)
    batch_sizes = counts.sum(axis=0) + PRIOR_CELLS
    # Solve the normal equations for whichever are fewer, the shifts or the means.
    if len(batch_sizes) <= len(type_sizes):
        mix = counts.T / type_sizes
        system = np.diag(batch_sizes) - mix @ counts
        return np.linalg.solve(system, by_batch - mix[:, type_of_group] @ by_group)
    mix = counts / batch_sizes
    system = np.diag(type_sizes) - mix @ counts.T
    means = np.linalg.solve(system, by_type @ by_group - mix @ by_batch)
    return (by_batch - counts.T @ means) / batch_sizes[:, None]


def left_out_shifts(
    counts: Array, by_group: Array, by_batch: Array, pairs: Array, mixes: Array
) -> Array:
    """Return each pair's batch effect, fitted with all other pairs merged (leave-one-out).

    `mixes` has shape (..., n_pairs, n_batches). Leaving one pair unmerged changes the normal
    equations by rank one, so by the Sherman-Morrison formula one fit serves all pairs.
    """
    first, second = pairs.T
    type_of_group = np.arange(len(counts))
    type_of_group[second] = first
    sizes = np.maximum(counts.sum(axis=1, keepdims=True), 1)
    mix_step = counts[first] / sizes[first] - counts[second] / sizes[second]
    mean_step = by_group[first] / sizes[first] - by_group[second] / sizes[second]
    weight = sizes[first] * sizes[second] / (sizes[first] + sizes[second])

    shifts = fit_shifts(counts, by_group, by_batch, type_of_group)
    no_sums = np.zeros((len(counts), len(pairs)))
    influence = fit_shifts(counts, no_sums, mix_step.T, type_of_group).T  # (n_pairs, n_batches)
    leverage = weight * (mix_step * influence).sum(axis=1, keepdims=True)
    correction = weight / (1 - leverage) * (mix_step @ shifts - mean_step)
    return mixes @ shifts + (mixes * influence).sum(axis=-1, keepdims=True) * correction


def _regressions(groups: Groups, by_batch: BatchSums, labels: Array | None) -> list[Regression]:
    """Gather the sums from which the shifts of the coordinates, and of the genes, are fitted."""
    counts, nothing = by_batch.sampled_counts, np.empty((groups.count, 0))
    counts = counts if labels is None else indicator(labels, groups.count) @ counts
    coordinates = nothing if groups.coordinates is None else groups.coordinates
    genes = nothing if groups.genes is None else groups.genes.values
    return [
        (groups.batch_counts, coordinates, by_batch.coordinates[:, : coordinates.shape[1]]),
        (counts, genes, by_batch.genes[:, : genes.shape[1]]),
    ]


def _find_mnn_merges(
    groups: Groups, by_batch: BatchSums, labels: Array, merges: list[Merge], eagerness: float
) -> list[Merge]:
    """Return the MNN pairs that match under the batch effects fitted on the other pairs."""
    pairs, threshold = _mutually_nearest(groups), min_probability(groups, eagerness)
    coordinates, genes = _regressions(groups, by_batch, labels)

    while len(pairs):
        mixes = np.stack([cell_shares(groups.batch_counts[side]) for side in pairs.T])
        first, second = left_out_shifts(*coordinates, pairs, mixes)
        offsets = Offsets(first, second, left_out_shifts(*genes, pairs, mixes[0] - mixes[1]))
        evidence = judge_moved(groups, pairs[:, 0], pairs[:, 1], offsets, mnn=True)
        failing = np.flatnonzero(~(evidence.mergeable & (evidence.probability > threshold)))
        if len(failing) == 0:
            # Each union's clusters, in the order in which its merges put them.
            members = {label: [cluster] for cluster, label in enumerate(labels)}
            members |= {labels[merge.first[0]]: merge.first + merge.second for merge in merges}
            return [
                Merge.of(members[larger], members[smaller], evidence, pair)
                for pair, (larger, smaller) in enumerate(pairs)
            ]
        worst_first = failing[np.argsort(evidence.similarity[failing], kind="stable")]
        n_dropped = 1 + int(DROPPED_SHARE * len(pairs))
        pairs = np.delete(pairs, worst_first[:n_dropped], axis=0)
    return []


def _mutually_nearest(groups: Groups) -> Array:
    """Pair the groups that are each other's nearest in other batches, the larger one first."""
    mix = groups.batch_mix()
    overlap = np.array([batch_overlap(shares, mix) for shares in mix])  # (n_groups, n_groups)
    # Groups that span the batches compete too: a group whose type is already paired has no MNN
    # partner, and must not settle for the next best type.
    distance = squared_distances(groups.centroids())
    distance[overlap > groups.tuning.same_batches] = np.inf
    np.fill_diagonal(distance, np.inf)
    group, nearest = np.arange(groups.count), distance.argmin(axis=1)
    is_mutual = (nearest[nearest] == group) & (group < nearest)
    is_mutual &= (overlap[group, nearest] < MAX_MNN_OVERLAP) & ~groups.barred[group, nearest]
    pairs = np.column_stack([group, nearest])[is_mutual]
    is_swapped = groups.sizes[pairs[:, 0]] < groups.sizes[pairs[:, 1]]
    pairs[is_swapped] = pairs[is_swapped, ::-1]
    return pairs
