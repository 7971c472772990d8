import anndata as ad
import numpy as np
import pandas as pd
import pytest
from decision_files import BAD_FILES, NAMES, ROWS, SAVED_AS, SIZES, text
from helpers import quietly, snapshot
from simulation import faulty, nested

import crank
from crank._cli import main


@pytest.fixture
def adata():
    labels = pd.Categorical(np.repeat(list(SIZES), list(SIZES.values())), list(SIZES))
    return ad.AnnData(obs=pd.DataFrame({"leiden": labels}).rename("cell{}".format))


def annotated(adata, tmp_path, content, **options):
    path = tmp_path / "decisions.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    crank.tl.annotate(adata, path, **options)
    return names_of(adata)


def names_of(adata):
    first_cells = adata.obs.drop_duplicates("leiden")["cell_type"].astype(object)
    return first_cells.where(first_cells.notna(), None).tolist()


@pytest.mark.parametrize("content", SAVED_AS.values(), ids=SAVED_AS)
def test_however_the_file_was_saved(adata, tmp_path, content):
    assert annotated(adata, tmp_path, content) == NAMES
    assert list(adata.obs["cell_type"].cat.categories) == [
        "=Tλδ",
        "B, naïve #2",
        "NA",
        "T/NK ä",
        "+",
    ]
    assert adata.n_obs == sum(SIZES.values())
    assert adata.uns["cell_type"]["table"].loc["01", "note"] == "two\nlines; here"


def test_a_code_page_is_never_guessed_silently(adata, tmp_path):
    with pytest.warns(UserWarning, match="cp1252, which gives 'naïve'"):
        names = annotated(adata, tmp_path, text(ROWS).replace("λδ", "").encode("cp1252"))
    assert names == ["=T", *NAMES[1:]]


@pytest.mark.parametrize(("content", "message"), BAD_FILES)
def test_a_bad_file_is_named_and_changes_nothing(adata, tmp_path, content, message):
    before = snapshot(adata)
    with pytest.raises(ValueError, match=message):
        annotated(adata, tmp_path, content)
    assert snapshot(adata) == before


@pytest.mark.parametrize(
    ("labels", "mangled"), [(["01", "1"], ["1", "1"]), (["1-2", "1-3"], ["2-Jan", "3-Jan"])]
)
def test_changed_labels_that_the_counts_do_not_settle(labels, mangled):
    adata = ad.AnnData(obs=pd.DataFrame({"leiden": labels * 5}).rename(str))
    with pytest.raises(ValueError, match=f"could be any of '{labels[0]}', '{labels[1]}'"):
        crank.tl.annotate(adata, pd.DataFrame({"cluster": mangled, "cells": 5, "name": ["a", "b"]}))


def test_tables_and_mappings(adata):
    table = pd.DataFrame({"Name": ["T", np.nan], "drop": [False, True]}, index=["0", "1-2"])
    expected = ["T", "01", "1", None, "1.10", "T/NK ä", "=A1"]
    for decisions in (table, table.reset_index(names="cluster"), {0: "T", "1-2": None, "01": ""}):
        assert names_of(crank.tl.annotate(adata, decisions, copy=True)) == expected
    for empty in (pd.Series({"0": "T", "1": None}, dtype=object), {"0": "T", "1": np.nan}):
        assert None not in names_of(crank.tl.annotate(adata, empty, copy=True))
    assert "cell_type" not in adata.obs
    with pytest.raises(ValueError, match="'typo' is not in"):
        crank.tl.annotate(adata, {"typo": "T"})
    with pytest.raises(TypeError, match="not a list"):
        crank.tl.annotate(adata, ["T"])


def test_only_its_own_column_is_replaced(adata):
    adata.obs["mine"] = "x"
    for key in ("mine", "leiden"):
        with pytest.raises(ValueError, match="another `key_added`"):
            crank.tl.annotate(adata, {"0": "T"}, key_added=key)
    for name in ("T", "B"):
        crank.tl.annotate(adata, {"0": name})
        assert names_of(adata)[0] == name
    adata.obs["cell_type"] = "typed in since"
    with pytest.warns(UserWarning, match="keep the names that you wrote"):
        crank.tl.annotate(adata, {"0": "B", "1": "NK"})
    assert set(adata.obs["cell_type"]) == {"typed in since"}


