"""The shortlist: only what is real, in the order of the question, and no claim in noise."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from experiments import RESPONSE, changes, experiment, listed
from helpers import assert_same, quietly, snapshot
from integrated import pressed
from simulation import N_GENES, faulty, nested, profile, simulate, subtype

import crank
from crank._cli import main


@pytest.mark.slow
@pytest.mark.parametrize("batch_key", ["sample", "donor"])
@pytest.mark.parametrize(
    ("treated", "change"),
    [
        ((profile(1), 6), "fewer"),
        ((profile(1), 400), "more"),
        ((profile(1) + RESPONSE, 40), "responds"),
    ],
)
def test_the_type_that_changed_is_first_and_no_other_is_claimed_outright(
    batch_key, treated, change
):
    table = changes(experiment({"B": treated}), batch_key)
    assert (table.index[0], table.loc["B", "change"]) == ("B", change)
    assert table["reason"].iloc[1:].str.contains("not significant|compositional effect").all()
    row = table.loc["B"]
    if change == "responds":
        assert set(row["genes_up"].split(", ")) == {f"g{n}" for n in range(235, 240)}
    else:
        assert row["effect_low"] < row["effect"] < row["effect_high"]


def test_two_genes_are_no_response():
    two = RESPONSE * (np.arange(N_GENES) >= N_GENES - 2)
    assert changes(experiment({"B": (profile(1) + two, 40)}))["change"].isna().all()


def test_a_type_that_one_condition_lacks_is_well_replicated():
    row = changes(experiment({"M": (profile(2), 0)})).loc["M"]
    assert (row["change"], row["samples"]) == ("fewer", "4 of 4 control, 0 of 4 treated")


@pytest.mark.parametrize("batch_key", [None, "sample"])
def test_one_sample_a_side_is_described_and_nothing_is_significant(batch_key):
    table = changes(experiment({"B": (profile(1), 3)}, n_samples=1), batch_key)
    assert table.index[0] == "B"
    assert table[["change", "q_value", "effect_low"]].isna().all(axis=None)
    assert "cannot be tested" in table["reason"].iloc[0]


def test_each_condition_is_set_against_the_reference():
    adata = experiment({"B": (profile(1), 5)}, n_samples=6)
    is_third = (adata.obs["condition"] == "control") & (adata.obs["donor"].astype(int) > 2)
    adata.obs["condition"] = adata.obs["condition"].astype(object).mask(is_third, "other")
    assert changes(adata).loc["B", ["change", "condition"]].tolist() == ["fewer", "treated"]
    assert changes(adata, reference="treated").loc["B", "change"] == "more"


def test_shares_alone_are_tested_on_mere_labels():
    bare = ad.AnnData(obs=experiment({"B": (profile(1), 5)}).obs)
    assert changes(bare)["change"].dropna().to_dict() == {"B": "fewer"}


def test_artefacts_one_sample_and_pressed_types_are_not_listed():
    table = listed(faulty(), n=20, all_groups=True)
    assert set(table.index[~table["listed"]]) in (
        {"damaged", "doublets", own} for own in ("left", "right")
    )
    table = listed(pressed(profile(3)), batch_key="donor", all_groups=True)
    assert "pressed" in table.loc["x", "reason"]
    adata = experiment({})
    adata = adata[(adata.obs["leiden"] != "N") | (adata.obs["sample"] == "treated 1")].copy()
    table = quietly(listed, adata, batch_key="sample", all_groups=True)
    assert table.loc[~table["listed"], "reason"].to_dict() == {
        "N": "It rests on one sample, treated 1."
    }


def test_another_kind_in_another_condition_is_no_fault():
    assert changes(experiment({"B": (profile(5), 40)})).loc["B", "change"] == "responds"


def test_noise_lists_nothing():
    adata = simulate([("0", profile(0), 150), ("1", profile(0), 150)])
    crank.tl.refine(adata)
    assert listed(adata).empty
    with pytest.raises(ValueError, match="No group is listed"):
        crank.pl.shortlist(adata)


def test_all_levels_compete_and_no_two_rows_share_cells():
    adata = nested()
    crank.tl.refine(adata, batch_key="donor")
    table = listed(adata, n=20, markers={"B": ["g80", "g81"], "naive": ["g220", "g221"]})
    cells = sum((adata.obs[row.column] == row.Index).astype(int) for row in table.itertuples())
    assert cells.max() == 1
    assert table.loc["B", "name"] == "B"
    is_explained = table["reason"].str.contains("which your markers explain")
    assert is_explained.is_monotonic_increasing
    assert is_explained["B"]


def test_a_subtype_that_changed_is_listed_rather_than_its_type():
    rates = subtype(0) + 0.7 * (subtype(0) > profile(0))
    adata = experiment(
        {"T": (profile(0), 120), "T2": (rates, 6)}, 5, {"T": (profile(0), 120), "T2": (rates, 50)}
    )
    crank.tl.refine(adata, batch_key="sample")
    first = changes(adata).iloc[0]
    assert first["change"] == "fewer"
    assert (adata.obs["leiden"][adata.obs[first["column"]] == first.name] == "T2").mean() > 0.9


def test_a_subtype_with_the_larger_loss_comes_before_its_type():
    naive, memory = profile(0), subtype(0, 8) + 0.7 * (subtype(0, 8) > profile(0))
    usual = {"B": (profile(1), 400), "T": (naive, 60), "T2": (memory, 60)}
    adata = experiment(usual | {"T": (naive, 20), "T2": (memory, 10)}, 6, usual)
    crank.tl.refine(adata, batch_key="sample")
    first = changes(adata).iloc[0]
    cells = adata.obs["leiden"][adata.obs[first["column"]] == first.name]
    assert (first["change"], set(cells)) == ("fewer", {"T2"})


def test_a_group_that_few_samples_have_comes_after_the_sound_ones():
    usual = [(name, profile(at), 40, donor) for at, name in enumerate("TBM") for donor in "123456"]
    adata = simulate([*usual, *(("R", profile(4) + 2 * RESPONSE, 200, donor) for donor in "12")])
    assert listed(adata).index[-1] != "R"
    assert listed(adata, batch_key="donor").index[-1] == "R"


def test_a_dropped_group_is_left_out():
    adata = experiment({})
    crank.tl.annotate(adata, {"B": None})
    table = listed(adata, "leiden", all_groups=True)
    assert table.loc[~table["listed"], "reason"].to_dict() == {"B": "You dropped it."}


def test_a_few_cells_in_a_second_sample_are_no_replication():
    groups = [("T", profile(0), 100, donor) for donor in "1234"]
    adata = simulate([*groups, ("B", profile(1), 900, "1"), ("B", profile(1), 9, "2")])
    table = listed(adata, batch_key="donor", all_groups=True)
    assert table.loc["B", ["samples", "reason"]].tolist() == [
        "2 of 4 samples",
        "It rests on one sample, 1.",
    ]


def test_a_group_is_not_named_after_its_largest_part():
    adata = nested()
    crank.tl.refine(adata)
    fine = adata.obs["leiden_refined_fine"]
    crank.tl.annotate(adata, {own: f"my {own}" for own in fine.unique()}, "leiden_refined_fine")
    table = listed(adata, all_groups=True)
    n_parts = [fine[adata.obs[row.column] == row.Index].nunique() for row in table.itertuples()]
    assert max(n_parts) > 1
    assert list(table["name"].notna()) == [n == 1 for n in n_parts]


@pytest.mark.parametrize("name", ["cells.h5ad", "cells.zarr"])
def test_it_is_stored_follows_names_and_the_command_agrees(tmp_path, name):
    adata = experiment({"B": (profile(1), 6)}, 3)
    changes(adata)
    table = crank.get.shortlist(adata)
    quietly(adata.write_zarr if name.endswith("zarr") else adata.write_h5ad, tmp_path / name)
    again = (ad.read_zarr if name.endswith("zarr") else ad.read_h5ad)(tmp_path / name)
    assert_same(crank.get.shortlist(again), table)
    flags = ["--condition-key", "condition", "--batch-key", "sample", "-o", str(tmp_path / "a.csv")]
    assert main(["shortlist", str(tmp_path / name), *flags]) == 0
    assert list(pd.read_csv(tmp_path / "a.csv")["reason"]) == list(table["reason"])

    crank.tl.annotate(again, {"B": "B cell"})
    assert crank.get.shortlist(again).loc[1, "name"] == "B cell"
    again.obs["condition"] = again.obs["condition"].to_numpy()[::-1].copy()
    with pytest.raises(ValueError, match="changed after"):
        crank.get.shortlist(again)


def test_the_plot_and_the_page_have_a_dot_for_each_sample():
    adata = experiment({"B": (profile(1), 6)})
    crank.tl.refine(adata, batch_key="sample")
    reason = changes(adata, n=2)["reason"].iloc[0]
    ax = crank.pl.shortlist(adata, show=False)
    shares = pd.crosstab(adata.obs["sample"], adata.obs["leiden"], normalize="index")["B"]
    np.testing.assert_allclose(ax.collections[0].get_offsets()[:, 0], shares / shares.max())
    page = crank.report(adata).html
    assert (page.split("</ol>")[0].count("<circle cx"), reason in page) == (16, True)
    assert "<small>4 of 4 control</small>" in page
    del adata.uns["crank_shortlist"]
    assert reason in crank.report(adata, condition_key="condition").html


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"condition_key": "total_counts"}, "is continuous"),
        ({"condition_key": "typo"}, "no column 'typo'"),
        ({"condition_key": "leiden"}, "the clusters themselves"),
        ({"condition_key": "one"}, "another condition"),
        ({"condition_key": "condition", "reference": "typo"}, "unknown labels"),
        ({"n": 0}, "at least 1"),
    ],
)
def test_a_bad_question_is_named_and_changes_nothing(options, message):
    adata = experiment({}, 1)
    adata.obs["one"] = "all"
    before = snapshot(adata)
    with pytest.raises((KeyError, ValueError), match=message):
        crank.tl.shortlist(adata, **options)
    assert snapshot(adata) == before
