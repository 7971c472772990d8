"""Stored results: on disk, and after the object has changed."""

from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from helpers import FOUR, assert_same, clustered, quietly, ranked
from simulation import two_donors

import crank

ODD = ["T/NK", "$x$ & $\\bad", "Zellen ä β", "_hidden", "=A1"]
READERS = [crank.get.ranking, lambda adata: crank.pl.ranking(adata, show=False)]


def round_trip(adata, path):
    if path.suffix == ".h5ad":
        adata.write_h5ad(path)
        return ad.read_h5ad(path)
    quietly(adata.write_zarr, path)
    return ad.read_zarr(path)


@pytest.mark.parametrize("suffix", [".h5ad", ".zarr"])
@pytest.mark.parametrize("p_out", [0.03, 0])
def test_everything_survives_writing(tmp_path, suffix, p_out):
    adata = clustered(p_out=p_out)
    adata.obs["odd"] = adata.obs["leiden"].cat.rename_categories(ODD).where(np.arange(93) > 0)
    adata.obs["halves"] = np.arange(93) // 54
    adata.obsm["soft"] = 0.6 * np.eye(5)[adata.obs["leiden"].cat.codes] + [0.35, 0, 0, 0, 0]
    options = {"extra_metrics": {"ä b": {"T/NK": 1}}, "known_good": ["T/NK"]}
    table = quietly(ranked, adata, "odd", metrics=[*FOUR, "cohesion", "markers"], **options)
    soft = quietly(ranked, adata, obsm="soft", threshold=0.3, key_added="soft")
    crank.tl.compare(adata, ["odd", "halves"])

    back = round_trip(adata, tmp_path / f"saved{suffix}")
    assert set(table.index) == set(ODD)
    assert_same(crank.get.ranking(back), table)
    assert_same(crank.get.ranking(back, "soft"), soft)
    assert_same(crank.get.markers(back).astype(object), crank.get.markers(adata).astype(object))
    for summary in (False, True):
        assert_same(*(crank.get.comparison(a, summary=summary) for a in (back, adata)))
    for part in ("features", "weights"):
        assert_same(back.uns["crank"][part], adata.uns["crank"][part])
    np.testing.assert_equal(back.uns["crank"]["params"], adata.uns["crank"]["params"])
    assert_same(back.obs, adata.obs)
    assert len(crank.pl.metrics(back, show=False).texts) == 5 * 7


def test_format_1_opens():
    """The file was written once by the release that introduced the format. Never rewrite it."""
    adata = ad.read_h5ad(Path(__file__).parents[1] / "data" / "format_1.h5ad")
    table = crank.get.ranking(adata)
    assert table["size"].to_dict() == {"T/NK": 30, "B": 24, "Mono": 18, "DC": 12, "ä": 9}
    assert list(table.loc[adata.obs["leiden"], "score"]) == list(adata.obs["crank_score"])
    assert len(crank.get.markers(adata)) == 25
    assert len(crank.get.ranking(adata, "topics")) == 5
    assert crank.get.comparison(adata, summary=True)["n_clusters"].tolist() == [2, 5]
    for plot in ("ranking", "metrics", "weights", "embedding", "resolutions"):
        assert getattr(crank.pl, plot)(adata, show=False).has_data()


def test_format_2_opens():
    """The file was written once by the release that introduced the format. Never rewrite it."""
    adata = ad.read_h5ad(Path(__file__).parents[1] / "data" / "format_2.h5ad")
    table = crank.get.diagnosis(adata)
    assert table.loc["0a", "reason"] == "100% from donor 1; otherwise like cluster 0b."
    assert list(table.loc[adata.obs["leiden"], "verdict"]) == list(adata.obs["crank_verdict"])
    assert list(crank.get.ranking(adata).index) == list(table.index)
    assert crank.get.markers(adata).loc["T/NK ä", "gene"].str.fullmatch(r"S1[01]\d").all()
    assert sorted(crank.get.merges(adata)["in_cluster"]) == ["0a + 0b", "1a + 1b", "2a + 2b"]
    assert crank.get.comparison(adata, summary=True)["n_clusters"].tolist() == [4, 7]
    for plot in ("diagnosis", "merges", "metrics", "resolutions"):
        assert getattr(crank.pl, plot)(adata, show=False).has_data()
    assert "Against its partner" in crank.report(adata).html


