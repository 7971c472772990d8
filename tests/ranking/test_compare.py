import numpy as np
import pytest
from helpers import DEFAULT, blobs, make_adata, ranked, snapshot

import crank


@pytest.fixture
def nested():
    """Four types. `coarse` merges two of them, and `fine` cuts one in half."""
    graph, types, points = blobs([300, 200, 200, 100], spread=4.5)
    adata = make_adata(graph, types)
    adata.obs["coarse"] = np.array(list("aabc"))[types]
    adata.obs["fine"] = np.where((types == 2) & (points[:, 9] > 0), 4, types)
    crank.tl.compare(adata, ["fine", "coarse", "leiden"])
    return adata


def test_real_splits_are_told_from_arbitrary_ones(nested):
    table = crank.get.comparison(nested).set_index(["groupby", "cluster"])
    assert table.loc["coarse", "suspected_merger"].tolist() == [True, False, False]
    assert table.loc["coarse", "parent"].isna().all()
    assert table.loc["leiden", "parent"].tolist() == list("aabc")
    assert table.loc["fine", "parent"].tolist() == list("01232")
    assert table.loc["leiden", "split"].dropna().to_dict() == {"0": "distinct", "1": "distinct"}
    assert table.loc["fine", "split"].dropna().to_dict() == {"2": "diffuse", "4": "diffuse"}


def test_split_leak_is_the_leak_within_the_family(nested):
    table = crank.get.comparison(nested).set_index(["groupby", "cluster"]).loc["fine"]
    family = ranked(nested[nested.obs["leiden"] == 2].copy(), "fine")
    np.testing.assert_allclose(table.loc[family.index, "split_leak"], family["leak"])


def test_values_are_those_of_prioritize(nested):
    table = crank.get.comparison(nested)
    for column, level in table.groupby("groupby", observed=True):
        expected = ranked(nested, column).loc[level["cluster"]]
        np.testing.assert_allclose(level[[*DEFAULT, "leak"]], expected[[*DEFAULT, "leak"]])


def test_summary(nested):
    summary = crank.get.comparison(nested, summary=True)
    assert summary["n_clusters"].to_dict() == {"coarse": 3, "leiden": 4, "fine": 5}
    assert summary["cells_distinct"].tolist() == [1, 1, 0.75]
    assert summary["n_suspected_mergers"].tolist() == [1, 0, 0]


def test_parent_is_the_cluster_that_holds_most(adata):
    adata.obs["halves"] = np.arange(93) >= 36
    table = crank.get.comparison(crank.tl.compare(adata, ["halves", "leiden"], copy=True))
    assert table.set_index("cluster").loc["1", ["parent", "parent_share"]].tolist() == [
        "True",
        0.75,
    ]
    assert "crank_compare" not in adata.uns


def test_changes_are_noticed(nested):
    assert len(crank.get.comparison(nested[::-1])) == 12
    with pytest.raises(ValueError, match="changed"):
        crank.get.comparison(nested[10:])
    nested.obs["leiden"] = nested.obs["leiden"].replace({1: 2, 2: 1})  # of equal size
    with pytest.raises(ValueError, match="changed"):
        crank.pl.resolutions(nested)


@pytest.mark.parametrize("groupby", ["leiden", ["leiden"], ["leiden"] * 2, ["leiden", "typo"]])
def test_bad_input(adata, groupby):
    before = snapshot(adata)
    with pytest.raises((ValueError, KeyError), match=r"two or more|could serve"):
        crank.tl.compare(adata, groupby)
    assert snapshot(adata) == before
