"""Retention, cohesion, markers and the classic scores."""

import anndata as ad
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import reference
from helpers import DEFAULT, FOUR, assert_same, blobs, block_graph, quietly, ranked
from scipy import sparse
from sklearn.metrics import roc_auc_score

import crank
from crank._core import retention
from crank._core.retention import STOP_RATE
from crank._expression import markers


def test_retention_is_exact_for_few_clusters():
    graph, labels = block_graph((20, 15, 12, 30, 25, 8, 40), p_out=0.01)
    table = crank.prioritize(graph, labels).table.sort_index()
    np.testing.assert_allclose(table["retention"], reference.retention(graph, labels, STOP_RATE))


@pytest.mark.parametrize(("exact_up_to", "tolerance"), [(3000, 1e-9), (0, 0.02)])
def test_retention_is_exact_or_close_from_below_for_many(exact_up_to, tolerance, monkeypatch):
    monkeypatch.setattr(retention, "EXACT_UP_TO", exact_up_to)
    graph, types, points = blobs([600] * 6, spread=5)
    labels = np.unique(np.c_[types, points[:, 6:] > 0], axis=0, return_inverse=True)[1].ravel()
    actual = crank.prioritize(graph, labels).table["retention"].sort_index()
    exact = reference.retention(graph.toarray(), labels, STOP_RATE)
    assert len(exact) == 96
    assert (actual <= exact + 1e-12).all()
    np.testing.assert_allclose(actual, exact, rtol=tolerance)


def test_retention_estimates_a_fragments_share():
    graph, types, points = blobs([1200, 1200, 1200, 60], spread=8)
    labels = np.where((types == 0) & (points[:, 9] > 0.67), 4, types)
    shares = crank.prioritize(graph, labels).table["retention"]
    assert shares[[1, 2, 3]].min() > 0.9
    assert shares[4] == pytest.approx((1 / 4 - 1 / 12) / (1 - 1 / 12), abs=0.05)


