"""Weigh all the evidence on each cluster, and name the cause that decides its verdict."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from crank._compute import Array, divide, indicator, squared_distances
from crank._core.communities import members_by
from crank._expression.sums import MIN_CELLS
from crank._refine.artefacts import Artefacts
from crank._refine.groups import Evidence, Groups, batch_overlap, judge_pairs
from crank._refine.merging import LOPSIDED, batch_skew, population_shares
from crank._refine.subtypes import Comparer
from crank._refine.tuning import are_linked

CAUSES_WITH_PARTNER = ("differs from its kin", "has a twin", "joined")

#: Each cluster is set beside this many by their edges, and as many by their centroids.
N_NEIGHBORS = 15

#: Cells are counted this near to each centre and to the midpoint, as a share of the distance.
REACH = 1 / 6
#: Pairs of the least density between neighbours, and the least number of stages. Real trajectories
#: thin out between stages, as related types do. But few types are linked so in fours.
CONTINUA = ((0.75, 3), (0.4, 4))
#: A much smaller group may be doublets, or the fringe of the larger one, and is no bridge.
MIN_SIZE_RATIO = 1 / 3


class Verdicts(NamedTuple):
    """Per cluster. Other clusters and pairs are given by their number, or -1."""

    cause: Array
    #: What a fragment or a subtype belongs with, or the MNN partner of a cluster from other
    #: batches.
    partner: Array
    #: The place in the neighbourhood of the pair with its partner, its kin or its nearest.
    closest_pair: Array
    #: Whether nothing was shown to separate any of the cells, except artefacts.
    one_population: bool


class Neighborhood(NamedTuple):
    """The evidence on every cluster beside each of those near it. A pair is listed both ways."""

    cluster: Array
    neighbor: Array
    evidence: Evidence


def find_verdicts(
    groups: Groups,
    population: Array,
    near: Neighborhood,
    artefacts: Artefacts,
    comparer: Comparer | None,
    *,
    has_parts: Array,
    confounded: list[int],
    one_union: bool,
    leak: Array,
) -> Verdicts:
    """Decide what each cluster is. `population` is its union after the merges."""
    sizes = groups.sizes
    share = population_shares(sizes, population)
    is_kin = population[near.cluster] == population[near.neighbor]
    kin_pair = _best_pairs(near, near.evidence.probability, is_kin, groups.count)
    mnn_pair = find_mnn_pairs(groups, population, near)
    is_minor = (share < groups.tuning.main_share) & (kin_pair >= 0)
    claimed_pair = np.select([mnn_pair >= 0, is_minor], [mnn_pair, kin_pair], -1)
    differs = _differ(comparer, near, claimed_pair, groups.tuning.subtype_contrast)
    one_population = one_union and not differs.any()

    # The first cause that holds decides.
    holds = {
        **artefacts.causes,
        "has parts": has_parts,
        "differs from its kin": differs & is_minor,
        "has a twin": (mnn_pair >= 0) & ~differs,
        "suspect without genes": artefacts.is_suspect,
        "too small": (sizes < MIN_CELLS) & (share == 1),
        "joined": is_minor,
        "hybrid": artefacts.parents[:, 0] >= 0,
        "confounded": np.isin(np.arange(groups.count), confounded),
        "nothing to differ from": np.full(groups.count, one_population),
        "apart": _stands_apart(groups, near, comparer, is_kin, leak),
        "blurry": np.full(groups.count, True),
    }
    cause = np.select(list(holds.values()), list(holds), default="")

    partner_pair = np.where(np.isin(cause, CAUSES_WITH_PARTNER), claimed_pair, -1)
    # Not the likeliest: few genes differ surely from a tiny cluster, however unlike it is.
    evidence = near.evidence
    closeness = evidence.coupling + np.nan_to_num(evidence.similarity)
    nearest_pair = _best_pairs(near, closeness, np.full(len(is_kin), True), groups.count)
    closest_pair = np.select(
        [partner_pair >= 0, kin_pair >= 0], [partner_pair, kin_pair], nearest_pair
    )
    partner = np.append(near.neighbor, -1)[partner_pair]
    return Verdicts(cause, partner, closest_pair, one_population)


def find_mnn_pairs(groups: Groups, population: Array, near: Neighborhood) -> Array:
    """Return the pair with its MNN partner for each cluster that a batch effect sets apart, or -1.

    A type that is merely more abundant in some batches has no such partner.
    """
    counts = groups.batch_counts[:, :-1]
    if counts.shape[1] == 0:
        return np.full(groups.count, -1)
    by_population = (indicator(population, population.max() + 1) @ counts)[population]
    expected = divide(by_population, by_population.sum(axis=1, keepdims=True))
    is_lopsided = batch_skew(counts, expected) > groups.tuning.min_mnn_skew

    mix = groups.batch_mix()
    is_mnn = population[near.cluster] == population[near.neighbor]
    is_mnn &= batch_overlap(mix[near.cluster], mix[near.neighbor]) < 1 - LOPSIDED
    is_mnn &= is_lopsided[near.cluster]
    return _best_pairs(near, near.evidence.probability, is_mnn, groups.count)


def _differ(comparer: Comparer | None, near: Neighborhood, pairs: Array, contrast: float) -> Array:
    """Tell for each of some pairs, or -1 for none, whether the two are at least subtypes."""
    if comparer is None:
        return np.full(len(pairs), False)

    @cache
    def differ(first: int, second: int) -> bool:
        return comparer.differ((first,), (second,), contrast)

    ends = np.sort([near.cluster, near.neighbor], axis=0).T
    return np.array([pair >= 0 and differ(*ends[pair]) for pair in pairs], dtype=bool)


def _stands_apart(
    groups: Groups, near: Neighborhood, comparer: Comparer | None, is_kin: Array, leak: Array
) -> Array:
    """Mark the clusters with low conductance, or with genes against all other populations."""
    tuning = groups.tuning
    on_graph_alone = groups.coordinates is None and groups.genes is None
    has_sharp_edge = leak <= (tuning.max_leak_on_graph_alone if on_graph_alone else tuning.max_leak)
    if groups.genes is None:
        return has_sharp_edge
    is_alike = (near.evidence.gene_contrast < tuning.distinct_contrast) & ~is_kin
    # A clustering can gather the cells that have one gene even in noise. So if that is all, the
    # smaller side has to be beyond noise.
    is_lesser = groups.sizes[near.cluster] <= groups.sizes[near.neighbor]
    is_alike &= is_lesser | ~near.evidence.has_switch
    switched = np.flatnonzero(is_alike & near.evidence.has_switch)
    is_alike[switched] = ~_differ(comparer, near, switched, contrast=0)
    if groups.excused is not None:
        # Of two such clusters, the larger one is the population.
        is_smaller = groups.sizes[near.cluster] < groups.sizes[near.neighbor]
        is_excused = is_alike & is_smaller & groups.excused[near.cluster, near.neighbor]
        has_sharp_edge &= np.bincount(near.cluster, is_excused, groups.count) == 0
    return has_sharp_edge | (np.bincount(near.cluster, is_alike, groups.count) == 0)


def _best_pairs(near: Neighborhood, merit: Array, is_allowed: Array, n_clusters: int) -> Array:
    """Give each cluster its allowed pair of the highest merit, or -1."""
    allowed = np.flatnonzero(is_allowed)
    best_first = allowed[np.argsort(-merit[allowed], kind="stable")]
    clusters, first_place = np.unique(near.cluster[best_first], return_index=True)
    pairs = np.full(n_clusters, -1)
    pairs[clusters] = best_first[first_place]
    return pairs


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
        # An MNN partner may be neither, so each cluster also meets the nearest of its own
        # population.
        distance[population[:, None] != population] = np.inf
        np.fill_diagonal(distance, np.inf)
        has_kin = np.isfinite(distance.min(axis=1))
        is_near[has_kin, distance.argmin(axis=1)[has_kin]] = True

    first, second = np.nonzero(np.triu(is_near | is_near.T, k=1))
    evidence = judge_pairs(groups, first, second, mnn=True)
    both_ways = Evidence(*(np.tile(values, 2) for values in evidence))
    return Neighborhood(np.append(first, second), np.append(second, first), both_ways)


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
    """Return the density half way between two groups, as a share of that at their centres."""
    if min(len(first), len(second)) < 2 * MIN_CELLS:
        return 0.0
    start, end, both = points[first].mean(axis=0), points[second].mean(axis=0), np.r_[first, second]
    place = divide((points[both] - start) @ (end - start), (end - start) @ (end - start))
    at_start, between, at_end = (weights[both] @ (abs(place - at) < REACH) for at in (0, 0.5, 1))
    return float(divide(between, (at_start + at_end) / 2))
