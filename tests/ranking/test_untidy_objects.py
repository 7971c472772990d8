"""AnnData objects as people really have them."""

import anndata as ad
import h5py
import numpy as np
import pandas as pd
import pytest
from helpers import (
    DEFAULT,
    FOUR,
    assert_same,
    blobs,
    block_graph,
    clustered,
    make_adata,
    quietly,
    ranked,
    snapshot,
)
from scipy import sparse
from sklearn.neighbors import kneighbors_graph

import crank

GRAPH, LABELS = block_graph()


@pytest.fixture(scope="module")
def clean():
    return ranked(clustered())


def with_graph(graph, **kwargs):
    return ranked(make_adata(sparse.csr_array(GRAPH), LABELS), adjacency=graph, **kwargs)


def assert_finite(table):
    assert np.isfinite(table.select_dtypes("number")).all(axis=None)


@pytest.mark.parametrize(
    "labels",
    [
        LABELS,
        LABELS.astype(np.uint8),
        LABELS.astype(float),
        pd.array(LABELS, "Int64"),
        LABELS.astype(str).astype(object),
        pd.array(LABELS.astype(str), "string"),
        pd.Categorical(LABELS, [9, 4, 3, 2, 7, 1, 0], ordered=True),
        pd.Categorical(LABELS.astype(str), ["unused", *"01234"]),
    ],
)
def test_labels_of_any_dtype(labels, clean):
    adata = make_adata(GRAPH, labels)
    before = adata.obs["leiden"].copy()
    assert_same(ranked(adata), clean)
    pd.testing.assert_series_equal(adata.obs["leiden"], before)


def test_many_numbered_clusters_are_not_a_measurement():
    assert len(ranked(make_adata(GRAPH, np.maximum(np.arange(93) - 20, 0)))) == 73


def test_as_many_categories_as_their_codes_can_hold():
    graph, labels = block_graph((4,) * 126, p_out=0.005)
    adata = make_adata(graph, pd.Categorical(labels))
    assert quietly(ranked, adata)["size"].tolist() == [4] * 126


@pytest.mark.parametrize("dtype", [object, "category", float])
def test_missing_labels(dtype, clean):
    adata = make_adata(GRAPH, pd.Series(LABELS).where(LABELS != 2).astype(dtype).array)
    with pytest.warns(UserWarning, match="^18 of the cells have no label") as caught:
        table = ranked(adata)
    assert len(caught) == 1
    own = [*DEFAULT, "size", "leak"]
    assert_same(table[own].sort_index(), clean[own].drop("2").sort_index())
    assert adata.obs.iloc[:, 1:].isna().eq(LABELS == 2, axis=0).all(axis=None)


@pytest.mark.parametrize("metrics", [None, ["size"], ["cut_ratio"]])
def test_clusters_without_an_inside_edge_rank_last(metrics):
    labels = LABELS.astype(str).astype(object)
    labels[0] = "single"
    labels[[1, 30 + np.flatnonzero(GRAPH[1, 30:] == 0)[0]]] = "apart"
    table = ranked(make_adata(GRAPH, labels), metrics=metrics)
    assert set(table.index[-2:]) == {"single", "apart"}
    assert (table.tail(2)[["score", *([] if metrics else DEFAULT[:-1])]] == 0).all(axis=None)
    assert metrics or not table["suspected_merger"].any()
    assert set(table.tail(2)["separation"]) == {"diffuse"}
    assert_finite(table)


def test_one_cluster():
    with pytest.warns(UserWarning, match="only one cluster"):
        table = ranked(make_adata(GRAPH, LABELS * 0))
    assert_finite(table)
    assert table.loc["0", ["rank", "leak"]].tolist() == [1, 0]


def test_two_clusters():
    table = ranked(make_adata(GRAPH, LABELS > 0))
    assert_finite(table)
    assert table["nearest"].to_dict() == {"True": "False", "False": "True"}


def test_no_edges_between_clusters():
    with pytest.warns(UserWarning, match="no edges between clusters"):
        table = with_graph(block_graph(p_out=0)[0])
    assert_finite(table)
    assert (table["leak"] == 0).all()
    assert table["nearest"].isna().all()


def test_cells_without_edges(clean):
    adata = make_adata(np.pad(GRAPH, (0, 3)), np.r_[LABELS, 0, 0, 0])
    with pytest.warns(UserWarning, match="^3 of the cells have no edges"):
        table = ranked(adata)
    assert_finite(table)
    assert_finite(adata.obs)
    assert table.loc["0", "allegiance"] < clean.loc["0", "allegiance"]
    np.testing.assert_allclose(table["leak"].sort_index(), clean["leak"].sort_index())


def test_duplicate_obs_names(adata, clean):
    quietly(setattr, adata, "obs_names", ["same"] * adata.n_obs)
    assert_same(ranked(adata), clean)


