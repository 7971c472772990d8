"""The aggregators that the paper compares with (Supplementary Note 8.5), besides Borda's mean."""

import numpy as np

from crank._compute import Array, divide
from crank._rank.aggregation.positions import DECIMALS, mean_position

FOOTRULE_LIMIT = 5000


def footrule(placed: Array) -> Array:
    """Find the order with the least total displacement from the metrics' orders."""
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
    """Follow one metric, drawn at random."""
    return placed[np.random.default_rng(seed).integers(len(placed))]


def quadratic_mean(values: Array) -> Array:
    """Give the root mean square of each item's known values."""
    if (values < 0).any() or np.isinf(values).any():
        raise ValueError(
            "The quadratic mean needs finite scores of at least 0. "
            "Rescale them, or use a method that works on ranks, such as 'borda'."
        )
    unit = np.nanmax(values) or 1.0
    squares = divide(np.nansum((values / unit) ** 2, axis=0), (~np.isnan(values)).sum(axis=0))
    return np.sqrt(squares).round(DECIMALS) * unit
