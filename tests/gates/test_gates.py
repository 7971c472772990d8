"""Gates: the search against brute force, honest figures, and what is said where there is none."""

from itertools import combinations, product

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from experiments import experiment
from helpers import assert_same, quietly, snapshot
from scipy import sparse
from simulation import nested, profile, simulate

import crank
from crank._cli import main
from crank._expression import reading as expression
from crank._gates.search import MIN_GAIN, Binned, Clause, f_score, find_rule
from crank._io.settings import Settings
from crank._view import open_view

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


def test_every_sample_counts_for_the_purity_and_the_worst_is_given():
    adata = blood(600)
    adata.obs["donor"] = pd.Categorical(np.arange(adata.n_obs) % 6)
    values = adata.X.toarray()
    values[(adata.obs["donor"] == 4) & (adata.obs["leiden"] == "CD4"), GENES.index("CD8A")] = 5
    adata.X = values
    row = crank.get.gates(adata, batch_key="donor", genes=["CD8A"]).loc["CD8"]
    assert [row["purity"], row["lowest_purity"]] == pytest.approx([6 / 7, 1 / 2], abs=0.03)
    assert row["n_picked"] == pytest.approx(700 / 3, rel=0.1)
    assert f"{row['n_picked']:.0f} picked cells" in row["remark"]


def test_a_sorted_sample_costs_no_gate():
    adata = blood()
    is_sorted = (adata.obs["leiden"] == "B") & (np.arange(adata.n_obs) % 10 > 0)
    adata.obs["sample"] = np.where(is_sorted, 1, np.resize([0, 2, 3], adata.n_obs))
    assert crank.get.gates(adata, batch_key="sample").loc["B", "purity"] > 0.9


def stained(levels):
    """Cytometry after arcsinh, from a table with a row for each group."""
    values = np.repeat(levels.to_numpy(float), 200, axis=0)
    values += np.random.default_rng(0).normal(0, 0.3, values.shape)
    obs = pd.DataFrame({"leiden": levels.index.repeat(200)}).rename(str)
    return quietly(ad.AnnData, values.astype("f4"), obs, pd.DataFrame(index=levels.columns))


def test_a_sign_is_only_for_a_marker_that_is_on_or_off():
    levels = {"IgD": [3, 3, 0, 0], "IgM": [3.5, 6, 0, 0], "CD3": [0, 0, 4, 0]}
    adata = stained(pd.DataFrame(levels, ["mature", "bright", "T", "rest"]))
    shown = crank.get.gates(adata)["genes"].dropna().to_dict()
    assert shown == {"mature": "IgD+ IgM-low", "bright": "IgM-high", "T": "CD3+"}
    assert "IgM-low" in crank.pl.gate(adata, "mature", show=False)[0].get_title("left")


def test_a_minus_does_not_let_most_cells_with_the_gene_pass():
    levels = {"CD19": [4, 4, *[0] * 18], "CD38": [0, 6, 3, 3, *[0] * 16]}
    adata = stained(pd.DataFrame(levels, ["B", "plasma", *map(str, range(18))]))
    adata.X[(adata.obs["leiden"] == "B").to_numpy() & (np.arange(adata.n_obs) % 3 == 0), 1] = 3
    assert crank.get.gates(adata, groups=["B"]).loc["B", "genes"] == "CD19+ CD38-low"


def test_bright_cells_are_high_however_few_the_dim_ones_are():
    names = ["bright", "dim", *"ABCDEFGH"]
    levels = {"CD56": [6, 3.5, *[0] * 8], "CD3": [0, 0, *[4] * 8]}
    assert (
        crank.get.gates(stained(pd.DataFrame(levels, names))).loc["bright", "genes"] == "CD56-high"
    )


@pytest.mark.parametrize("chain", ["CD247", "FCER1G", "TYROBP"])
def test_a_chain_inside_the_cell_is_no_surface_gene(chain):
    adata = blood()
    adata.var_names = ["CD3E", "FOXP3", chain, *adata.var_names[3:]]
    assert chain in crank.get.gates(adata).loc["CD8", "genes"]
    assert chain not in crank.get.gates(adata, genes="surface").to_csv()


def test_of_two_genes_that_do_as_well_the_groups_own_marker_is_taken():
    adata = blood()
    values, is_b = adata.X.toarray(), (adata.obs["leiden"] == "B").to_numpy()
    values[is_b, -1] += 6  # it parts the cells perfectly, but all of them have it
    adata.X = values
    assert crank.get.gates(adata).loc["B", "genes"] == "HLA-DRA+"
    assert crank.get.gates(adata, genes=["G109"]).loc["B", "genes"] == "G109-high"


