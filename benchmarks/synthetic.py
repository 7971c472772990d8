"""Cells, graphs and edge lists of any size, for measuring speed and memory."""

import anndata as ad
import h5py
import numpy as np
import pandas as pd
from scipy import sparse

NEIGHBORS = 11  # about 22 stored entries a cell once symmetrised, as in a 15-neighbour graph
LEAK = 0.1
COMMUNITY_SIZE = 1000  # in an edge list


def random_cells(n_cells, n_clusters, seed=0):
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


def with_evidence(adata, n_dimensions, n_batches):
    """Add an embedding in which every two clusters are one type, batches and depths."""
    rng, types = np.random.default_rng(1), adata.obs["leiden"].cat.codes.to_numpy() // 2
    points = rng.standard_normal((adata.n_obs, n_dimensions), dtype=np.float32)
    points += 2 * rng.standard_normal((types.max() + 1, n_dimensions), dtype=np.float32)[types]
    adata.obs["batch"] = pd.Categorical(rng.integers(n_batches, size=adata.n_obs))
    adata.obs["total_counts"] = rng.poisson(900, adata.n_obs)
    adata.obsm["X_pca"] = points
    adata.obsp["connectivities"] += links_within_types(adata)
    return adata


def links_within_types(adata):
    """Link each cell to a random one of its type, so that the type's two clusters are fragments."""
    types = adata.obs["leiden"].cat.codes.to_numpy() // 2
    order = np.lexsort((np.random.default_rng(3).random(adata.n_obs), types))
    is_inside = types[order[:-1]] == types[order[1:]]
    ends = order[:-1][is_inside], order[1:][is_inside]
    half = sparse.csr_matrix((np.ones(is_inside.sum(), np.float32), ends), (adata.n_obs,) * 2)
    return half + half.T


def with_genes(adata, values):
    return ad.AnnData(values, adata.obs, obsm=dict(adata.obsm), obsp=dict(adata.obsp))


def write_in_blocks(path, adata, blocks):
    """Write an object whose `X` comes in row blocks, so that it can exceed memory."""
    first = next(blocks)
    var = pd.DataFrame(index=np.arange(first.shape[1]).astype(str))
    ad.AnnData(obs=adata.obs, var=var, obsm=dict(adata.obsm), obsp=dict(adata.obsp)).write_h5ad(
        path
    )
    with h5py.File(path, "r+") as file:
        ad.io.write_elem(file, "X", first)
        for block in blocks:
            ad.io.sparse_dataset(file["X"]).append(block)


def transcriptome(adata, n_genes, genes_a_cell, rows_at_once=20_000, *, fractional=False):
    """Give log-normalised counts in row blocks. Two clusters make a type, with 20 markers."""
    rng, types = np.random.default_rng(2), adata.obs["leiden"].cat.codes.to_numpy() // 2
    # A cell has one gene of each stretch. The stretches grow, so that few genes are common.
    widths = np.geomspace(1, 120, genes_a_cell)
    widths = np.maximum(widths * (n_genes - genes_a_cell) / widths.sum(), 1).astype(np.int32)
    starts = (np.cumsum(widths) - widths).astype(np.int32)
    for first in range(0, adata.n_obs, rows_at_once):
        own = types[first : first + rows_at_once, None]
        genes = rng.integers(widths, size=(len(own), genes_a_cell), dtype=np.int32)
        genes[:, -20:] = own % widths[-20:]
        counts = rng.geometric(0.6, genes.shape).astype(np.float32)
        counts[:, -20:] += 10
        if fractional:  # as after removing ambient RNA
            counts *= rng.uniform(0.7, 1, genes.shape).astype(np.float32)
        values = np.log1p(counts / counts.sum(axis=1, keepdims=True) * np.float32(1e4))
        indptr = np.arange(0, genes.size + 1, genes_a_cell, dtype=np.int32)
        parts = values.ravel(), (genes + starts).ravel(), indptr
        yield sparse.csr_matrix(parts, (len(own), n_genes))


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


def write_edges(folder, n_edges, *, prefix="", weighted=False):
    """Write an edge list of ten edges a node, and its planted communities as a table."""
    rng, n_nodes = np.random.default_rng(0), n_edges // 5
    u = rng.permutation(np.arange(n_edges) % n_nodes)
    near = u // COMMUNITY_SIZE * COMMUNITY_SIZE + rng.integers(COMMUNITY_SIZE, size=n_edges)
    v = np.where(rng.random(n_edges) < 0.9, near, rng.integers(n_nodes, size=n_edges))
    names = prefix + np.arange(n_nodes).astype(str).astype(object)
    edges = pd.DataFrame({"u": names[u], "v": names[v]})
    if weighted:
        edges["weight"] = (1 + (u + v) % 997) / 1000
    table = pd.DataFrame({"node": names, "community": np.arange(n_nodes) // COMMUNITY_SIZE})
    paths = folder / "edges.tsv", folder / "communities.tsv"
    edges.to_csv(paths[0], sep="\t", header=False, index=False)
    table.to_csv(paths[1], sep="\t", index=False)
    return paths
