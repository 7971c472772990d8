"""Rank aggregation by Bayes factors (Supplementary Note 4), and the baselines of Note 8.5."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from crank._compute import TIE, Array, divide

BAG_SIZE = 50
#: Bags beyond the number of items stay empty, and are allowed only while they cost nothing.
MAX_BAGS = 1000

#: Scores are rounded to this, so that equal sums are equal whatever their order.
DECIMALS = 12

FOOTRULE_LIMIT = 5000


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


def positions(values: Array) -> Array:
    """Return normalised ranks from 0 to 1 for each row (a metric), with ties averaged.

    Higher is better. A missing value is replaced by the mean normalised rank of its item in the
    other metrics.
    """
    placed = np.full(values.shape, np.nan)
    known = ~np.isnan(values)
    for row, metric, present in zip(placed, values, known, strict=True):
        row[present] = (_ascending_ranks(metric[present]) - 0.5) / max(present.sum(), 1)
    if known.all():
        return placed
    return np.where(known, placed, divide(np.nansum(placed, axis=0), known.sum(axis=0)))


def _ascending_ranks(values: Array) -> Array:
    order = np.argsort(values)
    ordered = values[order]
    is_first = np.ones(len(values), dtype=bool)
    is_first[1:] = ~np.isclose(ordered[1:], ordered[:-1], rtol=TIE, atol=0)
    firsts = np.flatnonzero(is_first)
    counts = np.diff(firsts, append=len(values))
    ranks = np.empty(len(values))
    ranks[order] = np.repeat(firsts + (counts + 1) / 2, counts)
    return ranks


def mean_position(placed: Array, votes: Array | None = None) -> Array:
    """Average the positions over the metrics."""
    return np.average(placed, axis=0, weights=votes).round(DECIMALS)


def ranks_by(score: Array, tie_breakers: Sequence[Array]) -> Array:
    """Rank from 1, highest first. Items that tie on everything share their best rank."""
    order = np.argsort(-score)
    equal = score[order][1:] == score[order][:-1]
    tied = np.append(equal, False) | np.append(False, equal)
    keys = np.array([score, *tie_breakers])
    order[tied] = order[tied][np.lexsort(-keys[::-1, order[tied]])]
    is_first = np.append(True, (np.diff(keys[:, order]) != 0).any(axis=0))
    ranks = np.empty(len(score), dtype=np.int64)
    ranks[order] = np.maximum.accumulate(np.arange(1, len(score) + 1) * is_first)
    return ranks


def footrule(placed: Array) -> Array:
    """Return the order with the least total Spearman's footrule distance to the metrics' orders."""
    from scipy.optimize import linear_sum_assignment

    n = placed.shape[1]
    if n > FOOTRULE_LIMIT:
        raise ValueError(
            f"Footrule aggregation takes cubic time, and is limited to {FOOTRULE_LIMIT:,} rows. "
            f"Use `method='borda'` or `'bayes'` for these {n:,}."
        )
    # Sorting first, and giving equal items their mean place, removes the order of the input.
    distinct, kind, counts = np.unique(placed, axis=1, return_inverse=True, return_counts=True)
    items = np.repeat(distinct, counts, axis=1)
    places = (np.arange(n) + 0.5) / n
    cost = sum(np.abs(metric[:, None] - places) for metric in items)
    # Among equally good orders, prefer the one nearest to the mean positions.
    cost += (mean_position(items)[:, None] - places) ** 2 / (4 * n**2)
    assigned = places[linear_sum_assignment(cost)[1]]
    return (np.add.reduceat(assigned, np.cumsum(counts) - counts) / counts)[kind.ravel()]


def pick_a_perm(placed: Array, seed: int) -> Array:
    """Return the ranks of one metric, drawn at random (Pick-a-Perm)."""
    return placed[np.random.default_rng(seed).integers(len(placed))]


def quadratic_mean(values: Array) -> Array:
    """Return the root mean square of each item's known values."""
    if (values < 0).any() or np.isinf(values).any():
        raise ValueError(
            "The quadratic mean needs finite scores of at least 0. "
            "Rescale them, or use a method that works on ranks, such as 'borda'."
        )
    unit = np.nanmax(values) or 1.0
    squares = divide(np.nansum((values / unit) ** 2, axis=0), (~np.isnan(values)).sum(axis=0))
    return np.sqrt(squares).round(DECIMALS) * unit
