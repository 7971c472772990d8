"""Show what each constant that was chosen on data does, by taking it away.

Usage: python benchmarks/ablation.py DATA
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

import anndata as ad
import pandas as pd
from advice import agreement, be_quiet, blind, diagnosed, leiden
from common import show

from crank._refine.tuning import TUNING

#: The value at which each constant has no effect.
ABSENT = {
    "max_merge_contrast": TUNING.distinct_contrast,
    "max_mnn_contrast": TUNING.max_merge_contrast,
    "gap_share": 0,
    "contrast_floor": 1e-9,
    "min_leak": 0,
    "centre_share": 0,
    "caution_without_genes": 1,
    "mnn_coupling": 1,
    "min_mnn_explained": -float("inf"),
    "same_batches": float("inf"),
    "min_mnn_skew": 0,
    "main_share": 1,
    "max_leak": float("inf"),
}


def ablate(path):
    adata, rows = ad.read_h5ad(path), []
    labels = leiden(adata, 1)
    for n_genes in (None, 0):
        seen = blind(adata, labels, n_genes=n_genes)
        usual = diagnosed(seen).table.sort_index()
        for name, change in ({"nothing": {}} | {n: {n: v} for n, v in ABSENT.items()}).items():
            table = diagnosed(replace(seen, tuning=replace(TUNING, **change))).table
            merged = labels.map(table["merged"].astype(str))
            scores = agreement(merged, adata.obs["cell_type"], labels)
            n_changed = (table["verdict"].sort_index() != usual["verdict"]).sum()
            rows.append({"without": name, "verdicts changed": n_changed} | scores)
    return pd.DataFrame(rows)


if __name__ == "__main__":
    paths = sorted(Path(sys.argv[1]).glob("*cells/*.h5ad"))
    with ProcessPoolExecutor(initializer=be_quiet) as pool:
        rows = pd.concat(pool.map(ablate, paths)).groupby("without", sort=False)
    totals = rows[["verdicts changed", "found", "lost"]].sum()
    show("`merge`, with genes and without", totals.assign(ari=rows["ari"].mean().round(3)))
