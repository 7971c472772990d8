"""Small data, and ways to compare results."""

import warnings

import anndata as ad
import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.neighbors import kneighbors_graph

import crank

FOUR = ["likelihood", "density", "boundary", "allegiance"]
DEFAULT = [*FOUR, "retention", "cohesion"]


def block_graph(sizes=(30, 24, 18, 12, 9), *, p_out=0.03, seed=0, directed=False):
    """A weighted block model as a dense array. Weights are whole, so any dtype holds them."""
    rng = np.random.default_rng(seed)
    labels = np.repeat(np.arange(len(sizes)), sizes)
    p_in = rng.uniform(0.4, 0.9, len(sizes))
    p = np.where(labels[:, None] == labels, p_in[labels], p_out)
    weights = (rng.random(p.shape) < p) * rng.integers(1, 9, p.shape).astype(float)
    np.fill_diagonal(weights, 0)
    return weights if directed else np.triu(weights) + np.triu(weights).T, labels


def make_adata(graph, labels):
    obs = pd.DataFrame({"leiden": labels}, index=[f"cell{i}" for i in range(len(labels))])
    return ad.AnnData(obs=obs, obsp={"connectivities": graph})


def clustered(**kwargs):
    graph, labels = block_graph(**kwargs)
    names = pd.Categorical.from_codes(labels, [str(i) for i in range(labels.max() + 1)])
    adata = make_adata(sparse.csr_matrix(graph), names)
    counts = np.random.default_rng(0).poisson(0.3 + 3 * (labels[:, None] == np.arange(12) % 6))
    return ad.AnnData(
        sparse.csr_matrix(counts.astype(np.float32)),
        obs=adata.obs,
        var=pd.DataFrame(index=[f"gene{i}" for i in range(12)]),
        obsp=dict(adata.obsp),
        obsm={"X_umap": np.c_[labels, np.arange(len(labels)) % 7].astype(float)},
    )


def blobs(sizes, *, n_dims=10, spread=6.0, seed=0):
    """The 15-neighbour graph of Gaussian populations."""
    rng = np.random.default_rng(seed)
    types = np.repeat(np.arange(len(sizes)), sizes)
    points = spread * np.eye(n_dims)[types] + rng.normal(size=(len(types), n_dims))
    graph = sparse.csr_array(kneighbors_graph(points, 15))
    return (graph + graph.T) / 2, types, points


def ranked(adata, *args, **kwargs):
    crank.tl.prioritize(adata, *args, **kwargs)
    return crank.get.ranking(adata, kwargs.get("key_added", "crank"))


def quietly(function, *args, **kwargs):
    """Ignore crank's advice about odd input. numpy's warnings still fail the test."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return function(*args, **kwargs)


def assert_same(actual, expected, *, rtol=1e-9):
    def plain(table):
        table = table.astype(dict.fromkeys(table.select_dtypes("category"), object))
        return table.set_axis(table.index.astype(object).rename(None))

    pd.testing.assert_frame_equal(plain(actual), plain(expected), rtol=rtol, atol=1e-12)


def snapshot(adata):
    """What a failed call must leave as it was."""
    return adata.obs.to_csv(), {key: id(value) for key, value in adata.uns.items()}


def in_blocks(matrix, rows=8, visit=None):
    """A dask array of the rows, which tells `visit` of each block that is read."""
    import dask
    import dask.array as da

    def read(first):
        if visit is not None:
            visit(first)
        return matrix[first : first + rows]

    (n, width), meta = matrix.shape, sparse.csr_matrix((0, 0))
    return da.concatenate(
        [
            da.from_delayed(
                dask.delayed(read)(first), (min(rows, n - first), width), float, meta=meta
            )
            for first in range(0, n, rows)
        ]
    )
