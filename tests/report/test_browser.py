"""The report in a real browser. Without one these are skipped, unless CHROMIUM names it."""

import pandas as pd
import pytest
from decision_files import BAD_FILES, NAMES, SAVED_AS, SIZES
from helpers import block_graph, make_adata, quietly
from scipy import sparse
from simulation import faulty, nested, two_donors

import crank
from crank._messages import shortened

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
    yield from opened(browser, crank.report(diagnosed, tmp_path / "report.html", title=MARKUP).path)


def opened(browser, path):
    """The open report. Whatever a test does, the page must log nothing and fetch nothing."""
    page, events = browser.new_page(offline=True), []
    for event in ("console", "pageerror", "dialog"):
        page.on(event, lambda happened: events.append(str(happened)))
    page.on("request", lambda request: events.append(request.url))
    page.events = events
    page.goto(path.as_uri())
    yield page
    page.close()
    assert events == [path.as_uri()]


def shown(page, level="cluster"):
    return page.locator(f"#clusters tr.of-{level}:visible th").all_text_contents()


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


def test_sorting_keeps_clusters_under_their_unions(page, table):
    assert (shown(page)[0], set(shown(page))) == (table.index[0], set(table.index))
    page.get_by_role("button", name="Cells", exact=True).click()
    assert list(table.loc[shown(page), "size"]) == [150, 150, 90, 100, 90, 100, 90, 100]
    page.locator("th[aria-sort=ascending] button").click()
    assert list(table.loc[shown(page), "size"]) == [100, 90, 100, 90, 100, 90, 150, 150]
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


def test_keyboard(page):
    second = page.locator("#clusters tbody th").nth(1).text_content()
    page.locator("#clusters tbody .cluster").first.focus()
    for key in ["Enter", "ArrowDown"]:
        page.keyboard.press(key)
    assert page.locator("tr.own th").text_content() == second
    page.keyboard.press("Escape")
    assert page.locator("article:visible").count() == 0
    assert page.locator(":focus").text_content() == second


def test_phone_and_print(page, table):
    page.set_viewport_size({"width": 360, "height": 740})
    assert 0 < choose(page, LABELS[-1]).bounding_box()["y"] < 740
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    page.emulate_media(media="print")
    assert page.locator("td.why:visible").count() == len(table) + 3
    assert not page.is_visible("#save")


def field(page, what, label):
    return page.get_by_label(f"{what} cluster {label}", exact=True)


def union(page, label):
    return page.locator("tr.of-union", has_text=label)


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
    union(page, "10+9").get_by_label("Name for").fill("=T cells")
    union(page, "{partner}").get_by_role("button", name="Accept union").click()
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
    assert field(page, "Name for", "9").get_attribute("placeholder") == "=T cells"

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
    assert page.locator("[data-join][aria-pressed=true]").count() == 2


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


def test_naming_a_part_undoes_its_join_and_loses_no_name(page, diagnosed, tmp_path):
    union(page, "10+9").get_by_label("Name for").fill("T")
    field(page, "Name for", "9").fill("CD4")
    field(page, "Name for", "10").fill("CD8")
    union(page, "10+9").get_by_role("button", name="Accept union").click()
    path = save(page, tmp_path / "decisions.csv")
    named = crank.tl.annotate(diagnosed, path, copy=True).obs.drop_duplicates("leiden").iloc[[0, 3]]
    assert named[["cell_type", "cell_type_coarse"]].to_numpy().tolist() == [
        ["CD8", "T"],
        ["CD4", "T"],
    ]
    union(page, "10+9").get_by_label("Name for").fill("")
    load(page, path)
    assert union(page, "10+9").get_by_label("Name for").input_value() == "T"


def test_one_writers_union_and_anothers_part_nest(page, diagnosed, tmp_path):
    union(page, "10+9").get_by_label("Name for").fill("T")
    whole = save(page, tmp_path / "whole.csv")
    page.evaluate("localStorage.clear()")
    page.reload()
    page.events.pop()
    field(page, "Name for", "9").fill("CD4")
    part = save(page, tmp_path / "part.csv")
    for calls in ([[whole, part]], [whole, part], [part, whole]):
        adata = diagnosed.copy()
        for files in calls:
            crank.tl.annotate(adata, files)
        named = adata.obs.drop_duplicates("leiden").set_index("leiden").loc[["10", "9"]]
        assert (list(named["cell_type"]), list(named["cell_type_coarse"])) == (
            ["T", "CD4"],
            ["T", "T"],
        )
    assert load(page, whole) == "Loaded whole.csv."
    assert {"T (100)", "CD4 (90)"} <= set(types(page))


