"""Which expression is read, and how: fractional counts, several sources, joins and other assays."""

import numpy as np
import pytest
from simulation import counts_of, faulty, profile, simulate

import crank

FAULTY = faulty()


def diagnosed(adata, **options):
    crank.tl.diagnose(adata, **options)
    return crank.get.diagnosis(adata)


VERDICTS = diagnosed(FAULTY.copy())["verdict"].to_dict()


@pytest.fixture
def cells():
    return FAULTY.copy()


def without_soup(counts):
    return np.maximum(counts - 0.05 * np.outer(counts.sum(1), counts.sum(0)) / counts.sum(), 0)


def shared_out(counts):
    return counts * np.random.default_rng(0).uniform(0.7, 1.2, counts.shape)


@pytest.mark.parametrize("correct", [without_soup, shared_out])
@pytest.mark.parametrize(
    ("total", "log"),
    [(100, np.log1p), (1e6, np.log1p), (1e4, lambda x: np.log2(1 + x)), (1e6, abs)],
)
def test_fractional_counts_give_one_contrast_at_any_total(correct, total, log):
    subtype = profile(0)
    subtype[200:204] = 0.8
    adata = simulate([("a", profile(0), 300), ("b", subtype, 300), ("c", profile(2), 200)])
    adata.X = counts = correct(counts_of(adata))
    expected = diagnosed(adata).loc["b", "gene_contrast"]
    adata.X = log(counts / counts.sum(1, keepdims=True) * total)
    assert diagnosed(adata).loc["b", "gene_contrast"] == pytest.approx(expected, rel=0.05)
