"""The advice must never erase a real type, nor find structure in noise."""

import io

import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from simulation import N_GENES, faulty, profile, simulate, with_leiden
from sklearn.metrics import adjusted_rand_score

import crank
from crank._expression.contrast import contrast_of, on_off_scores
from crank._expression.sums import Subsample


def advised(adata, **options):
    for tool in (crank.tl.diagnose, crank.tl.merge, crank.tl.refine):
        tool(adata, **options)
    return crank.get.diagnosis(adata)


@pytest.mark.slow
@pytest.mark.parametrize("depth_spread", [0, 0.5, 1.0])
@pytest.mark.parametrize("resolution", [1, 3])
def test_noise_is_one_population_at_any_depth(depth_spread, resolution, scanpy_settings):
    rates = np.random.default_rng(0).gamma(0.6, 4, N_GENES)
    adata = with_leiden(simulate([("all", rates, 700)], depth_spread=depth_spread), resolution)
    del adata.obs["total_counts"]  # so that shallow cells are not set aside as damaged
    scanpy_settings.logfile = log = io.StringIO()
    table = advised(adata)
    assert len(table) > 2
    assert set(table["verdict"]) <= {"fragment", "unclear"}
    assert adata.obs["leiden_merged"].nunique() == adata.obs["leiden_refined"].nunique() == 1

    assert table.attrs["one_population"]
    assert table["reason"].str.startswith("These cells look like one population.").all()
    assert log.getvalue().count("one population") == 3
    assert "These cells look like one population." in crank.report(adata).html.split("<main>")[0]


def test_real_types_are_not_called_one_population():
    adata = faulty()
    assert not advised(adata).attrs["one_population"]
    assert "cells look like one population" not in crank.report(adata).html


def test_two_depths_under_one_label_are_not_split():
    rates = np.random.default_rng(0).gamma(2, 30, N_GENES)
    adata = simulate([("a", rates, 400), ("a", rates / 80, 150), ("b", rates[::-1], 200)])
    assert advised(adata, qc=[]).loc["a", "verdict"] != "mixed"
    assert crank.get.splits(adata).empty


def related(own):
    """A type that shares all its genes with the others, except for four."""
    rates = profile(0)
    rates[200 + 4 * own : 204 + 4 * own] = 4
    return rates


@pytest.mark.parametrize("with_distant_types", [False, True])
def test_related_types_that_touch_stay_apart_whatever_else_is_there(with_distant_types):
    steps = np.linspace(0, 1, 60)[:, None]
    between = (1 - steps) * related(0) + steps * related(1)
    groups = [("T", related(0), 300), ("T", between[:30], 30)]
    groups += [("NK", between[30:], 30), ("NK", related(1), 120)]
    if with_distant_types:
        groups += [(f"far {t}", profile(t), 300) for t in (1, 2, 3)]
    adata = simulate(groups)
    table = advised(adata)
    assert table.loc["NK", "coupling"] > 0.1
    assert table.loc["NK", "closest"] == "T"
    assert table.loc[["T", "NK"], "verdict"].tolist() == ["population"] * 2
    crank.tl.merge(adata, eagerness=1)
    assert {"T", "NK"} <= set(adata.obs["leiden_merged"])

    with_leiden(adata, 2)
    crank.tl.refine(adata)
    assert adjusted_rand_score(adata.obs["type"], adata.obs["leiden_refined"]) > 0.8


def test_a_few_genes_without_the_markers_do_not_vouch_for_a_merge(scanpy_settings):
    steps = np.linspace(0, 1, 80)[:, None]
    between = (1 - steps) * profile(0) + steps * profile(1)
    groups = [("a", profile(0), 150), ("a", between[:40], 40), ("b", between[40:], 40)]
    adata = simulate([*groups, ("b", profile(1), 100)])[:, :40].copy()
    scanpy_settings.logfile = log = io.StringIO()
    table = advised(adata)
    assert table.loc["a", "gene_contrast"] < 0.02
    assert table.loc["a", "coupling"] > 0.1
    assert adata.obs["leiden_refined"].nunique() == 2
    assert "may lack the markers" in log.getvalue()


