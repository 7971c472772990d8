"""Expression, quality, embeddings and batches, as real objects hold them."""

import io
import tracemalloc

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from helpers import assert_same, quietly
from scipy import sparse
from simulation import counts_of, faulty, profile, simulate
from sklearn.metrics import roc_auc_score
from sklearn.neighbors import kneighbors_graph

import crank
from crank._expression.sums import subsample_cells

FAULTY = faulty()
COUNTS = counts_of(FAULTY)
SHARES = COUNTS / COUNTS.sum(axis=1, keepdims=True)


@pytest.fixture
def cells():
    return FAULTY.copy()


def diagnosed(adata, **options):
    crank.tl.diagnose(adata, **options)
    return crank.get.diagnosis(adata)


def params(adata, key="crank_diagnosis"):
    return adata.uns[key]["params"]


EXPECTED = diagnosed(FAULTY.copy())
FORMS = {
    "counts": (sparse.csr_matrix(COUNTS.astype(np.int32)), "counts"),
    "dense counts": (COUNTS, "counts"),
    "CPM": (1e6 * SHARES, "counts"),
    "shares": (SHARES, "counts"),
    "logged counts": (np.log1p(COUNTS), "counts"),
    "ten thousand": (sparse.csc_matrix(np.log1p(1e4 * SHARES)), "log-normalised"),
    "log2 CPM": (np.log2(1 + 1e6 * SHARES), "log-normalised"),
    "log10": (np.log10(1 + 100 * SHARES), "log-normalised"),
}


@pytest.mark.parametrize(("values", "form"), FORMS.values(), ids=FORMS)
def test_every_form_of_the_same_counts_gives_the_same_advice(cells, values, form):
    cells.X = values.copy()
    table = diagnosed(cells)
    assert params(cells)["expression"] == form
    assert table["reason"].to_dict() == EXPECTED["reason"].to_dict()
    np.testing.assert_allclose(table["gene_contrast"], EXPECTED["gene_contrast"], atol=2e-3)
    assert abs(cells.X - values).max() == 0


@pytest.mark.parametrize("zero_center", [True, False])
@pytest.mark.parametrize("keeps_parameters", [True, False])
def test_scaled_values(cells, zero_center, keeps_parameters):
    cells.X = cells.X.toarray()
    sc.pp.scale(cells, zero_center=zero_center)
    if not keeps_parameters:
        cells.var = cells.var[[]]
    table = diagnosed(cells)
    assert params(cells)["expression"] == "scaled"
    assert table["verdict"].to_dict() == EXPECTED["verdict"].to_dict()
    if keeps_parameters:
        np.testing.assert_allclose(table["gene_contrast"], EXPECTED["gene_contrast"], atol=2e-3)


def test_intensities_are_judged_above_their_background():
    adata = simulate([("a", profile(0), 150), ("a", profile(1), 100), ("b", profile(2), 150)])
    is_on = np.repeat(np.eye(3), [150, 100, 150], axis=0).repeat(2, axis=1)
    values = 5000 + 300 * is_on + np.random.default_rng(0).normal(0, 20, is_on.shape)
    panel = ad.AnnData(values, adata.obs[["leiden"]], obsm=adata.obsm, obsp=adata.obsp)
    assert diagnosed(panel)["verdict"].to_dict() == {"b": "population", "a": "mixed"}
    assert params(panel)["expression"] == "intensities"


@pytest.mark.parametrize(
    ("x", "raw", "layers", "chosen"),
    [
        ("log", "counts", {}, (False, None)),
        ("scaled", "log", {}, (True, None)),
        ("scaled", "counts", {}, (True, None)),
        ("counts", None, {"logcounts": "log"}, (False, "logcounts")),
        ("scaled", None, {"spliced": "log", "counts": "counts"}, (False, "counts")),
    ],
)
def test_the_best_source_is_chosen(cells, x, raw, layers, chosen):
    logged = cells.X.toarray()
    forms = {"log": logged, "counts": COUNTS, "scaled": (logged - logged.mean(0)) / logged.std(0)}
    cells.X = forms[x]
    cells.layers.update({name: forms[form] for name, form in layers.items()})
    if raw:
        cells.raw = ad.AnnData(forms[raw], var=cells.var)
    assert diagnosed(cells)["verdict"].equals(EXPECTED["verdict"])
    assert (params(cells)["use_raw"], params(cells).get("layer")) == chosen


