"""Objects that are not what a call takes them for."""

import anndata as ad
import igraph
import numpy as np
import pytest
from helpers import assert_same, block_graph, quietly, ranked
from scipy import sparse

import crank

GRAPH, LABELS = block_graph()


def store_modularity(adata, graph, *, weighted, resolution):
    """Leave what scanpy 1.12 does. Its flavors differ in the weights and the resolution."""
    network = igraph.Graph.Weighted_Adjacency(graph.tolist(), mode="undirected")
    value = network.modularity(LABELS, "weight" if weighted else None, resolution=resolution)
    adata.uns["leiden"] = {"params": {"resolution": 0.4}, "modularity": value}


@pytest.mark.parametrize(("weighted", "resolution"), [(True, 0.4), (False, 0.4), (False, 1)])
def test_clusters_from_another_graph(adata, weighted, resolution):
    other = block_graph(seed=1)[0]
    adata.obsp["integrated"], adata.obs["halves"] = sparse.csr_matrix(other), LABELS > 1
    store_modularity(adata, other, weighted=weighted, resolution=resolution)
    for options in ({}, {"use_weights": False}):
        crank.tl.prioritize(adata, obsp="integrated", **options)
        with pytest.warns(UserWarning, match=r"made on `obsp\['integrated'\]`"):
            crank.tl.prioritize(adata, **options)
    with pytest.warns(UserWarning, match="integrated"):
        crank.tl.compare(adata, ["halves", "leiden"])
    del adata.obsp["integrated"]
    with pytest.warns(UserWarning, match="If the neighbours were recomputed"):
        crank.tl.prioritize(adata)


def test_annotating_clusters_is_not_taken_for_another_graph(adata):
    store_modularity(adata, GRAPH, weighted=True, resolution=0.4)
    adata.obs["leiden"] = np.array(["T", "T", "B", "NK", "DC"])[LABELS]
    assert len(ranked(adata)) == 4


@pytest.mark.parametrize("code", [-1, -1.0, "-1", -(2**31)])
def test_codes_for_unassigned_stay_a_cluster(adata, code):
    labels = [code if label == 4 else type(code)(label) for label in LABELS]
    adata.obs["leiden"] = labels
    for call in (lambda: ranked(adata), lambda: crank.prioritize(GRAPH, labels).table):
        with pytest.warns(UserWarning, match=f"'{int(float(code))}' usually means 'unassigned'"):
            assert len(call()) == 5


@pytest.fixture
def topics(adata):
    soft = 0.6 * np.eye(6)[LABELS] + [0, 0, 0, 0, 0, 0.35]
    adata.obsm["topics"] = soft * np.linspace(0.9, 1, 93)[:, None]
    crank.tl.prioritize(adata, obsm="topics")
    return adata


@pytest.mark.parametrize(
    "change",
    [
        lambda soft: soft[::-1],
        lambda soft: soft[:, ::-1],
        lambda soft: soft[:, :5],
        lambda soft: soft * 0.9,
        lambda soft: soft + np.eye(6)[5] * 0.01,
        lambda soft: soft * 5,
    ],
)
def test_changed_memberships_are_refused(topics, change):
    topics.obsm["topics"] = change(topics.obsm["topics"])
    with pytest.raises(ValueError, match="changed after it was ranked"):
        crank.get.ranking(topics)


def test_memberships_follow_subsetting_and_reordering(topics):
    full = crank.get.ranking(topics)
    assert_same(crank.get.ranking(topics[::-1]), full)
    subset = topics[(LABELS != 1) & (np.arange(93) % 2 == 0)].copy()
    with pytest.warns(UserWarning, match="subset"):
        assert crank.get.ranking(subset)["score"].equals(full["score"].drop("1"))
    assert quietly(crank.pl.embedding, subset, show=False).collections
    subset.obsm["topics"] = subset.obsm["topics"][::-1]
    with pytest.raises(ValueError, match="changed"):
        quietly(crank.get.ranking, subset)


@pytest.mark.parametrize(
    "options",
    [
        {"threshold": 0.5},
        {"layer": "counts"},
        {"use_raw": False},
        {"random_state": 1},
        {"prior": 0.2, "known_good": ["0"]},
    ],
)
def test_arguments_without_effect(adata, options):
    with pytest.warns(UserWarning, match=f"`{next(iter(options))}` has no effect"):
        crank.tl.prioritize(adata, **options)


def test_arguments_without_effect_elsewhere():
    table = crank.prioritize(GRAPH, LABELS).table
    for name, call in (
        ("threshold", lambda: crank.prioritize(GRAPH, LABELS, threshold=0.5)),
        ("threshold", lambda: crank.evaluate(table, LABELS, LABELS, threshold=0.5)),
        ("n_bags", lambda: crank.aggregate(table[["leak"]], method="borda", n_bags=2)),
        ("random_state", lambda: crank.aggregate(table[["leak"]], random_state=2)),
    ):
        with pytest.warns(UserWarning, match=f"`{name}` has no effect"):
            call()


@pytest.mark.filterwarnings("ignore:::mudata")
def test_a_mudata_whose_graphs_are_in_its_modalities(adata):
    import mudata

    joint = mudata.MuData({"rna": adata, "adt": ad.AnnData(obs=adata.obs[[]])})
    with pytest.raises(KeyError, match=r"modalities 'rna'.*mdata\["):
        crank.tl.prioritize(joint)


def test_a_trimmed_bbknn_graph_is_no_subset(adata):
    adata.uns["neighbors"] = {"params": {"n_neighbors": 30, "bbknn": {"trim": 10}}}
    assert len(ranked(adata)) == 5
    del adata.uns["neighbors"]["params"]["bbknn"]
    with pytest.warns(UserWarning, match="Recompute"):
        ranked(adata)
