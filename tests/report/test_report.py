"""The report as a file. `test_browser.py` tries it as a page."""

import base64
import html
import json
import re
import sys
from html.parser import HTMLParser
from importlib.resources import files
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from helpers import quietly, snapshot
from simulation import faulty, nested, two_donors

import crank
from crank._cli import main
from crank._io.objects import hash_names, shuffle_cells
from crank._report import cell_map
from crank._report import cell_map as gene_table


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
    follow, join = page.between("The shortlist", "Merge"), page.between("Merge", "Distrust")
    assert {"whole", "rare", "platelets"} <= set(follow.split())
    assert not re.search(r"(damaged|doublets) \d+ cells", follow)
    assert re.search(r"platelets \d+ cells", follow)
    assert re.search(r"\bS\d+", follow)
    assert re.search(r"left \+ right .* so split: two", join)
    assert "Damaged or contaminated: damaged Doublets: doublets" in page.between(
        "Distrust", "Your cell types"
    )


def test_batch_effects_and_groups_of_one_donor_are_distrusted():
    page = Page(crank.report(two_donors(), batch_key="donor"))
    distrust = page.between("Distrust", "Not replicated")
    assert set(re.findall(r"\d[ab]|only \w", distrust)) == {"0a", "0b", "1a", "1b", "2a", "2b"}
    assert "only a" in page.between("Not replicated", "Not checked")
    assert "only" not in page.between("The shortlist", "Merge").split()  # each is of one donor


@pytest.fixture
def diagnoses(monkeypatch):
    """The parameters of each diagnosis that the report has had to make."""
    module, calls = sys.modules["crank._refine.stored_diagnosis"], []
    diagnose = module.diagnose_clusters

    def watched(dataset, *args):
        calls.append(dataset.params)
        return diagnose(dataset, *args)

    monkeypatch.setattr(module, "diagnose_clusters", watched)
    return calls


def test_a_stored_diagnosis_is_used_only_if_it_fits(diagnoses):
    adata = two_donors()
    adata.obs["mine"] = adata.obs.pop("leiden")
    crank.tl.diagnose(adata, "mine", batch_key="donor")
    stored = crank.report(adata).html
    assert crank.report(adata, None, "mine", batch_key="donor").html == stored
    assert crank.report(adata[::-1].copy()).html == stored
    adata.rename_categories("mine", [f"type {name}" for name in adata.obs["mine"].cat.categories])
    assert "Cluster type 0b looks like the same type" in Page(crank.report(adata)).text
    assert diagnoses == []

    crank.report(adata, use_rep="X_umap")
    adata.obs["mine"] = adata.obs["mine"].str[5].astype("category")
    assert "870 cells in 4 clusters" in Page(crank.report(adata)).text
    assert [(p["groupby"], p["batch_key"], p["use_rep"]) for p in diagnoses] == [
        ("mine", "donor", "X_umap"),
        ("mine", "donor", "X_pca"),
    ]


