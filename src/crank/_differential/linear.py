"""Weighted linear models with samples as the replicates, fitted for many columns at once."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from crank._compute import Array, divide, indicator

CONFIDENCE = 0.95


class DesignMatrix(NamedTuple):
    """The terms of a model: an intercept for each block, any covariates, and the condition."""

    #: Each sample's block, numbered from 0. Blocks are the donors of a paired design, or the levels
    #: of a covariate. They are absorbed by centring, so that their number costs nothing.
    block: Array
    #: (n_samples, n_terms), linearly independent within the blocks. The condition is the last.
    terms: Array
    #: Each sample's side. For a trend, the treated side is the upper half.
    is_treated: Array

    @classmethod
    def of(
        cls, condition: Array, is_treated: Array, covariates: Array, block: Array
    ) -> Self | None:
        """Drop the redundant covariates. Return None if the condition itself is redundant."""
        block = np.unique(block, return_inverse=True)[1]
        terms = np.column_stack([covariates, condition])
        centred = terms - (indicator(block, int(block.max()) + 1) @ terms / _sizes(block))[block]
        basis, kept = np.empty((len(block), 0)), []
        for column, term in enumerate(centred.T):
            rest = term - basis @ (basis.T @ term)
            if (length := np.linalg.norm(rest)) > 1e-6:
                basis = np.column_stack([basis, rest / length])
                kept.append(column)
        if terms.shape[1] - 1 not in kept:
            return None
        return cls(block, terms[:, kept].astype(np.float32), is_treated)

    @property
    def n_blocks(self) -> int:
        """The number of blocks."""
        return int(self.block.max()) + 1

    @property
    def df(self) -> int:
        """The residual degrees of freedom."""
        return len(self.block) - self.n_blocks - self.terms.shape[1]

    @property
    def has_replicates(self) -> bool:
        """Whether each side has two samples that the model does not fit exactly.

        A sample that is alone in its level of a covariate, say, replicates nothing.
        """
        ones = np.ones((len(self.block), 1))
        is_free = fit(self, ones, ones).leverage()[:, 0] < 1 - 1e-4
        return bool(np.bincount(self.is_treated[is_free], minlength=2).min() > 1)

    def without_condition(self) -> Self:
        """Return the null model."""
        return self._replace(terms=self.terms[:, :-1])


class LinearFit(NamedTuple):
    """A weighted least-squares fit of each column."""

    #: The coefficient of the last term, and its variance if the weights are exact.
    effect: Array
    variance: Array
    #: (n_samples, n_columns)
    residuals: Array
    #: The last term, less what the others explain of it.
    contrast: Array
    # These are computed only when they are called.
    leverage: Callable[[], Array]
    log_determinant: Callable[[], Array]


class Effects(NamedTuple):
    """For each column: the condition less the reference, its standard error, and its df."""

    effect: Array
    error: Array
    df: Array

    @property
    def p(self) -> Array:
        """The two-sided p-value of Student's t."""
        return 2 * special.stdtr(self.df, -abs(self.effect) / self.error)

    @property
    def margin(self) -> Array:
        """Half the width of the confidence interval."""
        df, place = np.unique(self.df, return_inverse=True)
        return special.stdtrit(df, (1 + CONFIDENCE) / 2)[place] * self.error

    @classmethod
    def from_test(cls, effect: Array, statistic: Array, wald_error: Array, df: Array) -> Self:
        """Take the standard error that gives an F statistic, so that interval and test agree.

        Near an effect of 0 that is lost in rounding, and it gives way to Wald's standard error.
        """
        t = np.sqrt(np.maximum(statistic, 0))
        return cls(effect, np.where(t > 0.1, divide(abs(effect), t), wald_error) + 1e-12, df)


def fit(design: DesignMatrix, values: Array, weights: Array) -> LinearFit:
    """Fit (n_samples, n_columns) values by weighted least squares."""
    by_block = None
    if design.n_blocks > 1:
        by_block = indicator(design.block, design.n_blocks).astype(weights.dtype)
    block_weights = weights.sum(axis=0, keepdims=True) if by_block is None else by_block @ weights

    def centred(column: Array) -> Array:
        if by_block is None:
            return column - _dot(weights, np.broadcast_to(column, weights.shape)) / block_weights
        return column - (by_block @ (weights * column) / block_weights)[design.block]

    # Gram-Schmidt: each term is made orthogonal to the earlier ones, for all columns at once.
    residuals = centred(values)
    earlier: list[tuple[Array, Array, Array]] = []
    effect = variance = term = np.zeros(values.shape[1], weights.dtype)
    for column in design.terms.T:
        term = centred(column[:, None])
        for other, weighted, other_variance in earlier:
            term = term - other * (_dot(weighted, term) * other_variance)
        weighted = weights * term
        variance = 1 / np.maximum(_dot(weighted, term), 1e-20)
        earlier.append((term, weighted, variance))
        effect = _dot(weighted, residuals) * variance
        residuals = residuals - term * effect

    def leverage() -> Array:
        of_terms = sum(term**2 * variance for term, _, variance in earlier)
        return weights * (of_terms + 1 / block_weights[design.block])

    def log_determinant() -> Array:
        return np.log(block_weights).sum(axis=0) - sum(np.log(part[2]) for part in earlier)

    return LinearFit(effect, variance, residuals, term, leverage, log_determinant)


def excess_variance(design: DesignMatrix, values: Array, noise: Array) -> Array:
    """Return each column's variance between samples beyond `noise`, by the method of moments."""
    excess = np.zeros(values.shape[1])
    for _ in range(2):  # the first estimate gives the second its weights
        weights = 1 / (noise + excess)
        found = fit(design, values, weights)
        free = weights * (1 - found.leverage())
        beyond_noise = (weights * found.residuals**2 - free * noise).sum(axis=0)
        excess = np.maximum(divide(beyond_noise, free.sum(axis=0)), 0)
    return excess


def most_influential(found: LinearFit, weights: Array, effect: Array) -> tuple[Array, Array]:
    """Return for each column the sample that adds most to an effect, and how much (DFBETA)."""
    pull = found.contrast * weights * found.residuals * found.variance * np.sign(effect)
    change = pull / np.maximum(1 - found.leverage(), 1e-4)
    return change.argmax(axis=0), change.max(axis=0)


def combine_estimates(estimates: list[Effects]) -> Effects:
    """Average independent estimates by their inverse variances.

    The variance and its degrees of freedom allow for the weights being estimates (Meier, 1953).
    """
    if len(estimates) == 1:
        return estimates[0]
    effect, error, df = (np.array(values) for values in zip(*estimates, strict=True))
    precision = (1 / error**2).sum(axis=0)
    share = 1 / error**2 / precision
    inflation = 1 + 4 * (share * (1 - share) / df).sum(axis=0)
    combined_df = divide(1, (share**2 / df).sum(axis=0), np.inf)
    return Effects(
        (share * effect).sum(axis=0), np.sqrt(inflation / precision), combined_df.round(1)
    )


def _dot(first: Array, second: Array) -> Array:
    return np.einsum("ij,ij->j", first, second)


def _sizes(block: Array) -> Array:
    return np.bincount(block)[:, None]
