"""The page of an experiment agrees with its tables, and can be read on any device."""

import html
import json
import re

import numpy as np
import pytest
from helpers import quietly
from simulation import nested, profile, simulate

import crank

#: How many pixels of the map have the colour of the chosen group.
N_LIT = """() => {
  const map = document.getElementById("map");
  const copy = new OffscreenCanvas(map.width, map.height).getContext("2d");
  copy.drawImage(map, 0, 0);
  const pixels = new Uint32Array(copy.getImageData(0, 0, map.width, map.height).data.buffer);
  return pixels.filter((pixel) => pixel === 0xffad5c0b).length;
}"""


@pytest.fixture(scope="module")
def _trial():
    adata = nested()
    sample = np.arange(adata.n_obs) % 40
    del adata.obs["donor"]
    adata.obs["sample"], adata.obs["treated"] = sample.astype(str), sample % 2 == 1
    crank.tl.refine(adata, batch_key="sample")
    crank.tl.shortlist(adata, condition_key="treated")
    return adata


@pytest.fixture
def trial(_trial):
    return _trial.copy()


def opened(browser, adata, tmp_path, **device):
    page = browser.new_page(**{"viewport": {"width": 1280, "height": 700}} | device)
    page.on("pageerror", lambda error: pytest.fail(str(error)))
    markers = {"B cell": ["g80", "g81"]}
    page.goto(quietly(crank.report, adata, tmp_path / "page.html", markers=markers).path.as_uri())
    return page


def part(report, pattern):
    found = re.search(pattern, report.html, re.DOTALL)[1]
    return " ".join(html.unescape(re.sub("<[^>]+>", " ", found)).split())


def data_of(report):
    return json.loads(re.search(r'id="data">(.*?)</script>', report.html)[1])


def label(page, text):
    return page.locator("#clusters tr.of-middle").get_by_role("button", name=text, exact=True)


def test_a_group_of_one_sample_is_distrusted_and_is_no_candidate():
    everywhere = [(name, profile(n), 60, donor) for n, name in enumerate("TB") for donor in "123"]
    adata = simulate([*everywhere, ("T", profile(3), 40, "1")])
    crank.tl.refine(adata, batch_key="donor")
    report = crank.report(adata)
    assert "Not replicated across samples: T (b)" in part(report, r"<h2>Distrust</h2>(.*?)</ul>")
    assert "Candidates that were found" not in report.html
    assert "Group T (b) was excluded from the shortlist for" in part(
        report, 'id="methods">(.*?)</p>'
    )


def test_a_type_has_its_markers_everywhere(trial):
    report, markers = crank.report(trial), crank.get.markers(trial)["gene"]
    data = data_of(report)
    for row in [row for row in data["rows"] if row["level"] == "middle"]:
        best = list(markers[row["label"]][:3])
        assert [data["genes"]["names"][gene] for gene in row["genes"]] == best
        in_row = rf'title="cluster {re.escape(row["label"])}"(?:(?!</tr>).)*?'
        shown = part(report, in_row + 'class="markers">(.*?)</span>')
        assert shown.split(" , ") == best


def test_the_search_has_a_rare_gene_that_only_a_finding_names(trial):
    values, rng = trial.X.toarray(), np.random.default_rng(0)
    responds = (
        trial.obs["treated"] & (trial.obs["leiden"] == "B") & (rng.random(trial.n_obs) < 0.17)
    )
    values[:, 30:33] = 2.5 * responds.to_numpy()[:, None]
    trial.X = values
    report = quietly(crank.report, trial)
    assert "g30" in part(report, '<section class="card overview">(.*?)</section>')
    assert "g30" in data_of(report)["genes"]["names"]


def test_a_suggested_name_does_not_look_like_the_users_own(trial):
    crank.tl.annotate(trial, {"NK": "NK cell"})
    crank.tl.shortlist(trial, markers={"B cell": ["g80", "g81"]})
    listed = re.search('id="shortlist"(.*?)</section>', crank.report(trial).html, re.DOTALL)[1]
    assert ("perhaps B cell" in listed, "<b>NK cell</b>" in listed) == (True, True)


def test_no_gate_is_on_genes_that_were_renamed_since(trial):
    trial.var_names = trial.var["symbol"].to_numpy()
    with pytest.warns(UserWarning, match="the names of the genes"):
        crank.get.shortlist(trial)
    gates = re.findall("Gate: <b>(.*?)</b>", quietly(crank.report, trial).html)
    assert gates
    assert {gene[0] for gate in gates for gene in gate.split()} == {"S"}


def test_the_methods_say_what_was_left_out(trial):
    trial.obs["treated"] = trial.obs["treated"].astype(str).mask(trial.obs["sample"] == "7")
    crank.tl.annotate(trial, {"mono": None})
    methods = part(quietly(crank.report, trial), 'id="methods">(.*?)</p>')
    assert "without a value in the column treated were left out (41 cells: '7')" in methods
    assert "Group mono was excluded by the analyst" in methods
    assert "recovered by inverting the normalisation" in methods


def test_the_chosen_group_is_on_top_of_its_siblings(browser, trial, tmp_path):
    trial.obsm["X_umap"] = np.random.default_rng(0).integers(8, size=(trial.n_obs, 2)) * 1.0
    page = opened(browser, trial, tmp_path)
    label(page, "NK").click()
    n_places = len(np.unique(trial.obsm["X_umap"][trial.obs["leiden"] == "NK"], axis=0))
    assert page.evaluate(N_LIT) > 0.7 * n_places * 7**2  # a dot is 8 pixels wide


def test_details_open_at_their_top_and_reasons_have_room(browser, trial, tmp_path):
    page = opened(browser, trial, tmp_path)
    label(page, "NK").click()
    assert page.evaluate("details.scrollTop = 200, details.scrollTop") > 0
    label(page, "B").click()
    assert page.evaluate("details.scrollTop") == 0
    assert page.locator("td.why:visible").first.bounding_box()["width"] > 450


def test_several_rows_of_the_shortlist_are_printed_on_a_page(browser, trial, tmp_path):
    page = opened(browser, trial, tmp_path, viewport={"width": 720, "height": 1000})
    page.evaluate("dispatchEvent(new Event('beforeprint'))")
    page.emulate_media(media="print")
    assert max(row.bounding_box()["height"] for row in page.locator("#shortlist li").all()) < 250


def test_axe_finds_no_barrier(browser, trial, tmp_path):
    axe = pytest.importorskip("axe_playwright_python.sync_playwright").Axe()
    page = opened(browser, trial, tmp_path)
    for act in (lambda: None, label(page, "B").click, lambda: page.fill("#gene", "g80")):
        act()
        assert [found["id"] for found in axe.run(page).response["violations"]] == []


def test_a_group_is_chosen_and_named_by_touch(browser, trial, tmp_path):
    phone = {"viewport": {"width": 390, "height": 800}, "has_touch": True, "is_mobile": True}
    page = opened(browser, trial, tmp_path, **phone)
    label(page, "B").tap()
    assert page.locator("article:visible h2").inner_text().startswith("Cluster B")
    assert page.evaluate(N_LIT) > 100
    page.get_by_role("button", name="Back").tap()
    page.locator("tr.of-middle").get_by_role("button", name="Take “B cell”").tap()
    assert "B cell (500)" in page.inner_text("#types")
    assert page.evaluate("document.documentElement.scrollWidth") <= 390
