from itertools import pairwise

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from helpers import DEFAULT, clustered, quietly, ranked, snapshot
from matplotlib.colors import to_hex
from matplotlib.text import Text
from simulation import faulty, profile, simulate, two_donors

import crank
from crank._messages import shortened
from crank.pl._colors import cluster_colors

LONG = "CD4+/CD25 regulatory T cells of the lamina propria, activated"
ODD = ["T/NK", "$x$ & $\\bad", "Zellen ä β", "_hidden", LONG]


def prepared(adata):
    adata.obs["halves"] = np.arange(adata.n_obs) >= 54
    quietly(crank.tl.prioritize, adata)
    quietly(crank.tl.compare, adata, ["halves", "leiden"])
    quietly(crank.tl.diagnose, adata)
    quietly(crank.tl.merge, adata, eagerness=0.99)
    quietly(crank.tl.refine, adata)
    return adata


@pytest.fixture
def adata_for(adata):
    """The shortlist and the gates need types with genes of their own."""

    def choose(name, labels=None):
        needs_types = name in ("shortlist", "gate", "response", "changes", "volcano")
        cells = simulate([(str(i), profile(i), 40) for i in range(5)]) if needs_types else adata
        if labels is not None:
            cells.rename_categories("leiden", labels)
        prepared(cells)
        if needs_types:
            cells.obs["odd"] = np.arange(cells.n_obs) % 2 == 1
            cells.obs["donor"] = (np.arange(cells.n_obs) % 4).astype(str)
            question = {"condition_key": "odd", "sample_key": "donor"}
            question = {} if name in ("shortlist", "gate") else question
            quietly(crank.tl.shortlist, cells, "leiden", **question)
        return cells

    return choose


def draw(name, adata, **kwargs):
    last = adata.obs["leiden"].cat.categories[-1]
    arguments = {
        "agreement": ["halves"],
        "gate": [last, "leiden"],
        "response": [last],
        "volcano": [last],
    }.get(name, [])
    return getattr(crank.pl, name)(adata, *arguments, **kwargs)


def texts(figure):
    figure.canvas.draw()
    return [text for text in figure.findobj(Text) if text.get_visible() and text.get_text()]


def row_labels(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


@pytest.mark.parametrize("name", crank.pl.__all__)
def test_ax_and_show(adata_for, name, monkeypatch, scanpy_settings):
    adata = adata_for(name)
    before, shown = snapshot(adata), []
    monkeypatch.setattr(plt, "show", lambda: shown.append(name))
    figure, ax = plt.subplots()
    drawn = draw(name, adata, ax=ax, show=False)
    assert drawn is ax or list(drawn.ravel()) == ax.child_axes
    assert (plt.get_fignums(), shown) == ([figure.number], [])
    scanpy_settings.autoshow = False
    assert draw(name, adata) is not None
    assert draw(name, adata, show=True) is None
    assert shown == [name]
    assert snapshot(adata) == before


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted({*crank.pl.__all__} - {"weights", "splits"}))
def test_labels_print_as_typed_and_uncut(adata_for, name):
    figure = np.ravel(draw(name, adata_for(name, ODD), show=False))[0].figure
    for label in [LONG] if name in ("gate", "response", "volcano") else ODD:
        found = [text for text in texts(figure) if label in text.get_text()]
        assert found
        for text in found:
            assert not text.get_parse_math()
            assert all(figure.bbox.contains(*at) for at in text.get_window_extent().corners())


@pytest.fixture(scope="module")
def many_clusters():
    return prepared(clustered(sizes=(6,) * 150, p_out=0.002))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ranking", "metrics", "agreement", "diagnosis", "merges"])
def test_150_rows_stay_legible(many_clusters, name):
    ax = draw(name, many_clusters, show=False)
    ax.figure.canvas.draw()
    labels = ax.get_yticklabels()
    assert len(labels) == 150
    assert min(label.get_fontsize() for label in labels) >= 7
    assert not any(
        a.get_window_extent().overlaps(b.get_window_extent()) for a, b in pairwise(labels)
    )