def test_a_union_of_clusters_with_one_name_can_be_renamed(page, diagnosed, tmp_path):
    adata = crank.tl.annotate(diagnosed, {"10": "T", "9": "T"}, copy=True)
    reopened(page, adata, tmp_path)
    for name in ("T cell", "lymphocyte"):
        union(page, "10+9").get_by_label("Name for").fill(name)
        crank.tl.annotate(adata, save(page, tmp_path / "decisions.csv"))
        assert set(adata.obs["cell_type"][adata.obs["leiden"].isin(["10", "9"])]) == {name}
        assert "cell_type_coarse" not in adata.obs
    crank.tl.annotate(adata, {"9": ""})
    assert "9" in set(adata.obs["cell_type"])


def test_every_colouring_draws_another_map(page):
    pictures = {picture(page)}
    for label in ("verdict", "donor", "total_counts"):
        page.select_option("#coloring", label=label)
        pictures.add(picture(page))
    for place, number in ("#dots", 0), ("#clusters td.why", 14), ("#dots", -1):
        gene = page.locator(f"{place} button.gene").nth(number)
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


@pytest.fixture(scope="module")
def refined():
    adata = nested()
    adata.obs["leiden"] = adata.obs["leiden"].cat.rename_categories({"NK": MARKUP})
    crank.tl.refine(adata, batch_key="donor")
    return adata


@pytest.fixture
def tree(browser, refined, tmp_path):
    markers = {"T cell": ["g40", "g41"], "<b>NK": ["g60", "g61"], "B cell": ["g80", "g81"]}
    yield from opened(browser, crank.report(refined, tmp_path / "tree.html", markers=markers).path)


T_CELLS = "memory + more naive + naive"


def test_the_tree_opens_at_the_middle_and_unfolds_to_the_users_clusters(tree, refined):
    assert set(shown(tree, "middle")) == set(map(shortened, refined.obs["leiden_refined"]))
    assert (len(shown(tree, "coarse")), shown(tree, "fine"), shown(tree)) == (3, [], [])
    tree.get_by_label(f"The parts of cluster {T_CELLS}").click()
    assert len(shown(tree, "fine")) == 2
    tree.get_by_role("button", name="Your clusters").click()
    assert shown(tree) == ["more naive", "naive"]
    assert "Your cluster naive" in choose(tree, "naive").inner_text()
    assert tree.evaluate(LIT)[0] > 100
    tree.get_by_role("button", name="Lineages").click()
    assert shown(tree, "middle") == []


def test_the_whole_loop_by_keyboard(tree, refined, tmp_path):
    lineage = crank.get.tree(refined).loc[T_CELLS, "parent"]
    tree.get_by_label(f"Name for lineage {lineage}").focus()
    tree.keyboard.type("lymphoid")
    tree.locator("#take-all").press("Enter")
    tree.locator("#clusters").get_by_role("button", name=T_CELLS, exact=True).press("ArrowRight")
    for key in ["Tab"] * 30:
        if tree.locator(":focus").get_attribute("data-field") != "name":
            tree.keyboard.press(key)
    tree.keyboard.type("T\nnaive T\nmemory T")
    for key in ("Tab", "Tab", "Space"):
        tree.keyboard.press(key)
    with tree.expect_download() as download:
        tree.locator("#save-decisions").press("Enter")
    download.value.save_as(path := tmp_path / "decisions.csv")

    obs = crank.tl.annotate(refined, path, copy=True).obs.drop_duplicates("leiden").astype(object)
    assert obs.set_index("leiden")[["cell_type", "cell_type_coarse"]].fillna("-").T.to_dict(
        "list"
    ) == {
        "naive": ["naive T", "lymphoid"],
        "more naive": ["naive T", "lymphoid"],
        "memory": ["-", "-"],
        MARKUP: ["<b>NK", "lymphoid"],
        "B": ["B cell", "B cell"],
        "mono": ["mono", "mono"],
    }
    tree.emulate_media(media="print")
    assert {"T", "naive T", "dropped"} <= set(tree.locator(".printed:visible").all_inner_texts())

    tree.emulate_media(media="screen")
    before = types(tree)
    tree.evaluate("localStorage.clear()")
    tree.reload()
    tree.events.pop()
    load(tree, path)
    assert types(tree) == before
    assert save(tree, tmp_path / "again.csv").read_bytes() == path.read_bytes()


