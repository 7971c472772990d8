"""Simulated experiments with a graph, for the shortlist."""

import numpy as np
from simulation import N_GENES, profile, simulate

import crank

RESPONSE = 2.0 * (np.arange(N_GENES) >= N_GENES - 5)


def experiment(treated, n_samples=4, control=None):
    """Four types in each sample. `treated` gives some of them other (rates, cells) there."""
    rng, groups = np.random.default_rng(0), []
    usual = {name: (profile(number), 40) for number, name in enumerate("TBMN")}
    for side, changes in ("control", control or {}), ("treated", treated):
        for donor in range(n_samples):
            for name, (rates, size) in (usual | changes).items():
                groups.append((name, rates, rng.poisson(size), f"{side} {donor}"))
    adata = simulate(groups)
    adata.obs["sample"] = adata.obs["donor"]
    adata.obs[["condition", "donor"]] = (
        adata.obs["sample"].str.split(expand=True).astype("category")
    )
    return adata


def listed(adata, *args, all_groups=False, **options):
    crank.tl.shortlist(adata, *args, **options)
    return crank.get.shortlist(adata, all_groups=all_groups).set_index("label")


def changes(adata, batch_key="sample", **options):
    return listed(adata, condition_key="condition", batch_key=batch_key, **options)
