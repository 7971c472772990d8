"""Whatever has names is matched by name, in every entry point alike."""

import igraph
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, block_graph, make_adata, ranked
from scipy import sparse

import crank

GRAPH, LABELS = block_graph()
NAMES = [f"cell{i}" for i in range(len(LABELS))]
ORDER = np.random.default_rng(0).permutation(len(LABELS))
GROUPS = [np.flatnonzero(c == LABELS).tolist() for c in range(5)]


def as_frame(names):
    return pd.DataFrame(GRAPH, names, names).iloc[ORDER, ORDER]


def as_networkx(names):
    return nx.from_pandas_adjacency(as_frame(names))


def as_igraph(names):
    graph = igraph.Graph.from_networkx(as_networkx(names))
    graph.vs["name"] = graph.vs["_nx_name"]
    del graph.vs["_nx_name"]
    return graph


SHUFFLED = {
    "frame": as_frame,
    "frame with its columns in another order": lambda names: as_frame(names).iloc[:, ::-1],
    "networkx": as_networkx,
    "igraph": as_igraph,
    "igraph from networkx": lambda names: igraph.Graph.from_networkx(as_networkx(names)),
}
WRITTEN = {
    "series": lambda names: pd.Series(LABELS, names).iloc[::-1],
    "frame": lambda names: pd.DataFrame(np.eye(5)[LABELS], names).iloc[::-1],
    "node to label": lambda names: dict(zip(names[::-1], LABELS[::-1], strict=True)),
    "label to nodes": lambda names: {c: (names[i] for i in g) for c, g in enumerate(GROUPS)},
    "generators": lambda names: (map(names.__getitem__, group) for group in GROUPS),
    "partition": lambda names: igraph.VertexClustering(as_igraph(names), LABELS[ORDER]),
    "cover": lambda names: igraph.VertexClustering(as_igraph(names), LABELS[ORDER]).as_cover(),
}


@pytest.fixture(scope="module")
def expected():
    return crank.prioritize(GRAPH, LABELS).table


@pytest.mark.parametrize("names", [NAMES, list(range(93))], ids=["cells", "row numbers"])
@pytest.mark.parametrize("form", SHUFFLED.values(), ids=SHUFFLED)
def test_adjacency(form, names):
    adata = make_adata(GRAPH, LABELS)
    assert_same(ranked(adata, adjacency=form(names)), ranked(adata))


@pytest.mark.parametrize("form", SHUFFLED.values(), ids=SHUFFLED)
def test_an_adjacency_of_other_cells_is_refused(form):
    with pytest.raises(ValueError, match="lacks: 'other'"):
        ranked(make_adata(GRAPH, LABELS), adjacency=form(["other", *NAMES[1:]]))


def test_default_labels_are_positions_even_where_cells_are_named_by_digits():
    adata = make_adata(GRAPH, LABELS)
    adata.obs_names = ORDER.astype(str)
    for graph in (pd.DataFrame(GRAPH), nx.from_numpy_array(GRAPH)):
        assert_same(ranked(adata, adjacency=graph), ranked(adata))
    with pytest.raises(ValueError, match="names or their row numbers"):
        ranked(adata, adjacency=as_frame(range(93)).iloc[::-1, ::-1])
    adata.obs_names = np.arange(93).astype(str)
    assert_same(ranked(adata, adjacency=pd.DataFrame(GRAPH, NAMES, NAMES)), ranked(adata))


@pytest.mark.parametrize("names", [NAMES, list(range(100, 193))], ids=["text", "numbers"])
@pytest.mark.parametrize("written", WRITTEN.values(), ids=WRITTEN)
def test_prioritize_and_evaluate(written, names, expected):
    for form in SHUFFLED.values():
        assert_same(crank.prioritize(form(names), written(names)).table, expected)
    for truth in WRITTEN.values():
        assert (crank.evaluate(expected, written(names), truth(names)).table["jaccard"] == 1).all()


@pytest.mark.parametrize("written", WRITTEN.values(), ids=WRITTEN)
def test_names_that_do_not_fit_are_an_error(written, expected):
    others = [f"x{i}" for i in range(93)]
    with pytest.raises(ValueError, match="lacks"):
        crank.prioritize(as_networkx(NAMES), written(others))
    with pytest.raises(ValueError, match="do not fit"):
        crank.evaluate(expected, pd.Series(LABELS, NAMES), written(others))


def test_nameless_input_goes_by_position(expected):
    named = pd.Series(LABELS, NAMES)
    for labels in (LABELS, iter(LABELS), pd.Series(LABELS)):
        assert_same(crank.prioritize(pd.DataFrame(GRAPH, NAMES, NAMES), labels).table, expected)
    shuffled = pd.Series(LABELS).iloc[ORDER]
    for pair in ((LABELS, shuffled), (named, pd.Series(LABELS)), (iter(LABELS), named)):
        assert (crank.evaluate(expected, *pair).table["jaccard"] == 1).all()


def test_vertex_ids_still_serve_for_an_igraph_from_networkx(expected):
    graph = igraph.Graph.from_networkx(nx.from_numpy_array(GRAPH, nodelist=NAMES))
    assert_same(crank.prioritize(graph, GROUPS).table, expected)


def test_a_mapping_from_nodes_to_their_communities():
    labels = {node: [f"c{c}"] + ["c4"] * (node < 3) for node, c in enumerate(LABELS)}
    lists = {f"c{c}": group + [0, 1, 2] * (c == 4) for c, group in enumerate(GROUPS)}
    table = crank.prioritize(GRAPH, lists).table
    assert_same(crank.prioritize(GRAPH, labels).table, table)
    numbered = {node: [int(name[1]) for name in names] for node, names in labels.items()}
    with pytest.warns(UserWarning, match="keys are read as nodes"):
        assert list(crank.prioritize(GRAPH, numbered).table["size"]) == list(table["size"])
    with pytest.raises(ValueError, match="a list for each node"):
        crank.prioritize(GRAPH, list(numbered.values()))


def test_an_affiliation_frame_is_matched_by_name():
    strengths = pd.DataFrame(
        np.eye(5)[LABELS] * np.linspace(0.4, 1, 93)[:, None], NAMES, [*"abcde"]
    )
    graph = pd.DataFrame(GRAPH, NAMES, NAMES)
    plain, shuffled = (
        crank.prioritize(graph, strengths > 0, model=crank.AffiliationModel(matrix)).table
        for matrix in (strengths.to_numpy(), strengths.iloc[ORDER, ::-1])
    )
    assert_same(shuffled, plain)


def test_missing_weights_are_ignored_only_without_weights():
    unweighted = crank.prioritize(GRAPH > 0, LABELS).table
    matrix, network = sparse.csr_array(GRAPH), nx.from_numpy_array(GRAPH)
    matrix.data[::7] = np.nan
    next(iter(network.edges.values()))["weight"] = None
    for graph in (matrix, matrix.toarray(), network, igraph.Graph.from_networkx(network)):
        assert_same(crank.prioritize(graph, LABELS, use_weights=False).table, unweighted)
        with pytest.raises(ValueError, match="NaN"):
            crank.prioritize(graph, LABELS)
    with pytest.raises(ValueError, match="replace it with 0"):
        crank.prioritize(np.where(GRAPH > 0, GRAPH, np.nan), LABELS, use_weights=False)
    next(iter(network.edges.values())).clear()
    with pytest.warns(UserWarning, match="1 of the edges have no `weight`"):
        crank.prioritize(network, LABELS)
