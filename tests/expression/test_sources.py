"""Which expression is read, and how: fractional counts, several sources, joins and other assays."""

import tracemalloc
from contextlib import nullcontext

import anndata as ad
import h5py
import numpy as np
import pandas as pd
import pytest
from helpers import quietly
from scipy import sparse
from simulation import counts_of, faulty, profile, simulate

import crank
from crank._expression.units import find_units

FAULTY = faulty()


def diagnosed(adata, **options):
    crank.tl.diagnose(adata, **options)
    return crank.get.diagnosis(adata)


VERDICTS = diagnosed(FAULTY.copy())["verdict"].to_dict()


@pytest.fixture
def cells():
    return FAULTY.copy()


def without_soup(counts):
    return np.maximum(counts - 0.05 * np.outer(counts.sum(1), counts.sum(0)) / counts.sum(), 0)


def shared_out(counts):
    return counts * np.random.default_rng(0).uniform(0.7, 1.2, counts.shape)


@pytest.mark.parametrize("correct", [without_soup, shared_out])
@pytest.mark.parametrize(
    ("total", "log"),
    [(100, np.log1p), (1e6, np.log1p), (1e4, lambda x: np.log2(1 + x)), (1e6, abs)],
)
def test_fractional_counts_give_one_contrast_at_any_total(correct, total, log):
    subtype = profile(0)
    subtype[200:204] = 0.8
    adata = simulate([("a", profile(0), 300), ("b", subtype, 300), ("c", profile(2), 200)])
    adata.X = counts = correct(counts_of(adata))
    expected = diagnosed(adata).loc["b", "gene_contrast"]
    adata.X = log(counts / counts.sum(1, keepdims=True) * total)
    assert diagnosed(adata).loc["b", "gene_contrast"] == pytest.approx(expected, rel=0.05)


def unrelated(adata):
    return adata.X[np.random.default_rng(0).permutation(adata.n_obs)]


def source(adata):
    params = adata.uns["crank_diagnosis"]["params"]
    return "raw" if params["use_raw"] else params.get("layer", "X")


@pytest.mark.parametrize("name", ["unspliced_lognorm", "scvi_normalized", "analog", "logFC"])
def test_a_layer_is_taken_unasked_only_under_a_usual_name(cells, name):
    cells.layers[name], cells.X = cells.X, counts_of(cells)
    crank.tl.diagnose(cells)
    assert source(cells) == "X"


@pytest.mark.parametrize("where", ["raw", "X", "logcounts"])
@pytest.mark.parametrize("content", [unrelated, lambda adata: sparse.csr_matrix(adata.shape)])
def test_placeholders_and_other_cells_values_lose_to_the_embeddings_source(cells, where, content):
    cells.layers["counts"], wrong = counts_of(cells), content(cells)
    cells.X = wrong if where == "X" else None
    if where == "raw":
        cells.raw = ad.AnnData(wrong, var=cells.var)
    if where == "logcounts":
        cells.layers[where] = wrong
    assert diagnosed(cells)["verdict"].to_dict() == VERDICTS
    assert source(cells) == "counts"


@pytest.mark.parametrize("brightness", [8, 12_000])
def test_transformed_intensities_beat_those_in_raw(brightness):
    adata = simulate([(name, profile(number), 100) for number, name in enumerate("abc")])
    rng, is_on = np.random.default_rng(0), np.eye(3).repeat(100, axis=0).repeat(2, axis=1)
    dim = (0.01 + 0.06 * is_on) * rng.lognormal(0, 0.2, is_on.shape)
    values = brightness * np.c_[dim, rng.lognormal(0, 0.3, (300, 4))]
    panel = ad.AnnData(values, adata.obs[["leiden"]], obsp=adata.obsp)
    panel.raw = panel.copy()
    panel.X = panel.obsm["X_pca"] = np.log(values) - np.log(values).min(axis=0)
    crank.tl.diagnose(panel, use_rep="X_pca")
    assert source(panel) == "X"
    assert set(crank.get.markers(panel).loc["a", "gene"][:2]) == {"0", "1"}


@pytest.mark.parametrize("form", ["chr1:{}-{}", "chr1-{}-{}", "1_{}_{}"])
def test_the_silence_of_peaks_vouches_for_no_join(cells, form):
    cells.var_names = [form.format(1000 * i, 1000 * i + 500) for i in range(cells.n_vars)]
    crank.tl.merge(cells, key_added="peaks")
    crank.tl.merge(cells, key_added="none", n_genes=0)
    crank.tl.merge(genes := FAULTY.copy())
    with_peaks, without = (
        crank.get.merges(cells, key).set_index("in_cluster") for key in ("peaks", "none")
    )
    shown = with_peaks.loc["left + right", "probability"]
    assert shown <= without.loc["left + right", "probability"]
    assert with_peaks["probability"].max() <= crank.get.merges(genes)["probability"].max()


