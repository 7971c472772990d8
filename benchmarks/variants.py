"""Other graphs and clusterings of the same cells, and simulated cells, for ranking.py."""

import random
from collections import defaultdict

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
from common import Case, jaccard
from scipy import sparse
from scipy.stats import rankdata
from sklearn.cluster import KMeans
from sklearn.neighbors import KNeighborsTransformer

RESOLUTIONS = (0.5, 1, 2, 4)
MIN_CLUSTERS = 6


def with_neighbors(adata, n_neighbors):
    exact = KNeighborsTransformer(n_neighbors=n_neighbors - 1)
    sc.pp.neighbors(adata, n_neighbors=n_neighbors, use_rep="X_pca", transformer=exact)
    return adata


def leiden(adata):
    for resolution in RESOLUTIONS:
        sc.tl.leiden(adata, resolution=resolution, flavor="igraph", n_iterations=2)
        yield f"leiden_{resolution}", adata.obs.pop("leiden").cat.codes.to_numpy()


def louvain(adata):
    import igraph

    upper = sparse.triu(adata.obsp["connectivities"]).tocoo()
    graph = igraph.Graph(adata.n_obs, np.c_[upper.row, upper.col])
    for resolution in RESOLUTIONS:
        random.seed(0)
        found = graph.community_multilevel(weights=upper.data, resolution=resolution)
        yield f"louvain_{resolution}", np.array(found.membership)


def kmeans(adata):
    for k in (8, 12, 20, 35):
        yield f"kmeans_{k}", KMeans(k, n_init=3, random_state=0).fit_predict(adata.obsm["X_pca"])


def simulate(seed):
    """Populations of unequal size in families, some joined by continua, in two batches."""
    rng = np.random.default_rng(seed)
    n_types, n_dims = rng.integers(8, 20), 20
    families = rng.normal(scale=2.0, size=(4, n_dims))
    centres = families[rng.integers(4, size=n_types)] + rng.normal(size=(n_types, n_dims))
    sizes = 20 + rng.multinomial(4000, rng.dirichlet(np.full(n_types, 0.5)))
    types = np.repeat(np.arange(n_types), sizes)
    spread = rng.uniform(0.6, 1.2, n_types)[types, None] * np.linspace(1.5, 0.5, n_dims)
    points = centres[types] + spread * rng.normal(size=(len(types), n_dims))
    for start, end in rng.permutation(n_types)[:6].reshape(3, 2):
        # Cells of both types spread towards the midpoint, so the boundary has no gap.
        for own, other in ((start, end), (end, start)):
            progress = rng.uniform(0, 0.5, (sizes[own], 1))
            points[types == own] += progress * (centres[other] - centres[own])
    batch_effect = rng.normal(scale=rng.uniform(0, 0.9), size=n_dims)
    points += rng.integers(2, size=(len(types), 1)) * batch_effect
    obs = pd.DataFrame({"cell_type": pd.Categorical(types)}, index=map(str, range(len(types))))
    return ad.AnnData(obs=obs, obsm={"X_pca": points.astype(np.float32)})


def cases(name, adata, clusterings):
    """Give each clustering with its clusters' Jaccard matches and marker strengths."""
    ranks, types = None, adata.obs["cell_type"]
    if adata.n_vars:
        ranks = rankdata(adata.X.toarray() if sparse.issparse(adata.X) else adata.X, axis=0)
    for clustering, labels in clusterings(adata):
        codes = np.unique(labels, return_inverse=True)[1]
        sizes = np.bincount(codes)
        if len(sizes) < MIN_CLUSTERS:
            continue
        best = jaccard(pd.crosstab(codes, types.to_numpy()).to_numpy()).max(axis=1)
        known = pd.DataFrame({"jaccard": best, "marker_auc": np.nan})
        for code, size in enumerate(sizes if ranks is not None else []):
            wins = ranks[codes == code].sum(axis=0) - size * (size + 1) / 2
            known.loc[code, "marker_auc"] = np.sort(wins / (size * (adata.n_obs - size)))[
                -5:
            ].mean()
        yield Case(name, adata.obsp["connectivities"], codes, known, clustering, types)


def variant_suites(folder, n_simulated):
    suites = defaultdict(list)
    for path in sorted(folder.glob("*.h5ad")):
        adata = ad.read_h5ad(path)
        half = np.random.default_rng(0).random(adata.n_obs) < 0.5
        variants = {
            "8 neighbours": (with_neighbors(adata.copy(), 8), leiden),
            "30 neighbours": (with_neighbors(adata.copy(), 30), leiden),
            "half of the cells": (with_neighbors(adata[half].copy(), 15), leiden),
            "Louvain": (adata, louvain),
            "k-means": (adata, kmeans),
        }
        for name, (variant, clusterings) in variants.items():
            suites[name] += cases(path.stem, variant, clusterings)
    for seed in range(n_simulated):
        suites["simulated"] += cases(str(seed), with_neighbors(simulate(seed), 15), leiden)
    return suites
