"""Differential abundance: a quasi-binomial model whose variance comes from each side's own samples.

The model is of mean proportions, and not of the logarithms of single samples. So zeros need no
special case, and small samples do not make a rare group look rarer.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from crank._compute import Array, divide
from crank._differential.linear import DesignMatrix, Effects, excess_variance, fit

#: So many cells are added to the larger side, and as large a share to the other, so that an odds
#: ratio is finite.
PRIOR_CELLS = 0.25
#: The variance of the median group counts as much as so many further samples on each side.
PRIOR_DF = 2
MAX_ITERATIONS = 30
MAX_STEP = 2
CONVERGED = 1e-6


class LogisticFit(NamedTuple):
    """The fit of each group."""

    effect: Array
    deviance: Array
    #: Both are (n_samples, n_groups).
    fitted: Array
    weights: Array


def compare_proportions(design: DesignMatrix, counts: Array, totals: Array) -> Effects:
    """Return the natural log odds ratio for each column of (n_samples, n_groups) counts.

    The F statistic is the difference in deviance of two logistic regressions, over a sandwich
    estimate of the dispersion. Without residual degrees of freedom, the variance is binomial.
    """
    added = PRIOR_CELLS / np.bincount(design.is_treated, totals).max()
    proportions = (counts / totals[:, None] + added) / (1 + 2 * added)
    n_effective = _williams_weights(design, proportions, totals)
    null = _fit_logistic(design.without_condition(), proportions, n_effective)
    full = _fit_logistic(design, proportions, n_effective)

    dispersion, df = np.ones(counts.shape[1]), np.full(counts.shape[1], np.inf)
    if design.df > 0:
        dispersion, df = _sandwich_dispersion(design, proportions, n_effective, totals, null, full)
    wald_error = np.sqrt(dispersion * fit(design, proportions, full.weights).variance)
    return Effects.from_test(
        full.effect, (null.deviance - full.deviance) / dispersion, wald_error, df
    )


def _williams_weights(design: DesignMatrix, proportions: Array, totals: Array) -> Array:
    """Return each sample's effective number of cells (Williams, 1982).

    Samples count by their cells if their proportions agree, and equally if those vary widely.
    """
    noise = np.broadcast_to(1 / totals[:, None], proportions.shape)
    if design.df < 1:
        return 1 / noise
    mean = proportions.mean(axis=0)
    return 1 / (noise + excess_variance(design, proportions / np.sqrt(mean * (1 - mean)), noise))


def _fit_logistic(design: DesignMatrix, proportions: Array, n_cells: Array) -> LogisticFit:
    """Fit a logistic regression by iteratively reweighted least squares."""
    log_odds = np.broadcast_to(special.logit(proportions.mean(axis=0)), proportions.shape)
    effect = np.zeros(proportions.shape[1])
    for _ in range(MAX_ITERATIONS):
        fitted = special.expit(log_odds)
        variance = np.maximum(fitted * (1 - fitted), 1e-12)
        working = (proportions - fitted) / variance
        found = fit(design, working, n_cells * variance)
        step = working - found.residuals
        longest = abs(step).max(axis=0)
        damping = MAX_STEP / np.maximum(longest, MAX_STEP)
        log_odds = log_odds + damping * step
        effect += damping * found.effect
        if longest.max() < CONVERGED:
            break
    fitted = np.clip(special.expit(log_odds), 1e-12, 1 - 1e-12)
    halves = special.rel_entr(proportions, fitted) + special.rel_entr(1 - proportions, 1 - fitted)
    deviance = 2 * (n_cells * halves).sum(axis=0)
    return LogisticFit(effect, deviance, fitted, n_cells * fitted * (1 - fitted))


def _sandwich_dispersion(
    design: DesignMatrix,
    proportions: Array,
    n_effective: Array,
    totals: Array,
    null: LogisticFit,
    full: LogisticFit,
) -> tuple[Array, Array]:
    """Return each group's dispersion, and its degrees of freedom by Satterthwaite's formula.

    As in Welch's t-test, each side has a variance of its own, and the smaller side's counts more.
    The result is never below the pooled variance, since a small side can agree by chance.
    """
    # Each sample's share of the variance of the effect, which sums to 1.
    under_null = fit(design, proportions, null.weights)
    influence = under_null.contrast**2 * null.weights * under_null.variance + 1e-30
    free = np.maximum(1 - fit(design, proportions, full.weights).leverage(), 1e-9)
    # The squared Pearson residuals with the HC2 correction, and what counting cells alone gives.
    squares = n_effective * (proportions - full.fitted) ** 2 / (full.fitted * (1 - full.fitted))
    squares /= free
    binomial = n_effective / totals[:, None]

    shares, variances, dfs = [], [], []
    for side in (~design.is_treated, design.is_treated):
        weights = influence[side]
        observed, least, unit = (
            np.average(values[side], axis=0, weights=weights)
            for values in (squares, binomial, null.weights)
        )
        evenness = weights.sum(axis=0) ** 2 / (weights**2).sum(axis=0) / side.sum()
        df = np.minimum(free[side].sum(axis=0) * evenness, _empirical_df(weights * squares[side]))
        shares.append(weights.sum(axis=0))
        variances.append(_moderated(observed, least, unit, df))
        dfs.append(df + PRIOR_DF)

    parts = np.multiply(shares, variances)
    welch, pooled = parts.sum(axis=0), np.average(variances, axis=0, weights=dfs)
    df = welch**2 / (parts**2 / dfs).sum(axis=0)
    if design.n_blocks > 1:
        # The sides share their residuals, so the prior counts once, and for no more than those.
        df = np.minimum(df, design.df + min(PRIOR_DF, design.df))
    return np.maximum(welch, pooled), df.round(1)


def _empirical_df(terms: Array) -> Array:
    """Return Satterthwaite's degrees of freedom of each column's sum, from its terms' own variance.

    If a few samples have most of a group, its variance is known far less well than normality
    implies.
    """
    squared_error = ((terms - terms.mean(axis=0)) ** 2).sum(axis=0)
    return divide(2 * terms.sum(axis=0) ** 2, squared_error, np.inf)


def _moderated(observed: Array, binomial: Array, unit: Array, df: Array) -> Array:
    """Raise one side's variances towards that of the median group, and to the binomial one.

    Groups are compared by their variance in log odds, of which `unit` is the factor.
    """
    median = np.median(divide(np.maximum(observed - binomial, 0), unit))
    usual_df = max(float(np.median(df)), 1)
    typical = binomial + unit * median * usual_df / special.chdtri(usual_df, 0.5)
    moderated = (df * observed + PRIOR_DF * typical) / (df + PRIOR_DF)
    return np.maximum.reduce([observed, moderated, binomial])