def test_the_counts_find_the_clustering():
    adata = faulty()
    crank.tl.refine(adata)
    sizes = adata.obs["leiden_refined"].value_counts()
    table = pd.DataFrame({"cells": sizes, "name": sizes.index.str.upper()})
    crank.tl.annotate(adata, table)
    assert list(adata.obs["cell_type"]) == list(adata.obs["leiden_refined"].str.upper())
    with pytest.raises(ValueError, match=r"another clustering.*fit `obs\['leiden_refined'\]`"):
        crank.tl.annotate(adata, table, "leiden")


@pytest.mark.parametrize("name", ["cells.h5ad", "cells.zarr"])
def test_the_command_writes_a_name_per_cell_and_leaves_the_store(adata, tmp_path, name):
    adata.obs["cell_type"], store = pd.Categorical(["theirs"] * adata.n_obs), tmp_path / name
    quietly(adata.write_zarr if name.endswith("zarr") else adata.write_h5ad, store)
    (decisions := tmp_path / "decisions.csv").write_bytes(
        text(ROWS).replace("ï", "i").replace("ä", "a").replace("T/NK a,7,,,\n", "").encode("cp1253")
    )
    before = {file: file.read_bytes() for file in tmp_path.rglob("*") if file.is_file()}
    output = tmp_path / "labels.csv"
    assert (
        main(["annotate", str(store), str(decisions), "-o", str(output), "--encoding", "cp1253"])
        == 0
    )
    assert all(file.read_bytes() == content for file, content in before.items())
    labels = pd.read_csv(output, index_col="cell", keep_default_na=False, encoding="utf-8-sig")
    assert list(labels.index) == list(adata.obs_names)
    assert labels["cell_type"].unique().tolist() == [
        "'=Tλδ",
        "B, naive #2",
        "",
        "NA",
        "T/NK ä",
        "'+",
    ]


@pytest.mark.parametrize("edit", ["B", None])
def test_cells_that_were_edited_by_hand_are_never_overwritten(adata, edit):
    crank.tl.annotate(adata, {"0": "T", "1": "B"})
    edited = adata.obs["cell_type"].copy()
    edited.iloc[:50] = edit
    adata.obs["cell_type"] = edited
    for _ in range(2):
        with pytest.warns(UserWarning, match="50 cells keep"):
            crank.tl.annotate(adata, {"0": "T"})
        assert adata.obs["cell_type"].equals(edited)


def test_a_subset_or_renamed_cells_are_no_edit(adata):
    crank.tl.annotate(adata, {"0": "T"})
    for other in (
        adata[::-3].copy(),
        ad.AnnData(obs=adata.obs.rename("x{}".format), uns=adata.uns),
    ):
        crank.tl.annotate(other, {"0": "B"})
        assert "B" in set(other.obs["cell_type"])


def by_cluster(adata, column, of="leiden"):
    first_cells = adata.obs.drop_duplicates(of).set_index(of)[column].astype(object)
    return first_cells.where(first_cells.notna(), None).to_dict()


def test_names_hold_for_all_below_that_have_none_of_their_own():
    adata = nested()
    crank.tl.refine(adata)
    coarse, middle, fine = (
        by_cluster(adata, f"leiden_refined{own}") for own in ("_coarse", "", "_fine")
    )
    rows = [
        ("coarse", coarse["NK"], "lymphoid", ""),
        ("middle", middle["naive"], "T", ""),
        ("fine", fine["memory"], "memory T", ""),
        ("cluster", f"more naive in {fine['naive']}", "", "yes"),
        ("coarse", coarse["B"], "", "yes"),
        ("middle", "B", "B cell", ""),
    ]
    table = pd.DataFrame(rows, columns=["tree_level", "cluster", "name", "drop"])
    crank.tl.annotate(adata, table)
    expected = {"naive": "T", "more naive": None, "memory": "memory T", "NK": "lymphoid"}
    expected |= {"B": "B cell", "mono": "mono"}
    assert by_cluster(adata, "cell_type") == expected
    broadest = expected | dict.fromkeys(["naive", "memory"], "lymphoid")
    assert by_cluster(adata, "cell_type_coarse") == broadest
    with pytest.raises(ValueError, match=r"three levels.*no such result"):
        crank.tl.annotate(nested(), table)


