"""Graphs and objects as spatial tools, muon, newer scanpy and `read_lazy` leave them."""

import warnings

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from helpers import blobs, quietly, ranked
from scipy import sparse

import crank


def slides(second_type=1):
    """Three types on each of three slides, with a graph for each slide."""
    built = [blobs((80, 80, 80), seed=seed) for seed in range(3)]
    types = np.concatenate([types for _, types, _ in built])
    obs = {
        "leiden": np.where(types == 1, second_type, types).astype(str),
        "slide": np.repeat(list("abc"), 240),
    }
    graph = sparse.block_diag([graph for graph, _, _ in built], "csr")
    return ad.AnnData(obs=pd.DataFrame(obs).rename("c{}".format), obsp={"connectivities": graph})


def test_a_graph_for_each_slide_is_named_and_then_judged_within_the_slides():
    adata = slides()
    with pytest.warns(UserWarning, match="for each slide or sample.*batch_key"):
        assert ranked(adata)["suspected_merger"].all()
    assert not quietly(ranked, adata, batch_key="slide")["suspected_merger"].any()


def test_a_merger_within_the_slides_is_still_found():
    table = quietly(ranked, slides(second_type=0), batch_key="slide")
    assert table["suspected_merger"].to_dict() == {"0": True, "2": False}


@pytest.fixture
def mudata_with_results_in_the_rna(pbmc):
    mudata = pytest.importorskip("mudata")
    rna = ad.AnnData(pbmc.raw.X, pbmc.obs[["louvain"]], pbmc.raw.var[[]], obsm=dict(pbmc.obsm))
    proteins = ad.AnnData(pbmc.X[:, :3], pbmc.obs[[]], pd.DataFrame(index=list("xyz")))
    with warnings.catch_warnings(action="ignore"):
        both = mudata.MuData({"prot": proteins, "rna": rna})
    both.obs = pd.DataFrame(index=both.obs_names)
    both.obsp["connectivities"] = pbmc.obsp["connectivities"]
    return both


@pytest.mark.parametrize("groupby", [None, "louvain", "rna:louvain"])
def test_mudata_the_advice_for_a_modalitys_column_works(mudata_with_results_in_the_rna, groupby):
    mdata = mudata_with_results_in_the_rna
    with pytest.raises(KeyError, match="pull_obs") as refusal:
        crank.tl.prioritize(mdata, groupby)
    with warnings.catch_warnings(action="ignore"):
        exec(refusal.value.args[0].split("`")[1], {"mdata": mdata})
    assert len(ranked(mdata, "rna:louvain")) == 11


def test_mudata_a_modalitys_embedding_and_umap_are_found(mudata_with_results_in_the_rna):
    mdata = mudata_with_results_in_the_rna
    mdata.obs["louvain"] = mdata["rna"].obs["louvain"]
    crank.tl.diagnose(mdata)
    assert mdata.uns["crank_diagnosis"]["params"]["use_rep"] == "rna:X_pca"
    assert crank.pl.embedding(mdata, show=False).get_xlabel() == "rna:umap 1"
    with pytest.raises(KeyError, match="no embedding"):
        crank.pl.embedding(mdata, "rna")


@pytest.mark.parametrize(
    ("recorded", "expected"),
    [(['["obsm", "latent"]'], "latent"), (np.array(['["layers", null]'], dtype=object), "X")],
)
def test_an_embedding_that_is_recorded_as_an_accessor(pbmc, recorded, expected):
    pbmc.obsm["latent"] = pbmc.obsm.pop("X_pca")
    pbmc.uns["neighbors"]["params"]["use_rep"] = recorded
    crank.tl.diagnose(pbmc, "louvain")
    assert pbmc.uns["crank_diagnosis"]["params"]["use_rep"] == expected


def test_a_jaccard_graph_has_fewer_edges_without_being_thinned(adata):
    adata.uns["neighbors"] = {"params": {"n_neighbors": 30, "method": "jaccard"}}
    assert len(ranked(adata)) == 5
    adata.uns["neighbors"]["params"]["method"] = "umap"
    with pytest.warns(UserWarning, match="subsetting"):
        crank.tl.prioritize(adata)


def test_a_lazy_object_without_its_index_has_the_names_of_its_genes_and_cells(pbmc, tmp_path):
    pytest.importorskip("xarray")
    crank.tl.diagnose(pbmc, "louvain")
    quietly(pbmc.write_h5ad, tmp_path / "cells.h5ad")
    with warnings.catch_warnings(action="ignore"):
        lazy = ad.experimental.read_lazy(tmp_path / "cells.h5ad", load_annotation_index=False)
    genes = [crank.get.differences(cells, "0", "1")["gene"].tolist() for cells in (pbmc, lazy)]
    assert genes[0] == genes[1]
    assert len(crank.get.diagnosis(lazy)) == 11


@pytest.mark.skipif(not hasattr(sc, "Preset"), reason="needs scanpy 1.13")
def test_the_preset_of_scanpy_2(pbmc, monkeypatch):
    monkeypatch.setattr(sc.settings, "preset", sc.Preset.ScanpyV2Preview)
    del pbmc.uns["louvain_colors"]
    pbmc.obsm["latent"] = pbmc.obsm.pop("X_pca")
    sc.pp.neighbors(pbmc, use_rep="obsm.latent")
    crank.tl.refine(pbmc, "louvain")
    assert pbmc.uns["louvain_refined"]["params"]["use_rep"] == "latent"
    for plot in (crank.pl.ranking, crank.pl.metrics, crank.pl.embedding, crank.pl.tree):
        assert plot(pbmc, show=False) is not None
