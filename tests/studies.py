"""Simulated studies of any design, for the differential tests."""

import anndata as ad
import numpy as np
import pandas as pd
from scipy import sparse
from simulation import N_GENES, profile

import crank

RATES = np.array([profile(number) for number in range(4)])
INDUCED = [f"g{number}" for number in range(N_GENES - 10, N_GENES)]


def times(factor, kind=1, genes=slice(-10, None)):
    fold = np.ones_like(RATES)
    fold[kind, genes] = factor
    return fold


def study(samples, seed=0):
    """Each sample has its columns of `obs`, and may have `n`, `shares`, `fold`, `depth`, `soup`."""
    rng, counts, tables, donors = np.random.default_rng(seed), [], [], {}
    for columns in map(dict, samples):
        biology = rng.lognormal(0, 0.1, N_GENES), rng.lognormal(0, 0.15, 4)
        genes, shares = donors.setdefault(columns.get("donor", columns["sample"]), biology)
        shares = shares * columns.pop("shares", 1)
        kind = rng.choice(4, columns.pop("n", 200), p=shares / shares.sum())
        means = (RATES * columns.pop("fold", 1))[kind] * genes
        means += columns.pop("soup", 0) * (means.mean(axis=0) - means)
        depth = columns.pop("depth", 1) * rng.lognormal(0, 0.3, (len(kind), 1))
        counts.append(rng.poisson(means * depth))
        tables.append(pd.DataFrame({"leiden": np.array(list("TBMN"))[kind], **columns}))
    counts, obs = np.vstack(counts).astype("f4"), pd.concat(tables, ignore_index=True)
    values = sparse.csr_matrix(np.log1p(counts / counts.sum(axis=1, keepdims=True) * 1e4))
    adata = ad.AnnData(values, obs.rename("c{}".format), layers={"truth": counts})
    adata.var_names = [f"g{number}" for number in range(N_GENES)]
    return adata


def arms(n_samples=4, both=None, **treated):
    sides = {"control": both or {}, "treated": (both or {}) | treated}
    return [
        {"sample": f"{side}{number}", "condition": side, **more}
        for side, more in sides.items()
        for number in range(n_samples)
    ]


def compare(adata, *args, **options):
    question = {"condition_key": "condition", "batch_key": "sample"} | options
    crank.tl.shortlist(adata, *args, **question)
    return crank.get.changes(adata)