def test_ranking(adata):
    table = ranked(adata)
    ax = crank.pl.ranking(adata, show=False)
    assert row_labels(ax) == list(table.index)
    assert ax.yaxis_inverted()
    assert [bar.get_width() for bar in ax.patches] == list(table["score"])
    written = [text.get_text() for text in ax.texts]
    markers = crank.get.markers(adata).query("auroc >= 0.505")
    genes = markers["gene"].groupby(level=0).agg(lambda best: ", ".join(best[:3]))
    columns = {
        "marker genes": genes[table.index],
        "cells": table["size"],
        "separation": table["separation"],
        "edges out": table["conductance"].map("{:.0%}".format),
        "mainly to": table["nearest"],
    }
    assert written == [str(text) for title, own in columns.items() for text in (*own, title)]
    assert "score" in ax.get_xlabel()
    assert "bootstrap" in ax.get_legend().get_title().get_text()


def test_the_ranked_clusters_have_their_own_genes_as_markers(adata):
    crank.tl.prioritize(adata)
    best = crank.get.markers(adata)["gene"].groupby(level=0).agg(lambda genes: set(genes[:2]))
    assert best.to_dict() == {str(n): {f"gene{n}", f"gene{n + 6}"} for n in range(5)}
    assert "markers" not in adata.uns["crank"]


def test_a_ranking_is_drawn_without_genes_or_without_reading_them(adata, monkeypatch):
    crank.tl.prioritize(adata)
    monkeypatch.delattr("crank._view.read_expression")
    for cells, n_genes in (adata, 0), (adata[:, []].copy(), 3):
        ax = crank.pl.ranking(cells, n_genes=n_genes, show=False)
        assert "marker genes" not in [text.get_text() for text in ax.texts]


@pytest.mark.parametrize("name", ["ranking", "metrics", "diagnosis"])
@pytest.mark.parametrize(
    ("n_best", "n_worst", "rows"),
    [(2, None, [0, 1]), (None, 2, [3, 4]), (1, 2, [0, 3, 4]), (4, 4, range(5))],
)
def test_only_the_best_and_the_worst(adata, name, n_best, n_worst, rows):
    ax = draw(name, prepared(adata), n_clusters=n_best, n_worst=n_worst, show=False)
    table = crank.get.diagnosis(adata) if name == "diagnosis" else crank.get.ranking(adata)
    assert row_labels(ax) == list(table.index[rows])


@pytest.mark.parametrize(
    "colors",
    [None, ["red", "blue"], list("rgbcmy"), list("rgbcmyk"), ["gold2", *"rgbcm"]],
    ids=["missing", "short", "exact", "long", "from R"],
)
@pytest.mark.filterwarnings("ignore:The set_bad function")  # in scanpy 1.11
def test_colours_are_those_that_scanpy_draws(adata, colors):
    adata.obs["leiden"] = adata.obs["leiden"].cat.set_categories(["3", "unused", *"0124"])
    if colors is not None:
        adata.uns["leiden_colors"] = colors
    crank.tl.prioritize(adata)
    ax = crank.pl.ranking(adata, show=False)
    ours = dict(zip(row_labels(ax), (to_hex(b.get_facecolor()) for b in ax.patches), strict=True))
    assert adata.uns.get("leiden_colors") is colors
    sc.pl.umap(adata, color="leiden", show=False)
    theirs = dict(zip(adata.obs["leiden"].cat.categories, adata.uns["leiden_colors"], strict=False))
    assert ours == {label: to_hex(theirs[label]) for label in ours}


def test_metrics(adata):
    table = ranked(adata, metrics=[*DEFAULT, "conductance"])
    ax = crank.pl.metrics(adata, show=False)
    assert row_labels(ax) == list(table.index)
    values = table[[*DEFAULT, "conductance"]].to_numpy()
    assert [text.get_text() for text in ax.texts] == [f"{value:.2f}" for value in values.ravel()]
    shades = ax.images[0].get_array()
    assert shades[:, 0].argmax() == table["likelihood"].argmax()
    assert shades[:, -1].argmax() == table["conductance"].argmin()


