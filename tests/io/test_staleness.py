"""After any change to the object, the tools and the page still give one answer."""

import html

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from experiments import experiment
from helpers import assert_same, quietly
from simulation import nested, profile

import crank
from crank._io.settings import Settings
from crank._view import open_view

QUESTION = {"condition_key": "condition", "batch_key": "sample"}


@pytest.fixture(scope="module")
def compared():
    adata = experiment({"B": (profile(1), 6)})
    crank.tl.refine(adata, batch_key="sample")
    crank.tl.shortlist(adata, **QUESTION)
    return adata


def assert_page_answers(adata, question, **given):
    """The page has the reasons and the gates of a new call with this question."""
    page = html.unescape(quietly(crank.report, adata, **given).html)
    table = crank.get.shortlist(quietly(crank.tl.shortlist, adata, **question, copy=True))
    texts = [*table["reason"], *table["gate"].dropna()]
    assert [text for text in texts if text not in page] == []
    return table


def swap(adata):
    adata.obs["condition"] = adata.obs["condition"].map(
        {"control": "treated", "treated": "control"}
    )


def rename(adata):
    adata.obs["condition"] = adata.obs["condition"].cat.rename_categories(["Control", "Drug"])


def call_doublets(adata):
    adata.obs["predicted_doublet"] = adata.obs["leiden"] == "B"


def scale(adata):
    adata.X = adata.X.toarray()
    sc.pp.scale(adata)


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (swap, "'condition'.* renamed"),
        (rename, "'condition'.* renamed"),
        (call_doublets, "measures of quality"),
        (scale, "the expression"),
        (lambda adata: crank.tl.annotate(adata, {"B": None}), "that you dropped"),
    ],
)
def test_the_getter_and_the_plot_say_what_changed_and_the_page_asks_again(compared, change, said):
    adata = compared.copy()
    change(adata)
    for read in crank.get.shortlist, lambda adata: crank.pl.shortlist(adata, show=False):
        with pytest.warns(UserWarning, match=said):
            read(adata)
    assert_page_answers(adata, QUESTION)


def test_a_later_diagnosis_is_noticed(compared):
    adata = compared.copy()
    adata.obs["mine"] = (adata.obs["leiden"] == "B").astype(float)
    crank.tl.diagnose(adata, "leiden_refined", qc={"mine": "doublet call"})
    with pytest.warns(UserWarning, match="the diagnosis"):
        crank.get.shortlist(adata)
    assert "B" not in assert_page_answers(adata, QUESTION)["label"].tolist()


def test_another_order_of_the_cells_is_no_change(compared):
    assert_same(crank.get.shortlist(compared[::-1].copy()), crank.get.shortlist(compared))


def test_a_given_reference_is_followed_through_a_new_name(compared):
    adata = compared.copy()
    crank.tl.shortlist(adata, **QUESTION, reference="treated")
    rename(adata)
    assert_page_answers(adata, QUESTION | {"reference": "Drug"})


@pytest.mark.parametrize("given", [{"batch_key": "donor"}, {"reference": "treated"}])
def test_an_argument_that_is_given_wins(compared, given):
    assert_page_answers(compared, QUESTION | given, **given)


def test_the_page_of_a_saved_subset_keeps_the_whole_question(tmp_path):
    adata, markers = nested(), {"B": ["g80", "g81", "g40-"]}
    crank.tl.refine(adata)
    question = {"n": 3, "markers": markers, "genes": ["g61", "g82", "g181"]}
    crank.tl.shortlist(adata, **question)
    quietly(adata[np.arange(adata.n_obs) % 7 > 0].copy().write_h5ad, tmp_path / "subset.h5ad")
    table = assert_page_answers(ad.read_h5ad(tmp_path / "subset.h5ad"), question)
    assert table["reason"].str.contains("your markers").all()


@pytest.mark.parametrize("level", ["coarse", "fine"])
def test_the_level_that_is_asked_for_is_listed(level):
    adata, column = nested(), f"leiden_refined_{level}"
    crank.tl.refine(adata)
    table = assert_page_answers(adata, {"groupby": column, "n": 5}, groupby=column)
    assert set(table["column"]) == {column}
    assert set(table["label"]) == set(adata.obs[column])


def test_suggestions_follow_a_change_of_the_evidence(compared):
    adata, markers = compared.copy(), {"B cell": ["g60", "g61"], "T cell": ["g40", "g41"]}
    assert crank.get.suggestions(adata, markers).loc["B", "name"] == "B cell"
    call_doublets(adata)
    assert pd.isna(crank.get.suggestions(adata, markers).loc["B", "name"])


def test_the_number_of_threads_changes_nothing(compared):
    one, many = (crank.tl.shortlist(compared, **QUESTION, n_jobs=n, copy=True) for n in (1, 3))
    assert_same(crank.get.shortlist(one), crank.get.shortlist(many))
    assert_same(crank.get.gates(compared, n_jobs=1), crank.get.gates(compared, n_jobs=3))


@pytest.fixture
def refined_blood(pbmc):
    crank.tl.refine(pbmc, "louvain")
    return pbmc


@pytest.mark.parametrize("getter", [crank.get.tree, crank.get.merges, crank.get.splits])
@pytest.mark.parametrize("kept", ["other clusters", "every second cell"])
def test_a_subset_is_no_edit_of_the_levels(refined_blood, getter, kept):
    is_kept = refined_blood.obs["louvain"] != "0" if "clusters" in kept else np.arange(700) % 2 == 0
    with pytest.warns(UserWarning, match="was subset since") as caught:
        table = getter(refined_blood[is_kept].copy())
    assert len(caught) == 1
    assert len(table) == len(getter(refined_blood))


@pytest.mark.parametrize("getter", [crank.get.tree, crank.get.diagnosis, crank.get.shortlist])
def test_new_barcodes_change_no_result(refined_blood, getter):
    crank.tl.shortlist(refined_blood)
    before = getter(refined_blood)
    refined_blood.obs_names = "run1_" + refined_blood.obs_names
    pd.testing.assert_frame_equal(getter(refined_blood), before)


def test_new_barcodes_in_another_order_are_refused(refined_blood):
    refined_blood.obs_names = "run1_" + refined_blood.obs_names
    with pytest.raises(ValueError, match="changed after"):
        crank.get.tree(refined_blood[::-1].copy())


def test_a_view_does_not_depend_on_the_order_of_calls(refined_blood):
    parts = ["subsample", "diagnosis", "expression"]
    first, second = (open_view(refined_blood, Settings(), "always") for _ in range(2))
    for view, order in ((first, parts), (second, parts[::-1])):
        for part in order:
            getattr(view, part)
    assert first.diagnosis.provenance.digests == second.diagnosis.provenance.digests
    assert (first.subsample.values != second.subsample.values).nnz == 0
