"""Join linked groups one pair at a time, likeliest first, judging each union afresh."""

import heapq
from copy import deepcopy
from typing import NamedTuple

import numpy as np

from crank._compute import Array, divide
from crank._populations.groups import Evidence, Groups, judge_pairs


class Join(NamedTuple):
    """Two sets of clusters that became one, the larger first, and the evidence then."""

    first: list[int]
    second: list[int]
    probability: float
    gene_contrast: float
    coupling: float
    similarity: float
    across_batches: bool

    @classmethod
    def of(cls, first: list[int], second: list[int], evidence: Evidence, pair: int) -> "Join":
        """Record a join from its place in the evidence on several pairs."""
        return cls(first, second, *(getattr(evidence, f)[pair].item() for f in cls._fields[2:]))


def min_probability(groups: Groups, eagerness: float) -> float:
    """Give the probability that a join has to exceed."""
    return 1 - eagerness * (groups.tuning.caution_without_genes if groups.lacks_genes else 1)


def join_linked(groups: Groups, eagerness: float) -> list[Join]:
    """Join for as long as some linked pair is likely enough to be one population.

    A join changes the evidence only on the pairs that the union is in. So the others wait in a
    heap, and the cost follows the number of linked pairs.
    """
    groups, threshold = deepcopy(groups), min_probability(groups, eagerness)
    members = [[cluster] for cluster in range(groups.count)]
    candidates: list[tuple[float, int, int, Join]] = []

    def propose(group: int, others: Array) -> None:
        if len(others) == 0:
            return
        evidence = judge_pairs(groups, np.full(len(others), group), others)
        is_likely = evidence.joinable & (evidence.probability > threshold)
        for pair in np.flatnonzero(is_likely).tolist():
            kept, gone = sorted([group, int(others[pair])], key=larger_first)
            join = Join.of(members[kept], members[gone], evidence, pair)
            heapq.heappush(candidates, (-join.probability, kept, gone, join))

    def larger_first(group: int) -> tuple[float, int]:
        return -groups.batch_counts[group].sum(), group

    for group in range(groups.count):
        linked = groups.linked_to(group)
        propose(group, linked[linked > group])

    joins = []
    while candidates:
        _, kept, gone, join = heapq.heappop(candidates)
        if members[kept] != join.first or members[gone] != join.second:
            continue  # one side has been joined to something else since
        joins.append(join)
        members[kept], members[gone] = join.first + join.second, []
        groups.absorb(kept, gone)
        propose(kept, groups.linked_to(kept))
    return joins


def unions(joins: list[Join], n_clusters: int) -> Array:
    """Give each cluster the number of the union that it ends up in."""
    union = np.arange(n_clusters)
    for join in joins:
        union[join.second] = union[join.first[0]]
    return np.unique(union, return_inverse=True)[1]


def population_shares(sizes: Array, population: Array) -> Array:
    """Give each cluster's share of the cells of its population."""
    return divide(sizes, np.bincount(population, sizes)[population])