def test_scaled_residuals_do_not_turn_rare_genes_into_types(pbmc):
    values, depth = pbmc.raw.X.toarray(), np.c_[np.ones(700), pbmc.obs["n_genes"]]
    residuals = values - depth @ np.linalg.lstsq(depth, values, rcond=None)[0]
    pbmc.X, pbmc.raw = np.minimum(residuals / residuals.std(axis=0), 10), None
    pbmc.obs["leiden"] = pbmc.obs["louvain"]
    table = advised(pbmc)
    assert pbmc.uns["crank_diagnosis"]["params"]["expression"] == "intensities"
    assert (table["verdict"] == "mixed").sum() <= 1
    assert 7 <= pbmc.obs["leiden_refined"].nunique() <= 11


def test_a_gap_keeps_clusters_apart_even_without_genes_between_them():
    adata = simulate([("a", profile(0), 150), ("b", profile(1), 150), ("c", profile(2), 150)])
    adata.X = simulate([("x", profile(0), 300), ("c", profile(2), 150)]).X
    stray = sparse.csr_matrix(([1.0] * 3, ([0, 1, 2], [150, 151, 152])), (450, 450))
    adata.obsp["connectivities"] += stray + stray.T
    crank.tl.merge(adata, eagerness=1)
    assert crank.get.merges(adata).empty


@pytest.mark.parametrize("fault", ["doublets", "low quality", "mixed"])
def test_artefacts_and_mixed_clusters_are_never_merged(fault):
    hidden = [("b", profile(3), 30)] if fault == "mixed" else []
    adata = simulate(
        [("a", profile(0), 300), ("b", profile(0), 150), *hidden, ("c", profile(1), 200)]
    )
    is_b = adata.obs["leiden"] == "b"
    if fault == "doublets":
        adata.obs["predicted_doublet"] = is_b
    elif fault == "low quality":
        adata.obs["pct_counts_mt"] = np.where(is_b, 40, 3) + np.arange(adata.n_obs) % 3
    table = advised(adata, eagerness=1)
    assert table.loc["b", "verdict"] == fault
    assert (
        list(adata.obs["leiden_merged"].cat.categories)
        == list(table["merged"].cat.categories)
        == list("abc")
    )
    assert table.index[-1] == "b"
    expected = {"a + b (a)", "b (b)", "c"} if hidden else set("abc")
    assert set(adata.obs["leiden_refined"]) == expected


def halves_that_differ_in(names):
    rates = profile(0)
    rates[200 : 200 + len(names)] = 8
    other = profile(0)
    other[220 : 220 + len(names)] = 8
    adata = simulate([("a", rates, 120), ("a", other, 100), ("b", profile(1), 150)])
    adata.var["symbol"] = adata.var["symbol"].astype(object)
    adata.var.iloc[200 : 200 + len(names), 0] = [first for first, _ in names]
    adata.var.iloc[220 : 220 + len(names), 0] = [second for _, second in names]
    return adata


@pytest.mark.parametrize(
    "names",
    [
        [("XIST", "RPS4Y1"), ("Tsix", "Ddx3y"), ("RPL13", "EIF1AY")],
        [("MT-CO1", "RPL13A"), ("mt-Nd1", "Rps27"), ("GRCh38_MT-ND4", "RPLP1")],
    ],
)
@pytest.mark.parametrize("shown", [None, "symbol"])
def test_mitochondrial_ribosomal_and_sex_genes_decide_nothing(names, shown):
    adata = halves_that_differ_in(names)
    assert advised(adata, gene_symbols=shown).loc["a", "verdict"] == "population"


@pytest.mark.parametrize(
    ("names", "is_cycle"),
    [
        ([("MT1A", "MKI67"), ("RPS6KA1", "Top2a"), ("MTOR", "UBE2C")], True),
        ([("MT1A", "CD3D"), ("RPS6KA1", "CD3E"), ("MTOR", "STMN1")], False),
    ],
)
def test_a_split_names_its_genes_and_knows_the_cell_cycle(names, is_cycle):
    adata = halves_that_differ_in(names)
    reason = advised(adata, gene_symbols="symbol").loc["a", "reason"]
    assert reason.startswith("Genes separate 2 subclusters: 120 cells with")
    assert sum(name in reason for pair in names for name in pair) == 4
    assert ("cell cycle" in reason) == is_cycle
    assert crank.get.splits(adata)["cell_cycle"].tolist() == [False, is_cycle]


