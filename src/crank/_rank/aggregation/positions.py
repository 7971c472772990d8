"""From values to positions, and from scores back to ranks."""

from collections.abc import Sequence

import numpy as np

from crank._compute import TIE, Array, divide

#: Scores are rounded to this, so that equal sums are equal whatever their order.
DECIMALS = 12


def positions(values: Array) -> Array:
    """Place each row of values (a metric, higher better) between 0 and 1, ties averaged.

    A missing value takes the item's mean position in the other metrics, so it neither
    helps nor harms.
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