@pytest.mark.parametrize(
    "name", ["DNA1", "Ir191Di", "BC3", "Time", "Event_length", "195Pt_Viability"]
)
def test_a_channel_that_is_no_marker_is_used_only_by_name(name):
    adata = stained(pd.DataFrame({"CD3": [4, 4, 0], name: [1, 6, 1]}, ["T1", "T2", "B"]))
    assert name not in str(crank.get.gates(adata).loc["T2", "gate"])
    assert name in crank.get.gates(adata, genes=[name]).loc["T2", "gate"]


@pytest.mark.parametrize("names", [["CD19", "CD19"], ["Igµ", "CD19"]])
def test_names_that_no_rule_can_hold_are_named(names, caplog):
    table = crank.get.gates(stained(pd.DataFrame(4 * np.eye(3), list("TBM"), ["CD3", *names])))
    assert (table.loc["T", "genes"], pd.isna(table.loc["B", "gate"])) == ("CD3+", True)
    assert f"no gate can use {names[0]!r}" in caplog.text


def test_antibodies_count_as_surface_and_find_their_genes():
    channels = stained(pd.DataFrame(4 * np.eye(3), list("TBN"), ["CD3", "CD20", "120g8"]))
    assert crank.get.gates(channels, genes="surface")["gate"].notna().all()
    adata = blood()
    adata.var_names = ["CD3E", "FOXP3", "CD8_TotalC", "MS4A1", *adata.var_names[4:]]
    for genes in "surface", ["CD3", "CD8", "CD20"]:
        shown = crank.get.gates(adata, genes=genes)["genes"]
        assert shown[["CD8", "B"]].tolist() == ["CD8_TotalC+", "MS4A1+"]


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")  # mudata's own
def test_the_proteins_of_a_mudata_are_used_where_they_are_asked_for():
    import mudata

    rna = blood()
    protein = stained(pd.DataFrame(4 * np.eye(4), list(RATES), ["CD25", "CD4", "CD8", "CD20"]))
    protein = protein[np.arange(rna.n_obs) // 240 * 200 + np.arange(rna.n_obs) % 200]
    protein = ad.AnnData(protein.X.copy(), rna.obs[[]], protein.var.copy())[::-1].copy()
    both = quietly(mudata.MuData, {"rna": rna, "prot": protein})
    both.obs["leiden"] = rna.obs["leiden"]
    for genes in "surface", ["CD25", "CD4", "CD8", "CD20"]:
        table = crank.get.gates(both, genes=genes)
        assert (table.loc["Treg", "genes"], table.attrs["source"]) == ("CD25+", "mod['prot'].X")
    assert crank.get.gates(both).attrs["source"] == "X"


def test_half_precision_works_and_lists_of_groups_are_refused():
    adata = blood()
    adata.X = adata.X.toarray().astype("float16")
    assert crank.get.gates(adata).loc["B", "genes"] == "HLA-DRA+"
    with pytest.raises(TypeError, match="`groups` takes labels"):
        crank.get.gates(adata, groups=[["CD4", "CD8"]])


def test_the_shortlist_says_where_its_gates_apply():
    adata = experiment({})
    adata.layers["mine"] = adata.X
    crank.tl.shortlist(adata, layer="mine")
    table = crank.get.shortlist(adata)
    assert table.attrs["source"] == "layers['mine']"
    assert table["gate_remark"].str.endswith("applies to layers['mine'], not to X.").all()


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


def test_the_plot_has_two_genes_a_panel_and_the_purity_of_the_table():
    adata = blood()
    first, second = crank.pl.gate(adata, "Treg", show=False)
    assert ({first.get_xlabel(), first.get_ylabel()}, second.get_xlabel()) == (
        {"CD3E", "FOXP3"},
        "CD8A",
    )
    purity = crank.get.gates(adata).loc["Treg", "purity"]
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


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:::(scanpy|anndata)")
def test_a_gate_does_not_depend_on_which_other_groups_are_asked_for():
    adata = sc.datasets.pbmc68k_reduced()
    together = crank.get.gates(adata, "louvain")
    alone = pd.concat([crank.get.gates(adata, "louvain", groups=label) for label in together.index])
    assert together["gate"].count() > 5
    assert together["gate"].equals(alone["gate"])
    crank.tl.refine(adata, "louvain")
    crank.tl.shortlist(adata)
    for row in crank.get.shortlist(adata).itertuples():
        assert crank.get.gates(adata, groups=row.label)["gate"].item() == row.gate


@pytest.mark.parametrize("value", [0, np.nan])
def test_stored_zeros_and_missing_values_change_no_gate(value):
    plain = simulate([(str(number), profile(number), 100) for number in range(3)])
    stored = plain.copy()
    stored.X.data[stored.X.indices == 3] = value
    plain.X.data[plain.X.indices == 3] = 0
    plain.X.eliminate_zeros()
    reference = quietly(lambda: open_view(stored, Settings()).expression).reference
    assert len(reference.indices) == reference.indptr[-1]  # or SciPy writes beyond an array's end
    assert_same(quietly(crank.get.gates, stored), crank.get.gates(plain))
