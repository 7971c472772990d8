"""Counts are checked before they are tested, and a guard qualifies a finding without hiding it."""

import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from studies import INDUCED, arms, compare, study, times
from threadpoolctl import threadpool_info, threadpool_limits

import crank
from crank._differential.expression import adds_up, filter_by_expression
from crank._shortlist import making


def responding(table):
    return sorted(table["label"][table["change"] == "responds"])


@pytest.fixture
def induced():
    return study(arms(fold=times(8)))


def of_side(adata, condition):
    return (adata.obs["condition"] == condition).to_numpy()


def test_one_outlying_sample_is_no_response():
    samples = [*arms(12)[:12], *arms(5)[5:]]
    samples[-1]["fold"] = times(50, slice(None), slice(-4, None))
    adata = study([sample | {"depth": 4} for sample in samples])
    assert responding(compare(adata)) == []
    genes = crank.get.responses(adata, "B").set_index("gene").loc[adata.var_names[-4:]]
    assert genes["remark"].str.contains("One outlying sample").all()


def test_a_donor_without_a_partner_leaves_the_pairs_as_they_were():
    adata = study([s | {"donor": s["sample"][-1]} for s in arms(5, fold=times(2))])
    tables = []
    for is_kept in (adata.obs["donor"] != "4", adata.obs["sample"] != "treated4"):
        table = compare(cells := adata[is_kept].copy(), batch_key="donor")
        tables.append(crank.get.responses(cells, "B").set_index("gene").loc[INDUCED])
    assert "without the other 1" in table.attrs["design"]
    np.testing.assert_allclose(*(np.log10(genes["p_value"]) for genes in tables), rtol=0.15)


@pytest.mark.parametrize("fault", ["one side is empty", "other genes", "other cells"])
def test_counts_that_are_not_those_of_x_are_named_and_not_used(induced, fault):
    counts = induced.layers["truth"]
    induced.layers["counts"] = {
        "one side is empty": counts * of_side(induced, "control")[:, None],
        "other genes": counts[:, ::-1],
        "other cells": counts[::-1],
    }[fault].copy()
    with pytest.warns(UserWarning, match=r"`layers\['counts'\]` are not those of `X`.*treated0"):
        assert responding(compare(induced)) == ["B"]


@pytest.mark.parametrize("other", ["counts", "log2"])
def test_samples_in_different_units_are_not_compared(other):
    adata = study(arms())
    values, is_treated = adata.X.toarray(), of_side(adata, "treated")
    values[is_treated] = (adata.layers["truth"] if other == "counts" else values / np.log(2))[
        is_treated
    ]
    adata.X = values
    with pytest.warns(UserWarning, match="not in the same units"):
        assert set(compare(adata)["measure"]) == {"share"}


def test_raw_counts_win_over_a_filtered_x(induced):
    induced.raw = sc.AnnData(induced.layers["truth"], var=induced.var)
    adata = induced[:, :-10].copy()
    assert responding(compare(adata)) == ["B"]


def test_scaling_is_undone_so_that_depth_is_no_response():
    adata = study(arms(6, depth=0.5))
    adata.X = adata.X.toarray()
    sc.pp.scale(adata, max_value=10)
    table = compare(adata)
    assert (responding(table), "log2 fold change" in set(table["unit"])) == ([], True)


@pytest.mark.parametrize("base", [2, 10])
def test_the_recorded_base_of_the_logarithm_is_used(induced, base):
    rng = np.random.default_rng(0)
    counts = induced.layers["truth"] * rng.uniform(0.75, 1, induced.shape)
    induced.X = np.log1p(counts * rng.lognormal(0, 0.1, (induced.n_obs, 1))) / np.log(base)
    induced.uns["log1p"] = {"base": base}
    compare(induced)
    effects = crank.get.responses(induced, "B").set_index("gene")["effect"]
    assert effects[INDUCED].median() == pytest.approx(3, abs=0.2)


def test_a_change_of_the_tested_counts_in_the_last_sample_is_noticed(induced):
    induced.layers["counts"] = induced.layers["truth"].copy()
    compare(induced)
    induced.layers["counts"][(induced.obs["sample"] == "treated3").to_numpy()] *= 2
    with pytest.warns(UserWarning, match="values whose genes were tested"):
        crank.get.changes(induced)


