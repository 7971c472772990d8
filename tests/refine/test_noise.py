"""The guard against noise, and the verdict that rests on it."""

from itertools import product

import numpy as np
import pytest
from scipy import sparse
from simulation import in_other_batch, profile, simulate, subtype

import crank
from crank._expression.sums import Subsample
from crank._refine.subtypes import Comparer, beyond_noise

N_GENES = 400


def draw(n_cells, *, dispersion=0.0, depth_spread=0.0, batch_spread=0.0, planted=None):
    """One type's cells in three batches, log-normalised. Planted cells have 20 genes fourfold."""
    rng = np.random.default_rng(n_cells)
    batch = rng.integers(3, size=n_cells)
    rates = rng.lognormal(-1.2, 1.2, N_GENES) * rng.lognormal(0, batch_spread, (3, N_GENES))
    rates = rates[batch] * rng.lognormal(0, depth_spread, (n_cells, 1))
    if planted is not None:
        rates[planted, :20] *= 4
    if dispersion:
        rates *= rng.gamma(1 / dispersion, dispersion, rates.shape)
    counts = rng.poisson(rates).astype(np.float32)
    values = np.log1p(counts / np.maximum(counts.sum(axis=1, keepdims=True), 1) * 300)
    everything = np.arange(n_cells), np.ones(n_cells), np.full(N_GENES, True)
    return Subsample(sparse.csr_array(values), *everything, 0.0, 1.0), batch


def best_split(values):
    """Search for the two sides that the scaled genes tell apart best, as a clustering does."""
    scaled = (values - values.mean(axis=0)) / np.maximum(values.std(axis=0), 1e-9)
    score = scaled @ np.linalg.eigh(scaled.T @ scaled)[1][:, -1]
    for _ in range(10):
        is_first = score > np.median(score)
        score = scaled @ (scaled.T @ (is_first - 0.5))
    return is_first


def judged(sample, is_first, batch):
    labels = is_first.astype(int)
    genes = sample.sum_by(labels, 2)
    return Comparer.of(sample, genes, labels, batch).beyond_noise((0,), (1,))


NUISANCES = {
    "plain": {},
    "overdispersed": {"dispersion": 2.0},
    "depth": {"depth_spread": 0.6},
    "batches": {"batch_spread": 0.5},
    "all": {"dispersion": 0.5, "depth_spread": 0.6, "batch_spread": 0.3},
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n_a_side", "nuisance"), [*product([30, 300, 3000], NUISANCES), (30_000, "all")]
)
def test_no_split_of_noise_passes(n_a_side, nuisance):
    sample, batch = draw(2 * n_a_side, **NUISANCES[nuisance])
    values = sample.values.toarray()
    within_batches = values - np.array([values[batch == b].mean(axis=0) for b in range(3)])[batch]
    depth = (values > 0).sum(axis=1)
    found = [
        judged(sample, is_first, batch)
        for is_first in (best_split(within_batches), best_split(values), depth > np.median(depth))
    ]
    # Depth and batches can leave too few of 60 cells to compare, which gives NaN.
    assert np.isfinite(found[: 1 if n_a_side == 30 else None]).all()
    assert np.nanmax(found) <= 1


@pytest.mark.parametrize("n_a_side", [200, 3000])
def test_a_planted_subtype_passes_and_a_random_split_gives_nothing(n_a_side):
    planted = np.arange(2 * n_a_side) % 2 == 0
    sample, batch = draw(2 * n_a_side, dispersion=0.3, depth_spread=0.4, planted=planted)
    assert judged(sample, planted, batch) > 1
    assert abs(judged(sample, np.arange(2 * n_a_side) % 4 < 2, batch)) < 0.1


def test_the_guard_follows_its_formula():
    sample, _ = draw(500)
    panel = sample.values[:, :60].toarray()
    is_first = best_split(panel)
    is_counted = (panel > 0).sum(axis=0) >= 0.05 * min(is_first.sum(), (~is_first).sum())
    explained = (np.corrcoef(is_first, panel[:, is_counted].T)[0, 1:] ** 2).sum()
    ratio = is_counted.sum() / 500
    expected = (explained - ratio) / ((ratio**0.5 + (2 / np.pi) ** 0.5) ** 2 - ratio)
    cells = Subsample(sparse.csr_array(panel), sample.cells, sample.weights, is_counted, 0.0, 1.0)
    assert beyond_noise(cells, is_first, None) == pytest.approx(expected, rel=0.01)


def test_sides_that_share_no_batch_cannot_be_compared():
    sample, batch = draw(600, batch_spread=0.5)
    assert judged(sample, batch == 0, None) > 1
    assert np.isnan(judged(sample, batch == 0, batch))


def test_a_subtype_is_merged_but_named_for_its_genes():
    groups = [("naive", profile(0), 300), ("memory", subtype(0), 200), ("B", profile(1), 300)]
    adata = simulate([*groups, ("more naive", profile(0), 150)])
    crank.tl.diagnose(adata)
    table = crank.get.diagnosis(adata)
    assert table.loc["memory", "verdict"] == "subtype"
    assert table.loc["more naive", "verdict"] == "fragment"
    assert "same" not in table.loc["more naive", "reason"]
    assert "more g2" in table.loc["memory", "reason"]
    assert table.loc["memory", "merged"] == table.loc["naive", "merged"]


def test_subtypes_alone_are_not_one_population():
    adata = simulate([("naive", profile(0), 300), ("memory", subtype(0), 250)])
    crank.tl.diagnose(adata, eagerness=1)
    table = crank.get.diagnosis(adata)
    assert table["merged"].nunique() == 1
    assert not table.attrs["one_population"]


@pytest.mark.parametrize(("rates", "verdict"), [(subtype(0), "subtype"), (profile(0), "batch")])
def test_a_difference_that_holds_within_batches_is_no_batch_effect(rates, verdict):
    def other(rates):
        return rates + (in_other_batch(rates) - rates) / 20

    groups = [("T", profile(0), 300, "1"), ("T", other(profile(0)), 60, "2")]
    groups += [("NK", rates, 40, "1"), ("NK", other(rates), 180, "2")]
    groups += [("B", profile(1), 200, "1"), ("B", other(profile(1)), 200, "2")]
    adata = simulate(groups)
    crank.tl.diagnose(adata, batch_key="donor")
    assert crank.get.diagnosis(adata).loc["NK", "verdict"] == verdict
