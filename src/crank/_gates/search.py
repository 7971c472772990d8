"""Search for the rule on a few genes that picks out some cells best.

A rule's merit is its F score with β = 0.5, in which purity counts twice as much as yield.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from crank._compute import TIE, Array, divide
from crank._expression.sums import MIN_CELLS_PER_MEAN, best_genes

BETA = 0.5
#: Rules whose F scores are within this are nearly tied, and the shorter or plainer one wins.
MIN_GAIN = 0.02
#: Of the rules of each length, the search goes on from so many of the best, and of those that keep
#: most of the group.
BEAM = 2
#: A gene is present in a group if it is in this many more of its cells than of the others'.
MIN_EXCESS = 0.1

N_THRESHOLDS = 24
ROUND_STEPS = np.array([1, 2, 2.5, 5, 10])
#: Counts are spread over orders of magnitude.
COUNT_THRESHOLDS = np.array(
    [0, 1, 2, 3, 5, 7, *np.outer([10, 100, 1000], [1, 1.5, 2, 3, 5, 7]).ravel()]
)


class Clause(NamedTuple):
    """A condition that a gene is above, or at most, one of its thresholds. Both go by number."""

    gene: int
    threshold: int
    is_present: bool


class Rule(NamedTuple):
    """Clauses that all have to hold."""

    clauses: tuple[Clause, ...]
    merit: float


@dataclass(frozen=True)
class Binned:
    """Weighted cells, with each gene's values binned by its thresholds."""

    #: (n_cells, n_genes) and (n_cells,).
    bins: Array
    weights: Array

    @cached_property
    def _one_hot(self) -> sparse.csr_array:
        """A column for each gene and bin but the lowest, so that one product counts them all."""
        bins = sparse.csr_array(self.bins)
        columns = bins.indices * N_THRESHOLDS + bins.data - 1
        shape = len(self.bins), self.bins.shape[1] * N_THRESHOLDS
        return sparse.csr_array((np.ones(bins.nnz, np.float32), columns, bins.indptr), shape)

    @cached_property
    def _all_passing(self) -> Array:
        return self._count(self._one_hot, self.weights)

    def passing(self, cells: Array) -> Array:
        """Return the weight of the marked cells at or below, and above, each gene's thresholds."""
        if cells.mean() > 0.5:
            return self._all_passing - self._count(self._one_hot[~cells], self.weights[~cells])
        return self._count(self._one_hot[cells], self.weights[cells])

    def pick(self, clauses: Iterable[Clause]) -> Array:
        """Mark the cells for which some clauses hold."""
        is_picked = np.full(len(self.bins), True)
        for gene, threshold, is_present in clauses:
            is_picked &= (self.bins[:, gene] > threshold) == is_present
        return is_picked

    @staticmethod
    def _count(one_hot: sparse.csr_array, weights: Array) -> Array:
        in_bins = (weights.astype(np.float32) @ one_hot).reshape(-1, N_THRESHOLDS)
        above = np.cumsum(in_bins[:, ::-1], axis=1)[:, ::-1]
        return np.stack([np.float32(weights.sum()) - above, above])


def clause_penalties(is_on_off: Array, excess: Array) -> Array:
    """Rate each clause from 0 to 2: a biologist prefers on-off genes, and the group's own markers.

    `is_on_off` is by sign, gene and threshold, and `excess` the group's lead in each gene's share.
    """
    as_marker = np.clip(divide(excess, excess.max()), 0, 1)
    return ~is_on_off + np.stack([np.zeros_like(excess), 1 - as_marker])[..., None]