def test_genes_that_only_the_treated_have_are_a_response_with_a_caveat(caplog):
    everywhere = slice(None)
    adata = study(
        [s | {"fold": times(8 * (s["condition"] == "treated"), everywhere)} for s in arms()]
    )
    table = compare(adata)
    assert responding(table) == list("BMNT")
    assert "check that they were measured" in table["reason"][table["measure"] == "genes"].iloc[0]
    assert INDUCED[0] in caplog.text


def test_a_switch_at_the_highest_dose_is_a_trend():
    samples = [
        {"sample": f"s{dose}{n}", "dose": dose, "fold": times(30 if dose == 3 else 0.3)}
        for dose in range(4)
        for n in range(3)
    ]
    assert responding(compare(study(samples), condition_key="dose")) == ["B"]


@pytest.mark.parametrize(
    ("columns", "options", "said"),
    [
        (lambda n: {"donor": f"d{n % 4}"}, {}, "For a paired test"),
        (lambda n: {"patient": f"p{n // 2}"}, {"sample_key": "sample"}, "visits of fewer donors"),
        (lambda n: {"arm": f"arm {n // 2}"}, {}, "If `obs['arm']` holds donors"),
        (
            lambda n: {"study": f"s{n % 2}"},
            {"sample_key": "sample", "batch_key": "study"},
            "do not adjust",
        ),
    ],
)
def test_what_obs_suggests_is_said_and_nothing_is_hidden(columns, options, said, caplog):
    table = compare(study([s | columns(n) for n, s in enumerate(arms(fold=times(8)))]), **options)
    assert responding(table) == ["B"]
    assert said in table.attrs["design"]
    assert said in caplog.text


def test_a_condition_of_one_sample_does_not_bar_the_covariates():
    samples = [*arms(fold=times(8)), {"sample": "pilot", "condition": "trial"}]
    adata = study([s | {"sex": "FM"[n % 2]} for n, s in enumerate(samples)])
    assert responding(compare(adata, covariates="sex")) == ["B"]


def test_a_dose_in_single_precision_can_be_the_reference():
    adata = study(
        [{"sample": f"s{n}", "condition": np.float32([0.1, 0.3][n % 2])} for n in range(4)]
    )
    adata.obs["condition"] = adata.obs["condition"].astype("f4")
    assert set(compare(adata, reference=0.3)["condition"]) == {"0.1"}


def test_what_is_stored_grows_in_proportion_to_the_conditions():
    def n_stored(n_conditions):
        cell = np.arange(n_conditions * 120)
        obs = pd.DataFrame({"leiden": cell % 4, "sample": cell // 40, "condition": cell // 120})
        compare(adata := sc.AnnData(obs=obs.map(str).rename(str)))
        return adata.uns["crank_shortlist"]["findings"]["levels"].size

    assert n_stored(21) == 4 * n_stored(6)


def test_n_jobs_limits_blas_and_dask(induced, monkeypatch):
    dask, seen = pytest.importorskip("dask"), []
    find_changes = making.find_changes

    def watched(*args):
        seen.append(
            (
                dask.config.get("num_workers"),
                {info["num_threads"] for info in threadpool_info() if info["user_api"] == "blas"},
            )
        )
        return find_changes(*args)

    monkeypatch.setattr(making, "find_changes", watched)
    with threadpool_limits(2, "blas"):
        compare(induced, n_jobs=1)
    assert seen == [(1, {1})]


def test_a_sample_that_is_alone_in_its_run_is_no_replicate():
    samples = arms(2, fold=times(8))
    for sample, run in zip(samples, "abbb", strict=True):
        sample["run"] = run
    assert compare(study(samples), covariates=["run"])["p_value"].isna().all()


def test_genes_that_are_sparse_in_every_sample_are_tested_if_they_add_up():
    counts = np.zeros((16, 3), np.float32)
    counts[:, 0], counts[8:, 1], counts[15, 2] = 1000, 4, 200
    assert filter_by_expression(counts, 8).tolist() == [True, False, False]
    assert adds_up(counts, 8).tolist() == [True, True, False]
