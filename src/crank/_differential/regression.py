"""One weighted regression for every design, with samples as the units.

A sample's value varies for two reasons: it rests on only so many cells, and samples differ. The
second part is estimated from the samples, and raised towards that of the typical column, since a
few samples can agree by chance. Samples of one donor also share an effect of that donor.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import special

from crank._compute import Array, divide, indicator

#: The typical spread counts as much as this many further samples.
PRIOR_DF = 3
CONFIDENCE = 0.95


class DesignMatrix(NamedTuple):
    """The terms of some samples."""

    #: (n_samples, n_terms), none of which follows from the others. The condition is the last.
    terms: Array
    #: Each sample's donor, numbered from 0.
    donor: Array

    @classmethod
    def of(cls, condition: Array, covariates: Array, donor: Array) -> Self | None:
        """Leave out the terms that say nothing new. Give None if the condition is one of them."""
        model = cls(np.empty((len(donor), 0)), pd.factorize(donor)[0])
        known = np.eye(model.n_donors)[model.donor] if model.is_paired else 0 * condition[:, None]
        rank = np.linalg.matrix_rank(known)
        kept: list[Array] = []
        for term in (np.ones(len(donor)), *covariates.T, condition):
            is_new = np.linalg.matrix_rank(np.column_stack([known, *kept, term])) > rank + len(kept)
            kept += [term] * int(is_new)
        return model._replace(terms=np.column_stack(kept).astype(np.float32)) if is_new else None

    @property
    def n_donors(self) -> int:
        """How many donors the samples are from."""
        return int(self.donor.max()) + 1

    @property
    def is_paired(self) -> bool:
        """Whether every donor has several samples, and so can have a term of its own."""
        return bool(np.bincount(self.donor).min() > 1)

    @property
    def df(self) -> int:
        """The degrees of freedom that are left, if each partner costs one."""
        n_samples, n_terms = self.terms.shape
        return (n_samples - self.n_donors if self.is_paired else self.n_donors) - n_terms


class LinearFit(NamedTuple):
    """A weighted least-squares fit of each column."""

    #: The coefficient of the last term, and its variance if the weights are exact.
    effect: Array
    variance: Array
    #: Both are (n_samples, n_columns). The second is worked out only when it is asked for.
    residuals: Array
    leverage: Callable[[], Array]
    #: What the donors' effects cost, where those are random.
    penalty: Array


class Effects(NamedTuple):
    """Per column: the condition less the reference."""

    effect: Array
    error: Array
    df: Array

    @property
    def p(self) -> Array:
        """The two-sided p-value."""
        return 2 * special.stdtr(self.df, -abs(self.effect) / self.error)

    @property
    def margin(self) -> Array:
        """Half the width of the interval."""
        df, place = np.unique(self.df, return_inverse=True)
        return special.stdtrit(df, (1 + CONFIDENCE) / 2)[place] * self.error


def fit(model: DesignMatrix, values: Array, weights: Array, between_donors: Any = 0.0) -> LinearFit:
    """Fit (n_samples, n_columns) values, whose donors have the variance `between_donors`.

    Each value loses a share of its donor's mean, which makes the samples independent (Fuller and
    Battese, 1973). That share is all if every donor has partners, and none if donors do not differ.
    """
    has_partners = model.n_donors < len(values)
    if has_partners:
        by_donor = indicator(model.donor, model.n_donors).astype(weights.dtype)
        of_donor = (by_donor @ weights)[model.donor]
        kept = 0 if model.is_paired else 1 / np.sqrt(1 + between_donors * of_donor)

    def apart(column: Array) -> Array:
        if not has_partners:
            return column
        return column - (1 - kept) * (by_donor @ (weights * column))[model.donor] / of_donor

    # Each term is made orthogonal to the earlier ones, for all columns at once.
    residuals = apart(values)
    earlier: list[tuple[Array, Array, Array]] = []
    effect = variance = np.zeros(values.shape[1])
    for column in model.terms.T:
        term = apart(column[:, None])
        for other, weighted, of_other in earlier:
            term = term - other * (_dot(weighted, term) * of_other)
        weighted = weights * term
        variance = 1 / _dot(weighted, term)
        earlier.append((term, weighted, variance))
        effect = _dot(weighted, residuals) * variance
        residuals = residuals - term * effect

    def leverage() -> Array:
        of_terms = sum(apart(term) ** 2 * variance for term, _, variance in earlier)
        return weights * (of_terms + ((1 - kept**2) / of_donor if has_partners else 0))

    within, penalty = apart(residuals), np.zeros_like(effect)
    if has_partners and not model.is_paired:
        penalty = (weights * (residuals**2 - within**2)).sum(axis=0)
    return LinearFit(effect, variance, within, leverage, penalty)


def _dot(first: Array, second: Array) -> Array:
    return np.einsum("ij,ij->j", first, second)


def donor_variance(model: DesignMatrix, values: Array, weights: Array) -> Array | float:
    """Estimate how far donors differ from how alike their samples are, where only some have two."""
    if model.is_paired or model.n_donors == len(values):
        return 0.0
    by_donor = indicator(model.donor, model.n_donors)

    def of_partners(parts: Array) -> Array:
        return ((by_donor @ parts) ** 2 - by_donor @ parts**2).sum(axis=0)

    products = of_partners(weights * fit(model, values, weights).residuals)
    of_columns = np.maximum(divide(products, of_partners(weights)), 0)
    return ((of_columns + np.median(of_columns)) / 2).astype(values.dtype)


def variance_components(
    model: DesignMatrix, values: Array, noise: Array
) -> tuple[Array, float, Array | float]:
    """Give each column's variance between samples, the typical one, and that between donors."""
    df, typical = max(model.df, 1), 0.0
    for _ in range(2):  # the first estimate gives the second its weights
        weights = 1 / (noise + typical)
        between_donors = donor_variance(model, values, weights)
        found = fit(model, values, weights, between_donors)
        free = weights * (1 - found.leverage())
        excess = (weights * found.residuals**2 - free * noise).sum(axis=0)
        spread = np.maximum(divide(excess, free.sum(axis=0)), 0)
        typical = float(np.median(spread) * df / special.chdtri(df, 0.5))
    return spread, typical, between_donors


def regress(model: DesignMatrix, values: Array, noise: Array) -> Effects:
    """Test every column of some values, which have the variance `noise` from their few cells.

    Without degrees of freedom, the error is that of the cells alone.
    """
    if model.df < 1:
        found = fit(model, values, 1 / noise)
        return Effects(found.effect, np.sqrt(found.variance), np.full(values.shape[1], np.inf))
    spread, typical, between_donors = variance_components(model, values, noise)
    prior = min(PRIOR_DF, model.df * (len(spread) - 1))
    moderated = (prior * typical + model.df * spread) / (prior + model.df)
    found = fit(model, values, 1 / (noise + np.maximum(spread, moderated)), between_donors)
    df = np.full(len(spread), model.df + prior)
    return Effects(found.effect, np.sqrt(found.variance), df)
