"""A neighbour graph of any size, for measuring speed and memory."""

import anndata as ad
import h5py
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


def with_evidence(adata, n_dimensions, n_batches, n_genes, genes_a_cell=100):
    """Add an embedding in which every two clusters are one type, batches, depths and genes."""
    rng, types = np.random.default_rng(1), adata.obs["leiden"].cat.codes.to_numpy() // 2
    batch = rng.integers(n_batches, size=adata.n_obs)
    points = rng.standard_normal((adata.n_obs, n_dimensions), dtype=np.float32)
    points += 2 * rng.standard_normal((types.max() + 1, n_dimensions), dtype=np.float32)[types]
    stride = n_genes // genes_a_cell
    genes = rng.integers(stride, size=(adata.n_obs, genes_a_cell), dtype=np.int32)
    genes[:, :5] = (types[:, None] + np.arange(5) * (types[:, None] // stride)) % stride
    genes += stride * np.arange(genes_a_cell, dtype=np.int32)
    indptr = np.arange(0, genes.size + 1, genes_a_cell, dtype=np.int32)
    values = sparse.csr_matrix((rng.random(genes.size, np.float32), genes.ravel(), indptr))
    obs = adata.obs.assign(batch=pd.Categorical(batch), total_counts=rng.poisson(900, len(batch)))
    return ad.AnnData(values, obs, obsm={"X_pca": points}, obsp=dict(adata.obsp))


def write_wide_store(path, n_cells, n_entries, n_clusters=100, rows_at_once=20_000):
    """Write a graph with many entries a cell block by block, so that it can exceed memory."""
    labels = pd.Categorical(np.arange(n_cells) * n_clusters // n_cells)
    ad.AnnData(obs=pd.DataFrame({"leiden": labels}, np.arange(n_cells).astype(str))).write_h5ad(
        path
    )
    steps = 1 + np.random.default_rng(0).permutation(n_cells // n_clusters // 5)[: n_entries // 2]
    offsets = np.sort(np.r_[-steps, steps])
    with h5py.File(path, "r+") as file:
        group = file["obsp"].create_group("connectivities")
        group.attrs["encoding-type"], group.attrs["encoding-version"] = "csr_matrix", "0.1.0"
        group.attrs["shape"] = (n_cells, n_cells)
        group["indptr"] = np.arange(n_cells + 1) * len(offsets)
        data = group.create_dataset("data", (n_cells * len(offsets),), np.float32)
        indices = group.create_dataset("indices", data.shape, np.int32)
        for first in range(0, n_cells, rows_at_once):
            rows = np.arange(first, min(first + rows_at_once, n_cells))[:, None]
            columns = np.sort((rows + offsets) % n_cells)
            entries = slice(first * len(offsets), (first + len(rows)) * len(offsets))
            indices[entries], data[entries] = columns.ravel(), (1 + (rows + columns) % 7).ravel()