def test_equal_numbers_have_equal_shades(adata):
    values = dict(zip("01234", [0.501, 0.499, 0.5, 0.7, 0.2], strict=True))
    table = ranked(adata, extra_metrics={"mine": values})
    shades = crank.pl.metrics(adata, show=False).images[0].get_array()[:, -1]
    shade = dict(zip(table.index, shades, strict=True))
    assert shade["4"] < shade["0"] == shade["1"] == shade["2"] < shade["3"]


def test_weights(adata):
    crank.tl.prioritize(adata)
    ax, say = crank.pl.weights(adata, show=False), np.log(adata.uns["crank"]["weights"])
    assert row_labels(ax) == list(say.columns)
    widths = [[bar.get_width() for bar in bars] for bars in ax.containers]
    np.testing.assert_allclose(widths, say / say.iloc[0].sum())


def test_embedding_leads_with_the_clusters_own_names(adata):
    table = ranked(adata)
    ax = crank.pl.embedding(adata, n_clusters=1, show=False)
    assert [text.get_text() for text in ax.texts] == list(table.index[[0, -1]])
    assert ax.get_legend().get_texts()[1].get_text() == f"cluster {table.index[0]} (rank 1)"


def test_embedding(adata):
    table = ranked(adata)
    adata.obsm["spatial"] = adata.obsm["X_umap"] + 100
    ax = crank.pl.embedding(adata, "spatial", n_clusters=1, show=False)
    background, *picked = ax.collections
    assert len(background.get_offsets()) == adata.n_obs
    for points, label in zip(picked, table.index[[0, -1]], strict=True):
        expected = adata.obsm["spatial"][adata.obs["leiden"] == label]
        np.testing.assert_array_equal(points.get_offsets(), expected)
    assert ax.yaxis_inverted()
    with pytest.raises(KeyError, match="X_umap"):
        crank.pl.embedding(adata, "tsne")


@pytest.mark.parametrize("metrics", [None, ["density", "markers"]])
def test_markers(adata, metrics):
    table = ranked(adata, metrics=metrics)
    panels = crank.pl.markers(adata, n_clusters=1, n_genes=2, show=False)
    assert panels.shape == (2, 3)
    for row, label in zip(panels, table.index[[0, -1]], strict=True):
        genes = [panel.get_title().split()[0] for panel in row[1:]]
        assert set(genes) == {f"gene{label}", f"gene{int(label) + 6}"}
        shades = row[1].collections[-1].get_array()
        np.testing.assert_array_equal(shades, np.sort(adata[:, genes[0]].X.data))


def test_markers_leave_out_genes_that_mark_nothing_and_say_the_size(adata):
    adata = adata[:, ["gene0", "gene6"]].copy()
    adata.X = (adata.obs["leiden"].to_numpy() == "0")[:, None] * np.ones(2)
    table = ranked(adata, metrics=["size", "markers"])
    panels = crank.pl.markers(adata, show=False)
    for row, label in zip(panels, table.index, strict=True):
        assert f"{table.loc[label, 'size']} cells" in row[0].get_ylabel()
        assert sum("AUROC" in panel.get_title() for panel in row) == 2 * (label == "0")


def test_diagnosis():
    adata = two_donors()
    crank.tl.diagnose(adata, batch_key="donor")
    table, ax = crank.get.diagnosis(adata), crank.pl.diagnosis(adata, show=False)
    assert row_labels(ax) == list(table.index)
    assert {"batch, like 0b", "donor", "total_counts"} <= {text.get_text() for text in ax.texts}
    shares = pd.crosstab(adata.obs["leiden"], adata.obs["donor"], normalize="index")
    for bars in ax.containers:
        widths = np.array([bar.get_width() for bar in bars])
        np.testing.assert_allclose(widths / widths.max(), shares.loc[table.index, bars.get_label()])
    medians = adata.obs.groupby("leiden", observed=True)["total_counts"].median()[table.index]
    assert np.corrcoef(ax.collections[-1].get_offsets()[:, 0], medians)[0, 1] == pytest.approx(1)


