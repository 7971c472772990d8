"""Properties that hold for every graph and labelling."""

import numpy as np
import pytest
from helpers import DEFAULT, assert_same, block_graph, make_adata, quietly, ranked
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import crank

BOUNDED = [*DEFAULT, "score", "conductance", "flake_odf", "fomd", "tpr"]


@st.composite
def graphs(draw):
    n = draw(st.integers(2, 14))
    node = st.integers(0, n - 1)
    weight = st.sampled_from([1.0, 1.0, 0.5, 1e-6, 3e4])
    graph = np.zeros((n, n))
    graph[0, 1] = 1
    for u, v, w in draw(st.lists(st.tuples(node, node, weight), max_size=50)):
        graph[u, v] = w
    labels = [
        "a",
        *draw(st.lists(st.sampled_from([*"abcd", None]), min_size=n - 1, max_size=n - 1)),
    ]
    return graph + graph.T if draw(st.booleans()) else graph, labels


@pytest.mark.slow
@given(graphs(), st.booleans(), st.booleans(), st.sampled_from([0, 0.15, 1]))
def test_metrics_are_finite_and_bounded(case, directed, use_weights, alpha):
    graph, labels = case
    adata = make_adata(sparse.csr_array(graph), labels)
    options = {"directed": directed, "use_weights": use_weights, "alpha": alpha}
    table = quietly(ranked, adata, metrics=[m for m in BOUNDED if m != "score"], **options)
    assert np.isfinite(table.select_dtypes("number")).all(axis=None)
    assert ((table[BOUNDED] >= 0) & (table[BOUNDED] <= 1)).all(axis=None)
    assert table["score"].is_monotonic_decreasing
    per_cell = adata.obs.loc[adata.obs["leiden"].notna(), ["crank_membership", "crank_likelihood"]]
    assert ((per_cell >= 0) & (per_cell <= 1)).all(axis=None)


@given(graphs(), st.booleans(), st.booleans(), st.data())
def test_overlapping_communities_are_finite(case, directed, calibrate, data):
    graph, _ = case
    members = st.sets(st.integers(0, len(graph) - 1))
    communities = [[0], *data.draw(st.lists(members, max_size=4))]
    result = quietly(crank.prioritize, graph, communities, directed=directed, calibrate=calibrate)
    assert np.isfinite(result.table.select_dtypes("number")).all(axis=None)
    assert np.isfinite(result.nodes.select_dtypes("number")).all(axis=None)
    assert result.table["size"].sort_index().tolist() == list(map(len, communities))


@pytest.mark.parametrize("use_weights", [True, False])
@pytest.mark.parametrize("sizes", [(30, 24, 18, 12, 9), (14,) * 90], ids=["few", "many"])
def test_order_of_cells_and_names_of_labels(sizes, use_weights):
    graph, labels = block_graph(sizes, p_out=0.01)
    clean = make_adata(sparse.csr_array(graph), labels)
    expected = ranked(clean, use_weights=use_weights)
    rng = np.random.default_rng(1)
    order, new_names = rng.permutation(len(labels)), rng.permutation(len(sizes))
    shuffled = make_adata(sparse.csr_array(graph)[order][:, order], new_names[labels][order])
    back = {str(new): str(old) for old, new in enumerate(new_names)}
    actual = ranked(shuffled, use_weights=use_weights).rename(index=back)
    assert_same(actual.assign(nearest=actual["nearest"].map(back)), expected)
    np.testing.assert_allclose(shuffled.obs.iloc[:, 1:], clean.obs.iloc[order, 1:])


@pytest.mark.parametrize("scale", [1e-200, 0.37, 1e200])
def test_scale_of_the_weights(scale):
    graph, labels = block_graph()
    assert_same(
        crank.prioritize(graph * scale, labels).table, crank.prioritize(graph, labels).table
    )


def test_identical_clusters_share_a_rank():
    clique = 1 - np.eye(6)
    graph = np.kron(np.eye(3), clique)
    graph[0, 6] = graph[6, 0] = graph[7, 12] = graph[12, 7] = 1
    table = crank.prioritize(graph, np.repeat([0, 1, 2], 6)).table
    assert table["rank"].to_dict() == {0: 1, 2: 1, 1: 3}
