"""Names from marker lists and from labels."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from helpers import quietly, snapshot
from simulation import faulty, profile, simulate

import crank

CELLS = simulate([("0", profile(0), 100), ("1", profile(1), 80), ("2", profile(2), 60)])
MARKERS = {"T": ["g40", "g41", "g42"], "B": ["g60", "g61"], "mono": ["g80", "g81"]}


@pytest.fixture
def cells():
    return CELLS.copy()


def names(adata, markers, *args):
    found = quietly(crank.get.suggestions, adata, markers, *args)["name"]
    return [None if pd.isna(name) else name for name in found]


def test_each_cluster_gets_the_name_of_its_list_and_the_genes_against_it(cells):
    before = snapshot(cells)
    table = crank.get.suggestions(cells, MARKERS | {"T": [*MARKERS["T"], "g200"]})
    assert table["name"].to_dict() == {"0": "T", "1": "B", "2": "mono"}
    assert sorted(table.loc["0", "genes_for"].split(", ")) == MARKERS["T"]
    assert table.loc["0", "genes_against"] == "g200"
    assert snapshot(cells) == before


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"mono": ["g200", "g201"]}, ["T", "B", None]),
        ({"also T": ["g43", "g44"]}, [None, "B", "mono"]),
        ({"T again": MARKERS["T"]}, [None, "B", "mono"]),
        ({"any cell": ["g0", "g1", "g2"]}, ["T", "B", "mono"]),
        (
            {"CD4 T": [*MARKERS["T"], "g45"], "CD8 T": [*MARKERS["T"], "g200"]},
            ["CD4 T", "B", "mono"],
        ),
        ({"CD8 T": [*MARKERS["T"], "g200"]}, ["T", "B", "mono"]),
    ],
    ids=["no list fits", "two fit", "a copy", "common genes", "a subtype", "an absent subtype"],
)
def test_a_name_is_given_only_if_one_list_clearly_fits(cells, change, expected):
    assert names(cells, MARKERS | change) == expected


def test_genes_match_in_any_case_and_by_symbol_and_the_missing_are_listed(cells):
    markers = {"T": ["G40", "s41", "CD3D"], "B": "S60", "NK": ["GNLY"]}
    with pytest.warns(UserWarning, match="'CD3D', 'GNLY'.*cannot be suggested: 'NK'"):
        table = crank.get.suggestions(cells, markers)
    assert list(table["name"].iloc[:2]) == ["T", "B"]
    assert table.attrs["missing"] == ["CD3D", "GNLY"]


def test_labels_are_suggested_with_their_share(cells):
    cells.obs["theirs"] = np.repeat(["T", "NK", "B", "DC", None], [90, 10, 42, 38, 60])
    cells.X = None
    table = crank.get.suggestions(cells, "theirs")
    assert names(cells, "theirs") == ["T", None, None]
    assert table.loc["0", ["fit", "runner_up", "runner_up_fit"]].tolist() == [0.9, "NK", 0.1]


def test_after_refine_the_default_is_the_refined_column(cells):
    crank.tl.refine(cells, key_added="mine")
    cells.rename_categories("mine", ["x", "y", "z"])
    assert list(crank.get.suggestions(cells, MARKERS).index) == ["x", "y", "z"]


def test_a_negative_marker_counts_against_a_name(cells):
    table = crank.get.suggestions(cells, {"T": ["g40", "g41-"], "B": ["g60", "g40-"]})
    assert table["name"].dropna().to_dict() == {"1": "B"}
    assert table.loc["0", "reason"] == "No list fits it."


def test_a_type_and_a_kind_of_it_are_both_offered(cells):
    table = crank.get.suggestions(cells, {"T cells": ["g40", "g60"], "CD4 T": ["g42", "g200"]})
    assert table.loc["0", ["name", "also"]].tolist() == ["CD4 T", "T cells"]
    page = crank.report(cells, markers={"T cells": ["g40"], "CD4 T": ["g42"]}).html
    assert "Take “T cells”" in page
    assert "Take “CD4 T”" in page
    table = crank.get.suggestions(cells, {"classical": ["g40"], "non classical": ["g42"]})
    assert "fit alike" in table.loc["0", "reason"]


def test_one_gene_of_a_long_list_is_too_few(cells):
    table = quietly(crank.get.suggestions, cells, MARKERS | {"T": ["g40", *"abcdef"]})
    assert pd.isna(table.loc["0", "name"])
    assert "too few of its genes" in table.loc["0", "reason"]


def test_earlier_names_are_related_to_the_new_groups(cells):
    labels = ["same", "part", "other part", "mixture", "new"]
    cells.obs["leiden"] = pd.Categorical(np.repeat(labels, 48), labels)
    earlier = ["T", None, "B", "Unassigned", "B", "NK", "DC", None]
    cells.obs["earlier"] = np.repeat(earlier, [16, 32, 24, 24, 48, 26, 22, 48])
    table = crank.get.suggestions(cells, "earlier")
    assert list(table["relation"]) == ["same", "part", "part", "mixture", "new"]
    assert list(table["n_named"]) == [16, 24, 48, 48, 0]
    assert names(cells, "earlier") == ["T", "B", "B", None, None]
    assert table.attrs["vanished"] == ["DC"]


def test_the_label_of_a_cluster_that_nobody_named_is_no_name(cells):
    crank.tl.annotate(cells, {"0": "T"})
    assert names(cells, "cell_type") == ["T", None, None]


def test_the_page_and_the_table_withhold_the_same_names():
    adata = faulty()
    crank.tl.refine(adata)
    markers = {"pairs": ["g40", "g60"], "platelet": ["g120", "g121"]}
    table = crank.get.suggestions(adata, markers)
    assert "doublets" in table.loc["doublets", "reason"]
    page = crank.report(adata, markers=markers).html
    rows = json.loads(re.search('id="data">(.*?)</script>', page)[1])["rows"]
    on_page = {row["label"]: row["suggestion"] for row in rows if row["level"] == "middle"}
    assert {k: v for k, v in on_page.items() if v} == table["name"].dropna().to_dict()
    assert table.loc["doublets", "reason"] in page
    assert "which gave 2 lists" in page


@pytest.mark.parametrize(
    ("markers", "message"),
    [
        ("typo.csv", "neither a file nor a column"),
        ({"T": ["CD3D"]}, "none of the markers.*'g0'"),
        ({}, "has no genes"),
        (pd.DataFrame({"gene": ["g40"]}), "no cell types"),
        (["g40"], "not a list"),
        ({"blood": MARKERS}, "nested"),
        (pd.DataFrame({"cell_type": [None], "gene": ["g40"]}), "'g40' has no cell type"),
    ],
)
def test_bad_markers_are_named(cells, markers, message):
    with pytest.raises((ValueError, TypeError), match=message):
        crank.get.suggestions(cells, markers)
