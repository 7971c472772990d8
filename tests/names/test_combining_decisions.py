"""Two people name one page, and nothing that either typed is lost."""

import re
from itertools import product

import numpy as np
import pandas as pd
import pytest
from helpers import quietly
from simulation import nested

import crank
from crank._cli import main
from crank._messages import shortened

HEADER = "cluster,cells,name,drop,note,tree_level,name_before,drop_before,note_before"
MARKERS = {"B cell": ["g80", "g81"], "NK cell": ["g60", "g61"]}


@pytest.fixture(scope="module")
def _refined():
    adata = nested()
    crank.tl.refine(adata)
    return adata


@pytest.fixture
def adata(_refined):
    return _refined.copy()


def saved(path, adata, changes, before=None):
    """Write the file of a page that opened with `before`. Each type has a (name, drop, note)."""
    lines = [HEADER]
    for label, size in adata.obs["leiden_refined"].value_counts().items():
        was = (before or {}).get(label, ("", "", ""))
        lines.append(",".join([label, str(size), *changes.get(label, was), "middle", *was]))
    path.write_text("\n".join(lines))
    return path


def decided(adata):
    rows = crank.get.tree(adata).loc[["B", "NK", "mono"]].itertuples()
    return {
        row.Index: (row.name if pd.notna(row.name) else "", row.dropped, row.note) for row in rows
    }


@pytest.fixture
def files(adata, tmp_path):
    first = {"B": ("B cell", "", "sure"), "NK": ("NK", "", ""), "mono": ("", "yes", "")}
    second = {"B": ("B  cell", "", "CD19 too"), "NK": ("ILC", "", "")}
    return saved(tmp_path / "ann.csv", adata, first), saved(tmp_path / "bo.csv", adata, second)


def test_files_in_one_call_are_combined_and_neither_wins_a_dispute(adata, files):
    with pytest.warns(
        UserWarning, match=r"disagree: NK is 'NK' in .*ann.csv and 'ILC' in .*bo.csv"
    ):
        crank.tl.annotate(adata, list(files))
    assert decided(adata) == {
        "B": ("B cell", False, "sure / CD19 too"),
        "NK": ("", False, ""),
        "mono": ("", True, ""),
    }


def test_a_later_file_changes_only_what_its_writer_did_and_says_what_it_replaces(adata, files):
    crank.tl.annotate(adata, files[0])
    with pytest.warns(UserWarning, match="had not seen: NK was 'NK' and is now 'ILC'.$"):
        crank.tl.annotate(adata, files[1])
    assert decided(adata) == {
        "B": ("B cell", False, "sure / CD19 too"),
        "NK": ("ILC", False, ""),
        "mono": ("", True, ""),
    }


def test_only_what_a_writer_has_seen_can_be_taken_back(adata, tmp_path):
    crank.tl.annotate(adata, {"B": "B cell", "NK": "ILC"}, "leiden_refined")
    before = {"B": ("B cell", "", ""), "NK": ("NK", "", "")}
    crank.tl.annotate(
        adata, saved(tmp_path / "a.csv", adata, dict.fromkeys(before, ("", "", "")), before)
    )
    assert [decided(adata)[label][0] for label in before] == ["", "ILC"]


def test_an_earlier_releases_file_keeps_its_meaning_and_says_who_loses(adata, files, tmp_path):
    crank.tl.annotate(adata, files[0])
    pd.read_csv(files[1], dtype=str).iloc[:, :6].to_csv(tmp_path / "old.csv", index=False)
    with pytest.warns(UserWarning, match="blanks take back the drop of mono"):
        crank.tl.annotate(adata, tmp_path / "old.csv")
    assert decided(adata)["mono"] == ("", False, "")


def test_the_command_takes_several_files(adata, files, tmp_path):
    quietly(adata.write_h5ad, tmp_path / "cells.h5ad")
    quietly(
        main, ["annotate", *map(str, [tmp_path / "cells.h5ad", *files, "-o", tmp_path / "out.csv"])]
    )
    names = pd.read_csv(tmp_path / "out.csv")["cell_type"].fillna("")
    assert names.groupby(adata.obs["leiden"].to_numpy()).first()[["B", "NK", "mono"]].tolist() == [
        "B cell",
        "NK",
        "",
    ]


