"""Empirical Bayes moderation of variances (Smyth, 2004), and limma's moderated t-test."""

import numpy as np
from scipy import special

from crank._compute import Array
from crank._differential.linear import DesignMatrix, Effects, excess_variance, fit, most_influential


def squeeze_variances(
    variances: Array, df: Array, abundance: Array | None = None
) -> tuple[Array, Array]:
    """Return the posterior variances and their degrees of freedom (limma's `squeezeVar`).

    The prior is a scaled inverse chi-squared distribution, fitted by the moments of the logarithms.
    Its scale follows any `abundance`, as a natural cubic spline.
    """
    is_known = df > 0
    if is_known.sum() < 2:
        return variances, np.maximum(df, 1)
    halves = df[is_known] / 2
    floor = 1e-5 * (np.median(variances[is_known]) or 1)
    distinct, place = np.unique(halves, return_inverse=True)
    bias = (special.digamma(distinct) - np.log(distinct))[place]
    logarithms = np.log(np.maximum(variances[is_known], floor)) - bias

    basis = np.ones((len(df), 1)) if abundance is None else _spline_basis(abundance, is_known)
    coefficients, _, rank, _ = np.linalg.lstsq(basis[is_known], logarithms, rcond=None)
    trend = basis @ coefficients
    residual = ((logarithms - trend[is_known]) ** 2).sum() / max(len(halves) - rank, 1)
    # What varies beyond a chi-squared is the genes' own, and the more of it, the weaker the prior.
    excess = residual - special.polygamma(1, distinct)[place].mean()
    if excess <= 0:
        return np.exp(trend), np.full(len(df), df.sum())
    prior_df = 2 * _inverse_trigamma(excess)
    prior = np.exp(trend + special.digamma(prior_df / 2) - np.log(prior_df / 2))
    posterior = (prior_df * prior + df * variances) / (prior_df + df)
    return posterior, np.minimum(prior_df + df, df.sum())


def moderated_t_test(design: DesignMatrix, means: Array, n_cells: Array) -> Effects:
    """Test (n_samples, n_markers) means of values that have the variance 1 between cells."""
    weights = _precision_weights(design, means, n_cells)
    found = fit(design, means, weights)
    variances, df = np.zeros(means.shape[1]), np.full(means.shape[1], np.inf)
    if design.df > 0:
        observed = (weights * found.residuals**2).sum(axis=0) / design.df
        variances, df = squeeze_variances(observed, np.full(len(observed), float(design.df)))
    # No mean is more precise than its cells allow.
    of_cells = (weights**2 * found.contrast**2 / n_cells[:, None]).sum(axis=0) * found.variance**2
    return Effects(found.effect, np.sqrt(np.maximum(variances * found.variance, of_cells)), df)


def leave_one_mean_out(design: DesignMatrix, means: Array, n_cells: Array) -> tuple[Array, Array]:
    """Return each marker's most influential sample, and the share of its effect left without it."""
    weights = _precision_weights(design, means, n_cells)
    found = fit(design, means, weights)
    sample, change = most_influential(found, weights, found.effect)
    return sample, 1 - change / np.maximum(abs(found.effect), 1e-12)


def _precision_weights(design: DesignMatrix, means: Array, n_cells: Array) -> Array:
    """Weigh each sample by its cells, and by how much samples differ in the median marker."""
    noise = np.broadcast_to(1 / n_cells[:, None], means.shape)
    between_samples = np.median(excess_variance(design, means, noise)) if design.df > 0 else 0
    return 1 / (noise + between_samples)


def _spline_basis(values: Array, is_known: Array) -> Array:
    """Return a basis of the natural cubic splines with up to four knots, as many as limma takes."""
    n_known = int(is_known.sum())
    n_knots = 1 + (n_known >= 3) + (n_known >= 6) + (n_known >= 30)
    knots = np.unique(np.quantile(values[is_known], np.linspace(0, 1, n_knots)))
    columns = [np.ones(len(values)), values][: len(knots)]

    def cubic(knot: float) -> Array:
        cubes = np.maximum(values - knot, 0) ** 3 - np.maximum(values - knots[-1], 0) ** 3
        return cubes / (knots[-1] - knot)

    return np.column_stack(columns + [cubic(knot) - cubic(knots[-2]) for knot in knots[:-2]])


def _inverse_trigamma(value: float) -> float:
    """Solve trigamma(x) = value by Newton's method on its reciprocal, which is nearly linear."""
    x = 0.5 + 1 / value
    for _ in range(50):
        trigamma = special.polygamma(1, x)
        step = trigamma * (1 - trigamma / value) / special.polygamma(2, x)
        x += step
        if abs(step) < 1e-8 * x:
            break
    return float(x)
