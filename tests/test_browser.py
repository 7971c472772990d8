"""The report in a real browser. Without one these are skipped, unless CHROMIUM names it."""

import os
import shutil

import pandas as pd
import pytest
from simulation import faulty, two_donors

import crank

CHROMIUM = os.environ.get("CHROMIUM") or shutil.which("chromium")
if "CHROMIUM" not in os.environ:
    pytest.importorskip("playwright")
    pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="needs chromium")

MARKUP = "</script><img src=x onerror=alert(1)>"
LABELS = ["10", "9", MARKUP, "=A1", 'ä, "β"', "{partner}", "only a", "CD4+ T cells " * 4 + "end"]
#: How many pixels of the map have the colour of the chosen cluster, and of its partner.
LIT = """() => {
  const map = document.getElementById("map");
  const copy = new OffscreenCanvas(map.width, map.height).getContext("2d");
  copy.drawImage(map, 0, 0);
  const { data } = copy.getImageData(0, 0, map.width, map.height);
  const pixels = new Uint32Array(data.buffer);
  return [0xffad5c0b, 0xff009fe6].map((color) => pixels.filter((pixel) => pixel === color).length);
}"""


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM)


@pytest.fixture(scope="module")
def diagnosed():
    adata = two_donors()
    adata.rename_categories("leiden", LABELS)
    adata.rename_categories("donor", [f"{MARKUP}1", "<b>2"])
    adata.var_names = "<i>" + adata.var_names
    crank.tl.diagnose(adata, batch_key="donor")
    return adata


@pytest.fixture
def table(diagnosed):
    return crank.get.diagnosis(diagnosed)


@pytest.fixture
def page(browser, diagnosed, tmp_path):
    """The open report. Whatever a test does, the page must log nothing and fetch nothing."""
    path = crank.report(diagnosed, tmp_path / "report.html", title=MARKUP).path
    page, events = browser.new_page(offline=True), []
    for event in ("console", "pageerror", "dialog"):
        page.on(event, lambda happened: events.append(str(happened)))
    page.on("request", lambda request: events.append(request.url))
    page.goto(path.as_uri())
    yield page
    page.close()
    assert events == [path.as_uri()]


def shown(page):
    return page.locator("#clusters tbody tr:visible th").all_text_contents()


def choose(page, label):
    page.locator("#clusters tbody").get_by_role("button", name=label, exact=True).click()
    return page.locator("article:visible")


def test_choosing_lights_the_cluster_and_its_partner(page, diagnosed, table):
    assert page.locator("article:visible").count() == page.evaluate(LIT)[0] == 0
    text = choose(page, MARKUP).inner_text()
    assert table.loc[MARKUP, "reason"] in text
    assert crank.get.markers(diagnosed).loc[MARKUP, "gene"].iloc[0] in text
    assert all(part in text for part in ("Against its partner", "<b>2: 0%", "total_counts"))
    assert page.locator("tr.partner th").text_content() == table.loc[MARKUP, "partner"] == "=A1"
    assert min(page.evaluate(LIT)) > 100
    assert (page.title(), page.locator("img").count()) == (MARKUP, 0)

    choose(page, "only a")
    own, partner = page.evaluate(LIT)
    assert (own > 100, partner) == (True, 0)


def test_sorting(page, table):
    assert shown(page) == list(table.index)
    page.get_by_role("button", name="Cells", exact=True).click()
    assert shown(page) == list(table.sort_values("size", kind="stable").index)
    page.locator("th[aria-sort=ascending] button").click()
    assert table.loc[shown(page), "size"].is_monotonic_decreasing
    page.get_by_role("button", name="Cluster", exact=True).click()
    assert shown(page).index("9") + 1 == shown(page).index("10")


def test_the_download_keeps_labels_as_text(page, table):
    page.get_by_role("button", name="Cells", exact=True).click()
    with page.expect_download() as download:
        page.click("#save")
    saved = pd.read_csv(download.value.path(), dtype={"cluster": str}, encoding="utf-8-sig")
    assert list(saved["cluster"]) == [label.replace("=A1", "'=A1") for label in shown(page)]
    assert list(saved["reason"]) == list(table.loc[shown(page), "reason"])
    assert "'=A1" in set(saved["partner"])


def test_filtering_and_saving_in_a_notebook(browser):
    page = browser.new_page()
    page.set_content(crank.report(faulty())._repr_html_())
    frame = page.frames[1]
    frame.select_option("#filter", "fragment")
    assert sorted(shown(frame)) == ["left", "right"]
    with page.expect_download() as download:
        frame.click("#save")
    assert sorted(pd.read_csv(download.value.path()).iloc[:, 0]) == ["left", "right"]


def test_keyboard(page, table):
    page.focus("#save")
    for key in ["Tab"] * 7 + ["Enter", "ArrowDown"]:  # past the six headings
        page.keyboard.press(key)
    assert page.locator("tr.own th").text_content() == table.index[1]
    page.keyboard.press("Escape")
    assert page.locator("article:visible").count() == 0
    assert page.locator(":focus").text_content() == table.index[1]


def test_phone_and_print(page, table):
    page.set_viewport_size({"width": 360, "height": 740})
    assert 0 < choose(page, LABELS[-1]).bounding_box()["y"] < 740
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    page.emulate_media(media="print")
    assert page.locator("td.why:visible").count() == len(table)
    assert not page.is_visible("#save")