CHANGES = {
    "graph": lambda a: a.obsp.update(connectivities=a.obsp["connectivities"].sign()),
    "embedding": lambda a: a.obsm.update(X_pca=a.obsm["X_pca"][:, :10]),
    "batches": lambda a: setattr(a, "obs", a.obs.assign(donor=np.roll(a.obs["donor"], 1))),
    "batch names": lambda a: a.rename_categories("donor", ["x", "y"]),
    "quality": lambda a: setattr(a, "obs", a.obs.assign(total_counts=a.obs["total_counts"] // 2)),
    "new quality": lambda a: a.obs.insert(0, "pct_counts_mt", np.linspace(1, 2, a.n_obs)),
    "genes": lambda a: setattr(a, "X", a.X[:, ::-1]),
    "gene names": lambda a: setattr(a, "var_names", "x" + a.var_names),
    "no genes": lambda a: setattr(a, "X", None),
}


@pytest.mark.slow
@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_any_change_of_the_evidence_makes_a_new_diagnosis(diagnoses, change):
    adata = two_donors()
    crank.tl.diagnose(adata, batch_key="donor")
    change(adata)
    crank.report(adata)
    assert [params["batch_key"] for params in diagnoses] == ["donor"]


def test_a_graph_from_a_new_embedding_takes_that_embedding_along(diagnoses):
    adata = two_donors()
    crank.tl.diagnose(adata, use_rep="X_pca")
    adata.obsm["X_harmony"] = adata.obsm["X_pca"][:, :8]
    adata.uns["neighbors"] = {"params": {"use_rep": "X_harmony"}}
    crank.report(adata)
    assert [params["use_rep"] for params in diagnoses] == ["X_harmony"]


def test_a_diagnosis_without_its_graph_is_shown_as_stored_and_says_so():
    adata = faulty()
    crank.tl.diagnose(adata, adjacency=adata.obsp.pop("connectivities"))
    text = Page(crank.report(adata)).text
    assert "as it was stored" in text
    assert "Damaged or contaminated: damaged" in text


@pytest.mark.parametrize("eagerness", [0, 0.5])
def test_the_joins_are_those_that_merge_makes(eagerness):
    adata = two_donors()
    report = crank.report(adata, batch_key="donor", eagerness=eagerness)
    crank.tl.merge(adata, batch_key="donor", eagerness=eagerness)
    merges = crank.get.merges(adata)
    unions = [row["label"] for row in data_of(report)["rows"] if row["level"] == "union"]
    assert sorted(unions) == sorted(merges["in_cluster"])
    sure = re.findall(r"(\d+)% sure", Page(report).between("Merge", "Distrust"))
    assert sorted(map(int, sure)) == sorted((100 * merges["probability"]).round().clip(upper=99))


def test_a_refined_column_says_where_its_clusters_came_from():
    adata = faulty()
    crank.tl.refine(adata)
    text = Page(crank.report(adata)).between("Your decision", "The best genes")
    assert text.count("Split from cluster two of leiden.") == 2
    assert re.search(r"Merged from left, right of leiden, (over )?\d+% sure", text)


def test_the_map_holds_true_means_over_several_cells():
    adata = faulty()
    adata.obs["leiden"] = adata.obs["leiden"].astype(str).mask(np.arange(adata.n_obs) < 2, "pair")
    data = data_of(crank.report(adata))
    points = data["points"]
    labels = [row["label"] for row in data["rows"] if row["level"] == "cluster"]
    bins = np.frombuffer(base64.b64decode(points["bins"]), "<u2")
    levels = np.frombuffer(base64.b64decode(points["genes"]["levels"]), "u1")
    levels = levels.reshape(len(points["genes"]["high"]), -1)
    label = np.repeat(labels, points["sizes"][:-1])
    assert (bins[label == "pair"] == cell_map.NO_BIN).all()
    assert levels.shape[1] <= adata.n_obs / cell_map.MIN_CELLS_PER_MEAN

    gene = next(i for i, name in enumerate(data["genes"]["names"]) if 140 <= int(name[1:]) < 160)
    shown = pd.Series(levels[gene][bins[label != "pair"]]).groupby(label[label != "pair"]).mean()
    assert shown["rare"] > 200
    assert shown.drop("rare").max() < 50


def test_bins_never_hold_fewer_than_five_cells_or_span_clusters():
    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(6), [1, 4, 5, 9, 10, 700])
    bins = cell_map.find_bins(rng.random((len(group), 2)), group, max_bins=2000)
    binned = bins.of_sampled >= 0
    assert np.array_equal(binned, group >= 2)
    assert np.bincount(bins.of_sampled[binned]).min() == 5
    assert np.array_equal(bins.cluster[bins.of_sampled[binned]], group[binned])


def test_what_is_missing_gives_way_to_advice():
    full = faulty()
    bare = ad.AnnData(obs=full.obs[["leiden"]], obsp=dict(full.obsp))
    with pytest.warns(UserWarning, match="graph alone"):
        page = Page(crank.report(bare))
    assert "canvas" not in page.tags
    for advice in ("sc.tl.umap", "No genes.", "--batch-key", "No quality columns"):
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
    xy = np.c_[labels, labels % 2] * 1.0
    chosen = cell_map.choose_points(xy, [np.flatnonzero(labels == c) for c in range(149, -1, -1)])
    points = cell_map.pack_points(xy, chosen, flip=True)
    assert points["sizes"][:3] == [250, 30, 1]
    assert len(points["xy"]) < 500_000
    x = np.frombuffer(base64.b64decode(points["xy"]), "<u2")[::2]
    expected = np.repeat(np.arange(150)[::-1], points["sizes"])
    np.testing.assert_array_equal((x / x.max() * 149).round(), expected)


@pytest.mark.slow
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


def test_the_report_shows_the_figures_that_the_benchmark_wrote():
    figures = json.loads((files("crank._report") / "assets/figures.json").read_bytes())
    text = Page(crank.report(faulty())).between("In the benchmark", "Measured on")
    assert set(figures["verdicts"]) == {"population", "subtype", "fragment", "mixed", "batch"}
    for own in figures["verdicts"].values():
        assert f"Right in {own['right']:.0%} of {own['given']}" in text


@pytest.mark.parametrize("n_sampled", [25_000, 100])
@pytest.mark.parametrize("where", ["X", "X_pca"])
def test_a_change_in_a_rare_cluster_is_noticed(diagnoses, monkeypatch, n_sampled, where):
    for module in ("_expression.reading", "_refine.stored_diagnosis"):
        monkeypatch.setattr(f"crank.{module}.N_REFERENCE_CELLS", 300)
    monkeypatch.setattr("crank._expression.reading.N_SAMPLED_CELLS", n_sampled)
    adata = faulty()
    adata.X, rare = adata.X.toarray(), shuffle_cells(hash_names(adata))[-12:]
    adata.obs["leiden"] = adata.obs["leiden"].astype(str).mask(np.isin(np.arange(795), rare), "few")
    crank.tl.diagnose(adata)
    crank.report(adata)
    assert diagnoses == []
    (adata.X if where == "X" else adata.obsm[where])[rare, 3] += 1
    crank.report(adata)
    assert len(diagnoses) == 1


@pytest.mark.parametrize("is_stored", [False, True])
def test_the_page_says_what_python_warned_of(is_stored):
    adata = faulty()
    adata.obs["leiden"] = adata.obs["leiden"].cat.remove_categories("rare")
    if is_stored:
        quietly(crank.tl.diagnose, adata)
    assert quietly(crank.report, adata).html.count("25 of the cells have no label") == 1


def test_a_mistyped_basis_is_refused_before_any_work(monkeypatch):
    monkeypatch.delattr(sys.modules["crank._view"], "read_dataset")
    with pytest.raises(KeyError, match="no embedding 'umpa'"):
        crank.report(faulty(), basis="umpa")


@pytest.fixture
def refined():
    adata = nested()
    crank.tl.refine(adata, batch_key="donor")
    return adata


def test_after_refine_the_page_is_the_tree_and_reuses_what_was_stored(refined, diagnoses):
    before, tree = snapshot(refined), crank.get.tree(refined)
    report = crank.report(refined)
    rows = pd.DataFrame(data_of(report)["rows"])
    assert list(rows.query("level != 'cluster'")["label"]) == list(tree.index)
    leaves = rows.query("level == 'cluster'").groupby("shown")["cells"].sum()
    assert leaves.to_dict() == refined.obs["leiden"].value_counts().to_dict()
    of_a_level = crank.report(refined, groupby="leiden_refined_fine")
    assert data_of(of_a_level)["rows"] == data_of(report)["rows"]
    assert (diagnoses, snapshot(refined)) == ([], before)


def test_the_default_follows_what_the_user_did_last(refined):
    assert data_of(crank.report(refined, groupby="leiden"))["base"] == "cluster"
    crank.tl.diagnose(refined)
    assert data_of(crank.report(refined))["base"] == "middle"
    crank.tl.diagnose(refined, "coarse")
    assert data_of(crank.report(refined))["base"] == "cluster"


@pytest.mark.parametrize("change", ["edited", "clustered again", "a level deleted"])
def test_a_tree_that_no_longer_fits_gives_way_and_says_so(refined, change):
    match change:
        case "edited":
            refined.obs.loc[refined.obs_names[:5], "leiden_refined"] = "B"
        case "clustered again":
            refined.obs["leiden"] = np.roll(refined.obs["leiden"], 7)
        case "a level deleted":
            del refined.obs["leiden_refined_fine"]
    report = quietly(crank.report, refined)
    assert data_of(report)["base"] == "cluster"
    said = "no longer the default" if change == "clustered again" else "taken without its levels"
    assert said in Page(report).text
    assert "levels are as they were stored" not in Page(report).text


def test_a_subset_keeps_the_levels_of_its_cells(refined):
    subset = refined[refined.obs["leiden"] != "NK"][::2].copy()
    report = quietly(crank.report, subset)
    fine = pd.DataFrame(data_of(report)["rows"]).query("level == 'fine'").set_index("label")
    assert fine["cells"].to_dict() == subset.obs["leiden_refined_fine"].value_counts().to_dict()
    assert "levels are as they were stored" in Page(report).text


def test_a_tree_without_the_users_clusters_or_with_new_evidence_is_still_shown(refined):
    del refined.obs["leiden"]
    refined.obsm["X_pca"] = refined.obsm["X_pca"][:, :10]
    report = crank.report(refined)
    assert {row["level"] for row in data_of(report)["rows"]} == {"coarse", "middle", "fine"}
    assert "the levels are as they were stored" in Page(report).text


def gene_shares(data):
    genes = data["genes"]
    values = np.frombuffer(base64.b64decode(genes["values"]), "u1").reshape(len(genes["names"]), -1)
    return pd.DataFrame(
        values[:, ::2] / 255, genes["names"], [data["rows"][i]["shown"] for i in genes["rows"]]
    )


def test_the_page_has_every_gene_that_a_tenth_of_some_group_has_and_no_single_cell():
    adata = faulty()
    adata.obs["leiden"] = adata.obs["leiden"].astype(str).mask(np.arange(adata.n_obs) < 2, "pair")
    shares = gene_shares(data_of(crank.report(adata)))
    expected = (adata.to_df() > 0).groupby(adata.obs["leiden"]).mean().drop("pair").T
    assert set(shares.columns) == set(expected.columns)
    assert set(expected.index[expected.max(axis=1) > 0.1]) <= set(shares.index)
    assert (shares - expected).abs().max(axis=None) < 1 / 400


def test_without_room_for_all_rows_the_genes_are_given_for_broader_ones(refined, monkeypatch):
    monkeypatch.setattr(gene_table, "MAX_VALUES", 240 * 4)
    shares = gene_shares(data_of(crank.report(refined)))
    assert set(shares.columns) == set(refined.obs["leiden_refined"])


def test_ids_are_looked_up_by_their_symbols():
    adata = faulty()
    adata.var_names = [f"ENSG{number:011}" for number in range(adata.n_vars)]
    assert "S5" in data_of(crank.report(adata))["genes"]["names"]


def test_a_name_is_suggested_only_if_it_does_for_all_below(refined):
    markers = {"T": ["g40", "g41"], "NK": ["g60", "g61"], "B": ["g80", "g81"]}
    rows = pd.DataFrame(data_of(crank.report(refined, markers=markers))["rows"])
    of_level = rows.set_index(["level", "cells"])["suggestion"].fillna("")
    assert of_level["coarse"][620] == ""
    assert set(of_level["coarse"]) == {"", "B"}
    assert set(of_level["middle"]) == set(of_level["cluster"]) == {"", "T", "NK", "B"}
    by_labels = Page(crank.report(refined, markers="fine")).text
    assert "Take “memory” (100%)" in by_labels


def test_the_methods_name_the_settings_versions_and_paper(refined):
    text = Page(crank.report(refined)).text.split("paste into a paper")[1]
    for part in ("1,620 cells into 6 clusters (leiden)", f"crank {crank.__version__}", "X_pca"):
        assert part in text
    for part in ("(the column donor)", "one type above 50%", "seed 0", "3 lineages", "Zitnik"):
        assert part in text


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cells.h5ad", "cells.zarr"])
def test_the_whole_loop_from_the_shell(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    adata, refined = nested(), f"refined.{name}"
    quietly(adata.write_zarr if name.endswith("zarr") else adata.write_h5ad, name)
    Path("markers.csv").write_text("cell_type,gene\nNK cell,G60\n")
    assert main(["refine", name, "-o", refined]) == 0
    assert main(["report", refined, "-o", "report.html", "--markers", "markers.csv"]) == 0
    crank.tl.refine(adata)
    assert Path("report.html").read_text("utf-8") == crank.report(adata, markers="markers.csv").html

    lineage = crank.get.tree(adata).loc["NK", "parent"]
    rows = f"cluster,cells,name,tree_level\n{lineage},620,lymphoid,coarse\nNK,120,NK cell,middle\n"
    Path("decisions.csv").write_text(rows)
    assert main(["annotate", refined, "decisions.csv", "-o", "names.csv"]) == 0
    names = pd.read_csv("names.csv", index_col="cell")[adata.obs["leiden"] == "NK"]
    assert names.drop_duplicates().to_numpy().tolist() == [["NK cell", "lymphoid"]]


def test_a_type_is_not_suggested_the_name_of_one_of_its_subtypes(refined):
    markers = {"memory": ["g40", "g200", "g201"], "naive": ["g42", "g220"]}
    rows = pd.DataFrame(data_of(crank.report(refined, markers=markers))["rows"])
    of_level = rows.dropna(subset="suggestion").groupby("level")["suggestion"].agg(set)
    assert of_level["fine"] == {"memory", "naive"}
    assert "middle" not in of_level


def test_the_methods_state_what_made_the_groups():
    adata = two_donors()
    crank.tl.refine(adata)
    page = quietly(crank.report, adata, batch_key="donor", ignore_genes=["g0"]).html
    made, afterwards = page.split('id="methods">')[1].split("</p>")[0].split("Without changing")
    assert ("donor" in made, "g0" in made) == (False, False)
    assert ("the column donor" in afterwards, "g0" in afterwards) == (True, True)
