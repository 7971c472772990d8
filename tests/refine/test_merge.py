import numpy as np
import pandas as pd
import pytest
from helpers import quietly
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from simulation import in_other_batch, profile, simulate, two_donors
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score

import crank
from crank._expression.sums import Subsample
from crank._refine.groups import Groups, judge_pairs
from crank._refine.merging import PRIOR_CELLS, fit_shifts, left_out_shifts, merge_linked, unions

TYPES = simulate([(str(t), profile(t), n) for t, n in enumerate([600, 300, 200, 20, 15])])


@pytest.fixture
def fine():
    """Five types, of which the three large ones are cut into pieces."""
    adata = TYPES.copy()
    adata.obs["type"], labels = adata.obs["leiden"], np.zeros(adata.n_obs, dtype=int)
    for name, n_subclusters in zip("01234", [6, 3, 2, 1, 1], strict=True):
        own = (adata.obs["type"] == name).to_numpy()
        subclusters = KMeans(n_subclusters, n_init=1, random_state=0).fit_predict(
            adata.obsm["X_pca"][own]
        )
        labels[own] = labels.max() + 1 + subclusters
    adata.obs["leiden"] = pd.Categorical(labels)
    return adata


def test_fragments_are_merged_and_small_types_survive(fine):
    before = fine.obs["leiden"].copy()
    assert crank.tl.merge(fine) is None
    assert adjusted_rand_score(fine.obs["type"], fine.obs["leiden_merged"]) == 1
    names = ["1+2+3+4+5+6", "7+8+9", "10+11", "12", "13"]
    assert list(fine.obs["leiden_merged"].cat.categories) == names
    pd.testing.assert_series_equal(fine.obs["leiden"], before)

    joins = crank.get.merges(fine)
    assert list(joins.index) == list(range(1, 9))
    assert (joins["probability"] > 0.5).all()
    last = joins[joins["in_cluster"] == names[1]].iloc[-1]
    assert last["first_size"] + last["second_size"] == 300
    genes = crank.get.differences(
        fine, last["first"].split("+"), last["second"].split("+"), n_genes=3
    )
    assert f"{last['first_genes']}, {last['second_genes']}" == ", ".join(genes["gene"])
    assert crank.get.merges(fine, gene_symbols="symbol")["first_genes"].str.startswith("S").all()


def test_eagerness(fine):
    counts = []
    for eagerness in (0, 0.02, 0.5, 1):
        crank.tl.merge(fine, eagerness=eagerness)
        counts.append(fine.obs["leiden_merged"].nunique())
        assert len(crank.get.merges(fine)) == 13 - counts[-1]
    assert counts == sorted(counts, reverse=True)
    assert (counts[0], counts[2]) == (13, 5)
    with pytest.raises(ValueError, match="`eagerness`"):
        crank.tl.merge(fine, eagerness=2)


def test_unlabelled_cells_stay_so(fine):
    fine.obs["leiden"] = fine.obs["leiden"].where(np.arange(fine.n_obs) % 10 > 0)
    with pytest.warns(UserWarning, match="no label"):
        crank.tl.merge(fine)
    assert fine.obs["leiden_merged"].isna().equals(fine.obs["leiden"].isna())


def test_only_mnn_pairs_are_merged_across_batches():
    adata = two_donors()
    crank.tl.merge(adata)
    assert adata.obs["leiden_merged"].nunique() == 8
    crank.tl.merge(adata, batch_key="donor")
    names = ["0a + 0b", "1a + 1b", "2a + 2b", "only a", "only b"]
    assert list(adata.obs["leiden_merged"].cat.categories) == names
    assert crank.get.merges(adata)["across_batches"].all()


def test_a_pair_has_one_probability_in_the_diagnosis_and_in_its_join():
    adata = two_donors()
    crank.tl.diagnose(adata, batch_key="donor")
    crank.tl.merge(adata)
    joins, table = crank.get.merges(adata), crank.get.diagnosis(adata)
    assert len(joins) == 3
    assert list(table.loc[joins["second"], "same_population"]) == list(joins["probability"])


def test_batches_that_share_no_type_are_left_apart():
    """Centring each batch would lay these pairs on top of each other."""
    first = [("a", profile(0), 100, "1"), ("b", profile(1), 100, "1")]
    second = [(name, in_other_batch(profile(t)), 100, "2") for t, name in ((2, "c"), (3, "d"))]
    for groups in (first + second, [first[0], second[0]]):
        adata = simulate(groups)
        crank.tl.merge(adata, batch_key="donor")
        assert crank.get.merges(adata).empty


def test_no_column_of_the_users_is_replaced(fine):
    for key in ("leiden", "type"):
        with pytest.raises(ValueError, match="another `key_added`"):
            crank.tl.merge(fine, key_added=key)
    copy = crank.tl.merge(fine, key_added="joined", copy=True)
    assert "joined" not in fine.obs
    copy.uns["joined_colors"] = ["red"] * 5
    crank.tl.merge(copy, key_added="joined", eagerness=0)
    assert "joined_colors" not in copy.uns
    crank.tl.merge(copy)
    with pytest.raises(ValueError, match="Several"):
        crank.get.merges(copy)


