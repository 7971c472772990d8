"""Differential expression of pseudobulk counts, by the quasi-likelihood pipeline of edgeR.

Each step names the function of edgeR 3.40 that it follows. `docs/differential.md` lists where it
departs from them. Counts have the shape (n_samples, n_genes).
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from crank._compute import Array, divide, indicator
from crank._differential.linear import DesignMatrix, Effects, fit, most_influential
from crank._differential.moderation import squeeze_variances

# The defaults of `filterByExpr`.
MIN_COUNT = 10
MIN_TOTAL_COUNT = 15
LARGE_N = 10
MIN_PROPORTION = 0.7
N_USUAL_REPLICATES = 3
# The defaults of `calcNormFactors`: the shares that are trimmed from each end.
RATIO_TRIM = 0.3
LEVEL_TRIM = 0.05
#: Added to each count in a sample of the mean size, so that a fold change is finite.
PRIOR_COUNT = 0.125

#: The squared biological coefficient of variation that is assumed without replicates.
USUAL_DISPERSION = 0.04
LOG_DISPERSION_GRID = np.log(0.1 * 2.0 ** np.linspace(-8, 8, 11))
#: The trend is estimated from about so many counts, of at least so many genes, at so many levels.
N_COUNTS_FOR_TREND = 8000
MIN_GENES_FOR_TREND = 100
N_TREND_POINTS = 20

MAX_ITERATIONS = 25
MAX_STEP = 2
#: The error that is left after a step of Newton's method is about the square of its length.
CONVERGED = 0.03
BLOCK_VALUES = 2**17


class GlmFit(NamedTuple):
    """The negative binomial fit of each gene."""

    effect: Array
    variance: Array
    deviance: Array
    #: (n_samples, n_genes)
    means: Array


class GeneTests(NamedTuple):
    """The tests of some genes, and the dispersions that they used."""

    effects: Effects
    dispersion: Array


def filter_by_expression(counts: Array, group_size: float) -> Array:
    """Mark the genes with enough counts to be tested (`filterByExpr`).

    They need those in `group_size` samples, which is the size of the smallest side.
    """
    if group_size > LARGE_N:
        group_size = LARGE_N + (group_size - LARGE_N) * MIN_PROPORTION
    library_sizes = counts.sum(axis=1, dtype=float)
    cutoffs = MIN_COUNT * library_sizes / np.median(library_sizes)
    # Counts that were worked back from logarithms are whole only to single precision.
    is_expressed = counts >= (cutoffs * (1 - 1e-5)).astype(np.float32)[:, None]
    has_samples = is_expressed.sum(axis=0, dtype=np.int32) >= group_size - 1e-6
    return has_samples & (counts.sum(axis=0) >= MIN_TOTAL_COUNT - 0.5)


def adds_up(counts: Array, group_size: float) -> Array:
    """Mark the genes that are too sparse for `filterByExpr`, but have enough counts in all.

    That is what the filter asks of three samples a side, spread over most samples of a side.
    """
    n_samples = max(MIN_PROPORTION * group_size, N_USUAL_REPLICATES)
    is_spread = np.count_nonzero(counts, axis=0) >= n_samples
    has_counts = counts.sum(axis=0) >= N_USUAL_REPLICATES * MIN_COUNT - 0.5
    return is_spread & has_counts & (group_size > N_USUAL_REPLICATES)


def effective_library_sizes(counts: Array) -> Array:
    """Return the library sizes times their TMM factors (`calcNormFactors`)."""
    totals = np.maximum(counts.sum(axis=1, dtype=float), 1)
    upper_quartiles = np.quantile(counts, 0.75, axis=1) / totals
    closeness = -abs(upper_quartiles - upper_quartiles.mean())
    is_sparse = np.median(upper_quartiles) == 0
    reference = int(np.argmax(np.sqrt(counts).sum(axis=1) if is_sparse else closeness))

    counts = counts[:, counts[reference] > 0]
    of_reference, is_shared = counts[reference], counts > 0
    ratios = counts / of_reference
    is_kept = _untrimmed(ratios, RATIO_TRIM) & _untrimmed(counts * of_reference, LEVEL_TRIM)
    # Each log ratio is weighted by its inverse binomial variance.
    offsets = (1 / totals + 1 / totals[reference]).astype(np.float32)[:, None]
    variances = 1 / np.where(is_shared, counts, 1) + 1 / of_reference - offsets
    weights = (is_kept & is_shared) / np.maximum(variances, np.float32(1e-12))
    sums = (weights * np.log(np.where(is_shared, ratios, 1))).sum(axis=1, dtype=float)
    relative = np.log(totals / totals[reference])
    log_ratios = divide(sums, weights.sum(axis=1, dtype=float), np.nan)
    log_factors = np.nan_to_num(log_ratios - relative)
    return totals * np.exp(log_factors - log_factors.mean())


def quasi_likelihood_test(
    design: DesignMatrix,
    counts: Array,
    library_sizes: Array,
    min_quasi_dispersion: Array | float = 1,
) -> GeneTests:
    """Return each gene's natural log fold change and its F-test (`glmQLFit` and `glmQLFTest`).

    A gene's variance is at least its mean times `min_quasi_dispersion`, which is 1 for Poisson
    counts.
    """
    sizes = _relative(library_sizes)
    mean = counts.mean(axis=0, dtype=np.float32) + PRIOR_COUNT
    abundance = np.log(mean + 2)
    dispersion = np.full(len(mean), USUAL_DISPERSION, np.float32)
    if design.df > 0:
        dispersion = trended_dispersion(design, counts, sizes, abundance)

    # A block of genes at a time stays in the processor's cache.
    blocks = np.array_split(np.arange(len(mean)), 1 + counts.size // BLOCK_VALUES)
    spans = [slice(genes[0], genes[-1] + 1) for genes in blocks if len(genes)]
    fits = [_compare_models(design, counts[:, at], sizes, dispersion[at]) for at in spans]
    effect, variance, deviance, null_deviance, df = np.hstack(fits)

    quasi_dispersion, total_df = np.ones(len(mean)), np.full(len(mean), np.inf)
    if design.df > 0:
        quasi_dispersion, total_df = squeeze_variances(divide(deviance, df), df, abundance)
    quasi_dispersion = np.maximum(quasi_dispersion, min_quasi_dispersion / (1 + dispersion * mean))
    statistic = (null_deviance - deviance) / quasi_dispersion
    effects = Effects.from_test(effect, statistic, np.sqrt(quasi_dispersion * variance), total_df)
    return GeneTests(effects, dispersion)


def trended_dispersion(
    design: DesignMatrix, counts: Array, sizes: Array, abundance: Array
) -> Array:
    """Return the negative binomial dispersion of genes of each abundance (`estimateDisp`).

    It maximises a local mean of the genes' Cox-Reid adjusted profile likelihoods.
    """
    n_samples, n_genes = counts.shape
    n_used = min(max(N_COUNTS_FOR_TREND // n_samples, MIN_GENES_FOR_TREND), n_genes)
    used = np.argsort(abundance, kind="stable")[np.linspace(0, n_genes - 1, n_used).astype(int)]
    observed, levels = counts[:, used].astype(np.float32), abundance[used]
    points = np.quantile(levels, np.linspace(0, 1, N_TREND_POINTS))
    span = min(0.25 + 0.75 * np.sqrt(50 / n_genes), 1)
    distance = abs(levels - points[:, None])
    reach = np.maximum(np.quantile(distance, span, axis=1, keepdims=True), 1e-6)
    tricube = np.maximum(1 - (distance / (1.001 * reach)) ** 3, 0) ** 3

    trend = np.full(N_TREND_POINTS, np.log(USUAL_DISPERSION))
    for _ in range(2):  # the means depend a little on the dispersion
        dispersion = np.exp(np.interp(levels, points, trend)).astype(np.float32)
        means = fit_glm(design, observed + PRIOR_COUNT * sizes, sizes, dispersion).means
        means = np.maximum(means - PRIOR_COUNT * sizes, np.float32(1e-4) * sizes)
        trend = _maximum_on_grid(tricube @ _adjusted_likelihoods(design, observed, means))
    return np.exp(np.interp(abundance, points, trend)).astype(np.float32)


def fit_glm(
    design: DesignMatrix,
    counts: Array,
    sizes: Array,
    dispersion: Array,
    start: Array | None = None,
    sample_weights: Array | None = None,
) -> GlmFit:
    """Fit a negative binomial model with a log link to positive counts (`glmFit`).

    This is Newton's method: a weighted regression, repeated for the genes that still move. The
    means at the `start` have to be those of a model without the condition.
    """
    means = sizes * counts.mean(axis=0) if start is None else start.copy()
    effect, variance = np.zeros((2, counts.shape[1]))
    moving: Array | slice = slice(None)
    for _ in range(MAX_ITERATIONS):
        observed, mean, phi = counts[:, moving], means[:, moving], dispersion[moving]
        inflation = 1 + phi * mean
        weights = mean * (1 + phi * observed) / inflation**2
        working = (observed - mean) / (inflation * weights)
        if sample_weights is not None:
            weights *= sample_weights[:, moving]
        found = fit(design, working, weights)
        step = working - found.residuals
        longest = abs(step).max(axis=0)
        damping = MAX_STEP / np.maximum(longest, MAX_STEP)  # or sparse counts overshoot
        means[:, moving] = mean * np.exp(damping * step)
        effect[moving] += damping * found.effect
        variance[moving] = found.variance
        moving = np.arange(counts.shape[1])[moving][longest > CONVERGED]
        if len(moving) == 0:
            break
    size, gap = 1 / dispersion, counts - means
    halves = counts * _log_ratio(gap, means) - (counts + size) * _log_ratio(gap, means + size)
    return GlmFit(effect, variance, 2 * halves.sum(axis=0), means)


def leave_one_out(
    design: DesignMatrix, counts: Array, library_sizes: Array, dispersion: Array
) -> tuple[Array, Array]:
    """Return each gene's most influential sample, and the share of its effect left without it."""
    sizes = _relative(library_sizes)
    observed = counts.astype(np.float32) + PRIOR_COUNT * sizes
    full = fit_glm(design, observed, sizes, dispersion)
    weights = full.means / (1 + dispersion * full.means)
    sample, _ = most_influential(
        fit(design, observed / full.means - 1, weights), weights, full.effect
    )
    is_left_out = np.arange(len(counts))[:, None] == sample
    sample_weights = np.where(is_left_out, np.float32(1e-6), np.float32(1))
    refitted = fit_glm(design, observed, sizes, dispersion, sample_weights=sample_weights)
    return sample, divide(refitted.effect * np.sign(full.effect), abs(full.effect), 1.0)