def test_forty_thousand_clusters():
    n = 40_000
    ring = sparse.diags_array([1.0, 1.0, 1.0], offsets=[1, 2, 5 * n - 1], shape=(5 * n, 5 * n))
    table = crank.prioritize(ring + ring.T, np.arange(5 * n) // 5).table
    alike = table.sort_index()[50:-50]
    assert 0 < alike["retention"].min() == pytest.approx(alike["retention"].max())
    assert alike["rank"].nunique() == 1


@pytest.mark.parametrize("pair", [(1, 2), (0, 3), (3, 4)])
def test_a_merger_is_least_cohesive_flagged_and_demoted(pair):
    graph, types, _ = blobs([2500, 400, 300, 60, 60, 200, 100, 150], spread=5)
    labels = np.where(types == pair[1], pair[0], types)
    table = crank.prioritize(graph, labels).table
    assert table["cohesion"].idxmin() == pair[0]
    assert list(table.index[table["suspected_merger"]]) == [pair[0]]
    without = crank.prioritize(graph, labels, metrics=DEFAULT[:-1]).table
    assert table.loc[pair[0], "score"] < without.loc[pair[0], "score"]
    np.testing.assert_allclose(table["score"].drop(pair[0]), without["score"].drop(pair[0]))


def test_strays_and_size_do_not_look_like_a_merger():
    graph, types, _ = blobs([8000, 300, 300, 100], spread=8)
    labels = types.copy()
    labels[:12] = 1  # scattered strays
    labels[graph[[8400]].indices[:5]] = 3  # and some that are neighbours
    table = crank.prioritize(graph, labels).table
    assert table["cohesion"].min() > 0.2


@pytest.mark.parametrize("use_weights", [True, False])
def test_cohesion_is_the_same_a_few_communities_at_a_time(monkeypatch, use_weights):
    graph, labels = block_graph((20, 35, 9, 30, 25, 1, 28, 33), p_out=0.02)
    labels = np.where(np.arange(len(labels)) % 17, labels, np.nan)
    expected = crank.prioritize(graph, labels, use_weights=use_weights).table["cohesion"]
    monkeypatch.setattr("crank._core.cohesion.MEMBERS_AT_ONCE", 40)
    found = crank.prioritize(graph, labels, use_weights=use_weights).table["cohesion"]
    pd.testing.assert_series_equal(found, expected)


def test_cohesion_is_the_normalised_cut_of_two_joined_cliques():
    graph = nx.barbell_graph(25, 0)
    table = quietly(crank.prioritize, graph, [list(graph)]).table
    volume = 25 * 24 + 1
    assert table.loc[0, "cohesion"] == pytest.approx((1 + volume / 25) * 2 / volume)


def test_cohesion_reads_rows_of_any_length():
    graph, types = block_graph((150, 150, 150), p_out=0.002)
    assert (graph > 0).sum(axis=1).max() > 64
    labels = np.minimum(types, 1)
    half, other = (np.flatnonzero(types == t) for t in (1, 2))
    volumes = np.array([graph[np.ix_(part, np.r_[half, other])].sum() for part in (half, other)])
    cut = graph[np.ix_(half, other)].sum() + volumes.sum() / 300
    actual = crank.prioritize(graph, labels).table.loc[1, "cohesion"]
    assert actual == pytest.approx((cut / volumes).sum())


@pytest.mark.parametrize("overlap", [False, True])
def test_classic_scores_against_networkx(overlap):
    graph = nx.Graph(nx.les_miserables_graph().edges)
    groups = [set(c) for c in nx.community.louvain_communities(graph, seed=0)]
    if overlap:
        groups = [group | {"Valjean", "Javert"} for group in groups]
    names = ["conductance", "modularity", "cut_ratio", "flake_odf", "tpr", "fomd", "size"]
    table = crank.prioritize(graph, groups, metrics=names).table
    median, m = np.median([d for _, d in graph.degree]), graph.number_of_edges()
    for c, group in enumerate(groups):
        inner, cut, volume = (
            graph.subgraph(group),
            nx.cut_size(graph, group),
            nx.volume(graph, group),
        )
        expected = [
            cut / volume,
            inner.number_of_edges() / m - (volume / (2 * m)) ** 2,
            cut / (len(group) * (len(graph) - len(group))),
            np.mean([inner.degree[u] < graph.degree[u] / 2 for u in group]),
            np.mean([n > 0 for n in nx.triangles(inner).values()]),
            np.mean([inner.degree[u] > median for u in group]),
            len(group),
        ]
        np.testing.assert_allclose(table.loc[c, names].astype(float), expected)
    if not overlap:
        assert table["modularity"].sum() == pytest.approx(nx.community.modularity(graph, groups))


@pytest.mark.parametrize(
    ("name", "lower_first"),
    [("conductance", True), ("cut_ratio", True), ("size", False), ("cohesion", False)],
)
def test_each_metric_ranks_in_its_own_direction(name, lower_first):
    values = crank.prioritize(*block_graph(), metrics=[name]).table[name]
    assert list(values) == sorted(values, reverse=not lower_first)


@pytest.mark.parametrize("form", [sparse.csr_matrix, sparse.csc_array, np.asarray])
def test_markers_against_scikit_learn(adata, form, monkeypatch):
    monkeypatch.setattr(markers, "GENES_AT_ONCE", 5)
    dense = adata.X.toarray()
    dense[::3, :4] *= -1
    adata.X = form(dense)
    table = ranked(adata, metrics=[*FOUR, "markers"])
    genes = crank.get.markers(adata)
    assert list(genes.index.unique()) == list(table.index)
    for label in table.index:
        aurocs = np.array([roc_auc_score(adata.obs["leiden"] == label, gene) for gene in dense.T])
        assert table.loc[label, "markers"] == pytest.approx(np.sort(aurocs)[-5:].mean())
        assert genes.loc[label, "gene"].iloc[0] == adata.var_names[aurocs.argmax()]


def test_markers_read_raw_or_a_layer_as_scanpy_does(adata):
    def markers_of(**kwargs):
        return ranked(adata, metrics=["markers"], **kwargs)

    expected = markers_of()
    adata.raw, adata.layers["counts"] = adata.copy(), adata.X.copy()
    adata.X = adata.X[::-1]
    assert_same(markers_of(), expected)
    assert_same(markers_of(layer="counts"), expected)
    assert not markers_of(use_raw=False)["markers"].equals(expected["markers"])
    with pytest.raises(ValueError, match="either `layer` or"):
        markers_of(layer="counts", use_raw=True)
    with pytest.raises(KeyError, match="counts"):
        markers_of(layer="typo")
    crank.tl.prioritize(adata)
    with pytest.raises(KeyError, match="no markers"):
        crank.get.markers(ad.AnnData(obs=adata.obs, uns=adata.uns))
