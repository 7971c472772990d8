"""What is no population: types pressed together, stages, doublet subtypes and gathered noise."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from integrated import pressed
from simulation import N_GENES, profile, simulate, subtype, with_leiden
from sklearn.decomposition import PCA
from sklearn.neighbors import kneighbors_graph

import crank


@pytest.mark.parametrize(
    ("kind", "n_donors", "verdict", "n_seen"),
    [
        (profile(3), 2, "unclear", 1),
        (profile(3), 8, "population", 7),
        (np.maximum(profile(2), profile(3)), 2, "population", 2),
    ],
    ids=["half", "one of many", "a response"],
)
def test_a_group_is_seen_only_where_it_is_the_same_kind(kind, n_donors, verdict, n_seen):
    adata = pressed(kind, n_donors)
    crank.tl.refine(adata, batch_key="donor")
    row = crank.get.diagnosis(adata).loc["x"]
    assert (row["verdict"], crank.get.tree(adata).loc["x", "n_samples"]) == (verdict, n_seen)
    said = "pressed together" if verdict == "unclear" else f"in {n_seen} of {n_donors} samples"
    assert said in row["reason"]


def trajectory():
    time = np.sort(np.random.default_rng(0).uniform(0, 4, 1200))
    weights = np.clip(1 - abs(time[:, None] - np.arange(5)), 0, 1)
    rates = weights @ [profile(stage) for stage in range(5)]
    return with_leiden(simulate([("stage", rates, len(time)), ("apart", profile(7), 100)]))


def test_the_stages_of_a_continuum_are_called_so():
    adata = trajectory()
    crank.tl.refine(adata)
    table = crank.get.diagnosis(adata)
    is_apart = table.index.isin(adata.obs["leiden_refined"][adata.obs["type"] == "apart"])
    assert list(table["continuum"].isna()) == list(is_apart)
    assert table["reason"][~is_apart].str.contains("stage of a continuum").all()
    assert "continuum" in crank.report(adata).html.split("<main>")[0]


@pytest.mark.parametrize(
    ("rates", "verdict"),
    [
        (0.75 * profile(0) + 0.22 * profile(1), "doublets"),
        (subtype(0) + 0.7 * (subtype(0) > profile(0)), "subtype"),
    ],
)
def test_a_subtype_with_all_the_genes_of_an_unrelated_type_is_doublets(rates, verdict):
    groups = [
        ("a", profile(0), 400),
        ("a", rates, 100),
        ("T", profile(1), 300),
        ("B", profile(2), 300),
    ]
    adata = simulate(groups, depth_spread=0.5)
    crank.tl.refine(adata)
    fine = crank.get.tree(adata).query("level == 'fine'")
    assert fine[fine["clusters"] == "a"]["verdict"].tolist() == ["subtype", verdict]


@pytest.mark.parametrize("seed", range(3))
def test_cells_that_share_one_count_of_a_rare_gene_are_no_group(seed):
    rng = np.random.default_rng(seed)
    counts = rng.poisson(
        np.outer(rng.lognormal(0, 0.2, 800), np.geomspace(0.01, 500, N_GENES // 3))
    )
    values = np.log1p(counts / counts.sum(axis=1, keepdims=True) * 1e4)
    points = PCA(50, random_state=0).fit_transform(
        np.clip((values - values.mean(0)) / values.std(0), -10, 10)
    )
    graph = kneighbors_graph(points, 15)
    obs = pd.DataFrame({"leiden": "one"}, np.arange(len(values)).astype(str))
    adata = with_leiden(
        ad.AnnData(values, obs, obsm={"X_pca": points}, obsp={"connectivities": graph + graph.T})
    )
    crank.tl.refine(adata)
    assert adata.obs["leiden"].nunique() > 5
    assert adata.obs["leiden_refined"].nunique() <= 2
