"""The tables and figures of a whole experiment."""

import itertools

import anndata as ad
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from matplotlib.text import Text

import crank
from crank._cli.main import main
from tests.studies import INDUCED, arms, compare, study, times


@pytest.fixture(scope="module")
def compared():
    """All types induce five genes and B ten, B loses five others, and type M shrinks."""
    fold = times(4, slice(None), slice(-5, None)) * times(4, 1, slice(-10, -5))
    fold *= times(0.2, 1, slice(-15, -10))
    samples = arms(5, both={"depth": 8}, fold=fold, shares=np.array([1, 1, 0.3, 1]))
    adata = study([sample | {"sex": "fm"[int(sample["sample"][-1]) % 2]} for sample in samples])
    compare(adata, covariates=["sex"])
    return adata


@pytest.fixture
def adata(compared):
    yield compared.copy()
    plt.close("all")


def test_the_changes_count_samples_cells_and_genes(adata):
    table = crank.get.changes(adata).set_index(["label", "measure"])
    cells = adata.obs["condition"][adata.obs["leiden"] == "B"].value_counts()
    significant = crank.get.responses(adata, "B").query("q_value < 0.05")["effect"]
    for measure in ("share", "genes"):
        row = table.loc["B", measure]
        assert (row["n_samples"], row["n_reference_samples"]) == (5, 5)
        assert (row["n_cells"], row["n_reference_cells"]) == (cells["treated"], cells["control"])
    assert (row["n_genes_up"], row["n_genes_down"]) == (sum(significant > 0), sum(significant < 0))
    assert row["n_genes_up"] >= 10
    assert pd.isna(row["effect_low"])
    assert "adjusted for the covariates" in table.loc[("M", "share"), "reason"]


def test_abundance_and_expression_take_turns(adata):
    first = crank.get.shortlist(adata).head(2)
    assert first[["label", "change"]].to_numpy()[0].tolist() == ["M", "fewer"]
    assert first["change"].iloc[1] == "responds"


def test_the_genes_of_all_groups_are_those_of_each(adata):
    table = crank.get.responses(adata)
    assert set(table["label"]) == set("BMNT")
    of_b = table[table["label"] == "B"].drop(columns=["column", "label", "name"])
    pd.testing.assert_frame_equal(of_b.reset_index(drop=True), crank.get.responses(adata, "B"))


def test_a_column_that_was_not_named_changes_no_number(adata):
    before, column = crank.get.changes(adata), "leiden"
    is_responding = (adata.obs[column] == "B") & (adata.obs["condition"] == "treated")
    is_responding &= np.arange(adata.n_obs) % 10 > 0
    adata.obs["mine"] = adata.obs[column]
    adata.obs["leiden"] = pd.Categorical(np.where(is_responding, "own", adata.obs[column]))
    crank.tl.shortlist(
        adata, "mine", condition_key="condition", sample_key="sample", covariates=["sex"]
    )
    np.testing.assert_allclose(crank.get.changes(adata)["q_value"], before["q_value"], rtol=0.02)


def test_the_pseudobulk_is_the_sum_of_the_true_counts(adata, caplog):
    bulk = crank.get.pseudobulk(adata)
    assert (bulk.uns["counts"], bulk.shape) == ("recovered", (40, adata.n_vars))
    assert "worked back" in caplog.text
    for row, values in zip(bulk.obs.itertuples(), bulk.X, strict=True):
        is_own = (adata.obs[row.column] == row.label) & (adata.obs["sample"] == row.sample)
        assert (row.n_cells, row.sex) == (is_own.sum(), adata.obs["sex"][is_own].iloc[0])
        true_sums = np.ravel(adata.layers["truth"][is_own.to_numpy()].sum(axis=0))
        np.testing.assert_array_equal(values, true_sums)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_the_pseudobulk_goes_into_pydeseq2_as_it_is(adata):
    dds = pytest.importorskip("pydeseq2.dds")
    ds = pytest.importorskip("pydeseq2.ds")
    bulk = crank.get.pseudobulk(adata)
    of_b = bulk[bulk.obs["label"] == "B"].copy()
    model = dds.DeseqDataSet(adata=of_b, design="~ sex + condition", n_cpus=1, quiet=True)
    model.deseq2()
    test = ds.DeseqStats(model, contrast=["condition", "treated", "control"], n_cpus=1, quiet=True)
    test.summary()
    ours = crank.get.responses(adata, "B").set_index("gene")["effect"][INDUCED]
    np.testing.assert_allclose(test.results_df["log2FoldChange"][INDUCED], ours, atol=0.15)