def test_format_3_opens():
    """The file was written once by the release that introduced the format. Never rewrite it."""
    adata = ad.read_h5ad(Path(__file__).parents[1] / "data" / "format_3.h5ad")
    table = crank.get.diagnosis(adata)
    assert list(table.loc[adata.obs["leiden"], "verdict"]) == list(adata.obs["crank_verdict"])
    assert table.loc["T/NK ä", "reason"].startswith("Genes separate 2 parts: 40 cells with S")
    assert list(crank.get.merges(adata)["in_cluster"]) == ["left + right"]
    assert crank.get.splits(adata)["size"].to_dict() == {"T/NK ä (a)": 40, "T/NK ä (b)": 30}
    assert adata.uns["cell_type"]["table"].loc["left", "name"] == "=B"
    for plot in ("diagnosis", "merges", "splits", "metrics"):
        assert getattr(crank.pl, plot)(adata, show=False).has_data()
    assert "Proposed splits" in crank.report(adata).html
    with pytest.raises(KeyError, match="without levels"):
        crank.get.tree(adata)
    crank.tl.refine(adata)
    assert len(crank.get.tree(adata)) > 3


def test_format_4_opens():
    """The file was written once by the release that introduced the format. Never rewrite it."""
    adata = ad.read_h5ad(Path(__file__).parents[1] / "data" / "format_4.h5ad")
    tree = crank.get.tree(adata)
    assert tree["level"].value_counts().to_dict() == {"coarse": 3, "middle": 4, "fine": 5}
    assert tree.loc["NK", "clusters"] == "NK"
    assert "subtype" in set(crank.get.diagnosis(adata)["verdict"])
    assert crank.pl.tree(adata, show=False).has_data()
    assert "3 lineages" in quietly(crank.report, adata).html
    crank.tl.annotate(adata, {"B": "B cell"}, "leiden")
    nk_cells = adata.obs.loc[adata.obs["leiden"] == "NK", ["cell_type", "cell_type_coarse"]]
    assert nk_cells.drop_duplicates().to_numpy().tolist() == [["NK ä", "lymphoid"]]


def test_format_5_opens():
    """The file was written once by the release that introduced the format. Never rewrite it."""
    adata = ad.read_h5ad(Path(__file__).parents[1] / "data" / "format_5.h5ad")
    first = crank.get.shortlist(adata).loc[1]
    assert list(first[["name", "change", "gate"]]) == ["B cell ä", "fewer", "g67 > 0.9"]
    assert crank.pl.shortlist(adata, show=False) is not None
    with pytest.warns(UserWarning, match="keep the names that you wrote"):
        crank.tl.annotate(adata, {"M": "monocyte"}, "leiden")
    names = adata.obs.groupby("leiden", observed=True)["cell_type"].first().dropna()
    assert names.to_dict() == {"B": "B cell ä", "M": "monocyte", "T": "T lymphocyte"}


def test_format_6_opens():
    """The file was written once by the release that introduced the format. Never rewrite it."""
    adata = ad.read_h5ad(Path(__file__).parents[1] / "data" / "format_6.h5ad")
    first = crank.get.changes(adata).dropna(subset="change").iloc[0]
    assert list(first[["name", "change", "unit"]]) == ["B cell ä", "responds", "log2 fold change"]
    genes = crank.get.responses(adata, "B cell ä").head(10)
    assert set(genes["gene"]) == {f"g{number}" for number in range(230, 240)}
    assert genes["effect"].median() == pytest.approx(2.655, abs=1e-3)
    assert crank.pl.response(adata, "B", show=False) is not None
    assert len(crank.pl.changes(adata, show=False)) == 3
    assert "adjusted for sex" in crank.report(adata).html


def test_format_7_opens():
    """The file was written once by the release that introduced the format. Never rewrite it."""
    adata = ad.read_h5ad(Path(__file__).parents[1] / "data" / "format_7.h5ad")
    first = crank.get.changes(adata).dropna(subset="change").iloc[0]
    assert list(first[["name", "change", "n_samples"]]) == ["B cell ä", "responds", 4]
    genes = crank.get.responses(adata, "B cell ä").head(3)
    assert set(genes["gene"]) <= {f"g{number}" for number in range(230, 240)}
    assert crank.get.pseudobulk(adata).X.sum() == adata.X.sum()
    assert crank.pl.response(adata, "B", show=False) is not None


def test_nothing_stored_or_a_newer_format(adata):
    crank.tl.prioritize(adata, key_added="mine")
    with pytest.raises(KeyError, match=r"crank\.tl\.prioritize.*'mine'"):
        crank.get.ranking(adata)
    adata.uns["mine"]["format_version"] = 99
    with pytest.raises(ValueError, match="Upgrade"):
        crank.get.ranking(adata, "mine")


