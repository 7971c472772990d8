"""Names from marker lists and from labels, and the forms that lists come in."""

import numpy as np
import pandas as pd
import pytest
from helpers import quietly, snapshot
from simulation import profile, simulate

import crank
from crank._names.marker_tables import read_marker_lists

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


LISTS = {"CD4 T, naive": ["CD4", "CCR7", "Gone1"], "NK": ["GNLY"], "B": ["MS4A1", "CD79A"]}
LONG = pd.DataFrame(
    [(n, g) for n, own in LISTS.items() for g in own], columns=["cell_type", "gene"]
)
WIDE = pd.DataFrame({name: pd.Series(genes) for name, genes in LISTS.items()})
IN_A_FIELD = pd.DataFrame(
    {"Cell type": list(LISTS), "Markers": list(map(", ".join, LISTS.values()))}
)
TABLES = {
    "long": LONG,
    "long, reversed, with numbers": LONG.iloc[:, ::-1].assign(score=1.5),
    "scanpy's": LONG.set_axis(["group", "names"], axis=1).assign(pvals=0.01),
    "unknown headings": LONG.set_axis(["Zelltyp", "Gen"], axis=1),
    "merged cells": LONG.assign(cell_type=LONG["cell_type"].mask(LONG["cell_type"].duplicated())),
    "wide": WIDE,
    "a row per type": WIDE.T,
    "genes in one field": IN_A_FIELD,
    "lists in one field": IN_A_FIELD.assign(Markers=list(LISTS.values())),
}


def read(markers):
    return read_marker_lists(markers, lambda words: set(words) & (set(LONG["gene"]) - {"Gone1"}))


@pytest.mark.parametrize("table", TABLES.values(), ids=TABLES)
@pytest.mark.parametrize("saved", [None, {}, {"sep": ";"}, {"sep": "\t", "encoding": "utf-16"}])
def test_tables_and_files_in_any_form(tmp_path, table, saved):
    if saved is None:
        assert read(table) == LISTS
        return
    table.to_csv(path := tmp_path / "markers.csv", **saved)
    assert read(path) == LISTS


@pytest.mark.parametrize(
    "text",
    [
        LONG.to_csv(index=False, header=False),
        WIDE.T.to_csv(header=False),
        "My markers\n,,\n" + WIDE.to_csv(index=False) + ",,\n",
        "cell_type,genes\n" + WIDE.T.to_csv(header=False),
        '"CD4 T, naive",CD4;CCR7;Gone1\nNK,GNLY\nB,MS4A1;CD79A\n',
    ],
)
def test_typed_files(tmp_path, text):
    (path := tmp_path / "markers.csv").write_text(text)
    assert read(path) == LISTS


def test_a_column_of_remarks_does_not_make_a_wide_table_long():
    assert read(WIDE.assign(checked="yes")) == LISTS | {"checked": ["yes"]}


def test_a_wide_table_whose_first_type_is_absent_is_still_wide():
    table = pd.DataFrame({"alpha": ["GCG", "IRX2"], "NK": ["GNLY", None]})
    assert read(table) == {"alpha": ["GCG", "IRX2"], "NK": ["GNLY"]}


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
