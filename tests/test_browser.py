"""The report in a real browser. Without one these are skipped, unless CHROMIUM names it."""

import os
import shutil

import numpy as np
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
    page.events = events
    page.goto(path.as_uri())
    yield page
    page.close()
    assert events == [path.as_uri()]


def shown(page):
    return page.locator("#clusters tbody tr:visible th").all_text_contents()


def choose(page, label):
    page.locator("#clusters tbody th").get_by_role("button", name=label, exact=True).click()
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
    for key in ["Tab"] * 6 + ["Enter", "ArrowDown"]:  # past the five headings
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


def field(page, what, label):
    return page.get_by_label(f"{what} cluster {label}", exact=True)


def answer(page, label, word):
    """Answer the proposed join that a cluster is in."""
    cluster = page.get_by_role("button", name=label, exact=True)
    button = page.locator("[data-join]", has=cluster).last.get_by_role("button", name=word)
    button.click()
    return button


def types(page):
    return [text.strip() for text in page.locator("#types .tag").all_text_contents()]


def picture(page):
    return page.evaluate("document.getElementById('map').toDataURL()")


def save(page, path):
    with page.expect_download() as download:
        page.click("#save-decisions")
    download.value.save_as(path)
    return path


def load(page, path):
    page.set_input_files("#decisions-file", path)
    page.locator("#status", has_text=path.name).wait_for()
    return page.inner_text("#status")


def decide(page):
    field(page, "Name for", "10").fill("=T cells")
    answer(page, "10", "Accept")
    answer(page, "=A1", "Refuse")
    answer(page, "{partner}", "Accept")
    field(page, "Name for", MARKUP).fill('\'+B; "β", #1')
    field(page, "Name for", LABELS[-1]).fill('\'+B; "β", #1')
    field(page, "Note on", "only a").fill("-dying, I think")
    field(page, "Drop", "only a").check()


DECIDED = [
    '\'+B; "β", #1 (250)',
    "=T cells (190)",
    'ä, "β" + {partner} (190)',
    "=A1 (90)",
    "dropped (150)",
]


def test_from_the_page_to_named_cells(page, diagnosed, tmp_path):
    before = picture(page)
    decide(page)
    assert sorted(types(page)) == sorted(DECIDED)
    assert picture(page) != before
    page.reload()
    page.events.pop()  # the request for the page itself
    assert sorted(types(page)) == sorted(DECIDED)
    assert field(page, "Name for", "9").input_value() == "=T cells"

    path = save(page, tmp_path / "decisions.csv")
    written = pd.read_csv(path, dtype=str, encoding="utf-8-sig")
    assert not written.fillna("").map(lambda text: text.startswith(("=", "+", "-"))).any(axis=None)
    named = crank.tl.annotate(diagnosed, path, copy=True)
    counts = named.obs["cell_type"].cat.add_categories("dropped").fillna("dropped").value_counts()
    assert sorted(f"{name} ({n})" for name, n in counts.items()) == sorted(DECIDED)
    assert named.uns["cell_type"]["table"].loc["only a", "note"] == "-dying, I think"


@pytest.mark.parametrize("edited", [False, True])
def test_saved_decisions_load_again(page, tmp_path, edited):
    decide(page)
    path = save(page, tmp_path / "decisions.csv")
    saved = path.read_bytes()
    if edited:
        table = pd.read_csv(path, dtype=str, encoding="utf-8-sig").rename(columns=str.upper)[::-1]
        path.write_bytes(("My title\n\n" + table.to_csv(sep=";", index=False)).encode("utf-16"))
    page.evaluate("localStorage.clear()")
    page.reload()
    page.events.pop()
    assert len(types(page)) == len(LABELS)
    assert load(page, path) == "Loaded decisions.csv."
    assert save(page, tmp_path / "again.csv").read_bytes() == saved
    assert page.locator("[data-answer=refused][aria-pressed=true]").count() == 1


def test_a_file_for_another_clustering_changes_nothing(page, tmp_path):
    decide(page)
    (path := tmp_path / "other.csv").write_text("cluster,cells,name\n10,100,A\n9,91,B\n")
    assert "another clustering" in load(page, path)
    assert sorted(types(page)) == sorted(DECIDED)


def test_different_reports_keep_their_decisions_apart(browser, diagnosed, tmp_path):
    page, path = browser.new_page(), tmp_path / "report.html"
    for title, expected in ("first", ""), ("second", ""), ("first", "first"):
        page.goto(crank.report(diagnosed, path, title=title).path.as_uri())
        assert field(page, "Name for", "10").input_value() == expected
        field(page, "Name for", "10").fill(title)


def test_one_join_of_a_union_can_be_refused(browser, tmp_path):
    adata = faulty()
    thirds = np.array(["a", "b", "c"])[np.arange(adata.n_obs) % 3]
    adata.obs["leiden"] = np.where(adata.obs["leiden"] == "whole", thirds, adata.obs["leiden"])
    page = browser.new_page()
    page.goto(crank.report(adata, tmp_path / "report.html").path.as_uri())
    inner, outer = (
        page.locator("[data-join]", has=page.get_by_role("button", name="a", exact=True))
        .or_(page.locator("[data-join]", has=page.get_by_role("button", name="b", exact=True)))
        .all()
    )
    outer.get_by_role("button", name="Accept").click()
    assert "a + b + c (200)" in types(page)
    inner.get_by_role("button", name="Refuse").click()
    assert sorted(text.count("+") for text in types(page) if text[:2] in ("a ", "b ", "c ")) == [
        0,
        1,
    ]


def test_every_colouring_draws_another_map(page):
    pictures = {picture(page)}
    for label in ("verdict", "donor", "total_counts"):
        page.select_option("#coloring", label=label)
        pictures.add(picture(page))
    for place in ("#dots", "#clusters td.why", "#joins"):
        gene = page.locator(f"{place} button.gene").nth(len(pictures))
        gene.click()
        assert page.inner_text("#legend").startswith(gene.inner_text() + ",")
        pictures.add(picture(page))
    assert len(pictures) == 7


def test_the_dot_plot_puts_twins_side_by_side(page):
    order = page.locator("#dots thead button").all_text_contents()
    assert sorted(order) == sorted(LABELS)
    for first, second in zip(LABELS[:6:2], LABELS[1:6:2], strict=True):
        assert abs(order.index(first) - order.index(second)) == 1
    assert page.locator("#dots tbody tr").count() >= 3 * 5


def test_naming_by_keyboard_and_in_print(page, table):
    field(page, "Name for", table.index[0]).focus()
    page.keyboard.type("first\nsecond")
    for key in ("Tab", "Tab", "Space"):
        page.keyboard.press(key)
    assert field(page, "Name for", table.index[1]).input_value() == "second"
    page.emulate_media(media="print")
    assert page.locator("#clusters .printed").all_inner_texts()[:2] == ["first", "dropped"]
