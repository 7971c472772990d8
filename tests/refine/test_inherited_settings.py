"""Later calls go on from the result that made or last judged their clusters."""

import io

import anndata as ad
import pytest
from helpers import quietly
from simulation import faulty, two_donors

import crank

DONORS = two_donors()
DONORS.obs["odd"] = DONORS.obs["total_counts"] % 7
GIVEN = [
    {"batch_key": "donor"},
    {"use_weights": False},
    {"directed": True},
    {"n_genes": 0},
    {"eagerness": 0.3},
    {"use_rep": "X_umap"},
    {"qc": ["odd"]},
    {"gene_symbols": "symbol"},
]


@pytest.fixture
def cells():
    return DONORS.copy()


def params(adata, key, names):
    return {name: adata.uns[key]["params"].get(name) for name in names}


@pytest.mark.slow
@pytest.mark.parametrize("given", GIVEN, ids=str)
@pytest.mark.parametrize("first", ["diagnose", "merge"])
def test_every_setting_goes_along_under_any_key(cells, first, given):
    getattr(crank.tl, first)(cells, key_added="first", **given)
    crank.tl.refine(cells, key_added="second")
    crank.tl.diagnose(cells, "second", key_added="third")
    quietly(crank.tl.annotate, cells, {}, "second")
    crank.tl.merge(cells, "cell_type", key_added="fourth")
    for key in ("second", "third", "fourth"):
        assert params(cells, key, given) == given


def test_the_last_result_counts_after_writing_too(cells, tmp_path):
    crank.tl.diagnose(cells, eagerness=0.1, key_added="z")
    crank.tl.diagnose(cells, eagerness=0.2, key_added="m")
    crank.tl.diagnose(cells, eagerness=0.3, key_added="n")
    quietly(cells.write_h5ad, tmp_path / "cells.h5ad")
    cells = ad.read_h5ad(tmp_path / "cells.h5ad")
    crank.tl.merge(cells)
    assert cells.uns["leiden_merged"]["params"]["eagerness"] == 0.3


def test_running_a_tool_again_starts_over(cells):
    crank.tl.merge(cells, eagerness=0)
    crank.tl.merge(cells)
    assert cells.uns["leiden_merged"]["params"]["eagerness"] == 0.5
    for given in ({"batch_key": "donor"}, {}):
        crank.tl.diagnose(cells, **given)
        crank.tl.refine(cells)
        assert params(cells, "leiden_refined", ["batch_key"]) == {
            "batch_key": given.get("batch_key")
        }


def test_other_clusters_keep_only_what_holds_for_the_object(cells):
    cells.obs["other"] = cells.obs["leiden"]
    crank.tl.diagnose(cells, batch_key="donor", eagerness=0.2)
    crank.tl.merge(cells, "other")
    kept = params(cells, "other_merged", ["batch_key", "eagerness"])
    assert kept == {"batch_key": "donor", "eagerness": 0.5}


def test_the_log_says_what_was_kept(cells, scanpy_settings):
    crank.tl.refine(cells, batch_key="donor")
    scanpy_settings.verbosity, scanpy_settings.logfile = "info", io.StringIO()
    assert "donor" in crank.report(cells, groupby="leiden_refined").html
    said = scanpy_settings.logfile.getvalue()
    assert "keeping from `uns['leiden_refined']`: `batch_key` 'donor'" in said


def test_the_default_clusters(cells):
    cells.obs["mine"] = cells.obs["leiden"]
    crank.tl.diagnose(cells, "mine")
    with pytest.warns(UserWarning, match=r"'mine'.* was diagnosed, but .*'leiden'"):
        crank.tl.merge(cells)
    del cells.obs["leiden"]
    crank.tl.refine(cells)
    assert {"leiden_merged", "mine_refined"} <= set(cells.obs)


def test_no_tool_replaces_a_column_of_the_users():
    adata = faulty()
    adata.obs["expert_verdict"], adata.obs["doublet_score"] = "mine", 0.1
    for tool, key in (crank.tl.diagnose, "expert"), (crank.tl.prioritize, "doublet"):
        with pytest.raises(ValueError, match="is not from crank"):
            tool(adata, key_added=key)
        tool(adata)
        adata.uns.clear()  # as `concat` does
        tool(adata)


def test_labels_that_were_edited_outlive_a_second_merge():
    adata = faulty()
    crank.tl.merge(adata)
    crank.tl.merge(adata)
    edited = adata.obs["leiden_merged"].cat.rename_categories({"whole": "T cells"})
    adata.obs["leiden_merged"] = edited
    with pytest.warns(UserWarning, match="was edited since"):
        crank.tl.merge(adata)
    assert list(adata.obs["leiden_merged_edited"]) == list(edited)