def test_a_mapping_may_mix_the_levels(adata):
    lineage, fine = crank.get.tree(adata).loc["NK", "parent"], adata.obs["leiden_refined_fine"]
    memory = fine[adata.obs["fine"] == "memory"].mode()[0]
    crank.tl.annotate(adata, {lineage: "lymphoid", memory: "memory", "B": "B cell"})
    assert set(adata.obs["cell_type"]) == {"lymphoid", "memory", "B cell", "mono"}


@pytest.mark.parametrize(
    ("label", "short"),
    [
        ("0+1+2+5+7+10+11+13+14+17+19", "0+1+2+5+7+10+11+…"),
        ("CD4 T + CD8 T + NK cells", "CD4 T + CD8 T + …"),
        ("CD4+/CD25+ T Reg and others", "CD4+/CD25+ T Reg and others"),
    ],
)
def test_only_unions_are_shortened(label, short):
    assert shortened(label) == short


def open_page(context, adata, path):
    page = context.new_page()
    page.on("pageerror", lambda error: pytest.fail(str(error)))
    page.goto(quietly(crank.report, adata, path, "leiden_refined", markers=MARKERS).path.as_uri())
    return page


def field(page, label, name):
    return page.locator(f"tr.of-middle:has(th [title='cluster {label}']) [data-field={name}]")


def download(page, path):
    with page.expect_download() as file:
        page.click("#save-decisions")
    file.value.save_as(path)
    return path


def promised(page):
    tags = (
        re.fullmatch(r"(.+) \(([\d,]+)\)\s*", tag)
        for tag in page.locator("#types .tag").all_inner_texts()
    )
    return {tag[1]: int(tag[2].replace(",", "")) for tag in tags}


def named(adata):
    counts = adata.obs["cell_type"].astype(object).fillna("dropped").value_counts()
    return {shortened(name): n_cells for name, n_cells in counts.items()}


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_random_work_in_two_tabs_agrees_with_a_simple_model(browser, adata, tmp_path, seed):
    from playwright.sync_api import expect

    rng, context = np.random.default_rng(seed), browser.new_context()
    tabs = [open_page(context, adata, tmp_path / "0.html") for _ in range(2)]
    labels, suggested = ["B", "NK", "mono"], {"B": "B cell", "NK": "NK cell"}
    history, future = [{(label, name): "" for label in labels for name in ("name", "note")}], []
    unnamed, files = adata.copy(), []

    def change(values):
        if history[-1] | values != history[-1]:
            history.append(history[-1] | values)
            future.clear()

    for turn in range(1, 26):
        tab, label, now = tabs[rng.integers(2)], rng.choice(labels), history[-1]
        match rng.choice(
            [
                "type",
                "type",
                "type",
                "load",
                "take",
                "undo",
                "undo",
                "redo",
                "reopen",
                "apply",
                "apply",
            ]
        ):
            case "type":
                name, text = (
                    rng.choice(["name", "note"]),
                    rng.choice(["", f"text {turn}"], p=[0.3, 0.7]),
                )
                field(tab, label, name).fill(text)
                field(tab, label, name).blur()
                change({(label, name): text})
            case "load":
                file = saved(
                    tmp_path / f"theirs {turn}.csv", adata, {label: (f"theirs {turn}", "", "")}
                )
                tab.set_input_files("#decisions-file", file)
                tab.get_by_text(f"Loaded {file.name}").wait_for()
                change({(label, "name"): f"theirs {turn}"})
            case "take":
                tab.click("#take-all")
                change(
                    {(at, "name"): name for at, name in suggested.items() if not now[at, "name"]}
                )
            case "undo" if len(history) > 1:
                tab.click("#undo")
                future.append(history.pop())
            case "redo" if future:
                tab.click("#redo")
                history.append(future.pop())
            case "reopen":
                tab.reload()
            case "apply":
                quietly(crank.tl.annotate, adata, download(tab, tmp_path / "mine.csv"))
                assert (named(adata), tab.inner_text("#unsaved")) == (promised(tab), "")
                assert [decided(adata)[at][2] for at in labels] == [
                    now[at, "note"] for at in labels
                ]
                files.append((tmp_path / "mine.csv").rename(tmp_path / f"{turn}.csv"))
                wanted = decided(adata)
                # The notebook is run again: with the last file, with each in turn, and twice over.
                for again in (files[-1:], files, [*files, files[-1]]):
                    fresh = unnamed.copy()
                    for file in again:
                        quietly(crank.tl.annotate, fresh, file)
                    assert decided(fresh) == wanted
                quietly(crank.tl.annotate, adata, files[-1])
                assert decided(adata) == wanted
                if rng.random() < 0.5:
                    tabs[1] = open_page(context, adata, tmp_path / f"{turn}.html")
        for page, (at, text) in product(tabs, history[-1].items()):
            expect(field(page, *at)).to_have_value(text)
    context.close()


