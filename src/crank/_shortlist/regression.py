"""Set one condition against another, with samples as the units.

A sample's value varies for two reasons: it rests on only so many cells, and samples differ. The
second part is estimated from the samples, and raised towards that of the typical column, since a
few samples can agree by chance.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from crank._compute import Array, divide

#: The typical spread counts as much as this many further samples.
PRIOR_DEGREES = 3
CONFIDENCE = 0.95


class Effects(NamedTuple):
    """Per column: the condition less the reference. The error is NaN without replicates."""

    effect: Array
    error: Array
    degrees: Array

    @property
    def p(self) -> Array:
        """The two-sided p-value."""
        return 2 * special.stdtr(self.degrees, -abs(self.effect) / self.error)

    @property
    def margin(self) -> Array:
        """Half the width of the interval."""
        return special.stdtrit(self.degrees, (1 + CONFIDENCE) / 2) * self.error


class Arm(NamedTuple):
    """Samples that share a mean: (n_samples, n_columns) values, and their cells' variance."""

    values: Array
    noise: Array


def regress(treated: Arm, reference: Arm, *, is_paired: bool) -> Effects:
    """Compare every column. A sample that lacks one has infinite noise there.

    The noise may be given as a single column, which then holds for all.
    """
    arms = [treated, reference]
    if is_paired:
        arms = [Arm(treated.values - reference.values, treated.noise + reference.noise)]
    n_samples = np.array([np.isfinite(arm.noise).sum(axis=0) for arm in arms])
    degrees = np.maximum(n_samples - 1, 0).sum(axis=0)

    typical = 0.0
    for _ in range(2):  # the first estimate gives the second its weights
        own = _spread(arms, typical)
        median_of_chi2 = special.chdtri(np.maximum(degrees, 1), 0.5) / np.maximum(degrees, 1)
        typical = float(np.median(own / median_of_chi2))
    prior = np.minimum(PRIOR_DEGREES, degrees * (len(own) - 1))
    spread = np.maximum(own, divide(prior * typical + degrees * own, prior + degrees))

    means, variances = zip(*(_mean(arm, spread) for arm in arms), strict=True)
    error = np.where((n_samples > 1).all(axis=0), np.sqrt(sum(variances)), np.nan)
    return Effects(means[0] - sum(means[1:]), error, np.broadcast_to(degrees + prior, error.shape))


def _mean(arm: Arm, spread: Array | float) -> tuple[Array, Array]:
    weights = 1 / (arm.noise + spread)
    variance = divide(1, weights.sum(axis=0), np.nan)
    return (weights * arm.values).sum(axis=0) * variance, variance


def _spread(arms: list[Arm], guess: float) -> Array:
    """Estimate the variance between samples from their moments, weighted by a guess at it."""
    excess: Any = 0.0
    scale: Any = 0.0
    for arm in arms:
        weights = 1 / (arm.noise + guess)
        free = weights * (1 - divide(weights, weights.sum(axis=0)))
        squares = weights * (arm.values - np.nan_to_num(_mean(arm, guess)[0])) ** 2
        excess += squares.sum(axis=0) - (free * np.where(weights > 0, arm.noise, 0)).sum(axis=0)
        scale += free.sum(axis=0)
    return np.maximum(divide(excess, scale), 0)