def test_merges():
    adata = two_donors()
    crank.tl.merge(adata, batch_key="donor")
    ax = crank.pl.merges(adata, gene_symbols="symbol", show=False)
    rows, written = row_labels(ax), {(text.get_text(), text.xy[1]) for text in ax.texts}
    joints = {tuple(line.get_xydata()[0]) for line in ax.lines if line.get_marker() == "o"}
    table = crank.get.merges(adata, gene_symbols="symbol")
    assert len(joints) == len(table) == 3
    for join in table.itertuples():
        between = rows.index(join.first) + 0.5
        assert rows.index(join.second) == between + 0.5
        assert (join.probability, between) in joints
        assert (join.second_genes, between) in written


def test_splits():
    adata = faulty()
    adata.rename_categories(
        "leiden", [c.replace("two", ODD[1]) for c in adata.obs["leiden"].cat.categories]
    )
    crank.tl.refine(adata)
    ax, table = crank.pl.splits(adata, show=False), crank.get.splits(adata)
    assert row_labels(ax) == [f"{ODD[1]} (a)", f"{ODD[1]} (b)"]
    assert [bar.get_width() for bar in ax.patches] == [100, 100]
    assert set(table["genes"]) <= {text.get_text() for text in texts(ax.figure)}
    assert set(table.index) < set(row_labels(crank.pl.merges(adata, show=False)))


def test_agreement(adata):
    ax = crank.pl.agreement(prepared(adata), "halves", show=False)
    result = crank.evaluate(crank.get.ranking(adata), adata.obs["leiden"], adata.obs["halves"])
    assert [bar.get_width() for bar in ax.patches] == list(result.table["jaccard"])
    assert f"{result.spearman:.2f}" in ax.get_title()


def test_resolutions(adata):
    ax = crank.pl.resolutions(prepared(adata), show=False)
    table = crank.get.comparison(adata)
    at = {text.get_text(): tuple(text.xy) for text in ax.texts}
    drawn = {collection.get_label(): collection for collection in ax.collections}
    for node in table.itertuples():
        assert at[node.cluster] in map(tuple, drawn[node.separation].get_offsets())
        if node.groupby == "leiden":
            ends = [
                (path[0][1], tuple(path[-1]))
                for path in drawn[f"split: {node.split}"].get_segments()
            ]
            assert (at[node.parent][1], at[node.cluster]) in ends
    assert len(set(at.values())) == len(table)


def test_resolutions_show_the_cells_that_cross_branches(adata):
    adata.obs["coarse"] = np.arange(93) >= 40  # cuts cluster 1 into 10 and 14 cells
    crank.tl.compare(adata, ["coarse", "leiden"])
    ax = crank.pl.resolutions(adata, show=False)
    at = {text.get_text(): text.xy[1] for text in ax.texts if hasattr(text, "xy")}
    (flow,) = [line for line in ax.lines if line.get_label().endswith("cells")]
    assert (flow.get_label(), list(flow.get_ydata())) == ("10 cells", [at["False"], at["1"]])


@pytest.mark.parametrize(
    "name", ["ranking", "metrics", "weights", "embedding", "markers", "agreement"]
)
def test_overlapping_communities(adata, name):
    adata.obs["halves"] = np.arange(93) >= 54
    adata.obsm["soft"] = 0.6 * np.eye(6)[adata.obs["leiden"].cat.codes] + [0, 0, 0, 0, 0, 0.35]
    crank.tl.prioritize(adata, obsm="soft")
    assert np.ravel(draw(name, adata, show=False))[0].has_data()