def find_rule(
    cells: Binned, is_own: Array, max_genes: int, penalties: Array | None = None
) -> Rule | None:
    """Return the conjunction with the best F score, by forward selection and exchanging genes.

    One of its genes has to be present. Each further gene, and each penalty, has to be outweighed by
    a gain in the score.
    """
    n_own, n_others = cells.weights[is_own].sum(), cells.weights[~is_own].sum()
    excess = cells.passing(is_own)[1] / n_own - divide(cells.passing(~is_own)[1], n_others)
    can_lead = np.stack([np.full(excess.shape, False), excess >= MIN_EXCESS])

    cost = np.zeros(can_lead.shape) if penalties is None else MIN_GAIN * penalties

    @cache
    def extensions(clauses: tuple[Clause, ...]) -> list[Rule]:
        """Return the best rules with one more gene, and those that keep most of the group."""
        is_picked = cells.pick(clauses)
        hits = cells.passing(is_picked & is_own)
        picked = hits + cells.passing(is_picked & ~is_own)
        is_allowed = can_lead | any(
            can_lead[1, gene, at] and is_present for gene, at, is_present in clauses
        )
        is_allowed[:, [clause.gene for clause in clauses]] = False
        paid = cost + sum(cost[int(is_present), gene, at] for gene, at, is_present in clauses)
        merit, keeping = (
            (_with_room(f_score(hits, picked, n_own, beta)) - paid) * is_allowed
            for beta in (BETA, 1 / BETA)
        )
        found = dict.fromkeys([*_best_clauses(merit), *_best_clauses(keeping)])
        return [
            Rule((*clauses, clause), merit[int(clause.is_present), clause.gene, clause.threshold])
            for clause in found
        ]

    def polished(rule: Rule) -> Rule:
        for _ in rule.clauses * (len(rule.clauses) > 1):
            rule = max(
                [
                    *extensions(rule.clauses[1:]),
                    rule._replace(clauses=(*rule.clauses[1:], rule.clauses[0])),
                ],
                key=_merit,
            )
        return rule

    beam = extensions(())
    best = max(beam, key=_merit, default=None)
    for length in range(2, max_genes + 1):
        longer = sorted(
            (rule for kept in beam for rule in extensions(kept.clauses)), key=_merit, reverse=True
        )
        if best is None or not longer or best.merit > 1 - MIN_GAIN:
            break
        by_genes = {frozenset(step.gene for step in rule.clauses): rule for rule in longer[::-1]}
        beam = sorted(by_genes.values(), key=_merit, reverse=True)[: 2 * BEAM]
        rule = polished(longer[0])
        if rule.merit >= best.merit + MIN_GAIN * (length - len(best.clauses)):
            best = rule
    return best


def f_score(hits: Any, picked: Any, n_own: float, beta: float) -> Array:
    """Return the F score of rules that pick so many cells, of which `hits` are the group's."""
    return (1 + beta**2) * hits / (beta**2 * n_own + picked)


def _with_room(scores: Array) -> Array:
    """Smooth the scores over neighbouring thresholds, which favours one with a wide margin."""
    padded = np.concatenate([scores[..., :1], scores, scores[..., -1:]], axis=-1)
    return (padded[..., :-2] + 2 * scores + padded[..., 2:]) / 4


def _best_clauses(scores: Array) -> list[Clause]:
    """Return the best clause of each of the best genes."""
    found = []
    for gene in best_genes(scores.max(axis=(0, 2)), BEAM).tolist():
        is_present, threshold = divmod(int(scores[:, gene].argmax()), N_THRESHOLDS)
        found.append(Clause(gene, threshold, bool(is_present)))
    return found


def _merit(rule: Rule) -> float:
    return rule.merit


def choose_thresholds(values: Array, *, are_counts: bool) -> Array:
    """Return (n_genes, n_thresholds) even steps over the range of each row of `values`."""
    if are_counts:
        return np.tile(COUNT_THRESHOLDS, (len(values), 1))
    n_outliers = min(MIN_CELLS_PER_MEAN, values.shape[1] // 2) - 1
    ends = np.partition(values, [n_outliers, -1 - n_outliers], axis=1)
    low, high = ends[:, n_outliers].astype(float), ends[:, -1 - n_outliers].astype(float)
    least = np.where(high > low, high - low, 1) / N_THRESHOLDS
    power = 10 ** np.floor(np.log10(least))
    step = power * ROUND_STEPS[np.searchsorted(ROUND_STEPS, least / power - TIE)]
    first = np.ceil(low / step)
    return ((first[:, None] + np.arange(N_THRESHOLDS)) * step[:, None]).round(10) + 0.0


def bin_values(values: Array, thresholds: Array) -> Array:
    """Count the thresholds that each value is above. Both have a row per gene."""
    bins = np.zeros(values.shape, dtype=np.uint8)
    for row, levels, steps in zip(bins, values, thresholds, strict=True):
        cells = np.flatnonzero(levels > steps[0])
        row[cells] = np.searchsorted(steps, levels[cells])
    return bins