def csr_with(indices_dtype, indptr_dtype):
    matrix = sparse.csr_array(GRAPH)
    matrix.indices = matrix.indices.astype(indices_dtype)
    matrix.indptr = matrix.indptr.astype(indptr_dtype)
    return matrix


def untidy(*, repeats, form="csr"):
    """Unsorted rows with explicit zeros, and int8 entries whose sums would overflow."""
    rows, columns = np.nonzero((GRAPH > 0) | (np.random.default_rng(0).random(GRAPH.shape) < 0.05))
    order = np.lexsort((np.random.default_rng(0).random(len(rows)), rows)).repeat(repeats)
    rows, columns = rows[order], columns[order]
    data = (GRAPH[rows, columns] * 15).astype(np.int8)
    if form == "coo":
        return sparse.coo_array((data, (rows, columns)), GRAPH.shape)
    indptr = np.searchsorted(rows, np.arange(len(GRAPH) + 1))
    return sparse.csr_matrix((data, columns, indptr), GRAPH.shape)


@pytest.mark.parametrize(
    "graph",
    [
        *(getattr(sparse, f"{f}_array")(GRAPH) for f in ("csc", "coo", "lil", "dok", "bsr")),
        sparse.csc_matrix(GRAPH),
        *(GRAPH.astype(dtype) for dtype in (np.float16, np.uint8, np.longdouble, ">f8")),
        *(sparse.csr_array(GRAPH.astype(dtype)) for dtype in (np.float32, np.int8, np.int64)),
        sparse.csr_matrix(GRAPH).todense(),
        csr_with(np.int64, np.int64),
        csr_with(np.int32, np.int64),
        csr_with(np.int64, np.int32),
        untidy(repeats=1),
        untidy(repeats=3),
        untidy(repeats=3, form="coo"),
        GRAPH + np.eye(len(GRAPH)),
    ],
)
def test_any_matrix_gives_the_same_and_is_not_modified(graph, clean):
    def parts():
        names = [name for name in ("data", "indices", "indptr") if hasattr(graph, name)]
        return [str(np.asarray(getattr(graph, name)).tolist()) for name in names]

    before = parts() if sparse.issparse(graph) else graph.tolist()
    assert_same(with_graph(graph), clean)
    assert_same(with_graph(graph, use_weights=False), with_graph(GRAPH > 0))
    assert (parts() if sparse.issparse(graph) else graph.tolist()) == before


def test_asymmetric_graph(clean):
    adata = make_adata(sparse.csr_array(np.triu(GRAPH)), LABELS)
    assert_same(ranked(adata), clean)
    assert adata.uns["crank"]["params"]["symmetrized"]
    directed = block_graph(directed=True)[0]
    assert_same(with_graph(directed), with_graph(directed + directed.T))
    assert_same(with_graph(directed, use_weights=False), with_graph(directed + directed.T > 0))


def test_asymmetry_is_seen_in_one_edge_and_in_a_cycle_but_not_in_rounding():
    def symmetrized(graph):
        return crank.prioritize(graph, LABELS).params["symmetrized"]

    for u, v in np.argwhere(GRAPH)[::40]:
        changed = GRAPH.copy()
        changed[u, v] += 1
        assert symmetrized(changed)
    assert symmetrized(GRAPH + np.roll(np.eye(len(GRAPH)), 1, axis=0))
    assert not symmetrized(GRAPH * (1 + 1e-7 * np.tri(len(GRAPH))))


def test_connectivities_without_uns_and_a_missing_graph(adata, clean):
    assert "neighbors" not in adata.uns
    assert_same(ranked(adata), clean)
    adata.obsp["snn"] = adata.obsp.pop("connectivities")
    with pytest.raises(KeyError, match=r"'snn'.*`obsp=`.*sc\.pp\.neighbors"):
        crank.tl.prioritize(adata)


def test_distances_draw_a_warning(pbmc):
    for way in ({"obsp": "distances"}, {"adjacency": pbmc.obsp["distances"] / 1000}):
        with pytest.warns(UserWarning, match="larger weights are read as closer"):
            crank.tl.prioritize(pbmc, **way)
    assert len(ranked(pbmc, obsp="distances", use_weights=False)) == 11


def test_similarities_draw_none(adata, clean):
    adata.obsp["distances"] = GRAPH + np.eye(len(GRAPH))  # as SeuratDisk writes its SNN graph
    assert_same(ranked(adata, obsp="distances"), clean)
    _, types, points = blobs([50, 50], spread=3)
    kernel = kneighbors_graph(points, 10, mode="distance")
    kernel.data = np.exp(-kernel.data)
    for graph in (kernel, kernel > 0):
        assert crank.prioritize(graph, types).params["symmetrized"]


def spoilt(value):
    graph = sparse.csr_array(GRAPH)
    graph.data[5] = value
    return graph


def with_bad_index():
    graph = sparse.csr_array(GRAPH)
    graph.indices[5] = 10**6
    return graph


