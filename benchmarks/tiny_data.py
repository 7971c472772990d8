"""Write made-up data in the layout that the other scripts read, so that CI can run them all.

Usage: python benchmarks/tiny_data.py DATA

The figures that come from this data mean nothing.
"""

import sys
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
from common import leiden
from make_set import reference
from scipy import sparse
from sklearn.decomposition import PCA
from sklearn.neighbors import kneighbors_graph

import crank

TYPES = {"a": 310, "b": 90, "c": 60, "d": 50, "damaged": 35, "doublet": 35}
N_GENES, N_SAMPLES = 520, 8
SETS = ["cells/first2001", "more_cells/second2002", "donor_cells/third2003", "artefacts/first2001"]


def cells(seed):
    rng = np.random.default_rng(seed)
    types = np.repeat(np.arange(len(TYPES)), list(TYPES.values()))
    rates = 0.5 + 4 * (np.arange(N_GENES) // 15 == types[:, None])
    counts = rng.poisson(rates)
    depth = counts.sum(axis=1)
    values = np.log1p(counts / depth[:, None] * 400).astype(np.float32)
    obs = {
        "cell_type": pd.Categorical.from_codes(types, list(TYPES)),
        "batch": pd.Categorical(rng.integers(N_SAMPLES, size=len(types)).astype(str)),
        "total_counts": depth,
    }
    adata = ad.AnnData(sparse.csr_matrix(values), pd.DataFrame(obs).rename("cell{}".format))
    adata.obsm["X_pca"] = PCA(10, random_state=0).fit_transform(values)
    near = kneighbors_graph(adata.obsm["X_pca"], 14)
    adata.obsp["connectivities"] = near.maximum(near.T).tocsr()

    adata.uns["reference"] = reference(adata, [leiden(adata, own).name for own in (1, 2)])
    return adata


def write_cover(path):
    graph, labels = crank.datasets.planted()
    edges = np.transpose(sparse.triu(graph).nonzero())
    members = np.c_[labels, np.arange(len(labels))]
    known = np.c_[np.arange(10), np.linspace(1, 0.1, 10)]
    rows = {"edges": edges, "members": members, "jaccard": known}
    in_network_0 = {name: np.insert(own, 0, 0, axis=1) for name, own in rows.items()}
    np.savez(path, n_nodes=len(labels), **in_network_0)


def write_modules(path):
    graph, labels = crank.datasets.planted(60, size=5, p_out=0.005)
    edges, rng = np.transpose(sparse.triu(graph).nonzero()), np.random.default_rng(0)
    drugs = {
        "fingerprints": rng.integers(256, size=(len(labels), 8), dtype=np.uint8),
        "ddi": edges[::2],
    }
    truth = np.c_[labels, np.arange(len(labels))][rng.random(len(labels)) < 0.8]
    np.savez(
        path, nodes=np.arange(len(labels)), edges=edges, truth=truth, labels_planted=labels, **drugs
    )


def main(folder):
    for seed, name in enumerate([*SETS, "networks/first2001"]):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        cells(seed).write_h5ad(folder / f"{name}.h5ad")
    (folder / "modules").mkdir(exist_ok=True)
    write_modules(folder / "modules" / "human_huri.npz")
    (folder / "overlapping").mkdir(exist_ok=True)
    for name in ("planted", "facebook"):
        write_cover(folder / "overlapping" / f"{name}.npz")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
