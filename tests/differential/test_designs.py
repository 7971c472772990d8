"""Comparing conditions: the design, the genes' table, and the effects that are no response."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from helpers import assert_same, quietly, snapshot
from scipy import sparse
from simulation import N_GENES
from studies import INDUCED, arms, compare, study, times

import crank
from crank._cli import main


def claims(table):
    return sorted(table.dropna(subset="change")[["label", "change"]].itertuples(index=False))


@pytest.fixture(scope="module")
def induced():
    adata = study(arms(fold=times(8)))
    compare(adata)
    return adata


def test_the_effect_is_the_log2_fold_change_of_the_summed_counts(induced):
    assert claims(crank.get.changes(induced)) == [("B", "responds")]
    genes = crank.get.responses(induced, "B").set_index("gene")
    assert (len(genes), set(genes.index[:10])) == (N_GENES, set(INDUCED))
    assert genes.loc[INDUCED, "effect"].mean() == pytest.approx(3, abs=0.2)
    assert ((genes["effect_low"] < 3) & (genes["effect_high"] > 3))[INDUCED].mean() >= 0.8
    assert set(genes["unit"]) == {"log2 fold change"}
    cells = induced[induced.obs["leiden"] == "B"]
    detected = (cells.to_df() > 0).groupby(cells.obs["condition"]).mean()[INDUCED]
    np.testing.assert_allclose(
        genes.loc[INDUCED, ["reference_detected", "detected"]].T, detected, 1e-5
    )


@pytest.mark.parametrize("form", ["counts", "a layer", "log2", "dense", "by column"])
def test_every_form_of_the_counts_gives_the_same_table(induced, form):
    adata = induced.copy()
    match form:
        case "counts":
            adata.X = adata.layers["truth"]
        case "a layer":
            adata.layers["counts"], adata.X = adata.layers["truth"], adata.X.toarray()
            sc.pp.scale(adata)
        case "log2":
            adata.X = adata.X / np.float32(np.log(2))
        case "dense":
            adata.X = adata.X.toarray()
        case "by column":
            adata.X = adata.X.tocsc()
    compare(adata)
    found, usual = (crank.get.responses(of, "B").set_index("gene") for of in (adata, induced))
    np.testing.assert_allclose(found["effect"][usual.index], usual["effect"], atol=0.01)


def test_scaled_values_give_a_difference_in_their_own_units(induced):
    adata = induced.copy()
    adata.X = adata.X.toarray()
    sc.pp.scale(adata)
    adata.var = adata.var[[]]  # without the means and standard deviations, it cannot be undone
    assert claims(compare(adata)) == [("B", "responds")]
    genes = crank.get.responses(adata, "B").set_index("gene").loc[INDUCED]
    cells = adata[adata.obs["leiden"] == "B"]
    means = cells.to_df()[INDUCED].groupby(cells.obs["condition"]).mean()
    np.testing.assert_allclose(genes["effect"], means.diff().iloc[1], atol=0.05)
    assert set(genes["unit"]) == {"difference in X"}


def test_ambient_rna_is_marked_and_is_no_response():
    adata = study(
        arms(both={"fold": times(30, 0, slice(40, 45)), "soup": 0.02, "n": 500}, soup=0.1)
    )
    assert claims(compare(adata)) == []
    first = crank.get.responses(adata, "B").iloc[:5]
    assert (first["q_value"] < 0.01).all()
    assert first["remark"].str.contains("Ambient").all()


def test_a_few_stray_cells_are_no_response():
    adata = study([{**sample, "sample": sample["sample"][-1]} for sample in arms(6)])
    counts = adata.layers["truth"]
    is_treated_b = (adata.obs["leiden"] == "B") & (adata.obs["condition"] == "treated")
    counts[:, -5:] = 0
    counts[np.flatnonzero(is_treated_b)[::60], -5:] = 300
    adata.X = counts
    assert claims(compare(adata)) == []


def test_a_shift_between_the_clusters_of_a_name_is_said_in_its_row():
    adata = study(arms(both={"shares": [4, 1, 2, 2], "n": 400}, shares=[1, 4, 2, 2]))
    adata.obs["name"] = adata.obs["leiden"].replace({"T": "lymphoid", "B": "lymphoid"})
    table = compare(adata, "name").dropna(subset="change")
    assert table["label"].tolist() == ["lymphoid"]
    assert "A shift between subtypes could explain" in table["reason"].iloc[0]
    assert "shift between subtypes" in crank.get.responses(adata, "lymphoid")["remark"][0]


def test_a_name_responds_if_its_treated_cells_are_a_cluster_of_their_own(induced):
    adata = induced.copy()
    adata.obs["name"] = adata.obs["leiden"]
    adata.obs["leiden"] = adata.obs["leiden"].astype(str) + adata.obs["condition"].astype(str)
    assert claims(compare(adata, "name")) == [("B", "responds")]


@pytest.mark.parametrize("column", ["donor", "Patient ID", "whoever"])
@pytest.mark.parametrize("layout", ["libraries", "lanes"])
def test_samples_that_share_donors_are_not_tested(layout, column, caplog):
    samples = [
        donor
        | {"donor": donor["sample"], "sample": f"{donor['sample'] * (layout == 'libraries')}{n}"}
        for donor in arms(2, {"n": 100}, shares=[4, 1, 1, 1])
        for n in range(3)
    ]
    adata = study(samples)
    adata.obs = adata.obs.rename(columns={"donor": column})
    table = compare(adata)
    # A column of another name may as well hold the arms of the study, and only gets a remark.
    assert table[["change", "p_value", "effect_low"]].isna().all(axis=None) == (column != "whoever")
    assert f"ass `sample_key` {column!r}" in caplog.text
    assert "2 samples" in compare(adata, sample_key=column).attrs["design"]
    assert ("T", "more") in claims(compare(adata, sample_key="sample"))


def test_sex_and_the_run_are_not_taken_for_donors():
    samples = [
        s | {"sex": "FM"[n % 2], "run": f"run {n % 3}"} for n, s in enumerate(arms(fold=times(8)))
    ]
    assert claims(compare(study(samples))) == [("B", "responds")]


def test_donors_on_one_side_count():
    def effect(fold):
        pairs = [sample | {"sample": sample["sample"][-1]} for sample in arms(3)]
        table = compare(study([*pairs, *arms(2, shares=[1, 1, 1, fold])]))
        assert "allowing for the 3 replicates" in table.attrs["design"]
        return table.query("label == 'N' and measure == 'share'")["effect"].item()

    assert effect(20) > effect(1) + 0.3


def test_samples_without_a_name_are_not_taken_for_one_donor(caplog):
    adata = study(arms(4))
    adata.obs["sample"] = adata.obs["sample"].replace(["control0", "treated0"], "nan")
    with caplog.at_level("INFO", "crank"):
        design = compare(adata).attrs["design"]
    assert design.endswith("treated (3 samples) was compared with control (3 samples).")
    assert "without a name in `obs['sample']` are left out, with their 400 cells" in caplog.text


def test_the_design_says_which_covariates_were_read_as_numbers():
    adata = study([s | {"run": n % 3, "sex": n % 2} for n, s in enumerate(arms(4))])
    design = compare(adata, covariates=["run", "sex"]).attrs["design"]
    assert design.endswith("adjusted for run (continuous) and sex.")


def test_a_cohort_with_many_groups_keeps_all_its_genes():
    rng, n_samples, n_genes = np.random.default_rng(0), 300, 2000
    sample = np.repeat(np.arange(n_samples), 40)
    group = np.where(np.arange(len(sample)) % 4 == 0, 0, rng.integers(1, 60, len(sample)))
    rates = np.tile(np.geomspace(1, 0.05, n_genes, dtype="f4"), (len(sample), 1))
    rates[(group == 0) & (sample % 2 == 1), -10:] *= 10  # the scarcest genes
    obs = pd.DataFrame({"leiden": group, "sample": sample, "condition": sample % 2})
    adata = ad.AnnData(sparse.csr_matrix(rng.poisson(rates), dtype="f4"), obs.map(str).rename(str))
    compare(adata)
    genes = crank.get.responses(adata, "0").set_index("gene")
    assert genes["p_value"].count() > 0.8 * n_genes
    assert (genes.loc[adata.var_names[-10:], "q_value"] < 0.05).all()


def test_a_covariate_takes_its_effect_away():
    late = {"run": "late", "fold": times(4, slice(None)), "shares": [3, 1, 1, 1]}
    is_late = [n == 0 or n > 8 for n in range(16)]
    adata = study([s | (late if is_late[n] else {"run": "early"}) for n, s in enumerate(arms(8))])
    assert claims(compare(adata)) != []
    table = compare(adata, covariates="run")
    assert (claims(table), "adjusted for run" in table.attrs["design"]) == ([], True)


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        (["age", "site"], r"'site'.*together with age.*cannot be told from the condition"),
        (["age", "run"], "'run'.* leaves no replicates"),
        (["depth"], "varies within a sample"),
        (["typo"], "no column 'typo' for `covariates`"),
    ],
)
def test_a_covariate_that_cannot_work_is_named(covariates, message):
    described = {"age": [20, 31, 45, 28, 60, 33], "site": "aaabbb", "run": "abcdab"}
    adata = study(
        [s | {name: of[n] for name, of in described.items()} for n, s in enumerate(arms(3))]
    )
    adata.obs["depth"] = np.arange(adata.n_obs) / 2
    before = snapshot(adata)
    with pytest.raises((KeyError, ValueError), match=message):
        compare(adata, covariates=covariates)
    assert snapshot(adata) == before


def test_a_number_is_tested_as_a_trend():
    ages = np.arange(20, 80, 6)
    adata = study(
        [{"sample": f"s{age}", "age": age, "fold": times(2 ** (age / 20))} for age in ages]
    )
    table = compare(adata, condition_key="age")
    assert claims(table) == [("B", "responds")]
    assert "as age rises" in crank.get.shortlist(adata).loc[1, "reason"]
    genes = crank.get.responses(adata, "B").iloc[:10]
    assert genes["effect"].mean() == pytest.approx(1 / 20, rel=0.1)
    assert set(genes["unit"]) == {"log2 fold change per unit of age"}


def test_samples_that_are_left_out_are_named(caplog):
    samples = arms(6, {"age": 1.0}, shares=[4, 1, 1, 1])
    for number, change in enumerate([{"condition": " "}, {"n": 6}, {"age": np.nan}]):
        samples[number] |= change
    table = compare(study(samples), covariates=["age"])
    assert "treated (6 samples) was compared with control (3 samples)" in table.attrs["design"]
    assert [f"'control{number}'" in caplog.text for number in range(4)] == [True] * 3 + [False]


def test_without_replicates_the_strongest_response_is_described_first():
    adata = study(arms(1, {"n": 800}, fold=times(8) * times(3, 2)))
    table = compare(adata, batch_key=None)
    assert table[["change", "p_value", "q_value", "effect_low"]].isna().all(axis=None)
    first = crank.get.shortlist(adata).query("measure == 'genes'")
    assert first["label"].iloc[0] == "B"
    assert set(first["genes_up"].iloc[0].split(", ")) <= set(INDUCED)


def test_a_fall_in_one_condition_and_a_rise_in_another_are_both_given():
    folds = {"healthy": 1, "early": 0.15, "late": 4}
    samples = [
        {"sample": f"{name}{number}", "condition": name, "shares": [1, 1, fold, 1]}
        for name, fold in folds.items()
        for number in range(4)
    ]
    adata = study(samples)
    table = compare(adata, reference="healthy")
    assert claims(table[~table["reason"].str.contains("compositional")]) == [
        ("M", "fewer"),
        ("M", "more"),
    ]
    assert all(name in crank.get.shortlist(adata).loc[1, "reason"] for name in folds)
    assert crank.get.responses(adata, "M")["condition"].nunique() == 2


def test_a_rare_type_that_only_patients_have_is_proven():
    rng, sample = np.random.default_rng(0), np.repeat(np.arange(60), 300)
    kind = rng.choice(list("ABCDEFGH"), len(sample))
    kind[rng.choice(np.flatnonzero(sample >= 30), 27, replace=False)] = "R"
    obs = pd.DataFrame({"leiden": kind, "sample": sample, "condition": sample >= 30})
    assert claims(compare(ad.AnnData(obs=obs.rename(str)))) == [("R", "more")]


def test_a_dask_matrix_is_read_once_also_on_a_cluster(induced):
    from distributed import Client, LocalCluster
    from helpers import in_blocks

    adata, visits = induced.copy(), []
    adata.X = in_blocks(induced.X, 100, visits.append)
    quietly(crank.tl.shortlist, adata, condition_key="condition", batch_key="sample")
    assert sorted(visits) == list(range(0, adata.n_obs, 100))
    adata.X = in_blocks(induced.X, 100)
    with (
        LocalCluster(n_workers=2, processes=False, dashboard_address=None) as cluster,
        Client(cluster),
    ):
        pd.testing.assert_frame_equal(compare(adata), crank.get.changes(induced), rtol=1e-2)
    assert crank.get.shortlist(adata)["gate"].equals(crank.get.shortlist(induced)["gate"])


def test_a_backed_matrix_is_read_once(induced, tmp_path, monkeypatch):
    quietly(induced.copy().write_h5ad, tmp_path / "cells.h5ad")
    adata, reads = ad.read_h5ad(tmp_path / "cells.h5ad", backed="r"), []
    backed = type(adata.X)
    get = backed.__getitem__
    monkeypatch.setattr(backed, "__getitem__", lambda *args: reads.append(get(*args)) or reads[-1])
    crank.tl.shortlist(adata, condition_key="condition", batch_key="sample")
    assert sum(block.shape[0] for block in reads) == adata.n_obs
    assert_same(crank.get.responses(adata, "B"), crank.get.responses(induced, "B"))


def test_the_tables_are_stored_and_the_command_writes_them(induced, tmp_path):
    path, adata = tmp_path / "cells.h5ad", induced.copy()
    adata.obs["sex"] = adata.obs["sample"].str[-1] > "1"
    table = compare(adata, sample_key="sample", covariates=["sex"], batch_key=None)
    quietly(adata.write_h5ad, path)
    assert_same(crank.get.changes(ad.read_h5ad(path)), table)
    flags = ["--condition-key", "condition", "--sample-key", "sample", "--covariates", "sex"]
    flags += ["--changes", str(tmp_path / "a.csv"), "--responses", str(tmp_path / "b.csv")]
    assert main(["shortlist", str(path), *flags]) == 0
    np.testing.assert_allclose(pd.read_csv(tmp_path / "a.csv")["q_value"], table["q_value"], 1e-3)
    written = pd.read_csv(tmp_path / "b.csv").query("label == 'B'")
    np.testing.assert_allclose(written["effect"], crank.get.responses(adata, "B")["effect"], 1e-3)


def test_the_tables_need_a_condition_and_a_known_group(induced):
    with pytest.raises(ValueError, match="unknown labels"):
        crank.get.responses(induced, "typo")
    adata = induced.copy()
    crank.tl.shortlist(adata, markers={"B cell": ["g60"]})
    with pytest.raises(KeyError, match="condition_key"):
        crank.get.changes(adata)


def test_a_group_that_one_side_lacks_has_a_table_of_untested_genes():
    adata = study(arms(shares=[1, 1, 1, 0]))
    compare(adata)
    genes = crank.get.responses(adata, "N")
    assert len(genes) == N_GENES
    assert genes["effect"].isna().all()
    assert genes["remark"].str.contains("10 cells on each side").all()
    with pytest.raises(ValueError, match="were not compared"):
        crank.pl.response(adata, "N")
