"""The tests between conditions, against independent references and on simulated noise."""

import numpy as np
import pytest
from scipy import optimize, stats

from crank._compute import q_values
from crank._differential.abundance import compare_shares
from crank._differential.count_model import PRIOR_COUNT, _fit_counts, compare_counts, library_sizes
from crank._differential.regression import DesignMatrix, fit, regress

DESIGNS = ["unpaired", "paired", "partly paired", "covariate"]


def model_of(design, n_samples, rng):
    """Give the model of so many samples a side, and a covariate that goes with the condition."""
    side, donor = np.repeat([0.0, 1.0], n_samples), np.arange(2 * n_samples)
    n_pairs = {"paired": n_samples, "partly paired": n_samples // 2}.get(design, 0)
    donor[n_samples : n_samples + n_pairs] = np.arange(n_pairs)
    covariates = (side + rng.normal(size=len(side)))[:, None][:, : int(design == "covariate")]
    return DesignMatrix.of(side, covariates, donor), covariates.sum(axis=1, keepdims=True)


def test_one_column_without_noise_is_students_test():
    rng = np.random.default_rng(0)
    values, noise = rng.normal(size=(12, 1)), np.full((12, 1), 1e-9)
    for design, test in ("unpaired", stats.ttest_ind), ("paired", stats.ttest_rel):
        found = regress(model_of(design, 6, rng)[0], values, noise)
        assert found.p == pytest.approx(test(values[6:], values[:6]).pvalue, rel=1e-4)
    dose = DesignMatrix.of(np.arange(12.0), np.empty((12, 0)), np.arange(12))
    line = stats.linregress(np.arange(12), values[:, 0])
    found = regress(dose, values, noise)
    assert (found.effect[0], found.p[0]) == pytest.approx((line.slope, line.pvalue), rel=1e-4)
    p = rng.random(20) ** 3
    np.testing.assert_allclose(q_values(p), stats.false_discovery_control(p))


def test_donors_on_one_side_are_fitted_by_generalised_least_squares():
    rng = np.random.default_rng(0)
    donor, side = np.array([0, 1, 2, 3, 0, 1, 4, 5, 6]), np.repeat([0.0, 1.0], [4, 5])
    model = DesignMatrix.of(side, rng.normal(size=(9, 1)), donor)
    values, weights = rng.normal(size=(9, 1)), rng.uniform(1, 5, (9, 1))
    precision = np.linalg.inv(np.diag(1 / weights[:, 0]) + 0.7 * (donor[:, None] == donor))
    covariance = np.linalg.inv(model.terms.T @ precision @ model.terms)
    effect = (covariance @ model.terms.T @ precision @ values)[-1, 0]
    found = fit(model, values, weights, 0.7)
    assert (found.effect[0], found.variance[0]) == pytest.approx((effect, covariance[-1, -1]), 1e-5)


@pytest.mark.parametrize("counts", [[3, 9, 4, 7, 30, 80, 22, 51], [0, 0, 0, 1, 0, 900, 0, 2]])
def test_counts_are_fitted_by_maximum_likelihood(counts):
    rng = np.random.default_rng(0)
    model, sizes = model_of("covariate", 4, rng)[0], rng.uniform(0.5, 2, 8)
    counts = np.array(counts) + PRIOR_COUNT

    def loss(coefficients):
        mean = sizes * np.exp(model.terms @ coefficients)
        return -(counts * np.log(mean) - (counts + 2) * np.log(mean + 2)).sum()

    best = optimize.minimize(loss, np.zeros(3)).x[-1]
    start = sizes[:, None] * counts.mean()
    effect, *_ = _fit_counts(model, counts[:, None], sizes[:, None], start, 0.5, 0.0)
    assert effect[0] == pytest.approx(best, abs=0.02)


def test_a_few_high_genes_do_not_move_a_samples_size():
    rng, depth = np.random.default_rng(0), np.array([1, 2, 0.5, 1, 2, 0.5])
    rates = np.outer(depth, rng.lognormal(3, 1, 400))
    rates[3:, :20] *= 30
    sizes = library_sizes(rng.poisson(rates))
    np.testing.assert_allclose(sizes / sizes[0], depth, rtol=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("n_samples", [2, 3, 10, 50])
def test_few_false_discoveries_on_the_shares_of_unequal_overdispersed_samples(n_samples, design):
    rng, n_claims = np.random.default_rng(n_samples), 0
    for _ in range(100):
        model, covariate = model_of(design, n_samples, rng)
        spread = rng.choice([0, 0.3, 1]) * rng.lognormal(0, 0.4, 15)
        of_donors = rng.normal(0, 0.5 * ("paired" in design.split()), (2 * n_samples, 15))
        logarithms = (
            rng.normal(0, 2, 15) + of_donors[model.donor] + covariate * rng.normal(0, 0.3, 15)
        )
        shares = np.exp(logarithms + rng.normal(0, spread, (2 * n_samples, 15)))
        sizes = rng.lognormal(np.repeat([6, 7], n_samples), 0.7).astype(int) + 20
        counts = rng.multinomial(sizes, shares / shares.sum(axis=1, keepdims=True))
        p = compare_shares(counts, sizes, np.full(15, True), model)["p"].to_numpy()
        n_claims += q_values(p).min() < 0.05
    assert n_claims <= 9  # 5% of 100 are 5, give or take 2


@pytest.mark.parametrize("level", [-1, 4], ids=["sparse", "deep"])
@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("n_samples", [2, 3, 10, 50])
def test_the_p_values_of_unchanged_counts_are_not_too_small(n_samples, design, level):
    rng, shape = np.random.default_rng(n_samples), (2 * n_samples, 3000)
    model, covariate = model_of(design, n_samples, rng)
    sizes = rng.lognormal(np.repeat([0, -0.7], n_samples), 0.5)
    logarithms = rng.normal(level, 1.5, 3000) + covariate * rng.normal(0, 0.3, 3000)
    logarithms = logarithms + rng.normal(0, 0.3, shape)[model.donor]
    logarithms += rng.normal(0, rng.lognormal(-1.5, 0.5, 3000), shape)
    counts = rng.poisson(sizes[:, None] * np.exp(logarithms))
    counts = counts[:, counts.sum(axis=0) >= 15]
    p = compare_counts(model, counts, library_sizes(counts)).p
    assert np.mean(p < 0.05) < 0.07
    assert np.mean(p < 0.001) < 0.005