def test_the_page_counts_as_annotate_does_after_a_round_on_a_subset(browser, adata, tmp_path):
    crank.tl.annotate(adata, {"B": "B cell"}, "leiden_refined")
    subset = adata[adata.obs["leiden"] == "B"].copy()
    subset.obs["part"] = np.where(np.arange(subset.n_obs) < 112, "0", "1")
    crank.tl.annotate(subset, {"0": "plasma"}, "part")
    crank.tl.annotate(adata, subset)
    page = open_page(browser, adata, tmp_path / "page.html")
    assert (promised(page), "Before" in page.inner_text("#clusters")) == (named(adata), False)
    page.select_option("#coloring", "name")
    field(page, "B", "drop").check()
    assert "1 change is not saved" in page.inner_text("#unsaved")
    assert "plasma (112)" in page.inner_text("#clusters")
    quietly(crank.tl.annotate, adata, download(page, tmp_path / "mine.csv"))
    assert promised(page) == named(adata)
    assert (named(adata)["dropped"], named(adata)["plasma"]) == (388, 112)


def test_all_levels_keep_their_names_after_the_dropped_cells_are_removed(browser, adata, tmp_path):
    lineage, fine = crank.get.tree(adata).loc["NK", "parent"], adata.obs["leiden_refined_fine"]
    crank.tl.annotate(
        adata,
        {
            lineage: "lymphoid",
            fine[adata.obs["fine"] == "memory"].mode()[0]: "memory",
            "mono": None,
        },
    )
    kept = adata[adata.obs["cell_type"].notna()].copy()
    page = open_page(browser, kept, tmp_path / "page.html")
    names = page.locator("[data-field=name]").evaluate_all("(all) => all.map((one) => one.value)")
    assert (set(names), promised(page)) == ({"", "lymphoid", "memory"}, named(kept))


def test_the_latest_file_alone_names_a_fresh_object(adata, tmp_path):
    earlier = {"B": ("B cell", "", "sure")}
    latest = saved(tmp_path / "latest.csv", adata, {"NK": ("NK cell", "", "")}, earlier)
    crank.tl.annotate(adata, latest)
    assert decided(adata)["B"] == ("B cell", False, "sure")
    assert decided(adata)["NK"][0] == "NK cell"

    crank.tl.annotate(adata, {"B": ""})
    crank.tl.annotate(adata, latest)
    assert decided(adata)["B"][0] == ""  # what was taken back stays so


def test_a_correction_follows_the_file_that_it_corrects_however_often_both_are_applied(
    adata, tmp_path
):
    named = {"B": ("B cell", "", "")}
    first = saved(tmp_path / "first.csv", adata, named)
    second = saved(tmp_path / "second.csv", adata, {"B": ("naive B", "", "")}, named)
    for files in ([first, second], [first, second], [second, first]):
        crank.tl.annotate(adata, files)
        assert decided(adata)["B"][0] == "naive B"


def test_a_settled_conflict_stays_settled(adata, tmp_path):
    files = [saved(tmp_path / f"{n}.csv", adata, {"NK": (n, "", "")}) for n in ("ILC", "T cell")]
    quietly(crank.tl.annotate, adata, files)
    crank.tl.annotate(adata, {"NK": "ILC"})
    quietly(crank.tl.annotate, adata, files)
    assert decided(adata)["NK"][0] == "ILC"


