"""Fit the probability of a join, and check it on studies that were left out.

Usage: python benchmarks/join_model.py DATA

Joins are made likeliest first, so those near the threshold are what is left once the likely ones
are gone. A model of all linked pairs would flatter them. So it is fitted on the joins that the
shipped models make at a high eagerness. It prints a fit of all weights, and one of the constant
alone, for `_refine/tuning.py`.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
from advice import DIAGNOSED, be_quiet, blind, leiden, study_of
from common import show
from scipy.optimize import brentq
from scipy.special import expit, logit
from sklearn.linear_model import LogisticRegression

from crank._core.network import build_network
from crank._refine.analysis import sum_clusters
from crank._refine.merging import find_merges
from crank._refine.tuning import TUNING

EAGERNESS = 0.8
TERMS = ["coupling", "dissimilarity", "gene_contrast"]
#: The terms of each model.
MODELS = {
    "with_both": TERMS,
    "with_genes": ["coupling", "gene_contrast"],
    "with_embedding": ["coupling", "dissimilarity"],
    "with_graph": ["coupling"],
}
BANDS = [0.5, 0.6, 0.7, 0.8, 0.9, 1]


def joins_of(path):
    """List one set's joins under each kind of evidence, and whether their sides are one type."""
    adata, rows = ad.read_h5ad(path), []
    for resolution in DIAGNOSED:
        labels = leiden(adata, resolution)
        seen, counts = blind(adata, labels), pd.crosstab(labels, adata.obs["cell_type"]).to_numpy()
        clusters = seen.clusters.communities
        network = build_network(seen.neighbors.graph.graph, clusters)
        groups, by_batch = sum_clusters(seen, network, seen.read_subsample(clusters.community))
        for model, terms in MODELS.items():
            if "gene_contrast" in terms and groups.genes is None:
                continue
            hidden = (
                {"genes": None, "excused": None, "lacks_genes": True}
                if "gene_contrast" not in terms
                else {}
            )
            hidden |= {"coordinates": None} if "dissimilarity" not in terms else {}
            for merge in find_merges(replace(groups, **hidden), by_batch, EAGERNESS)[0]:
                first, second = (counts[side].sum(axis=0).argmax() for side in merge[:2])
                coupling = max(merge.coupling, TUNING.mnn_coupling * merge.across_batches)
                values = [
                    coupling,
                    1 - merge.similarity,
                    merge.gene_contrast + TUNING.contrast_floor,
                ]
                logs = dict(zip(TERMS, np.log(np.maximum(values, 1e-3)), strict=True))
                rows.append(logs | {"model": model, "right": first == second})
    return pd.DataFrame(rows).assign(study=study_of(path.stem))


def fit(joins, terms):
    """Give the constant and the weights. A study counts by the root of its number of joins."""
    weights = 1 / joins.groupby("study")["right"].transform("size") ** 0.5
    found = LogisticRegression().fit(joins[terms], joins["right"], weights / weights.mean())
    return pd.Series([*found.intercept_, *found.coef_[0]], ["constant", *terms])


def shift(joins, model):
    """Fit only the constant, which is all that a few studies can tell for sure."""
    weights = 1 / joins.groupby("study")["right"].transform("size") ** 0.5
    log_odds = logit(predict(joins, model))
    step = brentq(lambda step: weights @ (joins["right"] - expit(log_odds + step)), -10, 10)
    return model + step * (model.index == "constant")


def predict(joins, model):
    return expit(model["constant"] + joins[model.index[1:]] @ model.iloc[1:])


def calibration(probability, right):
    bands = right.groupby(pd.cut(probability, BANDS), observed=False)
    return bands.agg(lambda own: f"{own.mean():.0%} of {len(own)}").rename(
        lambda band: f"up to {band.right:.0%}"
    )


def main(data):
    be_quiet()
    with ProcessPoolExecutor(initializer=be_quiet) as pool:
        joins = pd.concat(pool.map(joins_of, sorted(data.glob("*cells/*.h5ad"))), ignore_index=True)
    for name, terms in MODELS.items():
        own = joins[joins["model"] == name]
        if own.groupby("study")["right"].nunique().eq(2).sum() < 2:
            print(f"\n{name}: too few studies have both right and wrong joins")
            continue
        shipped = pd.Series(vars(getattr(TUNING, name)))[["constant", *terms]]
        ways = {
            "all weights": partial(fit, terms=terms),
            "the constant": partial(shift, model=shipped),
        }
        table = {"shipped": calibration(predict(own, shipped), own["right"])}
        for way, fitted in ways.items():
            studies = own.groupby("study")
            left_out = pd.concat(
                predict(some, fitted(own[own["study"] != study])) for study, some in studies
            )
            table[f"{way}: {fitted(own).round(2).tolist()}"] = calibration(left_out, own["right"])
        show(
            f"How often joins {name} are right, with each study left out of the fit",
            pd.DataFrame(table).T,
        )


if __name__ == "__main__":
    main(Path(sys.argv[1]))
