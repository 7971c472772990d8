"""The three levels of `refine`, and the tree that describes them."""

import sys
from importlib.util import find_spec

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, quietly, snapshot
from natsort import natsorted
from scipy import sparse
from simulation import nested, profile, simulate, subtype, with_leiden
from sklearn.metrics import adjusted_rand_score

import crank

COLUMNS = {
    "coarse": "leiden_refined_coarse",
    "middle": "leiden_refined",
    "fine": "leiden_refined_fine",
}
NESTED = nested()


@pytest.fixture
def cells():
    return NESTED.copy()


def refined(adata, **options):
    quietly(crank.tl.refine, adata, **options)
    return crank.get.tree(adata)


@pytest.mark.parametrize("resolution", [0.001, 1, 3])
def test_lineages_types_and_subtypes_are_found_from_any_start(cells, resolution):
    refined(with_leiden(cells, resolution))
    for level, column in COLUMNS.items():
        assert adjusted_rand_score(cells.obs[level], cells.obs[column]) > 0.95


def test_the_tree_describes_the_columns(cells):
    tree = refined(cells, batch_key="donor")
    assert tree.index.is_unique
    for (level, column), above in zip(COLUMNS.items(), [None, *COLUMNS.values()], strict=False):
        rows, groups = tree[tree["level"] == level], cells.obs.groupby(column, observed=True)
        assert rows["size"].to_dict() == groups.size().to_dict()
        for name, own in groups:
            assert set(rows.loc[name, "clusters"].split(", ")) == set(own["leiden"])
            assert above is None or set(own[above]) == {rows.loc[name, "parent"]}
    assert (tree["n_samples"] == 2).all()

    def row_of(label):
        return tree.loc[cells.obs.loc[cells.obs["leiden"] == label, COLUMNS["fine"]].iloc[0]]

    memory, nk = row_of("memory"), row_of("NK")
    assert (memory["verdict"], memory["boundary"]) == ("subtype", "gradient")
    assert memory["beyond_noise"] > 1
    assert memory["closest"] == row_of("naive").name == row_of("more naive").name
    assert {int(gene[1:]) // 20 for gene in memory["genes"].split(", ")} == {10}
    assert {int(gene[1:]) // 20 for gene in memory["lacks"].split(", ")} == {11}
    assert (nk["boundary"], nk["genes"]) == ("gap", tree.loc["NK", "genes"])


def test_labels_sort_and_show_the_nesting(cells):
    cells.obs["leiden"] = cells.obs["leiden"].cat.rename_categories({"mono": "A", "NK": "C1"})
    tree = refined(cells)
    assert tree.index.is_unique
    fine = list(cells.obs[COLUMNS["fine"]].cat.categories)
    assert fine == natsorted(fine) == list(tree.index[tree["level"] == "fine"])
    assert (cells.obs[COLUMNS["fine"]].str[0] == cells.obs[COLUMNS["coarse"]].astype(str)).all()
    assert not {"A", "B", "C"} & set(cells.obs[COLUMNS["coarse"]])


@pytest.mark.parametrize("seed", range(3))
def test_noise_is_one_group_at_every_level(seed):
    rates = np.random.default_rng(seed).lognormal(0, 1, 240)
    adata = with_leiden(simulate([("T", rates, 700)], seed, depth_spread=0.4), resolution=2)
    assert adata.obs["leiden"].nunique() > 3
    tree = refined(adata)
    assert list(tree["size"]) == [700] * 3
    assert (tree["genes"] == "").all()


def test_a_subtype_that_one_batch_alone_has_is_not_found_by_its_batch():
    groups = [("T", subtype(0, 11), 300, "1"), ("T", subtype(0), 300, "2")]
    adata = simulate([*groups, ("B", profile(1), 100, "1"), ("B", profile(1), 100, "2")])
    assert (refined(adata)["verdict"] == "subtype").sum() == 2
    assert (refined(adata, batch_key="donor")["verdict"] == "subtype").sum() == 0


def test_without_genes_the_fine_level_is_the_middle_one(cells, capsys, scanpy_settings):
    scanpy_settings.logfile = sys.stdout
    cells.X = None
    tree = refined(cells)
    assert "the fine level is the middle one" in capsys.readouterr().out
    assert adjusted_rand_score(cells.obs[COLUMNS["middle"]], cells.obs[COLUMNS["fine"]]) == 1
    assert tree["beyond_noise"].isna().all()
    assert crank.pl.tree(cells, show=False).has_data()


def test_without_an_embedding_genes_give_the_levels(cells):
    cells.obsm.clear()
    refined(cells)
    for level, column in COLUMNS.items():
        assert adjusted_rand_score(cells.obs[level], cells.obs[column]) > 0.97


def test_unlabelled_cells_stay_so_and_the_order_of_cells_is_of_no_account(cells):
    cells.obs.loc[cells.obs_names[::50], "leiden"] = None
    other = cells[np.random.default_rng(0).permutation(cells.n_obs)].copy()
    assert_same(refined(other), refined(cells), rtol=1e-4)
    assert (
        cells.obs[list(COLUMNS.values())]
        .isna()
        .eq(cells.obs["leiden"].isna(), axis=0)
        .all(axis=None)
    )


@pytest.mark.parametrize("suffix", [".h5ad", ".zarr"])
def test_the_tree_survives_writing_and_follows_renaming(cells, tmp_path, suffix):
    tree, path = refined(cells), tmp_path / f"cells{suffix}"
    quietly(cells.write_h5ad if suffix == ".h5ad" else cells.write_zarr, path)
    back = ad.read_h5ad(path) if suffix == ".h5ad" else ad.read_zarr(path)
    assert_same(crank.get.tree(back), tree)
    if find_spec("xarray"):  # it comes with the dask extra
        assert_same(crank.get.tree(quietly(ad.experimental.read_lazy, path)), tree)
    back.obs[COLUMNS["coarse"]] = back.obs[COLUMNS["coarse"]].cat.rename_categories(str.lower)
    renamed = crank.get.tree(back)
    assert renamed.index[0] == renamed["parent"].iloc[1] == tree.index[0].lower()


def test_the_users_columns_and_edits_are_never_lost(cells):
    cells.obs[COLUMNS["fine"]] = "mine"
    before = snapshot(cells)
    with pytest.raises(ValueError, match=r"leiden_refined_fine.*key_added"):
        crank.tl.refine(cells)
    assert snapshot(cells) == before

    del cells.obs[COLUMNS["fine"]]
    crank.tl.refine(cells)
    edited = pd.Categorical(["mine", *cells.obs[COLUMNS["fine"]].iloc[1:]])
    cells.obs[COLUMNS["fine"]] = edited
    with pytest.warns(UserWarning, match="leiden_refined_fine_edited"):
        crank.tl.refine(cells)
    assert list(cells.obs["leiden_refined_fine_edited"]) == list(edited)


def test_a_diagnosis_of_any_level_keeps_the_settings(cells):
    crank.tl.refine(cells, batch_key="donor")
    crank.tl.diagnose(cells, COLUMNS["fine"])
    assert cells.uns["crank_diagnosis"]["params"]["batch_key"] == "donor"


def test_the_plot_writes_every_group_and_its_genes_as_text(cells):
    cells.obs["leiden"] = cells.obs["leiden"].cat.rename_categories({"NK": "$N_K$"})
    tree = refined(cells)
    ax = crank.pl.tree(cells, n_genes=1, show=False)
    ax.figure.canvas.draw()
    texts = {text.get_text() for text in ax.texts}
    assert {"$N_K$", *tree.query("level == 'coarse' or verdict == 'subtype'").index} <= texts
    assert tree.loc["$N_K$", "genes"].split(", ")[0] in texts


def test_a_cluster_between_two_subtypes_does_not_bridge_them():
    first, second = subtype(0), subtype(0, 11)
    steps = [(str(n), first + (second - first) * n / 4, 150) for n in range(5)]
    adata = simulate([*steps, ("B", profile(1), 300)])
    refined(adata, eagerness=1)
    ends = adata.obs.drop_duplicates("leiden").set_index("leiden").loc[["0", "4"]]
    assert ends[COLUMNS["middle"]].nunique() == 1
    assert ends[COLUMNS["fine"]].nunique() == 2


def test_a_few_links_make_no_gradient_between_types_with_genes_of_their_own():
    adata = simulate([(name, profile(number), 60) for number, name in enumerate("TBM")])
    stray = sparse.csr_matrix((np.ones(60), (np.arange(60), 60 + np.arange(60))), (180, 180))
    adata.obsp["connectivities"] += stray + stray.T
    crank.tl.refine(adata)
    assert set(crank.get.tree(adata)["boundary"]) == {"gap"}
