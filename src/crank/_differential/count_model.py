"""Test counts with a negative binomial model and a quasi-likelihood F-test (Lund et al., 2012)."""

from typing import Any

import numpy as np
from scipy import special

from crank._compute import TINY, Array, divide
from crank._differential.regression import DesignMatrix, Effects, fit, variance_components

#: Added to each count in a sample of the mean size, as edgeR does, so that a fold change is finite.
PRIOR_COUNT = 0.125
#: Sizes and the common dispersion are learnt from so many of the highest genes.
N_HIGHEST_GENES = 500
#: A gene this many standard errors from its usual share does not count for a sample's size.
OUTLYING = 2.5
#: The squared coefficient of variation that is assumed where it cannot be estimated.
USUAL_DISPERSION = 0.04
#: The error that is left after a step is about the square of its length.
MAX_ITERATIONS = 25
MAX_STEP = 2
CONVERGED = 0.1
BLOCK_VALUES = 2**18
GENES_PER_BIN = 50
MAX_BINS = 20
MAX_PRIOR_DF = 20


def library_sizes(counts: Array) -> Array:
    """Give each sample's total count, as it would be without the genes that stand out in it."""
    totals = counts.sum(axis=1, dtype=float)
    usual = divide(1 / len(counts), totals).astype(np.float32) @ counts
    genes = np.argsort(-usual)[:N_HIGHEST_GENES]
    counts, expected = counts[:, genes], totals[:, None] * usual[genes]
    # A gene counts for less as it gets higher, or a few would decide the size.
    weights = 1 / (1 + USUAL_DISPERSION * expected)
    ratios = np.log((counts + 0.5) / (expected + 0.5))
    order = np.argsort(ratios, axis=1)
    below = np.take_along_axis(weights * expected, order, axis=1).cumsum(axis=1)
    rows = np.arange(len(counts))
    median = ratios[rows, order[rows, (below >= below[:, -1:] / 2).argmax(axis=1)]][:, None]
    error = np.sqrt(1 / (expected * np.exp(median) + 0.5) + USUAL_DISPERSION / 4)
    weights *= abs(ratios - median) < OUTLYING * error
    factors = divide((weights * counts).sum(axis=1) + 0.5, (weights * expected).sum(axis=1) + 0.5)
    return totals * factors / np.exp(np.log(factors).mean())


