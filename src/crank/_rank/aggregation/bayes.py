"""Rank aggregation by Bayes factors (Supplementary Note 4), as `docs/method.md` reads it."""

from typing import NamedTuple

import numpy as np

from crank._compute import Array
from crank._rank.aggregation.positions import DECIMALS, mean_position

BAG_SIZE = 50
#: Bags beyond the number of items stay empty, and are allowed only while they cost nothing.
MAX_BAGS = 1000


class Bayes(NamedTuple):
    """Scores from 0 to 1, and the metrics by bags importance weights that gave them."""

    score: Array
    weights: Array
    converged: bool
    n_iter: int


def aggregate_bayes(
    placed: Array,
    *,
    known_good: Array | None,
    prior: float,
    n_bags: int | None,
    max_iter: int,
    votes: Array | None = None,
) -> Bayes:
    """Alternate between weighing the metrics against the best items and re-ranking the items."""
    n_metrics, n = placed.shape
    n_bags = min(n_bags or max(3, n // BAG_SIZE), max(n, MAX_BAGS))
    votes = np.ones(n_metrics) if votes is None else votes
    mean = mean_position(placed, votes)
    if n == 1:
        return Bayes(mean, np.ones((n_metrics, n_bags)), converged=True, n_iter=0)
    rank = (1 - placed) * n + 0.5
    # (n_metrics, n): each item's bag under each metric, from 0 for the best.
    bag = np.clip(np.ceil((rank * n_bags / n).round(9)).astype(np.int64), 1, n_bags) - 1
    bag_sizes = _cumulative_counts(bag, np.ones(n), n_bags)

    n_gold = min(max(3, int(prior * n + 1e-9)), n // 2)
    gold = _gold_standard(mean, mean, n_gold) if known_good is None else known_good.astype(float)
    converged, n_iter = False, 0
    while not converged and n_iter < max_iter:
        n_iter += 1
        weights = _importance_weights(bag, bag_sizes, gold)
        evidence = votes[:, None] * np.take_along_axis(np.log(weights), bag, axis=1)
        most = evidence.max(axis=1).sum()
        score = ((evidence * placed).sum(axis=0) / most).round(DECIMALS) if most > 1e-9 else mean
        # The order depends on the gold standard alone, so it stands once that does.
        previous = gold
        if known_good is None:
            gold = _gold_standard(score, mean, n_gold)
        converged = np.array_equal(gold, previous)
    return Bayes(score, weights, converged, n_iter)


def _gold_standard(score: Array, tie_breaker: Array, size: int) -> Array:
    """Mark the top items. Those tied at the edge share the places that are left."""
    gold = np.zeros(len(score))
    open_items = np.arange(len(score))
    for key in (score, tie_breaker):
        values = key[open_items]
        edge = np.partition(values, -size)[-size]
        gold[open_items[values > edge]] = 1
        size -= int(np.count_nonzero(values > edge))
        open_items = open_items[values == edge]
    gold[open_items] = size / len(open_items)
    return gold


def _cumulative_counts(bag: Array, weights: Array, n_bags: int) -> Array:
    return np.array([np.bincount(row, weights, n_bags) for row in bag]).cumsum(axis=1)


def _importance_weights(bag: Array, bag_sizes: Array, gold: Array) -> Array:
    """Apply S-Eq. 21 to each bag together with all better ones."""
    in_gold = np.flatnonzero(gold)
    hits = _cumulative_counts(bag[:, in_gold], gold[in_gold], bag_sizes.shape[1])
    n_gold = round(gold.sum())
    factors = (hits + 1) / (bag_sizes - hits + 1) * (len(gold) - n_gold) / n_gold
    # Non-increasing and at least 1, so that a better position never lowers a score.
    worst_first = _running_median(factors)[:, ::-1]
    non_increasing = np.maximum.accumulate(worst_first, axis=1)[:, ::-1]
    return np.maximum(non_increasing, 1)


def _running_median(values: Array) -> Array:
    """Repeat Tukey's running median of three, with his end rule, until nothing changes."""
    if values.shape[1] < 3:
        return values
    for _ in range(values.shape[1]):
        smooth = values.copy()
        smooth[:, 1:-1] = _median(values[:, :-2], values[:, 1:-1], values[:, 2:])
        # The ends follow the smoothed middle; from the raw one, three values can swap forever.
        for end, near, far in ((0, 1, 2), (-1, -2, -3)):
            extrapolated = 3 * smooth[:, near] - 2 * smooth[:, far]
            smooth[:, end] = _median(values[:, end], smooth[:, near], extrapolated)
        if np.array_equal(smooth, values):
            break
        values = smooth
    return values


def _median(a: Array, b: Array, c: Array) -> Array:
    return np.clip(a, np.minimum(b, c), np.maximum(b, c))