@pytest.mark.parametrize("name", crank.pl.__all__)
def test_no_other_file_figure_or_setting_is_touched(adata_for, name, tmp_path, scanpy_settings):
    scanpy_settings.figdir, scanpy_settings.autosave = tmp_path, True
    own, style = plt.figure(), dict(plt.rcParams)
    draw(name, adata_for(name), show=False)
    assert list(tmp_path.iterdir()) == []
    assert plt.fignum_exists(own.number)
    assert not own.axes
    assert dict(plt.rcParams) == style


@pytest.mark.parametrize("n_clusters", [10, 11, 21, 29, 103])
@pytest.mark.filterwarnings("ignore:The set_bad function")
def test_default_colours_for_any_number_of_clusters(n_clusters):
    adata = clustered(sizes=(4,) * n_clusters)
    ours = cluster_colors(adata, "leiden", adata.obs["leiden"].cat.categories)
    sc.pl.umap(adata, color="leiden", show=False)
    assert list(map(to_hex, ours)) == list(map(to_hex, adata.uns["leiden_colors"]))


@pytest.mark.parametrize("name", ["embedding", "markers"])
@pytest.mark.parametrize(("key", "basis"), [("X_UMAP", None), ("UMAP", "umap"), ("x_Pca", "X_PCA")])
def test_any_letter_case_and_missing_coordinates(adata, name, key, basis):
    adata.obsm[key] = prepared(adata).obsm.pop("X_umap")
    adata.obsm[key][20:60] = np.nan  # all of one cluster, and parts of two
    adata.obsm[key][0, 0] = np.inf
    ax = np.ravel(draw(name, adata, basis=basis, show=False))[0]
    ax.figure.canvas.draw()
    assert np.ma.compress_rows(np.ma.masked_invalid(ax.collections[0].get_offsets())).shape[0] == 52


def test_a_tie_for_last_is_never_best(adata):
    adata.obs["leiden"] = [*["big"] * 30, *(f"lone{i}" for i in range(4)), *[None] * 59]
    quietly(crank.tl.prioritize, adata)
    legend = [t.get_text() for t in crank.pl.embedding(adata, show=False).get_legend().get_texts()]
    assert legend.index("worst") == 2


@pytest.mark.parametrize("metrics", [None, ["markers"]])
def test_genes_with_one_name_are_kept_apart(adata, metrics):
    values = adata.X.toarray()
    adata.var_names = ["twice"] * 12
    crank.tl.prioritize(adata, metrics=metrics)
    for reordered in (adata, quietly(adata[:, ::-1].copy)):
        panels = crank.pl.markers(reordered, n_clusters=1, n_genes=1, show=False)
        for row, label in zip(panels, crank.get.ranking(adata).index[[0, -1]], strict=True):
            own = values[:, [int(label), int(label) + 6]].sum(axis=0)
            assert row[1].collections[-1].get_array().sum() in own


def test_joins_of_equal_probability_do_not_overlap():
    adata = simulate([(name, profile(0), 80) for name in "abcd"] + [("B", profile(1), 200)])
    crank.tl.merge(adata)
    adata.uns["leiden_merged"]["table"]["probability"] = 0.8
    dots = [line for line in crank.pl.merges(adata, show=False).lines if line.get_marker() == "o"]
    places = [dot.get_xdata()[0] for dot in dots]
    assert len(places) == 3
    assert places[-1] < min(places[:-1])


def test_sibling_parts_have_their_own_colours():
    adata = simulate([("two", profile(0), 100), ("two", profile(1), 80), ("B", profile(2), 80)])
    crank.tl.refine(adata)
    assert len({bar.get_facecolor() for bar in crank.pl.splits(adata, show=False).patches}) == 2


@pytest.mark.parametrize(
    ("label", "shown"),
    [
        ("10+11+12+13+14+15+16+17", "10+11+12+13+14+…"),
        ("10 + 11b", "10 + 11b"),
        ("CD3+CD4+CD45RA+CCR7+ T cells", "CD3+CD4+CD45RA+CCR7+ T cells"),
    ],
)
def test_only_long_unions_are_shortened(label, shown):
    assert shortened(label) == shown
