import random
import sys
from concurrent.futures import ThreadPoolExecutor

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, quietly, snapshot
from scipy import sparse
from simulation import faulty, in_other_batch, profile, simulate, with_leiden
from sklearn.metrics import adjusted_rand_score

import crank
from crank._cli import main
from crank._cli.rank import leiden
from crank._core.communities import Communities
from crank._expression import reading as expression
from crank._refine import levels as refining
from crank._refine import splitting as subclusters
from crank._refine.splitting import Partition

TYPES = simulate([(str(t), profile(t), n) for t, n in enumerate([500, 250, 120, 60, 20])])


@pytest.fixture
def hiding():
    """Cluster 1 hides two more types, and the largest type is cut in two."""
    adata = TYPES.copy()
    adata.obs["type"] = adata.obs["leiden"]
    labels = np.array(["0", "1", "1", "2", "1"])[adata.obs["type"].cat.codes]
    labels[:200] = "3"
    adata.obs["leiden"] = pd.Categorical(labels)
    return adata


def test_hidden_types_are_split_off_and_fragments_merged(hiding):
    before, state = hiding.obs["leiden"].copy(), random.getstate()
    assert crank.tl.refine(hiding) is None
    assert random.getstate() == state
    pd.testing.assert_series_equal(hiding.obs["leiden"], before)
    assert list(hiding.obs["leiden_refined"].cat.categories) == ["0+3", "1a", "1b", "1c", "2"]
    assert adjusted_rand_score(hiding.obs["type"], hiding.obs["leiden_refined"]) == 1

    table = crank.get.splits(hiding)
    assert table["size"].to_dict() == {"1a": 250, "1b": 120, "1c": 20}
    assert set(table["cluster"]) == {"1"}
    assert {int(gene[1:]) // 20 for gene in table.loc["1c", "genes"].split(", ")} == {6}
    assert crank.get.splits(hiding, gene_symbols="symbol")["genes"].str.startswith("S").all()
    assert crank.get.merges(hiding)["in_cluster"].tolist() == ["0+3"]


@pytest.mark.parametrize("resolution", [0.001, 1, 4])
def test_any_resolution_leads_to_the_types(resolution):
    adata = with_leiden(TYPES.copy(), resolution)
    crank.tl.refine(adata, random_state=3)
    assert adjusted_rand_score(adata.obs["type"], adata.obs["leiden_refined"]) == 1


def test_the_mixed_clusters_are_split(pbmc):
    crank.tl.diagnose(pbmc, "bulk_labels")
    crank.tl.refine(pbmc, "bulk_labels")
    table, parts = crank.get.diagnosis(pbmc), crank.get.splits(pbmc)
    mixed = table.loc[table["verdict"] == "mixed", "n_parts"]
    assert len(mixed) > 1
    assert (parts["cluster"].value_counts()[mixed.index] >= mixed).all()


@pytest.mark.slow
@pytest.mark.parametrize("resolution", [0.1, 0.5, 1, 2])
def test_nothing_is_left_to_refine(pbmc, resolution):
    pbmc.obs["leiden"] = pd.Categorical(leiden(pbmc.obsp["connectivities"], resolution))
    crank.tl.refine(pbmc, eagerness=0.9)
    crank.tl.diagnose(pbmc, "leiden_refined")
    assert "mixed" not in set(crank.get.diagnosis(pbmc)["verdict"])
    of_parts = crank.get.splits(pbmc).groupby("cluster", observed=True)["size"].sum()
    assert all(size == (pbmc.obs["leiden"] == int(name)).sum() for name, size in of_parts.items())


def test_merges_are_undone_before_any_cluster_is_cut():
    def groups(labels):
        return Communities(len(labels), max(labels) + 1, np.array(labels))

    # One union of two clusters holds a population in each, and a third that is most of neither.
    clusters = groups([0] * 100 + [1] * 60 + [-1])
    found = groups([0] * 70 + [1] * 15 + [2] * 15 + [1] * 56 + [2] * 4 + [-1])
    after = Partition.of(clusters, np.arange(2)).keeping_apart(found, np.zeros(2, dtype=int))
    assert list(after.parts.community) == [0] * 85 + [1] * 15 + [2] * 60 + [-1]
    assert list(after.source) == [0, 0, 1]
    assert (after.barred == ~np.eye(3, dtype=bool)).all()


def test_a_large_object_keeps_its_subclusters_and_finds_the_same_types(hiding, monkeypatch):
    monkeypatch.setattr(refining, "MAX_CELLS_CUT_AFRESH", 0)
    crank.tl.refine(hiding)
    assert list(hiding.obs["leiden_refined"].cat.categories) == ["0+3", "1a", "1b", "1c", "2"]


@pytest.mark.parametrize("n_genes", [0, 3])
def test_batches_are_never_split_but_types_within_them_are(n_genes):
    rates = {
        "1": profile,
        "2": lambda t: in_other_batch(profile(t)) * np.where(np.arange(240) < 10, 0.01, 1),
    }
    groups = [("one", rates[d](0), 100, d) for d in "12"]
    groups += [("two", rates[d](t), 80, d) for t in (1, 2) for d in "12"]
    adata = simulate(groups)
    crank.tl.refine(adata, n_genes=n_genes)
    assert "one" in set(crank.get.splits(adata)["cluster"])
    crank.tl.refine(adata, batch_key="donor", n_genes=n_genes)
    assert "one" in set(adata.obs["leiden_refined"])
    assert pd.crosstab(adata.obs["leiden_refined"], adata.obs["donor"]).min(axis=None) >= 80
    if n_genes:
        assert list(adata.obs["leiden_refined"].cat.codes[200::80]) in ([1, 1, 2, 2], [2, 2, 1, 1])


def test_a_sample_of_the_cells_finds_the_same_types_in_any_order(hiding, monkeypatch):
    monkeypatch.setattr(expression, "N_SAMPLED_CELLS", 100)
    monkeypatch.setattr(subclusters, "CELLS_PER_PASS", 100)
    other = hiding[np.random.default_rng(0).permutation(hiding.n_obs)].copy()
    for adata in (hiding, other):
        crank.tl.refine(adata)
        crank.tl.diagnose(adata)
    assert adjusted_rand_score(hiding.obs["type"], hiding.obs["leiden_refined"]) == 1
    for read in (crank.get.splits, crank.get.merges, crank.get.diagnosis, crank.get.markers):
        assert_same(read(other), read(hiding), rtol=1e-6)


@pytest.mark.parametrize("how", ["backed", "dask"])
def test_objects_on_disk(hiding, tmp_path, how):
    hiding.write_h5ad(path := tmp_path / "cells.h5ad")
    stored = (
        ad.read_h5ad(path, "r") if how == "backed" else quietly(ad.experimental.read_lazy, path)
    )
    for adata in (hiding, stored):
        crank.tl.refine(adata)
    assert_same(crank.get.splits(stored), crank.get.splits(hiding))
    assert_same(crank.get.tree(stored), crank.get.tree(hiding))
    for column in hiding.obs.filter(like="refined"):
        assert list(np.asarray(stored.obs[column])) == list(hiding.obs[column])
    stored.file.close()


def test_names_follow_a_renaming_of_either_column(hiding):
    crank.tl.refine(hiding)
    hiding.rename_categories("leiden", list("wxyz"))
    hiding.rename_categories("leiden_refined", ["T", "B", "NK", "DC", "Mono"])
    table = quietly(crank.get.splits, hiding)
    assert table["in_cluster"].to_dict() == {"x (a)": "B", "x (b)": "NK", "x (c)": "DC"}
    assert quietly(crank.get.merges, hiding).loc[1, ["first", "in_cluster"]].tolist() == ["w", "T"]


def test_a_part_never_takes_another_clusters_name(hiding):
    hiding.rename_categories("leiden", ["0", "1", "1a", "3"])
    hiding.obs.loc[hiding.obs_names[:5], "leiden"] = None
    quietly(crank.tl.refine, hiding)
    assert list(hiding.obs["leiden_refined"].cat.categories) == ["0+3", "1a'", "1b", "1c", "1a"]
    assert hiding.obs["leiden_refined"].isna().sum() == 5


@pytest.mark.parametrize(
    "options", [{"key_added": "donor"}, {"random_state": -1}, {"eagerness": 2}]
)
def test_bad_arguments_change_nothing(options):
    adata = faulty()
    before = snapshot(adata)
    with pytest.raises(ValueError, match=next(iter(options))):
        crank.tl.refine(adata, **options)
    assert snapshot(adata) == before


def test_the_command(hiding, tmp_path, capsys):
    hiding.layers["mine"], hiding.X = hiding.X, None
    hiding.write_h5ad(path := tmp_path / "cells.h5ad")
    before, output = path.read_bytes(), tmp_path / "labels.csv"
    flags = ["--layer", "mine", "--qc", "total_counts=depth", "--eagerness", "0.4"]
    assert main(["refine", str(path), "-o", str(output), *flags]) == 0
    assert "split 1c from 1, 20 cells" in capsys.readouterr().out
    crank.tl.refine(hiding, layer="mine")
    columns = ["leiden", "leiden_refined", "leiden_refined_coarse", "leiden_refined_fine"]
    expected = hiding.obs[columns].astype(str).rename_axis("cell")
    assert output.read_text() == expected.to_csv(lineterminator="\n")
    assert path.read_bytes() == before


def test_calls_in_several_threads_cut_the_same_subclusters():
    upper = sparse.triu(simulate([("one", profile(0), 300)]).obsp["connectivities"]).tocoo()
    alone, interval = subclusters._leiden(upper, 0), sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(4) as pool:
            found = list(pool.map(subclusters._leiden, [upper] * 24, [0] * 24))
    finally:
        sys.setswitchinterval(interval)
    assert all(np.array_equal(own, alone) for own in found)


def test_cells_without_a_batch_can_be_split_off():
    adata = simulate([("T", profile(0), 100), ("T", profile(1), 100), ("B", profile(2), 400)])
    adata.obs["donor"] = pd.Categorical([None] * 100 + ["a", "b"] * 250)
    quietly(crank.tl.refine, adata, batch_key="donor")
    assert list(crank.get.splits(adata)["size"]) == [100, 100]


@pytest.mark.parametrize(
    ("second_half", "verdict"), [(profile(1), "unclear"), (profile(0), "population")]
)
def test_halves_from_two_donors_are_one_population_only_if_other_types_differ_as_much(
    second_half, verdict
):
    groups = [("T", profile(0), 150, "a"), ("T", in_other_batch(second_half), 150, "b")]
    for number in (2, 3):
        groups.append((f"type {number}", profile(number), 100, "a"))
        groups.append((f"type {number}", in_other_batch(profile(number)), 100, "b"))
    adata = simulate(groups)
    crank.tl.diagnose(adata, batch_key="donor")
    table = crank.get.diagnosis(adata)
    assert table["verdict"].to_dict() == {
        "T": verdict,
        "type 2": "population",
        "type 3": "population",
    }
    assert ("two types" in table.loc["T", "reason"]) == (verdict == "unclear")
    crank.tl.refine(adata)
    assert adata.obs["leiden_refined"].nunique() == 3