def test_suggestions_wait_to_be_taken(tree):
    assert "0 of 1,620 cells" in tree.inner_text("#status")
    tree.locator("tr.of-middle").get_by_role("button", name="Take “<b>NK”").click()
    assert "<b>NK (120)" in types(tree)
    assert tree.locator("#list-dots tbody b").all_text_contents() == ["T cell", "<b>NK", "B cell"]
    before = picture(tree)
    tree.select_option("#coloring", label="B cell")
    assert picture(tree) != before


@pytest.mark.parametrize("column", ["leiden", "leiden_refined"])
def test_a_file_of_an_earlier_page_loads_into_the_tree(tree, refined, tmp_path, column):
    sizes = refined.obs[column].value_counts()
    table = pd.DataFrame({"cells": sizes, "name": sizes.index.str.upper(), "apart_from": "B"})
    table.rename_axis("cluster").to_csv(path := tmp_path / "old.csv")
    assert load(tree, path) == "Loaded old.csv."
    names = crank.tl.annotate(refined, save(tree, tmp_path / "new.csv"), copy=True).obs["cell_type"]
    assert list(names) == list(crank.tl.annotate(refined, path, copy=True).obs["cell_type"])


def test_any_gene_can_be_looked_up(tree, refined):
    pictures = {picture(tree)}
    for gene in ("G61", "g3"):  # the page names the one, and not the other
        tree.keyboard.press("Escape")
        tree.fill("#gene", gene)
        pictures.add(picture(tree))
        has_gene = refined.to_df()[gene.lower()] > 0
        short = refined.obs["leiden_refined"].astype(str).map(shortened)
        expected = has_gene.groupby(short).mean()
        means = refined.to_df()[gene.lower()].groupby(short)
        for line in tree.locator("#found tr").all_inner_texts()[1:]:
            label, share, mean = line.rsplit("\t", 2)
            assert abs(int(share[:-1]) / 100 - expected.pop(label)) < 0.01
            assert float(mean) == pytest.approx(means.mean()[label], abs=0.02)
        assert expected.empty
    assert (len(pictures), "mean of each group" in tree.inner_text("#legend")) == (3, True)
    tree.locator("#gene").press_sequentially("9999")
    assert "“g39999” is not among the genes" in tree.inner_text("#found")
    assert "mean of" not in tree.inner_text("#legend")


def test_the_legend_of_a_gene_is_in_the_objects_units(tree, refined):
    tree.fill("#gene", "g3")
    groups = refined.obs[["leiden_refined_fine", "leiden"]].astype(str).agg(" ".join, axis=1)
    highest = refined.to_df()["g3"].groupby(groups).mean().max()
    shown = tree.locator("#legend .number").evaluate("span => span.lastChild.textContent")
    assert float(shown) == pytest.approx(highest, abs=0.02)


def reopened(page, adata, tmp_path, **options):
    page.goto(crank.report(adata, tmp_path / "tree.html", **options).path.as_uri())
    page.events.pop()


def test_a_new_page_opens_with_the_names_and_corrects_them(tree, refined, tmp_path):
    adata, subtype = refined.copy(), crank.get.tree(refined).query("verdict == 'subtype'").index[0]
    tree.get_by_role("button", name="Subtypes").click()
    tree.get_by_label(f"Name for subtype {subtype}").fill("Tpyo")
    field(tree, "Name for", "B").first.fill("B cell")
    field(tree, "Note on", "B").first.fill("few")
    crank.tl.annotate(adata, save(tree, tmp_path / "first.csv"))
    field(tree, "Name for", "mono").first.fill("never saved")
    crank.tl.annotate(adata, {"B": "B lymphocyte"})

    reopened(tree, adata, tmp_path)
    assert {"B lymphocyte (500)", "never saved (500)"} <= set(types(tree))
    tree.get_by_label(f"Name for subtype {subtype}").fill("")  # which needs it to be visible
    crank.tl.annotate(adata, save(tree, tmp_path / "second.csv"))
    assert set(adata.obs["cell_type"]) == {T_CELLS, MARKUP, "B lymphocyte", "never saved"}
    with tree.expect_download() as download:
        tree.click("#save")
    table = pd.read_csv(download.value.path(), index_col="cluster", encoding="utf-8-sig")
    assert table.loc["B", ["name", "note"]].tolist() == ["B lymphocyte", "few"]


