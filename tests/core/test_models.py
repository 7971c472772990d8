"""Statistical models, through S-Eqs. 1, 2 and 6."""

import math

import numpy as np
import pytest
import reference
from helpers import FOUR, assert_same, ranked
from scipy import sparse

import crank
from crank._core import statistical as from_model
from crank._core.statistical import rewired_probability

BACKGROUND = 0.01


@pytest.fixture
def case():
    graph, labels = crank.datasets.planted(4, size=12, p_in=(0.7, 0.5), p_out=0.02, random_state=3)
    strengths = np.eye(4)[labels] * np.random.default_rng(0).uniform(0.5, 1.2, (48, 1))
    strengths[10:12, 1] = 0.4
    return graph, strengths, crank.AffiliationModel(strengths, background=BACKGROUND)


def spied(model, graph):
    """Record the non-edges that the model is asked about, which are the negative sample."""
    samples, ask, dense = [], model.edge_probability, graph.toarray()

    def edge_probability(u, v):
        if not dense[u, v].any():
            samples.append(list(zip(u, v, strict=True)))
        return ask(u, v)

    model.edge_probability = edge_probability
    return samples


@pytest.mark.parametrize("alpha", [0, 0.2])
def test_printed_equations_pair_by_pair(case, alpha, monkeypatch):
    monkeypatch.setattr(from_model, "PAIRS_AT_ONCE", 50)
    graph, strengths, model = case
    samples = spied(model, graph)
    result = crank.prioritize(graph, strengths > 0, model=model, calibrate=False, alpha=alpha)
    w = graph.toarray()
    k, m = w.sum(axis=1), w.sum() / 2

    def rewire(p, u, v):
        return p * (1 - alpha) + (1 - p) * (1 - (1 - k[u] * k[v] / (2 * m) / m) ** (alpha * m))

    def p(u, v):
        return rewire(1 - (1 - BACKGROUND) * math.exp(-strengths[u] @ strengths[v]), u, v)

    for c, f in enumerate(strengths.T):
        members = np.flatnonzero(f).tolist()
        cut = [(u, v) for u in members for v in np.flatnonzero(w[u]) if v not in members]
        assert len(samples[c]) == from_model.N_NEGATIVE * len(members)
        assert not any(v in members or w[members, v].any() for _, v in samples[c])
        expected = reference.printed(
            w,
            members,
            lambda u, f=f: 1 - math.exp(-f[u] * (f.sum() - f[u])),
            p,
            lambda u, v, f=f: rewire(1 - math.exp(-f[u] * f[v]), u, v),
            cut + samples[c],
        )
        actual = result.features.loc[c, [f"{name}_rewired" for name in FOUR]]
        np.testing.assert_allclose(actual, expected)


def test_calibrated_features_are_the_printed_ones_per_term(case):
    graph, strengths, model = case
    printed, calibrated = (
        crank.prioritize(graph, strengths > 0, model=model, calibrate=flag).features.sort_index()
        for flag in (False, True)
    )
    members = sparse.csr_array(strengths > 0, dtype=float)
    n, volume = members.sum(axis=0), graph.sum(axis=0) @ members
    log_p = np.array(
        [np.log(model.membership(c, np.flatnonzero(strengths[:, c]))).sum() for c in range(4)]
    )
    likelihood = log_p / n + (printed["likelihood"] - n * log_p) / (n * (n - 1))
    density = printed["density"] / (members.T @ graph @ members).diagonal()
    boundary = printed["boundary"] / (volume * (1 - volume / graph.sum()))
    np.testing.assert_allclose(calibrated[FOUR[:3]], np.exp(np.c_[likelihood, density, boundary]))
    assert calibrated["allegiance"].between(0.8, 1).all()


def test_sampling_is_seeded(case):
    graph, strengths, model = case
    first, again, other = (
        crank.prioritize(graph, strengths > 0, model=model, random_state=seed).table
        for seed in (0, 0, 1)
    )
    assert_same(first, again)
    assert not first["boundary"].equals(other["boundary"])


def test_s_eq_1_agrees_with_really_rewiring():
    rng, alpha = np.random.default_rng(0), 0.2
    graph = crank.datasets.planted(4, size=20, p_in=(0.3, 0.3))[0].toarray()
    k, (u, v) = graph.sum(axis=1), np.nonzero(np.triu(graph))
    linked = np.zeros_like(graph)
    for _ in range(1500):
        moved = rng.random(len(u)) < alpha
        ends = np.where(moved, rng.choice(80, (2, len(u)), p=k / k.sum()), [u, v])
        drawn = np.zeros_like(graph)
        drawn[ends[0], ends[1]] = drawn[ends[1], ends[0]] = 1
        linked += drawn / 1500
    analytic = rewired_probability(graph, np.outer(k, k) / k.sum(), len(u), alpha)
    non_edges = (graph == 0) & ~np.eye(80, dtype=bool)
    assert linked[non_edges].mean() == pytest.approx(analytic[non_edges].mean(), rel=0.02)
    np.testing.assert_allclose(linked[graph > 0], analytic[graph > 0], atol=0.045)


def test_answers_that_are_no_probabilities(case):
    graph, strengths, model = case
    model.membership = lambda community, u: np.full(len(u), 1.5)
    with pytest.raises(ValueError, match=r"model\.membership"):
        crank.prioritize(graph, strengths > 0, model=model)
    with pytest.raises(ValueError, match="at least 0"):
        crank.AffiliationModel(-strengths)


def test_through_anndata(adata):
    adata.obsm["members"] = members = np.eye(5)[adata.obs["leiden"].cat.codes]
    model = crank.AffiliationModel(members)
    expected = crank.prioritize(adata.obsp["connectivities"], members, model=model).table
    np.testing.assert_allclose(ranked(adata, obsm="members", model=model)[FOUR], expected[FOUR])
    assert adata.uns["crank"]["params"]["model"] == "AffiliationModel"