@pytest.fixture
def named(adata):
    crank.tl.annotate(adata, {"0": "T", "01": "B", "1-2": None})
    assert "cell_type_coarse" not in adata.obs
    return adata


FIRST_ROUND = ["T", "B", "1", None, "1.10", "T/NK ä", "=A1"]
HALVES = pd.Categorical(np.repeat(["0", "1", "2"], [700, 400, 100]))


def assert_subdivided(adata):
    assert names_of(adata) == ["CD4", *FIRST_ROUND[1:]]
    t_cells = adata.obs[adata.obs["leiden"] == "0"]
    assert t_cells["cell_type"].tolist() == ["CD4"] * 700 + ["CD8"] * 400 + ["T"] * 100
    assert set(t_cells["cell_type_coarse"]) == {"T"}
    assert list(by_cluster(adata, "cell_type_coarse").values()) == FIRST_ROUND


@pytest.mark.parametrize("others", [None, "their own labels"])
def test_a_second_round_keeps_the_first_even_if_it_is_done_again(named, others):
    rest = named.obs["leiden"].astype(object).radd("x") if others else None
    named.obs["again"] = pd.Series(HALVES, named.obs_names[:1200], dtype=object)
    named.obs["again"] = named.obs["again"].where(named.obs["leiden"] == "0", rest)
    for first in ("typo", "CD4"):
        crank.tl.annotate(named, {"0": first, "1": "CD8"}, "again")
    assert_subdivided(named)


@pytest.mark.parametrize("inherits", [True, False])
def test_an_annotated_subset_comes_back_by_the_cells_names(named, inherits):
    subset = named[named.obs["leiden"] == "0"].copy()
    if not inherits:
        subset = ad.AnnData(obs=subset.obs[[]])
    subset.obs["leiden"] = HALVES
    crank.tl.annotate(subset, {"0": "CD4", "1": "CD8"})
    crank.tl.annotate(named, subset[::-1])
    assert_subdivided(named)


def test_a_subset_that_does_not_fit_changes_nothing(named):
    before, subset = snapshot(named), named[:10].copy()
    with pytest.raises(ValueError, match="whole object first"):
        crank.tl.annotate(subset, named)
    with pytest.raises(KeyError, match="The subset has no"):
        crank.tl.annotate(named, subset, "typo")
    assert snapshot(named) == before


def test_renaming_in_a_later_round_makes_no_nesting(named):
    named.obs["other"] = named.obs["leiden"].cat.rename_categories("x{}".format)
    crank.tl.annotate(named, {"x0": "T cell"}, "other")
    assert names_of(named) == ["T cell", *FIRST_ROUND[1:]]
    assert "cell_type_coarse" not in named.obs


def test_edited_cells_stay_guarded_through_later_rounds(named):
    named.obs.loc[named.obs["leiden"] == "1", "cell_type"] = "B"
    named.obs["other"] = named.obs["leiden"].cat.rename_categories("x{}".format)
    crank.tl.annotate(named, {"x0": "T cell"}, "other")
    assert names_of(named)[2] == "B"
    with pytest.warns(UserWarning, match="20 cells keep"):
        crank.tl.annotate(named, {"x1": "NK"}, "other")
    assert names_of(named)[2] == "B"


def test_a_column_of_broad_names_that_is_the_users_stays(adata):
    adata.obs["cell_type_coarse"] = "mine"
    table = pd.DataFrame({"cluster": ["0"], "name": ["CD4"], "broader_name": ["T"]})
    with pytest.warns(UserWarning, match="not from crank"):
        crank.tl.annotate(adata, table)
    assert set(adata.obs["cell_type_coarse"]) == {"mine"}


def test_naming_nothing_is_said(adata, tmp_path):
    with pytest.warns(UserWarning, match="Nothing was named"):
        annotated(adata, tmp_path, "cluster,cells,name\n0,1200,\n")


def test_a_workbook_of_decisions(adata, tmp_path):
    table = pd.DataFrame(ROWS[1:], columns=ROWS[0]).astype({"cells": int})
    table.to_excel(tmp_path / "decisions.xlsx", index=False, startrow=1)
    crank.tl.annotate(adata, tmp_path / "decisions.xlsx")
    assert names_of(adata) == NAMES