def test_a_second_rounds_page_shows_the_earlier_names(tree, refined, tmp_path):
    adata = crank.tl.annotate(
        refined, {"naive": "T", "memory": None, "B": "Bs"}, "leiden", copy=True
    )
    reopened(tree, adata, tmp_path)
    assert "900 of 1,620" in tree.inner_text("#status")
    assert "Before: T (40%), dropped (40%)" in tree.inner_text("#clusters")
    assert field(tree, "Name for", "B").first.get_attribute("placeholder") == "Bs"


def test_loading_can_be_undone_even_after_a_reload(page, tmp_path):
    path = save(page, tmp_path / "empty.csv")
    decide(page)
    load(page, path)
    assert sorted(types(page)) == sorted(DECIDED)
    pd.read_csv(path, dtype=str).iloc[:, :5].to_csv(path := tmp_path / "earlier.csv", index=False)
    assert "only a was dropped and is now unnamed" in load(page, path)
    page.reload()
    page.events.pop()
    page.get_by_role("button", name="Undo loading earlier.csv").click()
    assert sorted(types(page)) == sorted(DECIDED)


def test_dropping_a_parent_says_which_cells_stay(tree, refined):
    field(tree, "Name for", T_CELLS).fill("T")
    tree.get_by_label(f"Drop lineage {crank.get.tree(refined).loc[T_CELLS, 'parent']}").check()
    assert "500 cells below have names" in tree.inner_text("#clusters")
    assert tree.locator("tr.dropped:visible th").all_text_contents() == [MARKUP]


def test_enter_passes_hidden_notes_and_a_filter_can_be_sorted(tree):
    field(tree, "Note on", shown(tree, "middle")[0]).first.focus()
    for _ in range(8):
        tree.keyboard.press("Enter")
    assert tree.locator(":focus").get_attribute("aria-label").endswith(shown(tree, "middle")[-1])
    tree.select_option("#filter", "population")
    tree.get_by_role("button", name="Cells", exact=True).click()
    assert shown(tree, "middle")[0] == MARKUP


def test_a_zoomed_map_moves_to_the_chosen_group(tree):
    for _ in range(3):
        tree.get_by_label("Zoom in").click()
    for label in ("B", "mono"):
        choose(tree, label)
        assert tree.evaluate(LIT)[0] > 100


def test_the_map_zooms_and_a_dot_plot_says_that_it_scrolls(tree):
    whole = picture(tree)
    tree.get_by_label("Zoom in").click()
    zoomed = picture(tree)
    tree.locator("#map").press("ArrowLeft")
    assert len({whole, zoomed, picture(tree)}) == 3
    tree.locator("#map").press("-")
    assert picture(tree) == whole
    assert not tree.locator(".more").last.is_visible()
    tree.set_viewport_size({"width": 360, "height": 200})
    tree.locator(".more", has_text="Scroll down").last.wait_for()
    assert tree.evaluate("document.documentElement.scrollWidth") <= 360


@pytest.fixture(scope="module")
def awkward(browser, tmp_path_factory):
    """The page on the clusters that the files in `decision_files.py` are for."""
    graph, labels = block_graph(list(SIZES.values()), p_out=0.001)
    adata = make_adata(sparse.csr_matrix(graph), pd.Categorical.from_codes(labels, list(SIZES)))
    path = tmp_path_factory.mktemp("awkward") / "report.html"
    yield from opened(browser, quietly(crank.report, adata, path).path)


@pytest.mark.parametrize("name", SAVED_AS)
def test_load_accepts_what_annotate_accepts(awkward, tmp_path, name):
    content, path = SAVED_AS[name], tmp_path / f"{name}.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    assert load(awkward, path) == f"Loaded {path.name}."
    expected = pd.Series(list(SIZES.values())).groupby([own or "dropped" for own in NAMES]).sum()
    assert sorted(types(awkward)) == sorted(f"{own} ({n:,})" for own, n in expected.items())


@pytest.mark.parametrize("number", range(len(BAD_FILES)))
def test_load_refuses_what_annotate_refuses(awkward, tmp_path, number):
    (path := tmp_path / f"bad {number}.csv").write_bytes(BAD_FILES[number][0].encode())
    before = types(awkward)
    assert "was not loaded" in load(awkward, path)
    assert types(awkward) == before