def compare_counts(
    model: DesignMatrix,
    counts: Array,
    sizes: Array,
    *,
    min_quasi_dispersion: Array | float = 1,
    dispersion: float | None = None,
) -> Effects:
    """Return the natural log fold change of each column of (n_samples, n_columns) counts.

    A column's variance is at least its mean times its `min_quasi_dispersion`, which is 1 for
    Poisson counts. Without a `dispersion`, the columns are many and alike, and share what they show
    of theirs.
    """
    sizes = (sizes / sizes.mean()).astype(np.float32)[:, None]
    mean, df = counts.mean(axis=0, dtype=np.float32) + PRIOR_COUNT, model.df
    shared = USUAL_DISPERSION, 0.0
    if df > 0:
        highest = np.argsort(-mean)[:N_HIGHEST_GENES]
        logarithms = np.log(counts[:, highest].astype(np.float32) / sizes + 0.5)
        _, common, between_donors = variance_components(
            model, logarithms, 1 / (sizes * mean[highest])
        )
        shared = (common if dispersion is None else dispersion), float(np.median(between_donors))

    # A block of columns at a time stays in the processor's cache.
    fits, without_condition = [], model._replace(terms=model.terms[:, :-1])
    for block in np.array_split(counts, 1 + counts.size // BLOCK_VALUES, axis=1):
        observed = block.astype(np.float32) + PRIOR_COUNT * sizes
        means = sizes * observed.mean(axis=0)
        *_, null_deviance = _fit_counts(without_condition, observed, sizes, means, *shared)
        fits.append([*_fit_counts(model, observed, sizes, means, *shared), null_deviance])
    effect, variance, deviance, null_deviance = np.hstack(fits)

    least_scale = min_quasi_dispersion / (1 + shared[0] * mean)
    if df < 1:
        error = np.sqrt(np.maximum(least_scale, 1) * variance)
        return Effects(effect, error, np.full(len(mean), np.inf))
    scale, prior = deviance / df, 0.0
    if dispersion is None:
        # A gene that seems steadier than its like is doubted. One that seems wilder is believed.
        moderated, prior = _moderated(scale, df, mean)
        scale = np.maximum(scale, moderated)
    scale = np.maximum(scale, least_scale)
    t = np.sqrt(np.maximum(null_deviance - deviance, 0) / scale)
    # The error that agrees with this test, which near zero is lost in rounding.
    error = np.where(t > 1, divide(abs(effect), t), np.sqrt(scale * variance))
    return Effects(effect, error, np.full(len(mean), df + prior))


def _fit_counts(
    model: DesignMatrix,
    counts: Array,
    sizes: Array,
    means: Array,
    dispersion: float,
    between_donors: float,
) -> tuple[Array, Array, Array]:
    """Give each column's natural log fold change, its variance, and the deviance.

    This is Newton's method: a weighted regression, repeated for the columns that still move. It
    improves the `means` in place, which have to start from the model without its last term.
    """
    effect, variance, penalty = np.zeros((3, counts.shape[1]))
    moving: Any = slice(None)
    for _ in range(MAX_ITERATIONS):
        observed, mean = counts[:, moving], means[:, moving]
        inflation = 1 + dispersion * mean
        weights = mean * (1 + dispersion * observed) / inflation**2
        wanted = (observed - mean) / (inflation * weights)
        found = fit(model, np.log(mean / sizes) + wanted, weights, between_donors)
        step = wanted - found.residuals
        longest = abs(step).max(axis=0)
        share = MAX_STEP / np.maximum(longest, MAX_STEP)  # or sparse counts overshoot
        means[:, moving] = mean * np.exp(share * step)
        effect[moving] += share * (found.effect - effect[moving])
        variance[moving], penalty[moving] = found.variance, found.penalty
        moving = np.arange(counts.shape[1])[moving][longest > CONVERGED]
        if len(moving) == 0:
            break

    size, gap = np.float32(1 / max(dispersion, 1e-4)), counts - means
    halves = counts * _log_ratio(gap, means) - (counts + size) * _log_ratio(gap, means + size)
    return effect, variance, 2 * halves.sum(axis=0) + penalty


def _log_ratio(gap: Array, base: Array) -> Array:
    """Return log((base + gap) / base), exactly enough in single precision."""
    return np.log1p(np.maximum(gap / base, np.float32(-0.999999)))


def _moderated(scale: Array, df: int, mean: Array) -> tuple[Array, float]:
    """Move each gene's scale towards that of genes as high as it (Smyth, 2004).

    Also return the degrees of freedom that this adds.
    """
    n_bins = int(np.clip(len(mean) // GENES_PER_BIN, 1, MAX_BINS))
    of_gene = np.argsort(np.argsort(mean)) * n_bins // len(mean)
    logarithms = np.log(np.maximum(scale, max(np.median(scale), TINY) / 100))

    def trend(values: Array) -> Array:
        n_genes = np.bincount(of_gene)
        places, means = (np.bincount(of_gene, terms) / n_genes for terms in (np.log(mean), values))
        return np.interp(np.log(mean), places, means)

    # What varies beyond a chi-squared is the genes' own, and the more of it, the weaker the prior.
    excess = np.var(logarithms - trend(logarithms)) - special.polygamma(1, df / 2)
    prior = min(1 + 2 / max(excess, TINY), MAX_PRIOR_DF, df * (len(mean) - 1))
    if prior == 0:
        return scale, 0.0
    halves = np.array([df, prior]) / 2
    (bias,) = -np.diff(special.digamma(halves) - np.log(halves))
    typical = np.exp(trend(logarithms) - bias)
    return (prior * typical + df * scale) / (prior + df), float(prior)
