"""Measure how well the grades of a ranking predict a cluster's stability under a bootstrap.

Usage: python benchmarks/stability.py DATA [--rounds N] [--write]

Each round draws 80% of the cells, finds their 15 neighbours afresh, and runs Leiden at the same
resolution. A cluster is stable if its best Jaccard index has a mean of at least 0.75.
With --write, the table in docs/accuracy.md is replaced.
"""

import argparse
import warnings
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
from common import jaccard, show, write_tables
from sklearn.neighbors import KNeighborsTransformer

import crank

RESOLUTIONS = {"leiden_0.5": 0.5, "leiden_1": 1, "leiden_2": 2}
SAMPLED_SHARE = 0.8
N_NEIGHBORS = 15
STABLE_FROM = 0.75
#: The limits of the grades were set on the first folder alone.
FOLDERS = {
    "cells": "Sets that chose the grades",
    "more_cells": "Other sets",
    "donor_cells": "Other sets",
}


def best_jaccard_indices(adata, columns, seed):
    """Yield each clustering's column, and its clusters' best Jaccard index in one round."""
    rows = np.random.default_rng(seed).permutation(adata.n_obs)[: int(SAMPLED_SHARE * adata.n_obs)]
    drawn = ad.AnnData(obs=adata.obs.iloc[rows][columns], obsm={"X_pca": adata.obsm["X_pca"][rows]})
    exact = KNeighborsTransformer(n_neighbors=N_NEIGHBORS - 1, algorithm="brute")
    sc.pp.neighbors(drawn, N_NEIGHBORS, use_rep="X_pca", transformer=exact)
    for column in columns:
        sc.tl.leiden(drawn, RESOLUTIONS[column], flavor="igraph", n_iterations=2, random_state=seed)
        shared = pd.crosstab(drawn.obs[column].astype(str), drawn.obs["leiden"])
        yield column, pd.Series(jaccard(shared.to_numpy()).max(axis=1), shared.index)


def graded_clusters(path, n_rounds):
    adata = ad.read_h5ad(path)
    columns = [column for column in RESOLUTIONS if column in adata.obs]
    rounds = [dict(best_jaccard_indices(adata, columns, seed)) for seed in range(n_rounds)]
    for column in columns:
        crank.tl.prioritize(adata, column)
        stability = pd.concat([found[column] for found in rounds], axis=1).mean(axis=1)
        yield crank.get.ranking(adata)[["separation"]].assign(stable=stability >= STABLE_FROM)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--rounds", type=int, default=10)
    parser.add_argument("--write", action="store_true")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    clusters = pd.concat(
        table.assign(kind=kind, set=path.stem)
        for folder, kind in FOLDERS.items()
        for path in sorted((args.data / folder).glob("*.h5ad"))
        for table in graded_clusters(path, args.rounds)
    )
    stable = clusters.groupby(["kind", "separation"], observed=True, sort=True)["stable"]
    table = stable.agg(lambda found: f"{found.mean():.0%} of {len(found)}").unstack()
    table.insert(0, "sets", clusters.groupby("kind")["set"].nunique())
    table = table.rename_axis("Stable clusters")
    show("The grades beside the bootstrap", table)
    if args.write:
        write_tables({"stability": table})


if __name__ == "__main__":
    main()