@pytest.mark.parametrize("names", [list("abcde"), list("10234")], ids=["new", "swapped"])
def test_renaming_is_followed(adata, names):
    crank.tl.prioritize(adata, metrics=[*FOUR, "markers"])
    adata.rename_categories("leiden", names)
    with pytest.warns(UserWarning, match="renamed"):
        table = crank.get.ranking(adata)
    genes = quietly(crank.get.markers, adata)
    with pytest.warns(UserWarning, match="renamed"):
        ax = crank.pl.ranking(adata, show=False)
    assert [label.get_text() for label in ax.get_yticklabels()] == list(table.index)
    assert_same(table, ranked(adata, metrics=[*FOUR, "markers"]))
    assert_same(genes, crank.get.markers(adata))


def test_clusters_that_share_a_rank_are_never_confused():
    adata = clustered(sizes=(20, 20, 12))
    before = ranked(adata, metrics=["size"])
    assert before["rank"].tolist() == [1, 1, 3]
    adata.rename_categories("leiden", list("abc"))
    assert quietly(crank.get.ranking, adata).loc["b", "leak"] == before.loc["1", "leak"]
    adata.rename_categories("leiden", list("102"))
    with pytest.raises(ValueError, match="changed"):
        crank.get.ranking(adata)


def test_reordering_cells_or_categories_changes_nothing(adata):
    expected = ranked(adata)
    adata = adata[::-1].copy()
    adata.obs["leiden"] = adata.obs["leiden"].cat.reorder_categories(list("43210"))
    assert_same(crank.get.ranking(adata), expected)


def test_subsetting_is_noticed(adata):
    full = ranked(adata)
    subset = adata[(adata.obs["leiden"] != "1") & (np.arange(93) % 2 == 0)]
    for read in READERS:
        with pytest.warns(UserWarning, match="subset"):
            read(subset)
    table = quietly(crank.get.ranking, subset)
    assert_same(table.drop(columns="nearest"), full.drop("1").drop(columns="nearest"))


@pytest.mark.parametrize("read", READERS)
@pytest.mark.parametrize(
    "change",
    [
        lambda labels: np.roll(labels, 1),
        lambda labels: np.minimum(labels, 3),
        lambda labels: np.where(np.arange(93) < 10, 5, labels),
        lambda labels: np.where(labels == 4, np.nan, labels),
    ],
    ids=["same sizes", "merged", "split", "unlabelled"],
)
def test_reclustering_is_refused(adata, read, change):
    crank.tl.prioritize(adata)
    adata.obs["leiden"] = pd.Categorical(change(adata.obs["leiden"].cat.codes.to_numpy()))
    with pytest.raises(ValueError, match=r"changed after `crank\.tl\.prioritize`"):
        read(adata)


def test_without_its_column_a_result_opens_unchecked(adata):
    expected = ranked(adata)
    del adata.obs["leiden"]
    with pytest.warns(UserWarning, match="cannot be checked"):
        assert_same(crank.get.ranking(adata), expected)


@pytest.mark.parametrize("suffix", [".h5ad", ".zarr"])
@pytest.mark.parametrize("bare", [False, True])
def test_diagnoses_and_merges_survive_writing(tmp_path, suffix, bare):
    adata = two_donors()
    adata.obs["leiden"] = adata.obs["leiden"].cat.rename_categories([*ODD, *"xyz"])
    options = {"batch_key": "donor", "gene_symbols": "symbol"}
    if bare:  # no evidence but the graph, and no joins
        adata, options = ad.AnnData(obs=adata.obs[["leiden"]], obsp=dict(adata.obsp)), {}
    quietly(crank.tl.diagnose, adata, **options)
    quietly(crank.tl.merge, adata, **options)
    quietly(crank.tl.refine, adata, **options)
    crank.tl.annotate(adata, {"T/NK": "a/b", "x": None})
    back = round_trip(adata, tmp_path / f"saved{suffix}")
    for read in (
        crank.get.diagnosis,
        crank.get.merges,
        crank.get.splits,
        *[crank.get.markers] * (not bare),
    ):
        assert_same(read(back), read(adata))
    assert crank.get.diagnosis(back).attrs == crank.get.diagnosis(adata).attrs
    assert_same(back.obs, adata.obs)
    assert quietly(crank.report, back).html == quietly(crank.report, adata).html


def test_format_1_comparisons_still_notice_changes():
    adata = ad.read_h5ad(Path(__file__).parents[1] / "data" / "format_1.h5ad")
    with pytest.raises(ValueError, match="changed"):
        crank.get.comparison(adata[1:])
