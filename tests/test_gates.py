"""Gates: the search against brute force, honest figures, and what is said where there is none."""

from itertools import combinations, product

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, quietly, snapshot
from scipy import sparse
from simulation import nested, profile, simulate
from test_shortlist import experiment

import crank
from crank._cli import main
from crank._gates.search import MIN_GAIN, Binned, Clause, f_score, find_rule
from crank._read import expression

#: Tregs are the cells with CD3E and FOXP3, and without CD8A.
RATES = {"Treg": [4, 4, 0, 0], "CD4": [4, 0, 0, 0], "CD8": [4, 4, 4, 0], "B": [0, 4, 0, 4]}
GENES = ["CD3E", "FOXP3", "CD8A", "HLA-DRA"]


def blood(n_cells=240, seed=0):
    rates = np.repeat([[*own, *[2] * 110] for own in RATES.values()], n_cells, axis=0)
    counts = np.random.default_rng(seed).poisson(rates + 0.01)
    values = np.log1p(counts / counts.sum(axis=1, keepdims=True) * 1e4).astype("f4")
    obs = pd.DataFrame({"leiden": pd.Categorical(np.repeat(list(RATES), n_cells))}).rename(str)
    var = pd.DataFrame(index=[*GENES, *map("G{}".format, range(110))])
    return ad.AnnData(sparse.csr_matrix(values), obs, var)


def figures(adata, rule, label):
    is_picked, is_own = adata.to_df().eval(rule), adata.obs["leiden"] == label
    return [is_own[is_picked].mean(), is_picked[is_own].mean()]


@pytest.mark.parametrize("seed", range(10))
def test_the_search_is_about_as_good_as_brute_force(seed):
    rng = np.random.default_rng(seed)
    kind = rng.integers(5, size=300)
    bins = (rng.random((300, 6)) < rng.beta(0.4, 0.4, (5, 6))[kind]).astype(np.uint8) * 12
    cells, is_own = Binned(bins, np.ones(300)), kind == 0

    def merit(clauses):
        is_picked = cells.pick(clauses)
        return f_score((is_picked & is_own).sum(), is_picked.sum(), is_own.sum(), 0.5)

    is_higher = (bins[is_own] > 0).mean(axis=0) - (bins[~is_own] > 0).mean(axis=0) >= 0.1
    best = max(
        merit([Clause(gene, 0, sign) for gene, sign in zip(genes, signs, strict=True)])
        for length in (1, 2, 3)
        for genes in combinations(range(6), length)
        for signs in product([True, False], repeat=length)
        if (is_higher[list(genes)] & signs).any()
    )
    rule = find_rule(cells, is_own, 3)
    assert best - MIN_GAIN * (3 - len(rule.clauses)) - 1e-6 <= merit(rule.clauses) <= best


@pytest.mark.parametrize("form", ["logs", "counts", "scaled", "dense"])
def test_a_gate_is_in_the_objects_units_and_holds_on_new_cells(form):
    adata, new = blood(), blood(seed=1)
    for own in (adata, new):
        values = own.X.toarray()
        if form == "counts":
            counts = np.expm1(values)
            values = (
                counts / np.where(counts > 0, counts, np.inf).min(axis=1, keepdims=True)
            ).round()
        if form == "scaled":
            values = (values - values.mean(axis=0)) / values.std(axis=0)
        own.X = sparse.csr_matrix(values) if form == "logs" else values
    before = snapshot(adata)
    table = crank.get.gates(adata)
    assert set(table.loc["Treg", "genes"].split()) == {"CD3E+", "FOXP3+", "CD8A\N{MINUS SIGN}"}
    assert (table.loc["CD8", "genes"], table.loc["B", "genes"]) == ("CD8A+", "HLA-DRA+")
    for label, row in table.iterrows():
        assert figures(new, row["gate"], label) == pytest.approx(
            [row["purity"], row["yield"]], abs=0.08
        )
    assert snapshot(adata) == before


def test_the_figures_count_all_cells_though_few_were_sampled(monkeypatch):
    monkeypatch.setattr(expression, "N_SAMPLED_CELLS", 400)
    adata = blood(3000)
    adata = adata[(adata.obs["leiden"] != "Treg") | (np.arange(adata.n_obs) < 300)].copy()
    row = crank.get.gates(adata, groups="Treg", max_genes=3).iloc[0]
    assert figures(adata, row["gate"], "Treg")[0] == pytest.approx(row["purity"], abs=0.06)
    assert row["contaminant"].startswith(("B (", "CD4 (", "CD8 ("))


