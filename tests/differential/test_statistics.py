"""The tests between conditions, against independent references and on simulated noise."""

import numpy as np
import pytest
from scipy import optimize, stats

from crank._compute import q_values
from crank._differential.abundance import compare_proportions
from crank._differential.design import Comparison
from crank._differential.expression import (
    PRIOR_COUNT,
    effective_library_sizes,
    filter_by_expression,
    fit_glm,
    quasi_likelihood_test,
)
from crank._differential.linear import combine_estimates, fit
from crank._differential.moderation import moderated_t_test, squeeze_variances
from crank._shortlist.responses import GroupSums, _test_counts

DESIGNS = ["unpaired", "paired", "partly paired", "covariate"]


def comparison_of(design, n_reference, rng=None, n_treated=None):
    """Give so many samples a side, with any covariate going with the condition."""
    side = np.repeat([0.0, 1.0], [n_reference, n_treated or n_reference])
    donor = np.arange(len(side))
    n_pairs = {"paired": n_reference, "partly paired": n_reference // 2}.get(design, 0)
    donor[n_reference : n_reference + n_pairs] = np.arange(n_pairs)
    numbers = np.empty((len(side), 0))
    if design == "covariate":
        numbers = (side + rng.normal(size=len(side)))[:, None]
    return Comparison("treated", np.arange(len(side)), side > 0, side, 1, donor, numbers, [])


def abundance(comparison, counts):
    totals, strata = counts.sum(axis=1), comparison.strata()
    found = [compare_proportions(design, counts[rows], totals[rows]) for rows, design in strata]
    return combine_estimates(found)


def test_one_marker_without_noise_is_students_test():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(12, 1))
    for name, test in ("unpaired", stats.ttest_ind), ("paired", stats.ttest_rel):
        ((_, design),) = comparison_of(name, 6).strata()
        found = moderated_t_test(design, values, np.full(12, 1e9))
        assert found.p == pytest.approx(test(values[6:], values[:6]).pvalue, rel=1e-4)
    p = rng.random(20) ** 3
    np.testing.assert_allclose(q_values(p), stats.false_discovery_control(p))


def test_absorbing_a_factor_is_least_squares_with_its_dummies():
    rng, run = np.random.default_rng(0), np.arange(12) % 4
    comparison = comparison_of("covariate", 6, rng)._replace(factors=[run])
    values, weights = rng.normal(size=(12, 1)), rng.uniform(1, 5, (12, 1))
    terms = np.column_stack([np.eye(4)[run], comparison.numbers, comparison.values])
    information = terms.T @ (weights * terms)
    effect = np.linalg.solve(information, terms.T @ (weights * values))[-1, 0]
    ((_, design),) = comparison.strata()
    found = fit(design, values, weights)
    assert design.df == 6
    assert found.effect[0] == pytest.approx(effect, 1e-5)
    assert found.variance[0] == pytest.approx(np.linalg.inv(information)[-1, -1], 1e-5)
    assert found.log_determinant()[0] == pytest.approx(np.linalg.slogdet(information)[1], 1e-5)


@pytest.mark.parametrize("counts", [[3, 9, 4, 7, 30, 80, 22, 51], [0, 0, 0, 1, 0, 900, 0, 2]])
def test_counts_are_fitted_by_maximum_likelihood(counts):
    rng = np.random.default_rng(0)
    ((_, design),) = comparison_of("covariate", 4, rng).strata()
    sizes, counts = rng.uniform(0.5, 2, 8), np.array(counts) + PRIOR_COUNT

    def loss(coefficients):
        mean = sizes * np.exp(coefficients[0] + design.terms @ coefficients[1:])
        return -(counts * np.log(mean) - (counts + 2) * np.log(mean + 2)).sum()

    found = fit_glm(design, counts[:, None], sizes[:, None], np.array([0.5]))
    assert found.effect[0] == pytest.approx(optimize.minimize(loss, np.zeros(3)).x[-1], abs=0.02)


@pytest.mark.parametrize("df", [1, 6])
def test_the_prior_degrees_of_freedom_are_recovered(df):
    rng = np.random.default_rng(0)
    variances = 4 / rng.chisquare(4, 50_000) * rng.chisquare(df, 50_000) / df
    _, total_df = squeeze_variances(variances, np.full(50_000, float(df)))
    assert total_df[0] - df == pytest.approx(4, rel=0.2)


def test_the_odds_ratio_of_alike_samples_is_that_of_their_table():
    counts = np.repeat([[1000, 9000], [3000, 7000]], 3, axis=0)
    found = abundance(comparison_of("unpaired", 3), counts)
    expected = np.log(stats.contingency.odds_ratio(counts[[3, 0]], kind="sample").statistic)
    assert found.effect == pytest.approx([expected, -expected], rel=1e-3)


def test_a_rare_group_that_rests_on_one_sample_is_not_significant():
    rare = np.zeros(48, int)
    rare[[0, 1, 24, 25, 26, 27]] = 1, 1, 26, 5, 2, 1
    assert abundance(comparison_of("unpaired", 24), np.c_[rare, 300 - rare]).p[0] > 0.05


