"""crank.tl.prioritize: its arguments and what it writes."""

import io

import numpy as np
import pandas as pd
import pytest
from helpers import DEFAULT, assert_same, ranked, snapshot

import crank

FIELDS = ["crank_rank", "crank_score", "crank_membership", "crank_likelihood"]


def test_fields(adata):
    assert crank.tl.prioritize(adata) is None
    table = crank.get.ranking(adata)
    described = ["conductance", "modularity", "leak", "nearest", "separation", "suspected_merger"]
    assert list(table) == ["rank", "score", "size", *DEFAULT, *described]
    assert table["rank"].tolist() == [1, 2, 3, 4, 5]
    assert table["size"].to_dict() == adata.obs["leiden"].value_counts().to_dict()
    assert list(adata.obs) == ["leiden", *FIELDS]
    for field in ("rank", "score"):
        assert list(adata.obs[f"crank_{field}"]) == list(table.loc[adata.obs["leiden"], field])
    nodes = crank.prioritize(adata.obsp["connectivities"], adata.obs["leiden"]).nodes
    np.testing.assert_array_equal(adata.obs[FIELDS[2:]], nodes[["membership", "likelihood"]])
    stored = adata.uns["crank"]
    assert (stored["format_version"], stored["converged"]) == (1, True)
    assert stored["weights"].shape == (3, 5)
    assert (stored["features"]["boundary"] > stored["features"]["boundary_rewired"]).all()


def test_the_returned_table_is_the_users_own(adata):
    table = ranked(adata)
    table.iloc[0, 0] = 99
    assert crank.get.ranking(adata).iloc[0, 0] == 1


def test_copy(adata):
    before = snapshot(adata)
    copy = crank.tl.prioritize(adata, copy=True)
    assert snapshot(adata) == before
    assert_same(crank.get.ranking(copy), ranked(adata))


def test_default_column(adata):
    adata.obs["louvain"] = np.arange(adata.n_obs) // 50
    assert len(ranked(adata)) == 5
    adata.obs = adata.obs.rename(columns={"leiden": "types"})
    assert len(ranked(adata)) == 2
    adata.obs = adata.obs[["types"]].assign(depth=np.linspace(0, 1, adata.n_obs))
    with pytest.raises(ValueError, match=r"could serve: 'types'\.$"):
        crank.tl.prioritize(adata)


def test_ways_to_name_the_graph(adata):
    expected = ranked(adata)
    adata.obsp["other"] = graph = adata.obsp.pop("connectivities")
    adata.uns["mine"] = {"connectivities_key": "other"}
    for way in ({"obsp": "other"}, {"neighbors_key": "mine"}, {"adjacency": graph}):
        assert_same(ranked(adata, **way), expected)
    assert_same(ranked(adata, obsp="other", use_weights=False), ranked(adata, adjacency=graph > 0))


def test_real_populations_lead_on_pbmcs(pbmc):
    table = ranked(pbmc, "bulk_labels")
    assert set(table.index[:2]) == {"CD34+", "CD19+ B"}
    assert all(label.startswith(("CD4+", "CD8+")) for label in table.index[-5:])


def test_messages_follow_verbosity(adata, scanpy_settings):
    scanpy_settings.logfile = log = io.StringIO()
    crank.tl.prioritize(adata)
    assert log.getvalue() == ""
    scanpy_settings.verbosity = 2
    crank.tl.prioritize(adata)
    assert all(field in log.getvalue() for field in FIELDS)


def test_extra_metrics_and_known_good(adata):
    extra = {"late": lambda cells: cells.mean(), "some": {"0": 1.0, 3: 2.0}}
    table = ranked(adata, extra_metrics=extra, known_good=[3, "4"])
    assert table.loc["0", "late"] == 14.5
    assert table["some"].dropna().to_dict() == {"0": 1, "3": 2}
    assert adata.uns["crank"]["params"]["known_good"] == ["3", "4"]


def test_memberships_from_obsm(adata):
    soft = 0.8 * np.eye(5)[adata.obs["leiden"].cat.codes] + 0.04
    soft[0], soft[1] = [0.4, 0.6, 0, 0, 0], 0
    adata.obsm["fates"] = pd.DataFrame(soft, adata.obs_names, list("abcde"))
    with pytest.warns(UserWarning, match="1 of the cells have no label"):
        table = ranked(adata, obsm="fates")
    assert table["size"].sort_index().tolist() == [29, 25, 18, 12, 9]
    first = adata.obs.iloc[0]
    assert (first["crank_community"], first["crank_membership"]) == ("b", 0.6)
    assert first["crank_rank"] == table.loc["b", "rank"]
    assert adata.obs.iloc[1, 1:].isna().all()


def test_a_run_never_replaces_the_labels_that_it_ranks(adata):
    adata.obsm["topics"] = np.eye(5)[adata.obs["leiden"].cat.codes]
    crank.tl.prioritize(adata, obsm="topics")
    with pytest.raises(ValueError, match="another `key_added`"):
        crank.tl.prioritize(adata, "crank_community")
    assert len(ranked(adata, "crank_community", key_added="hard")) == 5


def test_a_second_run_replaces_its_own_fields_only(adata):
    adata.obsm["topics"] = np.eye(5)[adata.obs["leiden"].cat.codes]
    other = ranked(adata, key_added="crank_2", metrics=["size"])
    adata.obs["crank_notes"] = "mine"
    crank.tl.prioritize(adata, obsm="topics", metrics=["markers"])
    adata.uns["crank_community_colors"] = ["red"] * 5
    table = ranked(adata, metrics=["density"])
    assert "markers" not in table
    assert "markers" not in adata.uns["crank"]
    assert set(adata.uns) == {"crank", "crank_2"}
    assert {c for c in adata.obs if "_2" not in c} == {"leiden", "crank_notes", *FIELDS}
    assert_same(crank.get.ranking(adata, "crank_2"), other)


def test_an_interrupt_while_writing_leaves_the_object_as_it_was(adata):
    crank.tl.prioritize(adata, metrics=["size"])
    del adata.obs["crank_score"]
    before = snapshot(adata)

    class Interrupting(dict):
        def __setitem__(self, key, value):
            raise KeyboardInterrupt

    adata.uns = Interrupting(adata.uns)
    with pytest.raises(KeyboardInterrupt):
        crank.tl.prioritize(adata)
    assert snapshot(adata) == before
