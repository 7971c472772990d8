"""Rounds of names, their corrections, and subsets."""

from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from helpers import quietly
from simulation import nested

import crank
from crank._cli import main

N_CELLS = 60


def cells(**columns):
    obs = pd.DataFrame({name: pd.Categorical(own) for name, own in columns.items()})
    return ad.AnnData(obs=obs.rename("c{}".format))


def column(adata, name="cell_type"):
    return [None if pd.isna(own) else own for own in adata.obs[name]]


@pytest.fixture
def adata():
    adata = cells(leiden=list("000000112"), again=list("aabbccdde"))
    crank.tl.annotate(adata, {"0": "T", "1": "B", "2": None})
    return adata


def modelled(adata, rounds, edits):
    """Go through the rounds cell by cell."""
    names, is_dropped = list(adata.obs[next(iter(rounds))]), [False] * N_CELLS
    for clustering, decisions in rounds.items():
        for label, name in decisions.items():
            members = np.flatnonzero(adata.obs[clustering] == label)
            revives = sum(is_dropped[cell] for cell in members) > len(members) / 2
            for cell in members:
                if name != "" and (revives or not is_dropped[cell]):
                    names[cell], is_dropped[cell] = name, name is None
    return [edits.get(cell, name) for cell, name in enumerate(names)]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_random_rounds_and_corrections_agree_with_a_simple_model(seed, tmp_path):
    rng = np.random.default_rng(seed)
    labels = {own: [f"{own}{n}" for n in rng.integers(4, size=N_CELLS)] for own in "xyz"}
    adata, rounds, edits = cells(**labels), {}, {}
    for turn in range(10):
        clustering = str(rng.choice(list(labels)))
        chosen = rng.choice(np.unique(labels[clustering]), 2, replace=False)
        decisions = {str(own): [*"ABCDE", "", None][rng.integers(7)] for own in chosen}
        quietly(crank.tl.annotate, adata, decisions, clustering)
        rounds[clustering] = rounds.get(clustering, {}) | decisions
        assert column(adata) == modelled(adata, rounds, edits)
        if turn == 3:
            edits[0] = "typed"
            adata.obs["cell_type"] = pd.Categorical(["typed", *column(adata)[1:]])
        if turn == 6:
            adata.write_h5ad(tmp_path / "cells.h5ad")
            adata = ad.read_h5ad(tmp_path / "cells.h5ad")

    # The result does not depend on how the rounds came about.
    direct = cells(**labels)
    for clustering, decisions in rounds.items():
        quietly(crank.tl.annotate, direct, decisions, clustering)
    broadest = [
        column(own, "cell_type_coarse" if "cell_type_coarse" in own.obs else "cell_type")
        for own in (adata, direct)
    ]
    assert broadest[0][1:] == broadest[1][1:]


def test_correcting_the_first_round_leaves_the_second(adata):
    crank.tl.annotate(adata, {"a": "CD4", "b": "CD8", "c": None}, "again")
    crank.tl.annotate(adata, {"0": "T cell"}, "leiden")
    crank.tl.annotate(adata, {"c": ""}, "again")
    assert column(adata) == ["CD4", "CD4", "CD8", "CD8", "T cell", "T cell", "B", "B", None]
    assert column(adata, "cell_type_coarse") == [*["T cell"] * 6, "B", "B", None]


def test_a_round_follows_its_clusters_through_renaming_and_filtering(adata):
    crank.tl.annotate(adata, {"a": "CD4"}, "again")
    adata = adata[1:8].copy()
    adata.obs["leiden"] = adata.obs["leiden"].cat.rename_categories({"0": "1", "1": "0"})
    crank.tl.annotate(adata, {"1": "T cell"})
    assert column(adata) == ["CD4", *["T cell"] * 4, "B", "B"]


def test_a_missing_suggestion_erases_no_name_and_a_mapping_no_note(adata):
    crank.tl.annotate(adata, pd.DataFrame({"name": "B", "note": "few"}, ["1"]))
    crank.tl.annotate(adata, pd.Series({"0": np.nan, "1": "B cell"}))
    assert column(adata) == [*["T"] * 6, "B cell", "B cell", None]
    assert adata.uns["cell_type"]["table"].loc["1", "note"] == "few"


def test_a_name_that_was_renamed_by_hand_stays_and_can_be_divided(adata):
    adata.obs["cell_type"] = adata.obs["cell_type"].cat.rename_categories({"T": "T cell"})
    for _ in range(2):
        quietly(crank.tl.annotate, adata, {"a": "CD4"}, "again")
        quietly(crank.tl.annotate, adata, {"0": "T"}, "leiden")
        assert column(adata)[:6] == ["CD4", "CD4", *["T cell"] * 4]
        assert column(adata, "cell_type_coarse")[:6] == ["T cell"] * 6


def test_strays_get_the_lineage_of_their_type(adata):
    crank.tl.annotate(adata, {"a": "CD4", "b": "CD4", "c": "B"}, "again")
    assert column(adata, "cell_type_coarse") == [*"TTTTBBBB", None]


def test_dropped_cells_come_back_only_if_they_are_meant_and_with_a_warning(adata):
    adata.obs["third"] = pd.Categorical(list("xxxxxxyyy"))
    crank.tl.annotate(adata, {"y": "B cell"}, "third")
    assert column(adata)[-2:] == ["B cell", None]
    with pytest.warns(UserWarning, match="1 cells that an earlier round dropped"):
        crank.tl.annotate(adata, {"e": "platelet"}, "again")
    assert column(adata)[-1] == "platelet"


