"""Keys and columns have one owner, edits are noticed, and all calls mean the same clusters."""

import logging
import stat
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import permutations

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, quietly, snapshot
from simulation import faulty, profile, simulate

import crank
from crank import _messages
from crank._cli import main

TOOLS = {
    "prioritize": crank.tl.prioritize,
    "diagnose": crank.tl.diagnose,
    "merge": crank.tl.merge,
    "refine": crank.tl.refine,
    "compare": partial(crank.tl.compare, groupby=["leiden", "halves"]),
    "annotate": partial(crank.tl.annotate, decisions={"whole": "T"}, groupby="leiden"),
}
MARKERS = {"T": ["g40", "g41"], "B": ["g60", "g61"], "mono": ["g80", "g81"]}
LEVELS = ["leiden_refined_coarse", "leiden_refined", "leiden_refined_fine"]


@pytest.fixture(scope="module")
def _refined():
    adata = faulty()
    adata.obs["halves"] = pd.Categorical(np.arange(adata.n_obs) // 400)
    crank.tl.refine(adata)
    return adata


@pytest.fixture
def refined(_refined):
    return _refined.copy()


def test_no_tool_writes_under_the_key_of_another(refined):
    for name, tool in TOOLS.items():
        tool(refined, key_added=name)
    before = snapshot(refined)
    for name, key in [*permutations(TOOLS, 2), *((name, "leiden_refined_fine") for name in TOOLS)]:
        with pytest.raises(ValueError, match="another `key_added`"):
            TOOLS[name](refined, key_added=key)
    assert snapshot(refined) == before


def blank(adata, column):
    adata.obs.loc[adata.obs_names[:3], column] = np.nan


def exchange(adata, column):
    ends = adata.obs_names[[0, -1]]
    adata.obs.loc[ends, column] = adata.obs.loc[ends[::-1], column].to_numpy()


@pytest.mark.parametrize("edit", [blank, exchange])
@pytest.mark.parametrize("column", [*LEVELS, "leiden_merged", "crank_verdict"])
def test_a_second_run_keeps_edited_cells(refined, column, edit):
    tool = {"leiden_merged": crank.tl.merge, "crank_verdict": crank.tl.diagnose}.get(column)
    if tool is not None:
        tool(refined)
    refined = refined[np.arange(refined.n_obs) % 50 > 0].copy()
    edit(refined, column)
    edited = refined.obs[column].copy()
    with pytest.warns(UserWarning, match="was edited since"):
        (tool or crank.tl.refine)(refined)
    assert refined.obs.filter(like="_edited").columns.tolist() == [f"{column}_edited"]
    assert refined.obs[f"{column}_edited"].equals(edited)


def test_edits_are_kept_without_a_record_of_each_cell(refined):
    del refined.uns["leiden_refined"]["cell_labels"]
    exchange(refined, "leiden_refined")
    with pytest.warns(UserWarning, match="was edited since"):
        crank.tl.refine(refined)
    assert refined.obs.filter(like="_edited").shape[1] == 1


def test_the_tree_says_that_groups_were_joined_by_hand(refined):
    refined.obs.loc[refined.obs["leiden"] == "rare", "leiden_refined"] = "whole"
    with pytest.warns(UserWarning, match="was edited since"):
        crank.get.tree(refined)


@pytest.mark.parametrize("form", [lambda names: names, lambda names: names.dropna().to_dict()])
def test_suggestions_are_applied_as_they_come(refined, form):
    crank.tl.annotate(refined, form(crank.get.suggestions(refined, MARKERS)["name"]))
    assert (refined.obs["cell_type"] == "B").sum() == 240


def test_suggestions_reach_their_cells_after_clustering_again(refined):
    stale = crank.get.suggestions(refined, MARKERS, "leiden")["name"]
    is_t_cell = (refined.obs["leiden"] == "whole").to_numpy()
    refined.obs["leiden"] = pd.Categorical(np.where(is_t_cell, "rare", "whole"))
    with pytest.raises(ValueError, match="another clustering"):
        crank.tl.annotate(refined, stale)
    crank.tl.annotate(refined, crank.get.suggestions(refined, MARKERS)["name"].dropna().to_dict())
    assert ((refined.obs["cell_type"] == "T") == is_t_cell).all()


def test_after_refine_alone_tables_and_plots_show_the_middle_level(refined):
    diagnosed = crank.tl.diagnose(refined, "leiden_refined", copy=True)
    for read in (crank.get.markers, crank.get.diagnosis, crank.get.ranking):
        assert_same(read(refined), read(diagnosed))
    for plot in ("diagnosis", "ranking", "metrics", "weights", "embedding"):
        assert getattr(crank.pl, plot)(refined, show=False).has_data()
    assert len(crank.get.differences(refined, "left + right", "whole"))
    assert len(crank.get.differences(refined, "left", "whole"))


@pytest.mark.parametrize("name", ["cells.h5ad", "cells.zarr"])
def test_the_copy_keeps_what_is_the_users(refined, tmp_path, name):
    source, copy = tmp_path / name, tmp_path / f"copy.{name}"
    refined.uns.update(notes={"by": "me"}, leiden_refined_colors=["#000000"] * 8)
    blank(refined, "leiden_refined")
    quietly(refined.write_zarr if name.endswith("zarr") else refined.write_h5ad, source)
    for path in [source, *source.rglob("*")]:
        path.chmod(0o500 if path.is_dir() else 0o400)
    for _ in range(2):
        assert quietly(main, ["refine", str(source), "-o", str(copy)]) == 0
    back = ad.read_zarr(copy) if name.endswith("zarr") else ad.read_h5ad(copy)
    assert (back.uns["notes"], "leiden_refined_colors" in back.uns) == ({"by": "me"}, False)
    assert back.obs["leiden_refined_edited"].isna().sum() == 3
    assert stat.S_IMODE(copy.stat().st_mode) in (0o600, 0o700)


def test_the_command_refuses_what_python_refuses(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    adata = faulty()
    adata.uns["leiden_refined"] = "mine"
    adata.write_h5ad("in.h5ad")
    for output, cause in ("out.h5ad", "other than a result"), ("out.zarr", "keeps the format"):
        assert main(["refine", "in.h5ad", "-o", output]) == 1
        assert cause in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["in.h5ad"]


def test_a_full_disk_gets_one_line_that_names_the_output(tmp_path):
    resource = pytest.importorskip("resource")
    faulty().write_h5ad(tmp_path / "in.h5ad")
    limit = (tmp_path / "in.h5ad").stat().st_size + 3000
    done = subprocess.run(
        [sys.executable, "-m", "crank", "refine", "in.h5ad", "-o", "out.h5ad"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit)),
    )
    assert done.stderr == "crank: error: out.h5ad: File too large.\n"
    assert [path.name for path in tmp_path.iterdir()] == ["in.h5ad"]


def test_a_private_page_stays_private(refined, tmp_path):
    (path := tmp_path / "report.html").touch(0o600)
    crank.report(refined, path)
    assert stat.S_IMODE(path.stat().st_mode) == 0o600


def test_messages_go_through_logging_and_progress_to_no_log(adata, caplog, capsys, monkeypatch):
    monkeypatch.setattr(_messages, "SECONDS_BEFORE_PROGRESS", 0)
    with caplog.at_level(logging.INFO, logger="crank"):
        crank.tl.prioritize(adata)
    assert "ranked 5 clusters" in caplog.text
    assert "step" not in capsys.readouterr().err


def test_reports_in_threads_leave_the_warning_filters_alone(refined):
    crank.report(refined)
    before = list(warnings.filters)
    with ThreadPoolExecutor(2) as pool:
        pages = {page.html for page in pool.map(crank.report, [refined] * 4)}
    assert (len(pages), warnings.filters) == (1, before)


@pytest.mark.parametrize("call", [crank.report, partial(crank.tl.diagnose, copy=True)])
def test_calls_in_two_threads_leave_the_warning_filters_alone(call):
    adata = simulate([("0", profile(0), 60), ("1", profile(1), 60)])
    call(adata)
    before, interval = list(warnings.filters), sys.getswitchinterval()
    sys.setswitchinterval(1e-4)
    try:
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(call, [adata] * 8))
    finally:
        sys.setswitchinterval(interval)
    assert warnings.filters == before