def test_a_type_that_is_commoner_in_one_donor_is_a_population():
    sizes = {"a": (300, 10), "b": (8, 250), "c": (100, 100)}
    groups = [
        (name, profile(t), n, str(donor))
        for t, (name, both) in enumerate(sizes.items())
        for donor, n in enumerate(both)
    ]
    table = advised(simulate(groups), batch_key="donor")
    assert set(table["verdict"]) == {"population"}
    # Ten cells are too few of the 145 that the other donor would have by its size.
    assert (
        "300 of its 310 cells are from donor 0, and it is seen in 1 of 2"
        in table.loc["a", "reason"]
    )


def test_without_genes_merges_are_more_cautious_and_say_so(scanpy_settings):
    adata = with_leiden(simulate([(str(t), profile(t), 300) for t in range(3)]), 3)
    adata.X = None
    scanpy_settings.logfile = log = io.StringIO()
    crank.tl.merge(adata)
    assert "more cautious" in log.getvalue()
    assert crank.get.merges(adata)["probability"].min() > 0.6
    assert pd.crosstab(adata.obs["leiden_merged"], adata.obs["type"]).gt(0).sum(axis=1).max() == 1


def test_a_union_is_no_surer_than_its_weakest_merge():
    adata = with_leiden(simulate([(str(t), profile(t), 400) for t in range(2)]), 4)
    crank.tl.merge(adata)
    joins = crank.get.merges(adata)
    assert len(joins) > 8
    for join in joins.itertuples():
        members = set(f"{join.first}+{join.second}".split("+"))
        inner = joins[[set(first.split("+")) < members for first in joins["first"]]].loc[
            : join.Index
        ]
        assert join.probability == inner["probability"].min()


@given(st.integers(0, 10**6), st.integers(1, 12))
def test_the_gene_contrast_is_its_formula(seed, n_genes):
    rng = np.random.default_rng(seed)
    side = np.repeat([0, 1], [25, 40])
    values = rng.random((65, n_genes)) * (
        rng.random((65, n_genes)) < rng.random((2, n_genes))[side]
    )
    higher = {0: [0, 0], 1: [0, 0]}
    for gene in values.T:
        first, second = gene[side == 0], gene[side == 1]
        error = np.sqrt(first.var() / 25 + second.var() / 40)
        sure = max(abs(first.mean() - second.mean()) - 2 * error, 0)
        higher[int(first.mean() < second.mean())].append(
            sure**2 / max(first.mean(), second.mean(), 1e-12)
        )
    expected = np.mean([sorted(scores)[-2:] for scores in higher.values()])

    sample = Subsample(sparse.csr_array(values), np.arange(65), np.ones(65), None, 0, None)
    sums = sample.sum_by(side, 2, np.arange(n_genes))
    found = contrast_of(on_off_scores(sums.union([0]), sums.union([1])))
    assert found == pytest.approx(expected, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("resolution", [1.5, 2])
def test_cytotoxic_cells_are_not_merged_to_naive_t_cells(pbmc, resolution, seed):
    sc.tl.leiden(pbmc, resolution=resolution, random_state=seed, flavor="igraph", n_iterations=2)
    crank.tl.merge(pbmc)
    nkg7 = pbmc.raw[:, "NKG7"].X.toarray().ravel()
    has_nkg7 = pd.Series(nkg7 > 0, pbmc.obs_names).groupby(pbmc.obs["leiden"], observed=True).mean()
    union = pbmc.obs.groupby("leiden", observed=True)["leiden_merged"].first()
    cytotoxic, others = set(union[has_nkg7 > 0.85]), set(union[has_nkg7 < 0.35])
    assert cytotoxic
    assert not cytotoxic & others


def test_the_advice_does_not_depend_on_the_number_of_threads():
    one, many = faulty(), faulty()
    pd.testing.assert_frame_equal(advised(one, n_jobs=1), advised(many, n_jobs=3), check_exact=True)
    assert not crank.get.splits(one).empty
    pd.testing.assert_frame_equal(one.obs, many.obs)