@pytest.mark.parametrize("sizes", [(300, 300), (500, 40), (500, 12)])
def test_no_gate_picks_out_a_part_of_noise(sizes):
    adata = simulate([(str(place), profile(0), size) for place, size in enumerate(sizes)])
    table = crank.get.gates(adata)
    assert table[["gate", "purity"]].isna().all(axis=None)
    assert set(table["remark"]) == {"No gate picks it out."}


def test_a_small_group_gets_no_figures():
    adata = simulate(
        [
            ("many", profile(0), 100),
            ("more", profile(3), 100),
            ("few", profile(1), 15),
            ("tiny", profile(2), 5),
        ]
    )
    table = crank.get.gates(adata)
    assert table["gate"].notna().to_dict() == {
        "few": True,
        "many": True,
        "more": True,
        "tiny": False,
    }
    assert table["purity"].notna().to_dict() == {
        "few": False,
        "many": True,
        "more": True,
        "tiny": False,
    }


def test_with_enough_samples_it_is_tried_on_others_and_the_worst_is_given():
    adata = blood(600)
    adata.obs["donor"] = pd.Categorical(np.arange(adata.n_obs) % 6)
    values = adata.X.toarray()
    values[(adata.obs["donor"] == 4) & (adata.obs["leiden"] == "CD4"), GENES.index("CD8A")] = 5
    adata.X = values
    row = crank.get.gates(adata, batch_key="donor").loc["CD8"]
    assert (row["genes"], row["remark"]) == ("CD8A+", "Tried on other samples.")
    assert [row["purity"], row["lowest_purity"]] == pytest.approx([2 / 3, 1 / 2], abs=0.03)


def test_the_genes_can_be_limited():
    adata = blood()
    assert "FOXP3" not in " ".join(crank.get.gates(adata, genes="surface")["genes"].dropna())
    with pytest.warns(UserWarning, match="lacks: 'CD19'"):
        assert crank.get.gates(adata, genes=["cd8a", "CD19"])["genes"].dropna().to_dict() == {
            "CD8": "CD8A+"
        }
    with pytest.raises(ValueError, match="none of the genes"):
        crank.get.gates(adata, genes=["CD19"])
    adata.var_names = adata.var_names.str.replace("HLA-DRA", "XIST")
    assert "XIST" not in " ".join(crank.get.gates(adata)["genes"].dropna())
    assert crank.get.gates(adata, genes=["XIST"]).loc["B", "genes"] == "XIST+"


def test_any_level_of_a_tree_is_served():
    adata = nested()
    crank.tl.refine(adata)
    lineage = crank.get.tree(adata).loc["NK", "parent"]
    table = crank.get.gates(adata, groups=[lineage, "NK"])
    for label, column in (lineage, "leiden_refined_coarse"), ("NK", "leiden_refined"):
        assert (
            adata.obs[column][adata.to_df().eval(table.loc[label, "gate"])] == label
        ).mean() > 0.9
    with pytest.raises(ValueError, match="unknown labels: 'typo'"):
        crank.get.gates(adata, groups=["typo"])


def test_a_backed_object_and_the_command_agree(tmp_path):
    blood().write_h5ad(path := tmp_path / "cells.h5ad")
    table = crank.get.gates(blood(), genes="surface")
    backed = ad.read_h5ad(path, backed="r")
    assert_same(crank.get.gates(backed, genes="surface"), table)
    backed.file.close()
    assert main(["gates", str(path), "--genes", "surface", "-o", str(tmp_path / "gates.csv")]) == 0
    assert list(pd.read_csv(tmp_path / "gates.csv")["gate"].dropna()) == list(
        table["gate"].dropna()
    )


def test_the_plot_has_two_genes_a_panel_and_the_purity_after_each_step():
    adata = blood()
    first, second = crank.pl.gate(adata, "Treg", show=False)
    assert ({first.get_xlabel(), first.get_ylabel()}, second.get_xlabel()) == (
        {"CD3E", "FOXP3"},
        "CD8A",
    )
    purity = figures(adata, crank.get.gates(adata).loc["Treg", "gate"], "Treg")[0]
    assert f"{purity:.0%} pure" in second.get_title("left").replace("over 99%", "100%")
    assert len(np.unique(first.collections[0].get_offsets()[:, 0])) > adata.n_obs / 2
    with pytest.raises(ValueError, match="No gate picks it out"):
        crank.pl.gate(adata, "Treg", genes=["G1"])


def test_the_shortlist_has_the_gates_in_its_table_and_on_the_page():
    adata = experiment({})
    quietly(crank.tl.shortlist, adata, batch_key="sample", genes=["g40", "g60"], n=4)
    table = crank.get.shortlist(adata).set_index("label")
    assert table["gate_genes"].dropna().to_dict() == {"T": "g40+", "B": "g60+"}
    page = crank.report(adata).html
    assert ("g40+</b>" in page, "No gate picks it out." in page) == (True, True)