def test_the_command_writes_the_pseudobulk(adata, tmp_path):
    adata.write_h5ad(store := tmp_path / "cells.h5ad")
    question = ["--groupby", "leiden", "--condition-key", "condition"]
    written = tmp_path / "sums.h5ad"
    main(
        ["shortlist", str(store), *question, "--sample-key", "sample", "--pseudobulk", str(written)]
    )
    found, expected = ad.read_h5ad(written), crank.get.pseudobulk(adata)
    np.testing.assert_array_equal(found[expected.obs_names].X, expected.X)


def test_a_part_of_a_name_does_not_pass_for_the_whole(adata):
    crank.tl.annotate(adata, {"T": "T cell", "M": "T cell", "B": "B cell"}, "leiden")
    names = crank.get.shortlist(adata).set_index("label")["name"]
    assert names[["T", "B", "M"]].tolist() == ["part of T cell", "B cell", "part of T cell"]
    with pytest.raises(ValueError, match="not tested together, but in the groups 'M', 'T'"):
        crank.get.responses(adata, "T cell")
    forest = crank.pl.changes(adata, groups=["T cell"], show=False)[0]
    drawn = [text.get_text() for text in forest.get_yticklabels()]
    assert drawn == ["part of T cell (M)", "part of T cell (T)"]


def test_the_figure_tells_shared_genes_from_those_of_one_type(adata):
    forest, _, heatmap = crank.pl.changes(adata, show=False)
    assert forest.get_yticklabels()[0].get_text() == "B"
    genes = [text.get_text() for text in heatmap.get_xticklabels()]
    assert set(genes[:5]) == set(INDUCED[5:])
    assert set(INDUCED[:5]) <= set(genes[5:])
    effects = crank.get.responses(adata, "B").set_index("gene")["effect"][genes]
    np.testing.assert_allclose(heatmap.collections[0].get_array().reshape(4, -1)[0], effects)
    sc.pp.pca(adata, n_comps=5)
    sc.pp.neighbors(adata, transformer="sklearn")
    page = crank.report(adata, groupby="leiden").html
    assert all(f"<i>{gene}</i></th>" in page for gene in genes)


def test_the_labels_of_a_volcano_do_not_collide(adata):
    ax = crank.pl.volcano(adata, "B", show=False)
    ax.figure.draw_without_rendering()
    boxes = [Text.get_window_extent(label) for label in ax.texts]
    assert set(INDUCED) <= {label.get_text() for label in ax.texts}
    assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))


def test_a_response_has_both_directions_and_any_gene_at_the_tested_levels(adata):
    ax = crank.pl.response(adata, "B", show=False)
    genes = [text.get_text() for text in ax.get_yticklabels()]
    assert (ax.get_xscale(), len(set(genes) & set(INDUCED))) == ("symlog", 4)
    again = crank.pl.response(adata, "B", genes=[genes[0], "g0"], show=False)
    dots, same = (axes.collections[0].get_offsets()[:, 0] for axes in (ax, again))
    np.testing.assert_allclose(same, dots, rtol=1e-3)


def test_a_gate_is_drawn_with_its_name_and_the_purity_of_the_table(adata):
    column = "leiden"
    crank.tl.annotate(adata, {"B": "B cell"}, column)
    purity = crank.get.gates(adata, column, groups=["B"])["purity"].iloc[0]
    panels = crank.pl.gate(adata, "B", column, show=False)
    assert panels[0].get_title("left").startswith("B cell (B)")
    assert f"{purity:.0%} pure" in panels[-1].get_title("left")


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_there_is_a_page_for_the_cells_of_one_condition(adata):
    treated = adata[adata.obs["condition"] == "treated"].copy()
    sc.pp.pca(treated, n_comps=5)
    sc.pp.neighbors(treated, transformer="sklearn")
    page = crank.report(treated, groupby="leiden").html
    assert "does not fit these cells" in page
    assert "All changes" not in page
