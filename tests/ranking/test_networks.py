"""crank.prioritize: any graph, any way to write communities, and what users add."""

import igraph
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from helpers import FOUR, assert_same, block_graph, quietly
from scipy import sparse

import crank

GRAPH, LABELS = block_graph()
GROUPS = [np.flatnonzero(c == LABELS).tolist() for c in range(5)]
NAMES = [f"n{i}" for i in range(len(LABELS))]


@pytest.fixture(scope="module")
def expected():
    return crank.prioritize(GRAPH, LABELS).table


@pytest.mark.parametrize(
    "communities",
    [
        LABELS.tolist(),
        pd.Series(LABELS).sample(frac=1, random_state=0),
        pd.Series(LABELS, NAMES),
        dict(enumerate(LABELS)),
        GROUPS,
        [group * 2 for group in GROUPS],
        [set(group) for group in GROUPS],
        dict(enumerate(GROUPS)),
        np.eye(5, dtype=bool)[LABELS],
        sparse.csr_array(np.eye(5)[LABELS]),
        pd.DataFrame(np.eye(5)[LABELS]),
    ],
)
def test_forms_of_communities(communities, expected):
    assert_same(crank.prioritize(GRAPH, communities).table, expected)


def named_igraph():
    graph = igraph.Graph.Weighted_Adjacency(GRAPH.tolist(), mode="undirected")
    graph.vs["name"] = NAMES
    return graph


@pytest.mark.parametrize(
    ("graph", "names"),
    [
        (nx.from_numpy_array(GRAPH, nodelist=NAMES), NAMES),
        (nx.relabel_nodes(nx.from_numpy_array(GRAPH), lambda i: (i, "x")), None),
        (named_igraph(), NAMES),
        (pd.DataFrame(GRAPH, NAMES, NAMES), NAMES),
    ],
)
def test_graphs_with_their_own_node_names(graph, names, expected):
    names = names or list(graph)
    lists = [[names[i] for i in group] for group in GROUPS]
    for communities in (lists, LABELS, dict(reversed(list(zip(names, LABELS, strict=True))))):
        result = crank.prioritize(graph, communities)
        assert_same(result.table, expected)
        assert result.nodes["community"].to_dict() == dict(zip(names, LABELS, strict=True))


def test_igraphs_own_clustering(expected):
    graph = named_igraph()
    assert_same(crank.prioritize(graph, igraph.VertexClustering(graph, LABELS)).table, expected)


def test_directed_graph_objects():
    matrix, labels = block_graph(directed=True)
    expected = crank.prioritize(matrix, labels, directed=True)
    digraph = nx.from_numpy_array(matrix, create_using=nx.DiGraph)
    for graph in (digraph, igraph.Graph.from_networkx(digraph), sparse.csc_array(matrix)):
        assert_same(crank.prioritize(graph, labels, directed=True).table, expected.table)
    assert not expected.params["symmetrized"]
    modularity = nx.community.modularity(digraph, GROUPS)
    assert expected.table["modularity"].sum() == pytest.approx(modularity)
    assert not crank.prioritize(matrix, labels).table["density"].equals(expected.table["density"])


def test_a_communitys_features_do_not_depend_on_the_others(expected):
    table = crank.prioritize(GRAPH, {"x": GROUPS[1], "y": GROUPS[1] + GROUPS[2]}).table
    own = [*FOUR, "cohesion", "leak"]
    np.testing.assert_allclose(
        table.loc["x", own].astype(float), expected.loc[1, own].astype(float)
    )
    assert table.loc["x", "nearest"] == "y"
    assert pd.isna(table.loc["y", "nearest"])


def test_overlap_elsewhere_leaves_retention_nearly_as_it_was(expected):
    table = crank.prioritize(GRAPH, [GROUPS[0] + GROUPS[1][:1], *GROUPS[1:]]).table
    np.testing.assert_allclose(table["retention"][[2, 3, 4]], expected["retention"][[2, 3, 4]], 0.1)


