"""Differential expression beside the results of edgeR, from `scripts/edger_reference.R`."""

from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from studies import compare

import crank
from crank._compute import q_values
from crank._differential.expression import effective_library_sizes

DATA = Path(__file__).parents[1] / "data"
SAMPLES = pd.read_csv(DATA / "edger_counts.csv.gz", index_col="design")
RESULTS = pd.read_csv(DATA / "edger_results.csv.gz", index_col="design")
DESIGNS = list(SAMPLES.index.unique())
N_CELLS = 400


def counts_of(design):
    return SAMPLES.loc[design].filter(regex=r"^X\d").to_numpy()


def as_cells(design):
    """Share each sample's counts among cells of one type."""
    rng, samples = np.random.default_rng(0), SAMPLES.loc[design]
    shares = np.full(N_CELLS, 1 / N_CELLS)
    counts = np.vstack([rng.multinomial(sample, shares).T for sample in counts_of(design)])
    obs = samples[["condition", "donor", "run"]].iloc[np.arange(len(samples)).repeat(N_CELLS)]
    obs = obs.reset_index(drop=True).rename(str).astype({"run": str}).assign(leiden="all")
    return ad.AnnData(counts.astype("f4"), obs)


@pytest.mark.parametrize("design", DESIGNS)
def test_the_size_factors_are_those_of_tmm(design):
    counts = counts_of(design)[:, RESULTS.loc[design, "gene"]].astype("f4")
    np.testing.assert_allclose(effective_library_sizes(counts), SAMPLES.loc[design, "size"], 5e-3)


@pytest.mark.parametrize("design", DESIGNS)
def test_the_genes_fold_changes_and_p_values_are_those_of_edger(design):
    adata, theirs = as_cells(design), RESULTS.loc[design].set_index("gene").rename(str)

    def tested(adata):
        compare(adata, batch_key="donor", covariates=["run"] if design == "covariate" else None)
        return crank.get.responses(adata, "all").dropna(subset="p_value").set_index("gene")

    assert set(tested(adata).index) >= set(theirs.index)  # crank also tests sparse genes
    ours = tested(adata[:, theirs.index].copy()).loc[theirs.index]
    assert np.quantile(abs(ours["effect"] - theirs["log2_fold_change"]), 0.98) < 0.05
    assert np.quantile(abs(np.log10(ours["p_value"] / theirs["p"])), 0.9) < 0.1
    is_significant = q_values(theirs["p"].to_numpy()) < 0.05
    assert ((ours["q_value"] < 0.05) != is_significant).sum() <= 3