def _compare_models(design: DesignMatrix, counts: Array, sizes: Array, dispersion: Array) -> Array:
    """Return rows of the effect, its variance, both deviances and the residual df."""
    observed = counts.astype(np.float32) + PRIOR_COUNT * sizes
    null = fit_glm(design.without_condition(), observed, sizes, dispersion)
    full = fit_glm(design, observed, sizes, dispersion, start=null.means)
    deviance = np.maximum(full.deviance, 0)
    return np.array(
        [full.effect, full.variance, deviance, null.deviance, _residual_df(design, counts)]
    )


def _residual_df(design: DesignMatrix, counts: Array) -> Array:
    """Return each gene's degrees of freedom, without those of a side or a block that lacks it."""
    has_counts = counts > 0
    df = np.full(counts.shape[1], float(design.df))
    if design.n_blocks > 1:
        is_in_block = indicator(design.block, design.n_blocks) @ has_counts > 0
        df -= (np.bincount(design.block) - 1) @ ~is_in_block
    for side in (design.is_treated, ~design.is_treated):
        if (is_lacking := ~has_counts[~side].any(axis=0)).any():
            blocks = design.block[side, None] == np.arange(design.n_blocks)
            rank = np.linalg.matrix_rank(np.column_stack([blocks, design.terms[side]]))
            df[is_lacking] = np.minimum(df[is_lacking], side.sum() - rank)
    return np.maximum(df, 0)