def test_the_interval_excludes_zero_exactly_where_the_test_is_significant():
    rng = np.random.default_rng(0)
    counts = rng.poisson(rng.lognormal(1, 2, 200) * rng.lognormal(0, 0.5, (8, 200)))
    found = abundance(comparison_of("unpaired", 4), counts)
    assert (found.p < 0.05).any()
    np.testing.assert_array_equal(found.p < 0.05, abs(found.effect) > found.margin)


@pytest.mark.slow
@pytest.mark.parametrize(
    "sides",
    [((20, 2000, 0.15), (5, 2000, 0.6)), ((10, 2000, 0.2), (10, 100, 0.2))],
    ids=["five patients vary more", "one side has few cells"],
)
def test_unlike_sides_give_few_false_discoveries(sides):
    rng, n_false = np.random.default_rng(0), 0
    n_samples, n_cells, spread = np.array(sides).T
    of_samples = np.repeat([n_cells, spread], n_samples.astype(int), axis=1)
    comparison = comparison_of("unpaired", int(n_samples[0]), n_treated=int(n_samples[1]))
    for _ in range(100):
        shape = 1 / of_samples[1, :, None] ** 2
        shares = np.geomspace(1, 30, 20) * rng.gamma(shape, 1 / shape, (len(shape), 20))
        counts = rng.multinomial(of_samples[0].astype(int), shares / shares.sum(axis=1)[:, None])
        n_false += q_values(abundance(comparison, counts).p).min() < 0.05
    assert n_false <= 9


@pytest.mark.slow
@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("n_samples", [2, 3, 4, 10, 50])
def test_few_false_discoveries_on_the_shares_of_unequal_overdispersed_samples(n_samples, design):
    rng, n_false = np.random.default_rng(n_samples), 0
    for _ in range(100):
        comparison = comparison_of(design, n_samples, rng)
        covariate = comparison.numbers.sum(axis=1, keepdims=True)
        spread = rng.choice([0, 0.3, 1]) * rng.lognormal(0, 0.4, 15)
        of_donors = rng.normal(0, 0.5 * ("paired" in design.split()), (2 * n_samples, 15))
        logarithms = rng.normal(0, 2, 15) + of_donors[comparison.donor]
        logarithms += covariate * rng.normal(0, 0.3, 15)
        shares = np.exp(logarithms + rng.normal(0, spread, (2 * n_samples, 15)))
        sizes = rng.lognormal(np.repeat([6, 7], n_samples), 0.7).astype(int) + 20
        counts = rng.multinomial(sizes, shares / shares.sum(axis=1, keepdims=True))
        n_false += q_values(abundance(comparison, counts).p).min() < 0.05
    assert n_false <= 9  # 5% of 100 are 5, give or take 2


@pytest.mark.parametrize("level", [1, 4], ids=["sparse", "deep"])
@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("n_samples", [2, 3, 10, 50])
def test_the_p_values_of_unchanged_counts_are_not_too_small(n_samples, design, level):
    n_genes = 12_000 // level  # since few of the sparse genes pass the filter
    rng, shape = np.random.default_rng(n_samples), (2 * n_samples, n_genes)
    comparison = comparison_of(design, n_samples, rng)
    sizes = rng.lognormal(np.repeat([0, -0.7], n_samples), 0.5)
    covariate = comparison.numbers.sum(axis=1, keepdims=True)
    logarithms = rng.normal(level, 1.5, n_genes) + covariate * rng.normal(0, 0.3, n_genes)
    logarithms = logarithms + rng.normal(0, 0.3, shape)[comparison.donor]
    logarithms += rng.normal(0, rng.lognormal(-1.5, 0.5, n_genes), shape)
    counts = rng.poisson(sizes[:, None] * np.exp(logarithms)).astype("f4")
    counts = counts[:, filter_by_expression(counts, n_samples)]
    sizes = effective_library_sizes(counts)
    found = [
        quasi_likelihood_test(model, counts[rows], sizes[rows]).effects
        for rows, model in comparison.strata()
    ]
    p = combine_estimates(found).p
    assert np.mean(p < 0.05) < 0.09
    # Two pairs leave one degree of freedom, with which edgeR has 0.0066 on the sparse counts.
    assert np.mean(p < 0.001) < (0.01 if (n_samples, design) == (2, "paired") else 0.006)


def test_a_group_that_few_samples_have_is_seldom_significant_by_chance():
    rng, comparison = np.random.default_rng(0), comparison_of("unpaired", 20)
    patchy = rng.poisson(rng.gamma(0.08, 12, (40, 20_000)))
    counts = np.column_stack([np.full(40, 10**5), patchy[:, patchy.sum(axis=0) >= 10]])
    p = abundance(comparison, counts).p[1:]
    assert np.mean(p < 0.005) < 0.005


def test_sparse_genes_are_tested_without_changing_the_library_sizes():
    rng, comparison = np.random.default_rng(0), comparison_of("unpaired", 6)
    counts = np.hstack([rng.poisson(60, (12, 50)), rng.poisson(4, (12, 100))]).astype("f4")

    def levels(sums):
        n_genes = sums.shape[1]
        group = GroupSums(comparison, sums, np.full(12, 100), np.full((2, n_genes), 0.5))
        return _test_counts(group, comparison.strata(), np.full(n_genes, True)).levels

    assert levels(counts).shape[1] > 140
    np.testing.assert_allclose(levels(counts)[:, :50], levels(counts[:, :50]), rtol=1e-5)
