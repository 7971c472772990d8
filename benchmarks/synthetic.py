"""A neighbour graph of any size, for measuring speed and memory."""

import anndata as ad
import numpy as np
import pandas as pd
from scipy import sparse

NEIGHBORS = 11  # about 22 stored entries a cell once symmetrised, as in a 15-neighbour graph
LEAK = 0.1


def synthetic(n_cells, n_clusters, seed=0):
    """Cells in random order; nine edges in ten stay in their cluster, and the rest go anywhere."""
    rng = np.random.default_rng(seed)
    labels = rng.integers(n_clusters, size=n_cells, dtype=np.int32)
    by_cluster = np.argsort(labels).astype(np.int32)
    sizes = np.bincount(labels, minlength=n_clusters)
    first = np.cumsum(sizes) - sizes
    targets = np.empty((n_cells, NEIGHBORS), dtype=np.int32)
    for column in range(NEIGHBORS):
        inside = by_cluster[first[labels] + rng.integers(sizes[labels])]
        anywhere = rng.integers(n_cells, size=n_cells)
        targets[:, column] = np.where(rng.random(n_cells) < LEAK, anywhere, inside)
    weights = 0.05 + rng.random(targets.size, dtype=np.float32)
    indptr = np.arange(0, targets.size + 1, NEIGHBORS, dtype=np.int32)
    half = sparse.csr_matrix((weights, targets.ravel(), indptr), shape=(n_cells, n_cells))
    half.sum_duplicates()
    clusters = pd.Categorical.from_codes(labels, np.arange(n_clusters).astype(str))
    obs = pd.DataFrame({"leiden": clusters}, index=np.arange(n_cells).astype(str))
    return ad.AnnData(obs=obs, obsp={"connectivities": half + half.T})