@pytest.mark.filterwarnings("ignore:::mudata")
@pytest.mark.parametrize("rna_cells", [slice(None), slice(None, 20, -1)], ids=["all", "some"])
def test_a_mudata_has_its_genes_and_quality_from_its_rna(cells, rna_cells):
    mudata = pytest.importorskip("mudata")
    protein = ad.AnnData(cells.obsm["X_pca"].copy(), pd.DataFrame(index=cells.obs_names))
    both = mudata.MuData({"prot": protein, "rna": cells[rna_cells].copy()})
    both.obs["leiden"] = cells.obs["leiden"]
    both.obsp["connectivities"], both.obsm["X_joint"] = cells.obsp["connectivities"], protein.X
    assert diagnosed(both, gene_symbols="symbol")["verdict"].to_dict() == VERDICTS
    assert {f"S{i}" for i in range(140, 160)} >= set(crank.get.markers(both).loc["rare", "gene"])
    crank.tl.refine(both)
    assert "S1" in crank.report(both, basis="X_joint").html


def test_columns_of_lists_break_nothing(cells):
    cells.var["aliases"] = [[name] for name in cells.var_names]
    cells.obs["tags"] = cells.obs["n_genes"] = [[name] for name in cells.obs_names]
    with pytest.warns(UserWarning, match="'n_genes'.* holds lists"):
        assert diagnosed(cells)["verdict"].to_dict() == VERDICTS
    with pytest.raises(KeyError, match="could serve: 'leiden'"):
        crank.tl.diagnose(cells, "typo")
    with pytest.raises(ValueError, match="holds lists"):
        crank.tl.diagnose(cells, "tags")


@pytest.mark.parametrize("value", [np.inf, -np.inf])
def test_infinite_quality_values_are_missing_ones(cells, value):
    is_odd = np.arange(cells.n_obs) % 23 == 0
    cells.obs["ratio"] = np.where(is_odd, np.nan, np.arange(cells.n_obs) % 7)
    expected = crank.report(cells, qc=["ratio"]).html
    cells.obs["ratio"] = cells.obs["ratio"].fillna(value)
    assert crank.report(cells, qc=["ratio"]).html == expected


@pytest.fixture
def backed(tmp_path):
    cells = simulate([(name, profile(number), 1500) for number, name in enumerate("abc")])
    values = np.pad(cells.X.toarray(), [(0, 0), (0, 5760)])
    wide = ad.AnnData(values, cells.obs, obsm=dict(cells.obsm), obsp=dict(cells.obsp))
    quietly(wide.write_h5ad, tmp_path / "dense.h5ad")
    backed = ad.read_h5ad(tmp_path / "dense.h5ad", backed="r")
    yield backed
    backed.file.close()


def test_a_dense_backed_matrix_is_never_held_whole(backed):
    tracemalloc.start()
    crank.tl.diagnose(backed)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.6 * 4 * backed.n_obs * backed.n_vars


@pytest.mark.parametrize("is_diagnosed", [False, True])
def test_a_report_reads_the_matrix_once(backed, monkeypatch, is_diagnosed):
    if is_diagnosed:
        crank.tl.diagnose(backed)
    n_rows, read = [], h5py.Dataset.__getitem__

    def counted(self, *where):
        n_rows.append(len(values := read(self, *where)))
        return values

    monkeypatch.setattr(h5py.Dataset, "__getitem__", counted)
    crank.report(backed)
    assert sum(n_rows) == backed.n_obs


@pytest.mark.parametrize("renamed", [[], [0, 1, 2, 3, 40, 41, 60, 61, 80, 81]])
def test_genes_that_a_sample_lacks_part_no_twins_and_hide_no_type(renamed):
    def newer(rates):
        rates = rates.copy()
        rates[200 : 200 + len(renamed)], rates[renamed] = rates[renamed], 0
        return rates

    def older(rates):
        return np.where((np.arange(240) >= 200) & (np.arange(240) < 200 + len(renamed)), 0, rates)

    groups = [(f"{t}a", older(profile(t)), 100, "a") for t in range(4)]
    adata = simulate(groups + [(f"{t}b", newer(profile(t)), 100, "b") for t in range(3)])
    expected = pytest.warns(UserWarning, match="These 20 genes count as not measured")
    with expected if renamed else nullcontext():
        crank.tl.merge(adata, batch_key="donor")
    assert set(adata.obs["leiden_merged"]) == {"0a + 0b", "1a + 1b", "2a + 2b", "3a"}


def test_the_markers_of_a_donors_own_type_are_not_taken_as_unmeasured():
    def exclusive(number):
        return np.where(profile(number) < 1, 0, profile(number))

    adata = simulate([(f"{t}{half}", exclusive(t), 60, str(t)) for t in range(5) for half in "ab"])
    crank.tl.merge(adata, batch_key="donor")
    assert adata.obs["leiden_merged"].nunique() == 5


@pytest.mark.parametrize("genes", [slice(None), slice(0, 200)])
def test_counts_less_ambient_rna_are_not_taken_for_scaled_values(genes):
    counts = counts_of(simulate([("0", profile(0), 300), ("1", profile(1), 300)]))
    counts = np.maximum(counts - 0.05 * counts.mean(axis=0), 0)
    values = np.log1p(counts / counts.sum(axis=1, keepdims=True) * 1e4)
    assert find_units(values[:, genes]).form == "log-normalised"