def test_renamed_and_changed_clusters(fine):
    crank.tl.merge(fine)
    fine.obs["leiden"] = fine.obs["leiden"].cat.rename_categories(lambda c: f"c{c}")
    assert quietly(crank.get.merges, fine)["first"].str.startswith("c").all()
    fine.obs["leiden"] = fine.obs["type"]
    with pytest.raises(ValueError, match="changed after"):
        crank.get.merges(fine)


@given(st.integers(0, 10**6), st.integers(2, 9))
def test_merges_agree_with_judging_every_union_from_scratch(seed, count):
    rng = np.random.default_rng(seed)
    labels = np.repeat(np.arange(count), rng.integers(5, 30, count))
    sizes, flows = np.bincount(labels) * 1.0, np.triu(rng.random((count, count)) ** 4, 1)
    flows = 60 * (flows + flows.T)
    values = (rng.random((count, 8)) ** 3)[labels] * rng.random((len(labels), 8))
    cells, everything = np.arange(len(labels)), np.full(8, True)
    sample = Subsample(sparse.csr_array(values), cells, np.ones(len(labels)), everything, 0, None)
    groups = Groups(
        batch_counts=sizes[:, None],
        volume=20 * sizes,
        outflow=flows.sum(axis=1),
        flows=flows,
        barred=np.add.outer(np.arange(count), np.arange(count)) == 3,
        coordinates=rng.normal(size=(count, 3)) * sizes[:, None],
        variance=1.0,
        genes=sample.sum_by(labels, count),
    )
    joins = merge_linked(groups, eagerness=0.7)
    for done in range(len(joins) + 1):
        united = groups.united(unions(joins[:done], count))
        evidence = judge_pairs(united, *np.triu_indices(united.count, 1))
        best = evidence.probability[evidence.mergeable].max(initial=0)
        if done < len(joins):
            assert best == pytest.approx(joins[done].probability, rel=1e-4)
        else:
            assert best <= 0.3


@pytest.mark.parametrize(("n_groups", "n_batches"), [(7, 3), (3, 7)])
def test_batch_shifts_are_those_of_a_regression_on_the_cells(n_groups, n_batches):
    rng = np.random.default_rng(0)
    group, batch = (np.eye(n)[rng.integers(n, size=200)] for n in (n_groups, n_batches))
    points = rng.normal(size=(200, 4))
    ridge = np.c_[np.zeros((n_batches, n_groups)), PRIOR_CELLS**0.5 * np.eye(n_batches)]
    design, target = np.r_[np.c_[group, batch], ridge], np.r_[points, np.zeros((n_batches, 4))]
    np.testing.assert_allclose(
        fit_shifts(group.T @ batch, group.T @ points, batch.T @ points, np.arange(n_groups)),
        np.linalg.lstsq(design, target, rcond=None)[0][n_groups:],
    )


@pytest.mark.parametrize(("level", "are_joined"), [(0.1, True), (1.15, False)])
def test_related_types_in_different_batches_are_no_mnn_pairs(level, are_joined):
    one, other = profile(3), in_other_batch(profile(3))
    one[200:204] = other[204:208] = level  # 0.1 is the background
    adata = simulate(
        [
            *((f"{t}a", profile(t), 100, "1") for t in range(3)),
            *((f"{t}b", in_other_batch(profile(t)), 90, "2") for t in range(3)),
            ("one", one, 150, "1"),
            ("other", other, 150, "2"),
        ]
    )
    crank.tl.merge(adata, batch_key="donor")
    names = set(adata.obs["leiden_merged"])
    assert {"0a + 0b", "1a + 1b", "2a + 2b"} <= names
    assert ("one + other" in names) == are_joined


@pytest.mark.parametrize("n_batches", [3, 12])
def test_leaving_a_pair_of_mnn_pairs_out_agrees_with_fitting_again(n_batches):
    rng = np.random.default_rng(0)
    counts = rng.poisson(30, (9, n_batches)) * (rng.random((9, n_batches)) < 0.7) + 1.0
    by_group, by_batch = rng.normal(size=(9, 4)) * 50, rng.normal(size=(n_batches, 4)) * 50
    pairs, mixes = np.array([[0, 5], [1, 7], [3, 2]]), rng.dirichlet(np.ones(n_batches), 3)
    found = left_out_shifts(counts, by_group, by_batch, pairs, mixes)
    for pair, mix in enumerate(mixes):
        first, second = np.delete(pairs, pair, axis=0).T
        types = np.arange(9)
        types[second] = first
        np.testing.assert_allclose(found[pair], mix @ fit_shifts(counts, by_group, by_batch, types))


@pytest.mark.parametrize(
    ("on", "off", "is_joined"),
    [(1.5, 0.02, False), (0.4, 0.02, True), (1.5, 0.5, True)],
    ids=["most against none", "a third against none", "most against many"],
)
def test_one_gene_on_one_side_alone_forbids_a_merge(on, off, is_joined):
    def with_gene(rate):
        return np.where(np.arange(240) == 239, rate, profile(0))

    groups = [("CD4", with_gene(off), 300), ("CD8", with_gene(on), 200), ("B", profile(1), 200)]
    adata = simulate(groups)
    crank.tl.diagnose(adata)
    table = crank.get.diagnosis(adata)
    assert table.loc["CD8", "gene_contrast"] < 0.1
    assert (table.loc["CD8", "merged"] == table.loc["CD4", "merged"]) == is_joined
    assert is_joined or "g239" in table.loc["CD8", "reason"]
