"""The report as a file. `test_browser.py` tries it as a page."""

import base64
import html
import json
import re
from html.parser import HTMLParser
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from helpers import quietly, snapshot
from simulation import faulty, two_donors

import crank
from crank._anndata.clusters import read_column
from crank._anndata.examination import Examination
from crank._cli import main
from crank._report.points import pack_points


class Page(HTMLParser):
    """The tags of a page, and the text that a reader can come to see."""

    def __init__(self, report):
        super().__init__()
        self.tags, self.pieces = [], []
        self.feed(report.html)
        self.text = " ".join(" ".join(self.pieces).split())

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)

    def handle_data(self, data):
        self.pieces += [data] * (self.cdata_elem is None)

    def between(self, start, end):
        return self.text.split(start, 1)[1].split(end, 1)[0]


def data_of(report):
    return json.loads(re.search(r'id="data">(.*?)</script>', report.html, re.S)[1])


def test_the_first_screen_says_what_to_do(tmp_path):
    adata = faulty()
    before = snapshot(adata)
    report = crank.report(adata, tmp_path / "report.html", gene_symbols="symbol")
    assert snapshot(adata) == before
    assert report.path.read_text(encoding="utf-8") == report.html
    page = Page(report)
    follow, join = page.between("Follow up", "Join"), page.between("Join", "Distrust")
    assert {"whole", "rare", "platelets"} <= set(follow.split())
    assert re.search(r"\bS\d+", follow)
    assert re.search(r"(left \+ right|right \+ left) .* cluster again: two", join)
    assert "Damaged cells: damaged Doublets: doublets" in page.between("Distrust", "Show")


def test_twins_and_batch_specific_types_are_told_apart():
    distrust = Page(crank.report(two_donors(), batch_key="donor")).between("Distrust", "Show")
    twins, alone = distrust.split("Only in some batches")
    assert set(re.findall(r"\d[ab]", twins)) == {"0a", "0b", "1a", "1b", "2a", "2b"}
    assert set(re.findall(r"only \w", alone)) == {"only a", "only b"}


def test_a_stored_diagnosis_is_used_only_if_it_fits(monkeypatch):
    adata = two_donors()
    adata.obs["mine"] = adata.obs.pop("leiden")
    crank.tl.diagnose(adata, "mine", batch_key="donor")
    calls, diagnose = [], Examination.diagnose
    monkeypatch.setattr(
        Examination, "diagnose", lambda exam, qc: calls.append(exam.params) or diagnose(exam, qc)
    )
    stored = crank.report(adata).html
    assert crank.report(adata, None, "mine", batch_key="donor").html == stored
    adata.rename_categories("mine", [f"type {name}" for name in adata.obs["mine"].cat.categories])
    assert "otherwise like cluster type 0b" in crank.report(adata).html
    assert calls == []

    crank.report(adata, use_rep="X_umap")
    adata.obs["mine"] = adata.obs["mine"].str[5].astype("category")
    assert "870 cells in 4 clusters" in Page(crank.report(adata)).text
    assert [(p["groupby"], p["batch_key"], p["use_rep"]) for p in calls] == [
        ("mine", "donor", "X_umap"),
        ("mine", "donor", "X_pca"),
    ]


def test_what_is_missing_gives_way_to_advice():
    full = faulty()
    bare = ad.AnnData(obs=full.obs[["leiden"]], obsp=dict(full.obsp))
    with pytest.warns(UserWarning, match="graph alone"):
        page = Page(crank.report(bare))
    assert "canvas" not in page.tags
    for advice in ("sc.tl.umap", "No genes.", "--batch-key", "calculate_qc_metrics"):
        assert advice in page.text
        assert advice == "--batch-key" or advice not in Page(crank.report(full)).text


@pytest.mark.parametrize("labels", [["all"] * 2, ["one", None], ["", "nan"]])
def test_odd_clusterings(labels):
    adata = two_donors()
    adata.obs["leiden"] = pd.Categorical(np.resize(np.array(labels, object), adata.n_obs))
    adata.obsm["X_umap"][::2] = np.nan
    points = data_of(quietly(crank.report, adata, batch_key="donor"))["points"]
    assert points["shown"] == sum(points["sizes"]) == adata.n_obs // 2


def test_a_notebook_shows_the_page_in_a_frame():
    report = crank.report(faulty())
    (inner,) = re.findall(r'srcdoc="([^"]*)"', report._repr_html_())
    assert html.unescape(inner) == report.html
    assert len(repr(report)) < 100


def test_the_file_appears_whole_or_not_at_all(tmp_path, monkeypatch):
    (path := tmp_path / "report.html").write_text("old")

    def fill_the_disk(self, content):
        self.write_text("half")
        raise OSError("No space left")

    monkeypatch.setattr(Path, "write_bytes", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        crank.report(faulty(), path)
    assert [(file, file.read_text()) for file in tmp_path.iterdir()] == [(path, "old")]


@pytest.mark.parametrize(
    ("name", "message"), [("data.h5ad", r"end in \.html"), ("no/r.html", "folder that exists")]
)
def test_bad_paths(adata, tmp_path, name, message):
    with pytest.raises(ValueError, match=message):
        crank.report(adata, tmp_path / name)


def test_thinning_keeps_small_clusters_and_true_places():
    labels = np.r_[np.arange(10**6) % 147, np.repeat([147, 148, 149], [1, 30, 250])]
    named = read_column(
        ad.AnnData(obs=pd.DataFrame({"c": pd.Categorical(labels)}, map(str, range(len(labels))))),
        "c",
    )
    points = pack_points(np.c_[labels, labels % 2] * 1.0, named, list(named.names[::-1]), flip=True)
    assert points["sizes"][:3] == [250, 30, 1]
    assert len(points["xy"]) < 500_000
    x = np.frombuffer(base64.b64decode(points["xy"]), "<u2")[::2]
    expected = np.repeat(np.arange(150)[::-1], points["sizes"][:-1])
    np.testing.assert_array_equal((x / x.max() * 149).round(), expected)


@pytest.mark.parametrize("name", ["cells.h5ad", "cells.zarr"])
@pytest.mark.parametrize("diagnosed", [False, True])
def test_the_command_writes_the_same_page_and_leaves_the_store(tmp_path, name, diagnosed):
    def contents():
        return {file: file.read_bytes() for file in tmp_path.rglob("*") if file.is_file()}

    adata, store, page = two_donors(), tmp_path / name, tmp_path / "report.html"
    if diagnosed:
        crank.tl.diagnose(adata, batch_key="donor", use_rep="X_pca", n_genes=2)
    quietly(adata.write_zarr if name.endswith("zarr") else adata.write_h5ad, store)
    before = contents()
    flags = [
        "--groupby",
        "leiden",
        "--batch-key",
        "donor",
        "--use-rep",
        "X_pca",
        "--gene-symbols",
        "symbol",
    ]
    assert main(["report", str(store), "-o", str(page), *flags]) == 0
    expected = crank.report(adata, batch_key="donor", use_rep="X_pca", gene_symbols="symbol")
    assert contents() == before | {page: expected.html.encode()}


def test_the_report_and_the_manual_give_the_same_figures():
    manual = (Path(__file__).parents[1] / "docs" / "diagnosis.md").read_text(encoding="utf-8")
    text = Page(crank.report(faulty())).between("In the benchmark", "Measured on")
    figures = re.findall(r"(?:Right in|Found) (\d+%? of \d+)", text)
    verdicts = ["population", "fragment", "mixed", "batch", "low quality", "doublets"]
    for verdict, figure in zip(verdicts, figures, strict=True):
        assert f"| {verdict} | {figure} |" in manual
