"""The paper's four features, against references that share no code with them."""

import numpy as np
import pytest
from helpers import FOUR, block_graph
from reference import BlockModel
from scipy import sparse

import crank
from crank._core import graph as blocks
from crank._core import network

REWIRED = [f"{name}_rewired" for name in FOUR]
OVERLAPPING = [range(0, 35), range(25, 60), range(50, 75), [0, 1, 2, 3, 80, 81, 82, 83]]


def heavy_tailed():
    graph, labels = block_graph(seed=1)
    fitness = np.random.default_rng(0).lognormal(sigma=0.8, size=len(graph))
    return graph * np.outer(fitness, fitness), labels


GRAPHS = {
    "weighted": block_graph,
    "unweighted": lambda: ((block_graph()[0] > 0) * 1.0, block_graph()[1]),
    "heavy-tailed": heavy_tailed,
    "long rows": lambda: block_graph((70, 25), p_out=0.7),
    "directed": lambda: block_graph(directed=True),
}


@pytest.mark.parametrize("calibrate", [True, False])
@pytest.mark.parametrize("overlap", [False, True])
@pytest.mark.parametrize("kind", GRAPHS)
def test_closed_forms_agree_with_every_pair(kind, overlap, calibrate):
    graph, labels = GRAPHS[kind]()
    groups = OVERLAPPING if overlap else [np.flatnonzero(labels == c) for c in np.unique(labels)]
    result = crank.prioritize(graph, groups, calibrate=calibrate, directed=True, alpha=0.3)
    for c, members in enumerate(groups):
        models = [BlockModel(graph, members, alpha) for alpha in (0, 0.3)]
        before, after = (np.array(m.calibrated() if calibrate else m.printed()) for m in models)
        np.testing.assert_allclose(result.features.loc[c, FOUR], before, rtol=1e-8)
        np.testing.assert_allclose(result.features.loc[c, REWIRED], after, rtol=1e-8)
        expected = before / (1 + abs(before - after))
        if not calibrate:
            expected[:3] = before[:3] - np.log1p(abs(np.exp(before[:3]) - np.exp(after[:3])))
        np.testing.assert_allclose(result.table.loc[c, FOUR].astype(float), expected, rtol=1e-8)

        nodes = result.nodes[result.nodes["community"] == c]
        assert list(nodes.index) == list(members)
        np.testing.assert_allclose(nodes["membership"], [models[0].membership(u) for u in members])
        if calibrate:
            likelihoods = [models[0].node_likelihood(u) for u in members]
            np.testing.assert_allclose(nodes["likelihood"], likelihoods, rtol=1e-8)
        else:
            assert nodes["likelihood"].sum() == pytest.approx(before[0])


def test_small_rates_of_a_large_sparse_community():
    graph, labels = crank.datasets.planted(2, size=220, p_in=(0.02, 0.03), p_out=0.003)
    graph = graph.toarray() + np.eye(440, k=1) + np.eye(440, k=-1)
    features = crank.prioritize(graph, labels).features
    expected = BlockModel(graph, range(220), 0.15).calibrated()
    np.testing.assert_allclose(features.loc[0, REWIRED], expected, rtol=1e-9)


def test_the_paths_for_large_graphs_give_the_same_values(monkeypatch):
    graph, labels = block_graph((9,) * 30, p_out=0.01)
    expected = crank.prioritize(graph, labels).table
    monkeypatch.setattr(blocks, "BLOCK_ENTRIES", (100, 100))
    monkeypatch.setattr(network, "SINGLE_PRECISION_FROM", 0)
    one, many = (crank.prioritize(graph, labels, n_jobs=n).table for n in (1, 3))
    assert one.equals(many)
    assert list(one["nearest"]) == list(expected["nearest"])
    np.testing.assert_allclose(one.select_dtypes("number"), expected.select_dtypes("number"), 1e-6)


@pytest.mark.parametrize("metrics", [FOUR, None])
def test_karate_table(metrics):
    graph, communities, _ = crank.datasets.karate()
    table = crank.prioritize(graph, communities, metrics=metrics).table.sort_index()
    expected = [
        [0.339262, 0.746873, 0.702343, 0.756045],
        [0.554269, 0.858021, 0.715297, 0.936730],
        [0.331398, 0.632604, 0.351675, 0.677249],
        [0.575358, 0.862481, 0.715297, 0.912320],
        [0.084238, 0.203447, 0.316638, 0.123847],
    ]
    np.testing.assert_allclose(table[FOUR], expected, atol=6e-7)
    assert table["rank"].tolist() in ([3, 1, 4, 2, 5], [3, 2, 4, 1, 5])


def test_really_rewiring_agrees_with_the_analytic_model():
    """Draw graphs from the fitted model, move each edge with probability alpha, and count."""
    from crank._core.communities import Communities
    from crank._core.model import fit_auxiliary, members_of
    from crank._core.network import build_network

    alpha, n_rounds, rng = 0.3, 1500, np.random.default_rng(0)
    graph, labels = crank.datasets.planted(3, size=20, p_in=(0.5, 0.3), p_out=0.05)
    network = build_network(blocks.MemoryGraph(graph), Communities(60, 3, labels.astype(np.int32)))
    model, k = fit_auxiliary(network), network.degree

    def rewire(counts):
        kept = rng.binomial(np.triu(counts, 1).astype(int), 1 - alpha)
        ends = rng.choice(60, (2, int(np.triu(counts, 1).sum() - kept.sum())), p=k / k.sum())
        np.add.at(kept, tuple(ends), 1)
        return kept + kept.T

    same = labels[:, None] == labels
    inside = np.mean([(rewire(graph.toarray()) * same).sum(axis=1) for _ in range(n_rounds)], 0)
    node_shares, _ = model.memberships(members_of(network), alpha)
    np.testing.assert_allclose(inside / k, node_shares, atol=0.03)
    share = model.share_after(alpha, slice(None))
    np.testing.assert_allclose(np.bincount(labels, inside) / network.volume, share, atol=0.006)
    assert (model.share - share).min() > 0.05  # so the tolerances above can tell

    def rates(r):
        outside = (1 - r) / (network.total - network.volume)
        rate = np.outer(k, k) * np.where(same, (r * model.rate_scale)[labels], outside[labels])
        return (rate + rate.T) / 2

    linked = np.mean([rewire(rng.poisson(rates(model.share))) > 0 for _ in range(n_rounds)], 0)
    error = (linked - (1 - np.exp(-rates(share))))[same & ~np.eye(60, dtype=bool)]
    assert abs(error.mean()) < 0.005
    assert abs(error).max() < 0.06


def test_leak_nearest_and_separation():
    graph, labels = block_graph((30, 30, 30, 30), p_out=0.004)
    graph[:20, 30:40] = graph[30:40, :20] = 3
    graph[60:66, 90:96] = graph[90:96, 60:66] = 3
    table = crank.prioritize(sparse.csr_array(graph), labels).table.sort_index()
    members = np.eye(4)[labels]
    flows = members.T @ graph @ members
    volume = flows.sum(axis=1)
    leak = (1 - np.diag(flows) / volume) / (1 - volume / volume.sum())
    np.testing.assert_allclose(table["leak"], leak)
    assert table["nearest"].tolist() == [1, 0, 3, 2]
    grades = np.select([leak <= 0.05, leak <= 0.15], ["distinct", "borderline"], "diffuse")
    assert table["separation"].tolist() == list(grades)
    assert len(set(grades)) > 1
