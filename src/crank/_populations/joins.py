"""Join groups one pair at a time, likeliest first, judging each union afresh."""

from copy import deepcopy
from typing import NamedTuple

import numpy as np

from crank._core.compute import Array, divide
from crank._populations.groups import Groups


class Join(NamedTuple):
    """Two sets of clusters that became one, the larger first, and the evidence then."""

    first: list[int]
    second: list[int]
    probability: float
    coupling: float
    similarity: float
    across_batches: bool


def find_joins(groups: Groups, least: float = 0.5) -> list[Join]:
    """Join for as long as some pair is the same population with a probability above `least`."""
    groups = deepcopy(groups)
    parts = [[cluster] for cluster in range(len(groups.volume))]
    probability = np.triu(groups.evidence().probability, k=1)
    joins = []
    while probability.max() > least:
        pair = np.unravel_index(probability.argmax(), probability.shape)
        kept, gone = sorted(map(int, pair), key=lambda group: -groups.sizes[group])
        evidence = [values[0, gone].item() for values in groups.evidence(np.array([kept]))]
        joins.append(Join(parts[kept], parts[gone], *evidence))
        parts[kept], parts[gone] = parts[kept] + parts[gone], []
        sums = (groups.counts, groups.volume, groups.position, groups.shift)
        for values in (*sums, groups.flows, groups.flows.T):
            if values is not None:
                values[kept] += values[gone]
                values[gone] = 0
        groups.flows[kept, kept] = 0
        probability[[kept, gone]] = probability[:, [kept, gone]] = 0
        others = np.array([bool(part) and group != kept for group, part in enumerate(parts)])
        probability[kept] = groups.evidence(np.array([kept])).probability[0] * others
    return joins


def unions(joins: list[Join], count: int) -> Array:
    """Give each cluster the number of the population that it ends up in."""
    union = np.arange(count)
    for join in joins:
        union[join.second] = union[join.first[0]]
    return np.unique(union, return_inverse=True)[1]


def population_shares(sizes: Array, population: Array) -> Array:
    """Give each cluster's share of the cells of its population."""
    return divide(sizes, np.bincount(population, sizes)[population])