def _adjusted_likelihoods(design: DesignMatrix, counts: Array, means: Array) -> Array:
    """Return the (n_genes, n_grid) Cox-Reid adjusted log likelihoods, up to a constant per gene."""
    counts, means = counts.astype(float), means.astype(float)
    likelihoods = []
    for size in np.exp(-LOG_DISPERSION_GRID):
        log_inflation = np.log1p(means / size)
        terms = special.gammaln(counts + size) - special.gammaln(size)
        terms -= counts * np.log(size) + (counts + size) * log_inflation
        weights = means / (1 + means / size)
        likelihoods.append(terms.sum(axis=0) - fit(design, counts, weights).log_determinant() / 2)
    return np.transpose(likelihoods)


def _maximum_on_grid(likelihoods: Array) -> Array:
    """Return the log dispersion at the top of a parabola through each row's three best points."""
    best = np.clip(likelihoods.argmax(axis=1), 1, len(LOG_DISPERSION_GRID) - 2)
    below, at, above = (likelihoods[np.arange(len(best)), best + shift] for shift in (-1, 0, 1))
    steps = np.clip(divide(above - below, 2 * (2 * at - above - below), np.nan), -1, 1)
    steps = np.where(np.isnan(steps), np.sign(above - below), steps)
    return LOG_DISPERSION_GRID[best] + steps * (LOG_DISPERSION_GRID[1] - LOG_DISPERSION_GRID[0])


def _untrimmed(values: Array, share: float) -> Array:
    """Mark the positive values of each row whose mean rank is not in the `share` at either end."""
    ordered, rows = np.sort(values, axis=1), np.arange(len(values))
    lowest, highest = np.empty((2, len(values), 1), values.dtype)
    for row in rows:
        n_zeros = np.searchsorted(ordered[row], 0, "right")
        n_trimmed = int((values.shape[1] - n_zeros) * share)
        lowest[row], highest[row] = _limits(ordered[row, n_zeros:], n_trimmed)
    return (values >= lowest) & (values <= highest)


def _limits(ascending: Array, n_trimmed: int) -> tuple[float, float]:
    """Return the least and the largest value that trimming keeps. Ties stay or go together."""
    if len(ascending) == 0:
        return np.inf, 0
    low, high = ascending[n_trimmed], ascending[-1 - n_trimmed]
    first, last = (ascending.searchsorted([low, high], side) for side in ("left", "right"))
    low_rank, high_rank = (first + last + 1) / 2
    return (
        low if low_rank >= n_trimmed + 1 else np.nextafter(low, np.float32(np.inf)),
        high if high_rank <= len(ascending) - n_trimmed else np.nextafter(high, np.float32(0)),
    )


def _relative(library_sizes: Array) -> Array:
    return (library_sizes / library_sizes.mean()).astype(np.float32)[:, None]


def _log_ratio(gap: Array, base: Array) -> Array:
    """Return log((base + gap) / base), exactly enough in single precision."""
    return np.log1p(np.maximum(gap / base, np.float32(-0.999999)))