@pytest.mark.parametrize(
    ("kwargs", "message"),
    [
        *(({"adjacency": spoilt(x)}, "NaN, infinite or negative") for x in (np.nan, np.inf, -1)),
        ({"adjacency": spoilt(np.inf), "use_weights": False}, "NaN, infinite or negative"),
        ({"adjacency": with_bad_index()}, "beyond its shape"),
        ({"adjacency": GRAPH[:, :-1]}, "square"),
        ({"adjacency": GRAPH[:-1, :-1]}, "93 cells"),
        ({"adjacency": GRAPH * 0}, "no edges"),
        ({"adjacency": np.eye(93)}, "no edges"),
        ({"adjacency": GRAPH * 1j}, "real numbers"),
        ({"adjacency": "connectivities"}, "Cannot read a graph"),
        ({"groupby": "fraction"}, "continuous"),
        ({"groupby": "counts"}, "continuous"),
        ({"groupby": "nothing"}, "no labels"),
        ({"groupby": "mixed"}, "same as text"),
        ({"groupby": "typo"}, "could serve: 'leiden'"),
        ({"groupby": ["leiden"]}, "one column"),
        ({"groupby": "leiden", "obsm": "X_umap"}, "not both"),
        ({"obsm": "X_umap"}, "probabilities"),
        ({"obsm": "typo"}, "X_umap"),
        ({"obsp": "connectivities", "neighbors_key": "neighbors"}, "only one"),
        ({"neighbors_key": "typo"}, "sc.pp.neighbors"),
        ({"metrics": ["densty"]}, "Choose from"),
        ({"extra_metrics": {"a/b": range(5)}}, "slashes"),
        ({"key_added": "a/b"}, "slashes"),
        ({"key_added": "taken"}, "another `key_added`"),
        *(({"alpha": x}, "`alpha`") for x in (-0.1, 1.1, np.nan, "0.1")),
        *(({"prior": x}, "`prior`") for x in (0, 1)),
        *(({name: x}, name) for name in ("n_bags", "max_iter", "n_jobs") for x in (0, 2.5)),
    ],
)
def test_bad_input_is_named_and_changes_nothing(adata, kwargs, message):
    adata.obs["fraction"] = LABELS / 7
    adata.obs["counts"] = np.arange(93) * 10
    adata.obs["nothing"] = None
    adata.obs["mixed"] = np.array([1, "1", 2] * 31, dtype=object)
    adata.uns["taken"] = {"params": {}}
    crank.tl.prioritize(adata)
    before = snapshot(adata)
    with pytest.raises((ValueError, KeyError, TypeError), match=message):
        crank.tl.prioritize(adata, **kwargs)
    assert snapshot(adata) == before


def test_no_cells_or_no_anndata(adata):
    with pytest.raises(ValueError, match="no cells"):
        crank.tl.prioritize(adata[:0])
    with pytest.raises(TypeError, match=r"crank\.prioritize"):
        crank.tl.prioritize(GRAPH)


def test_a_view_leaves_its_parent_untouched(adata):
    crank.tl.prioritize(adata, metrics=FOUR)
    before, table = snapshot(adata), crank.get.ranking(adata)
    view = adata[LABELS != 1]
    assert_same(ranked(view), ranked(adata[LABELS != 1].copy()))
    assert snapshot(adata) == before
    assert_same(crank.get.ranking(adata), table)


def test_backed_never_reads_x(adata, clean, tmp_path):
    adata.write_h5ad(path := tmp_path / "backed.h5ad")
    with h5py.File(path, "r+") as file:
        del file["X/indices"]
    backed = ad.read_h5ad(path, backed="r")
    assert_same(ranked(backed), clean)
    with pytest.raises(ValueError, match="to_memory"):
        crank.tl.prioritize(backed, copy=True)
    backed.file.close()


@pytest.mark.filterwarnings("ignore:::mudata")
def test_mudata_with_a_joint_graph(adata, clean):
    import mudata

    joint = mudata.MuData({"rna": ad.AnnData(adata.X, obs=adata.obs[[]])})
    joint.obs["leiden"] = adata.obs["leiden"]
    joint.obsp["connectivities"] = adata.obsp["connectivities"]
    assert_same(crank.get.ranking(crank.tl.prioritize(joint, copy=True)), clean)
    assert_same(ranked(joint[:]), clean)
    assert "crank" not in joint.uns
    assert_same(ranked(joint), clean)
    assert joint.obs["crank_rank"].max() == 5
    assert len(crank.pl.ranking(joint, show=False).patches) == 5
    assert_same(ranked(joint, metrics=["markers"]), ranked(adata, metrics=["markers"]))


def test_a_thinned_graph_draws_a_warning(pbmc):
    with pytest.warns(UserWarning, match="Recompute the neighbours"):
        crank.tl.prioritize(pbmc[np.arange(700) % 4 > 0].copy())
    assert len(ranked(pbmc[pbmc.obs["bulk_labels"] != "CD34+"].copy(), "bulk_labels")) == 9