@pytest.mark.parametrize("form", [np.array, sparse.csr_matrix])
def test_a_missing_gene_is_left_out(cells, form):
    values = cells.X.toarray()
    values[:, 45], values[7] = np.nan, np.nan
    cells.X = form(values)
    with pytest.warns(UserWarning, match="left out: 'g45'"):
        assert diagnosed(cells)["verdict"].to_dict() == EXPECTED["verdict"].to_dict()
    assert "g45" not in set(crank.get.markers(cells)["gene"])
    assert np.isnan(cells.X[7, 0])


@pytest.mark.parametrize("known_by", ["mt", "chromosome", "feature_name", "var after raw"])
def test_mitochondrial_genes_are_known_without_their_names(known_by):
    dying = profile(1) * 0.5 + 30 * (np.arange(240) >= 230)
    adata = simulate([("a", profile(0), 200), ("b", profile(1), 200), ("dying", dying, 40)])
    adata.obs["mito_frac"] = counts_of(adata)[:, 230:].sum(axis=1) / adata.obs["total_counts"]
    assert diagnosed(adata).loc["dying", "verdict"] == "population"
    is_mito = np.arange(240) >= 230
    if known_by == "var after raw":
        adata.raw = adata.copy()
    if known_by == "feature_name":
        adata.var[known_by] = [f"MT-X{i}" if is_mito[i] else f"X{i}" for i in range(240)]
    elif known_by == "chromosome":
        adata.var[known_by] = np.where(is_mito, "chrM", "chr1")
    else:
        adata.var["mt"] = is_mito
    assert diagnosed(adata).loc["dying", "verdict"] == "low quality"


def test_genes_that_say_nothing_do_not_vouch_for_merges(cells):
    cells.X = sparse.csr_matrix(cells.shape)
    with pytest.warns(UserWarning, match="so it is not used"):
        assert "genes" in diagnosed(cells).attrs["unchecked"]


def test_cellxgenes_symbols_are_shown_unasked(cells):
    cells.var["feature_name"] = cells.var["symbol"].astype("category")
    assert crank.get.differences(cells, "whole", "rare")["gene"].str.startswith("g").all()
    cells.var_names = [f"ENSG{i:011}" for i in range(240)]
    assert "more S" in diagnosed(cells).loc["rare", "reason"]
    for table in (crank.get.markers(cells), crank.get.differences(cells, "whole", "rare")):
        assert table["gene"].str.startswith("S").all()


def test_the_auroc_counts_unlabelled_cells(cells):
    cells.obs["leiden"] = cells.obs["leiden"].cat.remove_categories("right")
    quietly(crank.tl.diagnose, cells)
    for row in crank.get.markers(cells).loc["left"].itertuples():
        values = cells[:, row.gene].X.toarray().ravel()
        assert row.auroc == pytest.approx(roc_auc_score(cells.obs["leiden"] == "left", values))


def test_genes_that_hardly_any_cell_has_are_not_listed(cells):
    genes = crank.get.differences(cells, "left", "right", n_genes=100)
    own = np.where(genes["higher_in"] == "first", genes["first_detected"], genes["second_detected"])
    assert len(genes) > 50
    assert own.min() >= 0.1


def test_a_sample_is_even_and_stands_for_all_cells():
    labels = np.repeat([-1, 0, 1, 2], [500, 30, 2000, 7000])
    cells, weights = subsample_cells(labels, np.random.default_rng(0).permutation(len(labels)), 930)
    assert np.bincount(labels[cells] + 1).tolist() == [300, 30, 300, 300]
    np.testing.assert_allclose(np.bincount(labels[cells] + 1, weights), [500, 30, 2000, 7000])


# Quality.

FOUR_TYPES = simulate([(name, profile(t), 100) for t, name in enumerate("abcd")])
IS_D = (FOUR_TYPES.obs["leiden"] == "d").to_numpy()
JITTER = np.random.default_rng(0).lognormal(0, 0.1, 400)
IS_STRAY = np.arange(400) % 50 == 0


def judged(columns, **options):
    adata = FOUR_TYPES.copy()
    adata.obs = adata.obs[["leiden"]].assign(**columns)
    table = diagnosed(adata, n_genes=0, **options)
    roles = dict(zip(params(adata).get("qc", []), params(adata).get("qc_roles", []), strict=True))
    return table.loc[table["verdict"] != "population", "verdict"].to_dict(), roles


