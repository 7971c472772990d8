"""Informed ranks and verdicts, on simulated cells whose truth is known."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from helpers import DEFAULT, assert_same, quietly, ranked, snapshot
from scipy import sparse
from simulation import faulty, in_other_batch, profile, simulate, two_donors, with_leiden
from sklearn.metrics import roc_auc_score

import crank
from crank._cli.rank import leiden
from crank._io import matrices
from crank._refine.verdicts import VERDICT_OF_CAUSE

EXPECTED = {
    "whole": "population",
    "rare": "population",
    "platelets": "population",
    "left": "fragment",
    "right": "fragment",
    "two": "mixed",
    "damaged": "low quality",
    "doublets": "doublets",
}
FAULTY, DONORS = faulty(), two_donors()


@pytest.fixture
def cells():
    return FAULTY.copy()


def diagnosed(adata, *args, **kwargs):
    crank.tl.diagnose(adata, *args, **kwargs)
    return crank.get.diagnosis(adata)


def test_each_fault_gets_its_verdict(cells):
    table = diagnosed(cells)
    assert table["verdict"].to_dict() == EXPECTED
    assert list(table.columns[:4]) == ["rank", "verdict", "partner", "reason"]
    assert table["partner"].dropna().to_dict() == {"left": "right", "right": "left"}
    assert "cluster right" in table.loc["left", "reason"]
    assert "total_counts" in table.loc["damaged", "reason"]
    assert "whole" in table.loc["doublets", ["first_parent", "second_parent"]].tolist()
    assert list(cells.obs["crank_verdict"]) == [EXPECTED[label] for label in cells.obs["leiden"]]
    assert list(table.attrs["unchecked"]) == ["batches", "mitochondrial share", "doublet scores"]


def test_the_order_is_the_informed_ranking_with_artefacts_last(cells):
    ranking = ranked(cells, use_rep="X_pca")
    assert list(ranking.columns[3:13]) == [
        *DEFAULT,
        "wholeness",
        "population_share",
        "isolation",
        "contrast",
    ]
    assert ranking.loc[["left", "right", "whole"], "population_share"].tolist() == [0.5, 0.5, 1]
    assert ranking.loc[["left", "right"], "wholeness"].tolist() == pytest.approx([0.5] * 2, abs=0.1)
    assert ranking.loc["whole", "rank"] < ranking.loc[["left", "right"], "rank"].min()
    assert_same(ranking[DEFAULT].sort_index(), ranked(cells)[DEFAULT].sort_index())
    assert ranking.loc[["left", "right"], "gene_isolation"].max() < 0.5
    assert ranking.loc["whole", "gene_isolation"] > 0.6
    table = diagnosed(cells)
    assert set(table.index[-2:]) == {"damaged", "doublets"}
    assert list(table.index[:-2]) == list(ranking.index.drop(["damaged", "doublets"]))


def test_mnn_pairs_across_batches_and_types_that_one_batch_has():
    table = diagnosed(DONORS.copy(), batch_key="donor")
    assert list(table.index[table["verdict"] != "batch"].sort_values()) == ["only a", "only b"]
    twins = {f"{t}{own}": f"{t}{other}" for t in range(3) for own, other in ("ab", "ba")}
    assert table["partner"].dropna().to_dict() == twins
    assert table.loc["0b", "reason"].startswith(
        "All its 90 cells are from donor 2. Cluster 0a looks like the same type"
    )
    assert table.loc["only a", "verdict"] == "population"
    assert "from donor 1, and it is seen in 1 of 2 samples" in table.loc["only a", "reason"]
    assert table.loc["only a", "rank"] <= 2


def test_halves_of_a_type_rank_below_a_type_that_the_batches_share():
    adata = simulate(
        [
            *((f"{t}a", profile(t), 100, "1") for t in range(2)),
            *((f"{t}b", in_other_batch(profile(t)), 100, "2") for t in range(2)),
            *(("shared", profile(2), 50, donor) for donor in "12"),
        ]
    )
    for options in ({}, {"use_rep": "X_pca"}):
        table = quietly(ranked, adata, batch_key="donor", **options)
        assert table.loc["shared", "batch_mixing"] == 1
        assert (table["batch_mixing"].drop("shared") < 0.6).all()
    assert table.index[0] == "shared"


def test_chance_is_no_batch_effect(cells):
    cells.obs["donor"] = np.random.default_rng(0).integers(40, size=cells.n_obs)
    assert diagnosed(cells, batch_key="donor")["verdict"].to_dict() == EXPECTED


def test_labels_that_span_unintegrated_batches_are_not_mixed():
    adata = DONORS[~DONORS.obs["leiden"].str.startswith("only")].copy()
    adata.obs["leiden"] = adata.obs["leiden"].str[0]
    assert set(diagnosed(adata, batch_key="donor")["verdict"]) == {"population"}


@pytest.mark.parametrize(
    ("column", "usual", "high", "verdict"),
    [
        ("percent.mt", 3, 30, "low quality"),
        ("subsets_Mito_percent", 3, 30, "low quality"),
        ("doublet_score", 0.05, 0.6, "doublets"),
        ("predicted_doublet", False, True, "doublets"),
        ("scDblFinder.class", "singlet", "doublet", "doublets"),
    ],
)
def test_the_usual_quality_columns(cells, column, usual, high, verdict):
    del cells.obs["total_counts"]
    values = np.where(cells.obs["leiden"] == "damaged", high, usual)
    if values.dtype.kind in "if":
        values = values * np.random.default_rng(0).lognormal(sigma=0.3, size=cells.n_obs)
        values[::9] = np.nan
    cells.obs[column] = values
    table = diagnosed(cells)
    assert list(table.index[table["verdict"] == verdict]) == ["damaged"]
    assert column in table.loc["damaged", "reason"]
    assert verdict not in set(diagnosed(cells, qc=[])["verdict"])


def test_without_genes_little_rna_is_not_called_damage(cells):
    table = diagnosed(ad.AnnData(obs=cells.obs, obsm=dict(cells.obsm), obsp=dict(cells.obsp)))
    assert set(table.loc[["damaged", "platelets"], "verdict"]) == {"unclear"}
    assert "genes" in table.attrs["unchecked"]


def test_the_graph_alone(cells):
    bare = ad.AnnData(obs=cells.obs[["leiden"]], obsp=dict(cells.obsp))
    with pytest.warns(UserWarning, match="graph alone"):
        table = diagnosed(bare)
    assert all(table.loc[c, "verdict"] == EXPECTED[c] for c in ("whole", "left", "two"))
    assert list(table.attrs["unchecked"]) == ["embedding", "batches", "quality", "genes"]
    assert table["rank"].equals(ranked(bare)["rank"])


def test_the_embedding_is_the_one_that_the_graph_was_built_from(cells):
    expected = diagnosed(cells)
    noise = np.random.default_rng(0).normal(size=(cells.n_obs, 15))
    cells.obsm["X_scvi"], cells.obsm["X_pca"] = np.c_[cells.obsm["X_pca"], 50 * noise], noise
    cells.uns["neighbors"] = {"params": {"use_rep": "X_scvi", "n_pcs": 15}}
    assert_same(diagnosed(cells), expected, rtol=1e-6)


def test_order_of_the_cells_and_units_of_the_embedding(cells):
    other = cells[np.random.default_rng(0).permutation(cells.n_obs)].copy()
    other.obsm["X_pca"] = other.obsm["X_pca"].astype(float) * 1000 + 5
    assert_same(diagnosed(other), diagnosed(cells), rtol=1e-6)


@pytest.mark.parametrize("labels", [["all"] * 795, ["lone", *["rest"] * 794], [None, *"ab" * 397]])
def test_odd_clusterings(cells, labels):
    cells.obs["leiden"] = labels
    table = quietly(diagnosed, cells)
    assert table["reason"].str.endswith(".").all()
    assert list(cells.obs["crank_verdict"].isna()) == [label is None for label in labels]


def test_markers_are_specific_and_their_auroc_is_exact(cells):
    values = cells.X.toarray()
    values[:, 0] += 2 * (cells.obs["leiden"] == "whole")  # high everywhere, as FTH1 is
    cells.X = values
    crank.tl.diagnose(cells)
    genes = crank.get.markers(cells).loc["whole"]
    assert set(genes["gene"]) <= {f"g{i}" for i in range(40, 60)}
    for row in genes.itertuples():
        column, inside = values[:, int(row.gene[1:])], cells.obs["leiden"] == "whole"
        assert row.auroc == pytest.approx(roc_auc_score(inside, column))
        assert row.detected_elsewhere == pytest.approx((column[~inside] > 0).mean())


def test_gene_symbols(cells):
    crank.tl.diagnose(cells)
    symbols = [f"S{gene[1:]}" for gene in crank.get.markers(cells)["gene"]]
    assert list(crank.get.markers(cells[:, ::-1], gene_symbols="symbol")["gene"]) == symbols
    crank.tl.diagnose(cells, gene_symbols="symbol")
    assert list(crank.get.markers(cells)["gene"]) == symbols


def test_genes_between_any_two_clusters(cells):
    genes = crank.get.differences(cells, "whole", ["left", "right"], n_genes=20)
    sides = genes.groupby("higher_in", observed=True)["gene"].agg(set)
    assert sides.tolist() == [{f"g{i}" for i in range(start, start + 20)} for start in (40, 60)]
    first, second = (
        cells[:200, genes["gene"]].X.toarray(),
        cells[225:465, genes["gene"]].X.toarray(),
    )
    d = (first.mean(0) - second.mean(0)) / np.sqrt((first.var(0) + second.var(0)) / 2)
    np.testing.assert_allclose(genes["effect"], d, rtol=1e-4)
    with pytest.raises(ValueError, match="unknown labels: 'typo'"):
        crank.get.differences(cells, "whole", "typo")


@pytest.mark.parametrize("how", ["memory", "backed", "dask"])
@pytest.mark.parametrize("form", [sparse.csr_matrix, sparse.csc_matrix, sparse.csr_matrix.toarray])
def test_matrices_of_any_kind_are_read_in_tiles(cells, tmp_path, monkeypatch, form, how):
    expected, markers = diagnosed(cells.copy()), crank.tl.diagnose(cells, copy=True)
    monkeypatch.setattr(matrices, "CHUNK_VALUES", 3000)
    cells.X, cells.obsm["X_pca"] = form(cells.X), form(sparse.csr_matrix(cells.obsm["X_pca"]))
    cells.write_h5ad(path := tmp_path / "cells.h5ad")
    if how != "memory":
        cells = (
            ad.read_h5ad(path, "r") if how == "backed" else quietly(ad.experimental.read_lazy, path)
        )
    assert_same(diagnosed(cells), expected, rtol=1e-6)
    assert_same(crank.get.markers(cells), crank.get.markers(markers))
    cells.file.close()


@pytest.mark.parametrize("tool", [crank.tl.prioritize, crank.tl.diagnose, crank.tl.merge])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"use_rep": "gaps"}, "missing or infinite"),
        ({"use_rep": "flat"}, "same place"),
        ({"use_rep": "typo"}, "X_pca"),
        ({"batch_key": "donor"}, "only one batch"),
        ({"batch_key": "barcode"}, "a batch per cell"),
        ({"batch_key": "partly"}, "no batch"),
        ({"batch_key": "typo"}, "no column 'typo'"),
        ({"key_added": "a/b"}, "slashes"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(cells, tool, options, message):
    cells.obsm["gaps"], cells.obsm["flat"] = cells.obsm["X_pca"].copy(), np.full((795, 3), 0.1)
    cells.obsm["gaps"][700, 3] = np.nan
    cells.obs["barcode"] = cells.obs_names
    cells.obs["partly"] = pd.Categorical(["a", "b", None] * 265)
    before = snapshot(cells)
    with pytest.raises((ValueError, KeyError), match=message):
        tool(cells, **options)
    assert snapshot(cells) == before


@pytest.mark.parametrize(
    "options", [{"qc": ["typo"]}, {"qc": ["leiden"]}, {"gene_symbols": "typo"}]
)
def test_bad_columns(cells, options):
    with pytest.raises((KeyError, TypeError), match=r"typo|no numbers"):
        crank.tl.diagnose(cells, **options)


def test_renamed_dropped_and_changed_clusters(cells):
    crank.tl.diagnose(cells)
    renamed = cells.copy()
    renamed.obs["leiden"] = renamed.obs["leiden"].cat.rename_categories({"right": "{T}/NK"})
    with pytest.warns(UserWarning, match="renamed"):
        row = crank.get.diagnosis(renamed).loc["left"]
    assert (row["partner"], row["merged"]) == ("{T}/NK", "left + {T}/NK")
    assert "cluster {T}/NK" in row["reason"]
    with pytest.warns(UserWarning, match="subset"):
        assert "damaged" not in crank.get.diagnosis(cells[cells.obs["leiden"] != "damaged"]).index
    cells.obs["leiden"] = np.roll(cells.obs["leiden"], 1)
    for read in (crank.get.diagnosis, crank.get.markers):
        with pytest.raises(ValueError, match="changed after"):
            read(cells)


def test_a_verdict_without_a_reason_is_an_error(monkeypatch):
    monkeypatch.setitem(VERDICT_OF_CAUSE, "a new cause", "unclear")
    with pytest.raises(LookupError, match="a new cause"):
        crank.tl.diagnose(faulty())


def test_a_merge_has_one_percentage_wherever_it_is_shown(pbmc):
    pbmc.obs["leiden"] = pd.Categorical(leiden(pbmc.obsp["connectivities"], 3).astype(str))
    crank.tl.diagnose(pbmc)
    crank.tl.merge(pbmc)
    table, n_checked = crank.get.diagnosis(pbmc), 0
    for join in crank.get.merges(pbmc).itertuples():
        first, second = join.first.split("+"), join.second.split("+")
        across = table.loc[second][table.loc[second, "closest"].isin(first)]
        assert (across["same_population"] == join.probability).all()
        n_checked += len(across) * (len(first) > 1)
    assert n_checked > 0


@pytest.mark.parametrize(("n_others", "seen"), [(400, "1 of 2"), (20, "2 of 2")])
def test_a_few_stray_cells_do_not_reassure(n_others, seen):
    groups = [("T", profile(0), 400, "1"), ("T", profile(0), 4, "2")]
    adata = simulate([*groups, ("B", profile(1), 200, "1"), ("B", profile(1), n_others, "2")])
    crank.tl.diagnose(adata, batch_key="donor")
    reason = crank.get.diagnosis(adata).loc["T", "reason"]
    assert f"400 of its 404 cells are from donor 1, and it is seen in {seen} samples" in reason


@pytest.mark.parametrize(("own_genes", "verdict"), [(0, "unclear"), (1, "population")])
def test_cells_with_two_types_genes_but_not_their_rna_are_no_population(own_genes, verdict):
    both = np.sqrt(profile(0) * profile(1)) + 1.0 * (profile(0) != profile(1))
    both += own_genes * (profile(5) - profile(0)).clip(0) / 2
    groups = [("T", profile(0), 300), ("mono", profile(1), 300), ("B", profile(2), 200)]
    adata = simulate([*groups, ("both", both, 50)])
    for name in ("T", "mono"):  # the two types have next to none of each other's genes
        others = np.flatnonzero(profile(int(name == "T")) == 5)
        adata.X = sparse.csr_matrix(
            adata.X.toarray() * ~np.outer(adata.obs["leiden"] == name, np.isin(range(240), others))
        )
    crank.tl.diagnose(adata)
    row = crank.get.diagnosis(adata).loc["both"]
    assert (row["verdict"], "may be doublets" in row["reason"]) == (verdict, not own_genes)


def test_a_small_type_is_not_damaged_because_a_few_of_its_cells_have_more_rna():
    small = profile(4) * np.where(np.arange(len(profile(4))) < 40, 0.3, 0.8)
    groups = [("T", profile(0), 300), ("B", profile(1), 300), ("most", small, 80)]
    table = diagnosed(simulate([*groups, ("few", 1.4 * small, 25)], depth_spread=0.1))
    assert table.loc["most", "quality_column"] == "total_counts"  # its depth is extreme
    assert table.loc[["most", "few"], "verdict"].tolist() == ["population", "fragment"]


@pytest.mark.parametrize("options", [{}, {"n_genes": 0}])
@pytest.mark.parametrize("resolution", [1, 4])
def test_the_sentences_of_a_reason_agree_with_the_cells(resolution, options):
    adata = with_leiden(two_donors(), resolution)
    table = diagnosed(adata, batch_key="donor", **options)
    labels, graph = adata.obs["leiden"].to_numpy(), adata.obsp["connectivities"].tocoo()
    n_checked = 0
    for row in table.itertuples():
        is_own = labels[graph.row] == row.Index
        leaving = np.average(labels[graph.col[is_own]] != row.Index, weights=graph.data[is_own])
        donors = adata.obs["donor"][labels == row.Index]
        holds = {
            "small share of its edges": leaving <= 0.15,
            "blend into their neighbours": leaving > 0.1,
            "holds most cells": row.size > table["size"][table["merged"] == row.merged].sum() / 2,
            f"All its {row.size} cells are from": donors.nunique() == 1,
            "seen in 2 of 2": donors.nunique() == 2,
        }
        said = [sentence for sentence in holds if sentence in row.reason]
        assert all(holds[sentence] for sentence in said), row.reason
        n_checked += len(said)
    assert n_checked > 0