def test_files_that_are_applied_again_one_by_one_overturn_nothing(adata, files):
    for file in files:
        quietly(crank.tl.annotate, adata, file)
    crank.tl.annotate(adata, {"NK": "NK cell", "mono": "monocyte", "B": None})
    settled = decided(adata)
    for file in files:
        crank.tl.annotate(adata, file)  # and with no warning
        assert decided(adata) == settled


def test_a_label_of_the_users_own_clusters_can_be_named_in_a_mapping(adata):
    fine = adata.obs["leiden_refined_fine"][adata.obs["leiden"] == "naive"].mode()[0]
    crank.tl.annotate(adata, {f"naive in {fine}": "naive T", "B": "B cell"})
    is_meant = (adata.obs["leiden"] == "naive") & (adata.obs["leiden_refined_fine"] == fine)
    assert ((adata.obs["cell_type"] == "naive T") == is_meant).all()


@pytest.mark.parametrize("colleague", ["", "theirs"])
def test_a_writer_corrects_and_clears_their_own_note(browser, adata, tmp_path, colleague):
    page = open_page(browser, adata, tmp_path / "page.html")
    quietly(crank.tl.annotate, adata, saved(tmp_path / "a.csv", adata, {"B": ("", "", colleague)}))
    for text in ("naive", "memory", "plasma", ""):
        field(page, "B", "name").fill(text or "B cell")
        field(page, "B", "note").fill(text)
        crank.tl.annotate(adata, download(page, tmp_path / "mine.csv"))  # and with no warning
        note = " / ".join(filter(None, [colleague, text]))
        assert decided(adata)["B"] == (text or "B cell", False, note)


def test_a_fresh_page_loads_the_names_that_the_file_started_from(browser, adata, tmp_path):
    page = open_page(browser, adata, tmp_path / "page.html")
    file = saved(tmp_path / "a.csv", adata, {"NK": ("NK", "", "")}, {"B": ("B cell", "", "sure")})
    page.set_input_files("#decisions-file", file)
    page.get_by_text("Loaded a.csv").wait_for()
    assert [field(page, "B", name).input_value() for name in ("name", "note")] == ["B cell", "sure"]


def test_a_conflict_stays_marked_until_it_is_settled(browser, adata, files, tmp_path):
    page = open_page(browser, adata, tmp_path / "page.html")
    field(page, "B", "name").fill("plasma")
    field(page, "NK", "name").fill("NK")
    page.set_input_files("#decisions-file", files[1])
    page.get_by_text("Loaded bo.csv").wait_for()
    field(page, "mono", "name").fill("monocyte")
    page.reload()
    assert page.inner_text("#conflicts") == "2 conflicts are not settled yet."
    assert "it was “NK” and is now “ILC”" in page.inner_text("#clusters")
    field(page, "NK", "name").fill("NK")
    page.get_by_role("button", name="Keep it so").click()
    assert (page.locator(".conflict:visible").count(), page.inner_text("#conflicts")) == (0, "")


def test_the_page_shows_the_names_of_a_later_round_everywhere(browser, adata, tmp_path):
    crank.tl.annotate(adata, {"B": "B cell", "NK": "NK cell"}, "leiden_refined")
    adata.obs["again"] = adata.obs["leiden"].astype(str)
    adata.obs.loc[adata.obs_names[adata.obs["leiden"] == "B"][:100], "again"] = "few"
    crank.tl.annotate(adata, {"few": "plasma", "B": "naive B", "NK": "ILC"}, "again")
    page = open_page(browser, adata, tmp_path / "page.html")
    assert {"B naive B / plasma", "NK ILC"} <= set(
        page.locator("#dots thead button").all_inner_texts()
    )
    with page.expect_download() as file:
        page.click("#save")
    table = pd.read_csv(file.value.path(), index_col="cluster", encoding="utf-8-sig")
    assert table.loc[["B", "NK"], "name"].tolist() == ["naive B / plasma", "ILC"]