@pytest.mark.parametrize(
    ("name", "usual", "high", "verdict"),
    [
        ("pct_counts_mt", 0.01, 0.4, None),
        ("percent.mt", 0.5, 4, None),
        ("percent_mito", 0.005, 0.04, None),
        ("percent_mito", 0.03, 0.3, "low quality"),
        ("percent_mito", 3, 30, "low quality"),
        ("mitoRatio", 0.03, 0.3, "low quality"),
        ("doublet_score", 0.03, 0.15, None),
        ("pANN_0.25_0.09_40", 0.1, 0.6, "doublets"),
    ],
)
def test_extreme_has_a_floor(name, usual, high, verdict):
    found, roles = judged({name: np.where(IS_D, high, usual) * JITTER})
    assert found == ({"d": verdict} if verdict else {})
    assert name in roles


def test_calls_outrank_scores():
    scores = np.where(IS_D, 0.6, 0.05) * JITTER
    assert judged({"doublet_score": scores, "predicted_doublet": IS_STRAY})[0] == {}


@pytest.mark.parametrize(
    ("name", "singlet", "doublet", "missing"),
    [
        ("scDblFinder.class", 1, 2, -(2**31)),
        ("scDblFinder.class", 1, 0, -1),
        ("predicted_doublet", 0, 1, 255),
        ("predicted_doublet", "False", "True", "nan"),
        ("pred_dbl", False, True, None),
        ("DF.classifications_0.25_0.09_40", "Singlet", "Doublet", None),
        ("HTO_classification.global", "Singlet", "Doublet", "Negative"),
        ("DROPLET.TYPE", "SNG", "DBL", "AMB"),
        ("demux_type", "singlet", "doublet", "unknown"),
    ],
)
def test_calls_in_any_coding(name, singlet, doublet, missing):
    calls = pd.Series([doublet if is_d else singlet for is_d in IS_D], FOUR_TYPES.obs_names)
    calls = pd.Series(np.where(IS_STRAY, None, calls), calls.index).map(
        lambda c: missing if c is None else c
    )
    assert judged({name: calls}) == ({"d": "doublets"}, {name: "doublet call"})


@pytest.mark.parametrize("codes", [[1, 2], [1, 1, 1, 2, 3], [1]])
def test_a_coding_that_cannot_be_told_is_left_out(codes):
    with pytest.warns(UserWarning, match="do not show which stands for doublets"):
        assert judged({"scDblFinder.class": np.resize(codes, 400)}) == ({}, {})


def test_roles_come_from_names_and_values_or_from_the_user():
    columns = {
        "my_umis": np.where(IS_D, 9000, 1000) * JITTER,
        "dbl": IS_STRAY * 1,
        "vireo": np.where(IS_STRAY, "doublet", "donor0"),
        "Mito.share.v2": JITTER,
        "x": np.where(IS_D, 0.7, 0.1) * JITTER,
    }
    roles = ["doublet call", "doublet call", "mitochondrial", "other", "depth"]
    assert list(judged(columns, qc=list(columns))[1].values()) == roles
    assert judged(columns, qc=["my_umis"])[0] == {}
    assert judged(columns, qc={"x": "doublet score"})[0] == {"d": "doublets"}
    with pytest.raises(ValueError, match="unknown role 'typo'"):
        judged(columns, qc={"x": "typo"})


@pytest.mark.parametrize(
    "false_depth", [np.full(795, 1e4), np.asarray(FAULTY.X.sum(axis=1)).ravel()]
)
def test_a_depth_from_after_normalising_does_not_hide_the_true_one(cells, false_depth):
    cells.obs["raw_sum"], cells.obs["total_counts"] = cells.obs["total_counts"], false_depth
    assert diagnosed(cells)["verdict"].to_dict() == EXPECTED["verdict"].to_dict()


# The embedding.


@pytest.mark.parametrize("key", ["X_harmony", "X_spectral", "mnn"])
@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_an_unrecorded_embedding_is_found_by_the_graph(cells, key, metric, scanpy_settings):
    rng, true = np.random.default_rng(0), cells.obsm["X_pca"]
    cells.obsm[key] = np.c_[true[:, :10], rng.normal(size=(795, 30))]
    cells.obsm["X_pca"] = true + 3 * rng.integers(2, size=(795, 1))
    cells.obsm["notes"] = pd.DataFrame({"text": "x"}, cells.obs_names)
    graph = kneighbors_graph(true[:, :10], 15, metric=metric)
    cells.obsp["connectivities"] = graph + graph.T
    scanpy_settings.logfile = log = io.StringIO()
    crank.tl.diagnose(cells)
    assert params(cells)["use_rep"] == key
    assert key in log.getvalue()


