"""Cells of known types, with the faults that a diagnosis should find."""

import anndata as ad
import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.decomposition import PCA
from sklearn.neighbors import kneighbors_graph

from crank._cli.rank import leiden

N_GENES, OWN = 240, 20


def profile(number):
    """Forty genes that all cells have, and twenty of the type's own."""
    rates = np.r_[np.full(40, 8.0), np.full(N_GENES - 40, 0.1)]
    rates[40 + OWN * number : 40 + OWN * (number + 1)] = 5
    return rates


def subtype(number, block=10):
    """A type with twenty faint genes more, which are too weak to part two types."""
    return profile(number) + 0.8 * (np.arange(N_GENES) // OWN == block)


def in_other_batch(rates):
    return rates + 4.0 * (np.arange(N_GENES) >= N_GENES - OWN)


def simulate(groups, seed=0, depth_spread=0.0):
    """Draw (label, rates, number of cells[, batch]) groups, and process them as usual."""
    rng = np.random.default_rng(seed)
    rates = np.vstack([np.broadcast_to(rates, (n, N_GENES)) for _, rates, n, *_ in groups])
    if depth_spread:
        rates = rates * rng.lognormal(0, depth_spread, (len(rates), 1))
    counts = rng.poisson(rates)
    sizes, depth = [group[2] for group in groups], counts.sum(axis=1)
    values = np.log1p(counts / depth[:, None] * 400).astype(np.float32)
    points = PCA(15, random_state=0).fit_transform(values)
    graph = sparse.csr_matrix(kneighbors_graph(points, 15))
    obs = pd.DataFrame(
        {
            "leiden": pd.Categorical(np.repeat([group[0] for group in groups], sizes)),
            "donor": pd.Categorical(np.repeat([(*group, "1")[3] for group in groups], sizes)),
            "total_counts": depth,
        },
        index=[f"cell{i}" for i in range(len(depth))],
    )
    var = pd.DataFrame(
        {"symbol": [f"S{i}" for i in range(N_GENES)]}, [f"g{i}" for i in range(N_GENES)]
    )
    obsm, obsp = (
        {"X_pca": points, "X_umap": points[:, :2].copy()},
        {"connectivities": graph + graph.T},
    )
    return ad.AnnData(sparse.csr_matrix(values), obs, var, obsm=obsm, obsp=obsp)


def counts_of(adata):
    """Undo the normalisation."""
    per_cell = adata.obs[["total_counts"]].to_numpy() / 400
    return (np.expm1(adata.X.toarray()) * per_cell).round()


def with_leiden(adata, resolution=1.0):
    """Keep the true labels as `type`, and cluster."""
    adata.obs["type"] = adata.obs["leiden"]
    adata.obs["leiden"] = pd.Categorical(
        leiden(adata.obsp["connectivities"], resolution).astype(str)
    )
    return adata


def faulty():
    """One cluster for each verdict but `batch` and `unclear`."""
    ambient = (profile(0) + profile(1) + profile(2)) / 3
    return simulate(
        [
            ("whole", profile(0), 200),
            ("rare", profile(5), 25),
            ("left", profile(1), 120),
            ("right", profile(1), 120),
            ("two", profile(2), 100),
            ("two", profile(3), 100),
            ("platelets", profile(4) * np.where(np.arange(N_GENES) < 40, 0.05, 0.6), 40),
            ("damaged", ambient * 0.12, 50),
            ("doublets", profile(0) + profile(1), 40),
        ]
    )


def two_donors():
    """Three types that the batches split, and one more in each batch alone."""
    return simulate(
        [
            *((f"{t}a", profile(t), 100, "1") for t in range(3)),
            *((f"{t}b", in_other_batch(profile(t)), 90, "2") for t in range(3)),
            ("only a", profile(3), 150, "1"),
            ("only b", in_other_batch(profile(4)), 150, "2"),
        ]
    )


def nested():
    """Three lineages. One has two types, of which one has two subtypes in three clusters."""
    lymphoid = 5.0 * np.isin(np.arange(N_GENES) // OWN, [5, 6, 7, 8])
    # The subtypes grade into each other, so that no gap parts them.
    naive, memory = subtype(0, 11), np.tile(subtype(0), (200, 1))
    memory[:20] = (naive + memory[0]) / 2 + 0.1 * (memory[0] - naive)
    groups = {
        "naive": ("T and NK", "T", "naive", naive + lymphoid, 200),
        "more naive": ("T and NK", "T", "naive", naive + lymphoid, 100),
        "memory": ("T and NK", "T", "memory", memory + lymphoid, 200),
        "NK": ("T and NK", "NK", "NK", profile(1) + lymphoid, 120),
        "B": ("B", "B", "B", profile(2), 500),
        "mono": ("mono", "mono", "mono", profile(7), 500),
    }
    adata = simulate([(name, *group[3:]) for name, group in groups.items()])
    for place, level in enumerate(["coarse", "middle", "fine"]):
        adata.obs[level] = (
            adata.obs["leiden"].astype(str).map({n: g[place] for n, g in groups.items()})
        )
    adata.obs["donor"] = pd.Categorical(np.resize(["1", "2"], adata.n_obs))
    return adata