def test_a_subset_brings_back_only_its_own_rounds_and_can_correct_them(adata):
    subset = adata[2:].copy()
    table = pd.DataFrame({"name": ["CD8", "Treg"], "note": ["", "FOXP3"]}, ["b", "c"])
    crank.tl.annotate(subset, table, "again")
    crank.tl.annotate(adata, {"1": "B cell"}, "leiden")
    crank.tl.annotate(adata, subset)
    assert column(adata) == ["T", "T", "CD8", "CD8", "Treg", "Treg", "B cell", "B cell", None]
    assert adata.uns["cell_type"]["table"].loc["c", "note"] == "FOXP3"

    for name, expected in ("", "T"), ("CD8", "CD8"):
        crank.tl.annotate(subset, {"b": name}, "again")
        crank.tl.annotate(adata, subset)
        assert (column(adata)[2:5], adata.uns["cell_type"]["n_rounds"]) == (
            [expected] * 2 + ["Treg"],
            2,
        )


def test_what_was_typed_into_a_subset_comes_back_too(adata):
    subset = adata[:3].copy()
    subset.obs["cell_type"] = ["T", "MAIT", "T"]
    crank.tl.annotate(adata, subset)
    assert column(adata)[:4] == ["T", "MAIT", "T", "T"]


def test_renamed_and_added_cells_keep_their_names(adata):
    more = ad.concat([adata, cells(leiden=["0"], again=["f"])], join="outer", index_unique="-")
    more = more[:-1].copy()
    more.uns = adata.uns
    crank.tl.annotate(more, {"a": "CD4"}, "again")
    assert column(more) == ["CD4", "CD4", *"TTTTBB", None]


def test_deleting_the_column_starts_afresh(adata):
    crank.tl.annotate(adata, {"a": "CD4"}, "again")
    del adata.obs["cell_type"]
    crank.tl.annotate(adata, {"1": "B"}, "leiden")
    assert column(adata) == list("000000BB2")
    assert "cell_type_coarse" not in adata.obs


def test_a_mapping_on_any_level_corrects_the_round_of_the_tree():
    adata = nested()
    crank.tl.refine(adata)
    crank.tl.annotate(adata, {"NK": "typo"}, "leiden_refined")
    crank.tl.annotate(adata, {"NK": "NK cell"})
    lineage = crank.get.tree(adata).loc["NK", "parent"]
    crank.tl.annotate(adata, {lineage: "lymphoid"}, "leiden_refined_coarse")
    is_nk = adata.obs["leiden"] == "NK"
    assert set(adata.obs.loc[is_nk, "cell_type"]) == {"NK cell"}
    assert set(adata.obs.loc[is_nk, "cell_type_coarse"]) == {"lymphoid"}


def test_the_command_keeps_the_rounds_of_the_store(adata, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    adata.write_h5ad("cells.h5ad")
    Path("second.csv").write_text("cluster,cells,name\na,2,CD4\n")
    assert (
        main(["annotate", "cells.h5ad", "second.csv", "--groupby", "again", "-o", "out.csv"]) == 0
    )
    names = pd.read_csv("out.csv", keep_default_na=False)
    assert list(names["cell_type"]) == ["CD4", "CD4", *"TTTTBB", ""]
    assert list(names["cell_type_coarse"]) == [*"TTTTTTBB", ""]


@pytest.mark.parametrize("version", [3, 4])
@pytest.mark.parametrize("change", [None, "edited", "clustered again"])
def test_the_names_of_an_earlier_release_become_a_first_round(version, change):
    adata = ad.read_h5ad(Path(__file__).parents[1] / "data" / f"format_{version}.h5ad")
    if change == "edited":
        adata.obs["cell_type"] = ["typed", *column(adata)[1:]]
    if change == "clustered again":
        del adata.obs[adata.uns["cell_type"]["params"]["groupby"]]
    before = column(adata)
    adata.obs["again"] = pd.Categorical(["x"] * 5 + ["y"] * (adata.n_obs - 5))
    quietly(crank.tl.annotate, adata, {"x": "new"}, "again")
    assert column(adata)[1:] == ["new"] * 4 + before[5:]
    if change == "edited":
        assert column(adata)[0] == "typed"


def test_the_tree_and_its_plot_have_the_names():
    adata = nested()
    crank.tl.refine(adata)
    tree = crank.get.tree(adata)
    t_cells = tree.loc[tree.query("verdict == 'subtype'").index[0], "parent"]
    lineage, memory = tree.loc[t_cells, "parent"], tree.index[tree["clusters"] == "memory"][0]
    rows = [
        ("coarse", lineage, "lymphoid", ""),
        ("middle", t_cells, "T", "CD3"),
        ("fine", memory, "Tmem", ""),
    ]
    crank.tl.annotate(adata, pd.DataFrame(rows, columns=["tree_level", "cluster", "name", "note"]))
    crank.tl.annotate(adata, {"B": "B cell", "mono": None}, "leiden")
    adata.obs["cell_type"] = adata.obs["cell_type"].cat.rename_categories({"T": "T cell"})

    tree = crank.get.tree(adata)
    expected = {
        lineage: "lymphoid",
        t_cells: "T cell",
        memory: "Tmem",
        "NK": "lymphoid",
        "B": "B cell",
    }
    assert tree.loc[list(expected), "name"].to_dict() == expected
    assert (tree.loc[t_cells, "note"], tree.loc["mono", "dropped"]) == ("CD3", True)
    texts = {text.get_text() for text in crank.pl.tree(adata, show=False).texts}
    assert {*expected.values(), "mono (dropped)"} <= texts
    assert texts.isdisjoint(tree.index[tree["parent"].isin(["B", "mono", "NK"])])