def test_a_pca_that_differs_only_by_the_batches_is_not_taken(cells):
    cells.obsm["X_harmony"] = cells.obsm["X_pca"].copy()
    cells.obsm["X_pca"][::2] += 50
    crank.tl.diagnose(cells)
    assert params(cells)["use_rep"] == "X_harmony"


@pytest.mark.parametrize("key", ["X_pca", "pca"])
def test_n_pcs_applies_and_a_few_genes_do_not_replace_the_pca(cells, key):
    noise = np.random.default_rng(0).normal(size=(795, 20))
    cells.obsm[key] = np.c_[cells.obsm.pop("X_pca"), 9 * noise]
    cells.uns["neighbors"] = {"params": {"n_neighbors": 15, "n_pcs": 15}}
    table = diagnosed(cells[:, :30].copy())
    np.testing.assert_allclose(table["contrast"].sort_index(), EXPECTED["contrast"].sort_index())


# Batches, other matrices, and later calls.


def test_a_few_cells_without_a_batch(cells):
    cells.obs["donor"] = pd.Categorical(np.resize(["a", "b"] * 20 + [None], 795))
    for tool in (crank.tl.refine, crank.tl.diagnose):
        with pytest.warns(UserWarning, match="19 of the cells have no batch"):
            tool(cells, batch_key="donor")
    assert crank.get.diagnosis(cells)["verdict"].to_dict() == EXPECTED["verdict"].to_dict()


@pytest.mark.parametrize("value", [np.nan, -1.0, "text"])
def test_an_unrelated_matrix_in_obsp(cells, value):
    cells.uns["leiden"] = {"modularity": 0.123, "params": {"resolution": 1}}
    cells.obsp["other"] = np.full((795, 795), value)
    assert_same(diagnosed(cells), EXPECTED)


def test_later_calls_keep_the_settings_of_the_diagnosis(cells):
    cells.layers["mine"], cells.X = cells.X, cells.X[::-1]
    cells.obs["odd"] = (cells.obs["leiden"] == "left") * 1
    crank.tl.diagnose(cells, layer="mine", qc={"odd": "doublet call"}, eagerness=0.3)
    for tool, key in (crank.tl.merge, "leiden_merged"), (crank.tl.refine, "leiden_refined"):
        tool(cells)
        kept = params(cells, key)
        assert (kept["layer"], kept["qc"], kept["eagerness"]) == ("mine", ["odd"], 0.3)
        assert "left" in set(cells.obs[key])
    assert_same(*(crank.get.differences(adata, "whole", "rare") for adata in (cells, FAULTY)))

    crank.tl.merge(cells, use_raw=False, qc=[])
    assert not {"layer", "qc"} & set(params(cells, "leiden_merged"))
    del cells.layers["mine"]
    with pytest.warns(UserWarning, match="'mine', which is gone"):
        crank.tl.merge(cells)


def test_a_dropped_clusters_name_is_marked(cells):
    crank.tl.diagnose(cells)
    cells = cells[cells.obs["leiden"] != "right"].copy()
    cells.obs["leiden"] = cells.obs["leiden"].cat.rename_categories({"whole": "right"})
    assert "“right” (since dropped)" in quietly(crank.get.diagnosis, cells).loc["left", "reason"]


def test_renamed_batches_are_noticed(cells):
    cells.obs["donor"] = pd.Categorical(np.resize(["a", "b"], 795))
    crank.tl.diagnose(cells, batch_key="donor")
    cells.rename_categories("donor", ["x", "y"])
    with pytest.warns(UserWarning, match="old names"):
        crank.get.diagnosis(cells)


def test_many_clusters_and_genes_need_no_dense_matrix_of_either():
    n_clusters, size, n_genes = 300, 12, 60_000
    labels = np.repeat(np.arange(n_clusters), size)
    genes = (3 * labels[:, None] + np.arange(3)).ravel()
    values = sparse.csr_matrix(
        (np.ones(len(genes)), genes, 3 * np.arange(len(labels) + 1)), (len(labels), n_genes)
    )
    graph = sparse.block_diag([sparse.csr_matrix(np.ones((size, size)))] * n_clusters, format="csr")
    obs = pd.DataFrame({"leiden": pd.Categorical(labels)}).rename(str)
    obsm = {"X_pca": np.random.default_rng(0).normal(size=(n_clusters, 5))[labels]}
    adata = ad.AnnData(values, obs, obsm=obsm, obsp={"connectivities": graph})
    tracemalloc.start()
    crank.tl.diagnose(adata)
    crank.get.differences(adata, 0, 1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < n_clusters * n_genes * 4
    assert list(crank.get.markers(adata).loc["1", "gene"]) == ["3", "4", "5"]
