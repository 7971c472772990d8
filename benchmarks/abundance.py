"""Measure the false findings and the power of the test of differential abundance.

Usage: python benchmarks/abundance.py DATA [--runs N] [--write]

It needs only each sample's number of cells in each group. Welch's t-test on the arcsine-transformed
proportions stands beside it. With --write, it puts its tables into docs/accuracy.md.
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import anndata as ad
import numpy as np
import pandas as pd
from advice import be_quiet
from common import show, write_tables
from scipy import stats

import crank

MIN_SAMPLES, MIN_CELLS_A_SAMPLE, N_PLANTED = 8, 50, 10
RELABELLED = "Real samples, relabelled at random"


class Side(NamedTuple):
    """Simulated samples, whose proportions vary with these coefficients of variation."""

    n_samples: int
    n_cells: int
    proportions: np.ndarray
    variation: float | np.ndarray

    def draw(self, rng):
        shape, size = self.variation**-2.0, (self.n_samples, len(self.proportions))
        weights = rng.gamma(shape, self.proportions / shape, size)
        return rng.multinomial(self.n_cells, weights / weights.sum(axis=1, keepdims=True))


SKEWED, EVEN = np.repeat([30.0, 1], [3, 12]), np.ones(30)
PATCHY = np.repeat([20, 0.3], [5, 6]), np.repeat([0.3, 3.5], [5, 6])
DESIGNS = {
    "Simulated: five samples a side": [Side(5, 500, SKEWED, 0.2)] * 2,
    "Simulated: one side has few cells": [Side(10, 2000, SKEWED, 0.2), Side(10, 100, SKEWED, 0.2)],
    "Simulated: five patients vary more": [Side(20, 1000, EVEN, 0.15), Side(5, 1000, EVEN, 0.6)],
    "Simulated: groups that few samples have": [Side(20, 300, *PATCHY)] * 2,
}


def significant(counts, is_treated):
    """Give a table that marks each method's significant groups."""
    samples, groups = (
        np.repeat(index.ravel(), counts.ravel()) for index in np.indices(counts.shape)
    )
    obs = pd.DataFrame({"sample": samples, "group": groups, "treated": is_treated[samples]})
    adata = ad.AnnData(obs=obs.astype("category").rename(str))
    crank.tl.shortlist(adata, "group", condition_key="treated", sample_key="sample")
    changed = crank.get.changes(adata).query("change.notna()")["label"].astype(int)

    angles = np.arcsin(np.sqrt(counts / counts.sum(axis=1, keepdims=True)))
    welch = stats.ttest_ind(angles[is_treated], angles[~is_treated], equal_var=False)
    q_values = stats.false_discovery_control(np.nan_to_num(welch.pvalue, nan=1))
    by_crank = pd.RangeIndex(counts.shape[1]).isin(changed)
    return pd.DataFrame({"crank": by_crank, "Welch's t-test": q_values < 0.05})


def real_counts(data):
    """Yield tables of samples by the authors' types, and by Leiden's clusters at resolution 2."""
    for path in sorted([*data.glob("*cells/*.h5ad"), *data.glob("published/*.h5ad")]):
        obs = ad.read_h5ad(path, backed="r").obs
        for column in obs.filter(["cell_type", "leiden_2"]) if "batch" in obs else ():
            counts = pd.crosstab(obs["batch"], obs[column]).to_numpy()
            counts = counts[counts.sum(axis=1) >= MIN_CELLS_A_SAMPLE]
            if len(counts) >= MIN_SAMPLES:
                yield counts


def without_change(tables, n_runs, rng):
    """Yield each run's design, its table among the real ones, and whether it had a finding."""
    for design, sides in DESIGNS.items():
        is_treated = np.repeat([False, True], [side.n_samples for side in sides])
        for _ in range(n_runs):
            counts = np.vstack([side.draw(rng) for side in sides])
            yield {"design": design, **significant(counts, is_treated).any()}
    for number, counts in enumerate(tables):
        for share in np.resize([0.5, 0.25], max(n_runs // 2, 1)):
            is_treated = rng.permutation(len(counts)) < max(int(share * len(counts)), 3)
            yield {"design": RELABELLED, "table": number, **significant(counts, is_treated).any()}


def with_loss(tables, rng):
    """Let one group lose four fifths of its cells in half of the samples. Yield who finds it."""
    for counts in tables:
        is_widespread = (counts >= 5).mean(axis=0) >= 0.7
        is_minor = counts.sum(axis=0) <= 0.4 * counts.sum()
        for group in rng.permutation(np.flatnonzero(is_widespread & is_minor))[:N_PLANTED]:
            is_treated, thinned = rng.permutation(len(counts)) < len(counts) // 2, counts.copy()
            thinned[:, group] = rng.binomial(counts[:, group], np.where(is_treated, 0.2, 1))
            yield significant(thinned, is_treated).iloc[group]


def out_of(hits):
    return f"{hits.sum()} of {len(hits)}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--runs", type=int, default=100, help="for each simulated design")
    parser.add_argument("--write", action="store_true")
    args = parser.parse_args()
    be_quiet()
    tables, rng = list(real_counts(args.data)), np.random.default_rng(0)

    runs = pd.DataFrame(without_change(tables, args.runs, rng))
    methods = runs.drop(columns=["design", "table"])
    false = methods.groupby(runs["design"], sort=False).agg(out_of)
    of_tables = methods.groupby(runs["table"])
    worst = {
        name: out_of(of_tables.get_group(at)[name]) for name, at in of_tables.sum().idxmax().items()
    }
    false.loc[f"The worst of those {len(tables)} tables"] = worst
    found = pd.DataFrame(with_loss(tables, rng)).agg(out_of)
    results = {
        "abundance": false.rename_axis("Runs with a false finding"),
        "losses": found.to_frame("Planted losses that were significant").T,
    }
    for name, table in results.items():
        show(name.capitalize(), table)
    if args.write:
        write_tables(results)


if __name__ == "__main__":
    main()
