"""Turn an annotated h5ad file into a set that the other benchmarks can read.

Usage: python benchmarks/make_set.py SOURCE.h5ad DATA/more_cells/NAME.h5ad --cell-type COLUMN

End the name in the study's first author and year, as in `liver_smith2024`. Sets that end alike
count as one study, and are left out together when constants are chosen.
"""

import argparse
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
from common import RESOLUTIONS, jaccard, leiden
from scipy import sparse, stats
from sklearn.neighbors import KNeighborsTransformer

QUALITY = ["total_counts", "n_genes_by_counts", "pct_counts_mt"]
N_NEIGHBORS, N_COMPONENTS, N_VARIABLE_GENES = 15, 50, 2000
#: Orders are compared from this resolution on, in clusterings with enough clusters to order.
MIN_RANKED_RESOLUTION, MIN_RANKED_CLUSTERS = 0.5, 6
N_MARKERS, GENES_AT_ONCE = 5, 500


def make_set(source, columns, *, use_rep=None, max_cells=12_000):
    """`columns` has the source's names for `cell_type`, and for any `batch` and `condition`."""
    if missing := [name for name in columns.values() if name not in source.obs]:
        raise KeyError(f"`obs` has no column {missing[0]!r}. It has {list(source.obs.columns)}.")
    labelled = np.flatnonzero(source.obs[columns["cell_type"]].notna())
    source = source[np.sort(np.random.default_rng(0).permutation(labelled)[:max_cells])]
    obs = source.obs.filter(QUALITY).assign(
        **{role: source.obs[name].astype(str).astype("category") for role, name in columns.items()}
    )
    adata = ad.AnnData(
        sparse.csr_matrix(source.X, dtype=np.float32, copy=True), obs, source.var[[]]
    )

    if (adata.X.data == adata.X.data.round()).all():
        print("X has whole numbers, so it is normalised as counts.")
        adata.obs["total_counts"] = adata.X.sum(axis=1).A1
        sc.pp.normalize_total(adata, target_sum=1e4)
        sc.pp.log1p(adata)
    else:
        print("X has fractions, so it is taken to be normalised and transformed already.")
    adata.obsm["X_pca"] = np.asarray(source.obsm[use_rep]) if use_rep else components(adata)
    exact = KNeighborsTransformer(n_neighbors=N_NEIGHBORS - 1, algorithm="brute")
    sc.pp.neighbors(adata, N_NEIGHBORS, use_rep="X_pca", transformer=exact)
    del adata.obsp["distances"]

    clusterings = {resolution: leiden(adata, resolution) for resolution in RESOLUTIONS}
    ranked = [
        labels.name
        for resolution, labels in clusterings.items()
        if resolution >= MIN_RANKED_RESOLUTION and labels.nunique() >= MIN_RANKED_CLUSTERS
    ]
    if not ranked:
        raise ValueError(f"No resolution gives {MIN_RANKED_CLUSTERS} clusters. Use more cells.")
    adata.uns["reference"] = reference(adata, ranked)
    return adata


def components(adata):
    if adata.n_vars > N_VARIABLE_GENES:
        genes = sc.pp.highly_variable_genes(adata, n_top_genes=N_VARIABLE_GENES, inplace=False)
        adata = adata[:, genes["highly_variable"].to_numpy()]
    scaled = sc.pp.scale(adata.X.toarray(), max_value=10)
    return sc.pp.pca(scaled, min(N_COMPONENTS, min(adata.shape) - 1))


def reference(adata, columns):
    """Give each cluster its best match to a known type, and the strength of its markers."""
    tables = []
    for column in columns:
        labels = adata.obs[column]
        shared = pd.crosstab(labels, adata.obs["cell_type"]).to_numpy()
        known = {
            "groupby": column,
            "cluster": labels.cat.categories.astype(object),
            "jaccard": jaccard(shared).max(axis=1),
            "marker_auc": marker_strength(adata.X, labels),
        }
        tables.append(pd.DataFrame(known))
    return pd.concat(tables, ignore_index=True).rename(str)


def marker_strength(values, labels):
    """Give the mean one-versus-rest AUROC of each cluster's best genes, from their rank sums."""
    is_member = pd.get_dummies(labels).to_numpy(float).T
    rank_sums = np.hstack(
        [
            is_member @ stats.rankdata(values[:, start : start + GENES_AT_ONCE].toarray(), axis=0)
            for start in range(0, values.shape[1], GENES_AT_ONCE)
        ]
    )
    n_inside = is_member.sum(axis=1, keepdims=True)
    auroc = (rank_sums - n_inside * (n_inside + 1) / 2) / (n_inside * (len(labels) - n_inside))
    return np.sort(auroc, axis=1)[:, -N_MARKERS:].mean(axis=1)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", type=Path)
    parser.add_argument("target", type=Path)
    parser.add_argument("--cell-type", required=True, help="the column of obs with known types")
    parser.add_argument("--batch", help="the column with the samples")
    parser.add_argument("--condition", help="the column with the conditions")
    parser.add_argument("--use-rep", help="an embedding in obsm, in place of a new PCA")
    parser.add_argument("--max-cells", type=int, default=12_000)
    args = parser.parse_args()
    if args.target.exists():
        parser.error(f"{args.target} exists. Choose another name, or delete it first.")
    roles = {"cell_type": args.cell_type, "batch": args.batch, "condition": args.condition}
    columns = {role: name for role, name in roles.items() if name is not None}
    source = ad.read_h5ad(args.source)
    adata = make_set(source, columns, use_rep=args.use_rep, max_cells=args.max_cells)
    args.target.parent.mkdir(parents=True, exist_ok=True)
    adata.write_h5ad(args.target)


if __name__ == "__main__":
    main()