def test_soft_memberships_replace_the_estimated_ones():
    soft = 0.8 * np.eye(5)[LABELS] + 0.04
    soft[0] = [0.5, 0.3, 0.2, 0, 0]
    result = crank.prioritize(GRAPH, soft)
    assert result.nodes.loc[0, "membership"].tolist() == [0.5, 0.3]
    assert (result.nodes.drop(0)["membership"] == soft.max()).all()
    assert len(crank.prioritize(GRAPH, soft, threshold=0.1).nodes.loc[0]) == 3
    halved = crank.prioritize(GRAPH, soft / 2).features
    np.testing.assert_allclose(
        halved["likelihood"] * 2, result.features["likelihood"][halved.index]
    )


def test_an_empty_community_ranks_last():
    with pytest.warns(UserWarning, match="no members.*'0'"):
        assert crank.prioritize(GRAPH, [[], *GROUPS]).table.index[-1] == 0


@pytest.mark.parametrize(
    "extra",
    [
        {"mine": [0, 1, 2, 3, 4]},
        {"mine": {str(c): c for c in range(5)}},
        pd.Series(range(5), name="mine")[::-1],
        pd.DataFrame({"mine": range(5)}),
        {"mine": lambda nodes: LABELS[nodes].mean()},
    ],
)
def test_forms_of_extra_metrics(extra):
    table = crank.prioritize(GRAPH, LABELS, metrics=[], extra_metrics=extra).table
    assert list(table.index) == list(table["mine"]) == [4, 3, 2, 1, 0]


def test_extra_metrics_may_be_partly_missing_and_functions_get_node_names():
    def longest(nodes):
        return max(int(node[1:]) for node in nodes) if "n0" not in nodes else None

    result = crank.prioritize(named_igraph(), LABELS, extra_metrics=longest)
    assert result.table["longest"].dropna().to_dict() == {c: GROUPS[c][-1] for c in range(1, 5)}
    assert "longest" in result.weights


def test_known_good_changes_the_weights():
    graph, labels = block_graph((12,) * 30, p_out=0.01)
    extra = {"mine": np.random.default_rng(0).random(30)}
    good = np.argsort(extra["mine"])[-6:]
    supervised, unsupervised = (
        crank.prioritize(graph, labels, extra_metrics=extra, known_good=known, n_bags=6).weights
        for known in (good, None)
    )
    assert supervised.iloc[0].idxmax() == "mine"
    assert unsupervised.iloc[0].idxmax() != "mine"


@pytest.mark.parametrize(
    ("communities", "kwargs", "message"),
    [
        ([[0, 1, 999], [-1]], {}, "lacks: '999', '-1'"),
        (LABELS[:-1], {}, "92 rows.*93 nodes"),
        ([[0, 1], 2], {}, "mixes"),
        ("leiden", {}, "Cannot read communities"),
        ([[]], {}, "No community has a member"),
        (3 * np.eye(5)[LABELS], {}, "AffiliationModel"),
        (np.eye(5)[LABELS], {"threshold": 2}, "threshold"),
        (LABELS, {"metrics": ["markers"]}, "needs expression"),
        (LABELS, {"metrics": []}, "empty"),
        (LABELS, {"extra_metrics": {"leak": range(5)}}, "already has a column"),
        (LABELS, {"extra_metrics": {"mine": [1, 2]}}, "each of the 5"),
        (LABELS, {"extra_metrics": {"mine": {7: 1.0}}}, "unknown labels: '7'"),
        (LABELS, {"known_good": [9]}, "unknown labels: '9'"),
        (LABELS, {"model": object()}, "CommunityModel"),
        (LABELS, {"model": crank.AffiliationModel(np.ones((3, 5)))}, "shape"),
    ],
)
def test_bad_input(communities, kwargs, message):
    with pytest.raises((ValueError, TypeError), match=message):
        quietly(crank.prioritize, GRAPH, communities, **kwargs)
