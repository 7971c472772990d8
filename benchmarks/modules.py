"""Repeat the paper's case studies, on networks of proteins and drugs.

Usage: python benchmarks/modules.py DATA [--write]

With --write, it puts its tables into docs/accuracy.md.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import show, spearman, write_tables
from scipy import sparse

import crank

MIN_SIZE, MIN_COMMUNITIES, BEST_SHARE = 3, 50, 0.05
ORDERS = {"default": None, "`compactness`": ["compactness"], "conductance": ["conductance"]}
WITH_GO_TERMS = ("human_huri", "human_litbm", "human_menche")


def symmetric(pairs, n_nodes, weights=None):
    weights = np.ones(len(pairs)) if weights is None else weights
    half = sparse.csr_array((weights, pairs.T), (n_nodes, n_nodes))
    return half + half.T


def as_lists(rows):
    """Turn rows of (community, node) into each community's nodes."""
    return pd.Series(rows[:, 1]).groupby(rows[:, 0]).agg(list).to_dict()


def clusterings(data):
    for key in (key for key in data if key.startswith("labels_")):
        labels = data[key]
        lists = as_lists(labels if labels.ndim == 2 else np.c_[labels, np.arange(len(labels))])
        if sum(len(own) >= MIN_SIZE for own in lists.values()) >= MIN_COMMUNITIES:
            yield lists


def evidence_on_drugs(data):
    """Give the Tanimoto similarity and the known interactions of every two drugs."""
    bits = np.unpackbits(data["fingerprints"], axis=1).astype(np.float32)
    shared, n_bits = bits @ bits.T, bits.sum(axis=1)
    n_bits[n_bits == 0] = np.nan  # some drugs have no structure to compare
    return {
        "chemical similarity": shared / (n_bits[:, None] + n_bits - shared),
        "drug interactions": (symmetric(data["ddi"], len(bits)) > 0).toarray(),
    }


def mean_over_pairs(matrix, members):
    block = matrix[np.ix_(members, members)]
    return np.nanmean(block[np.triu_indices(len(members), k=1)])


def score(path):
    data = dict(np.load(path))
    graph, known = (
        symmetric(data["edges"], len(data["nodes"]), data.get("weights")),
        as_lists(data["truth"]),
    )
    evidence = evidence_on_drugs(data) if "fingerprints" in data else {}
    for lists in clusterings(data):
        for order, metrics in ORDERS.items():
            ranking = crank.prioritize(graph, lists, metrics=metrics, min_size=MIN_SIZE).table
            found = crank.evaluate(ranking, lists, known, graph=graph)
            is_best = ranking["rank"] <= np.ceil(BEST_SHARE * len(ranking))
            row = {"whole list": found.spearman, "best 5%": found.table["jaccard"][is_best].mean()}
            if path.stem in WITH_GO_TERMS:
                row |= {
                    "GO: best 5% enriched": found.enriched_best,
                    "GO: all enriched": found.enriched_all,
                }
            for name, matrix in evidence.items():
                means = np.array([mean_over_pairs(matrix, lists[own]) for own in ranking.index])
                is_known = ~np.isnan(means)
                row[name] = spearman(-ranking["rank"][is_known], means[is_known])
            yield {"network": path.stem, "order": order} | row


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--write", action="store_true")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    rows = pd.DataFrame(
        row for path in sorted(args.data.glob("modules/*.npz")) for row in score(path)
    )
    table = rows.groupby(["order", "network"]).mean().groupby("order").mean().loc[list(ORDERS)]
    table = table.map("{:.2f}".format).T.rename_axis("")
    show(f"{rows['network'].nunique()} networks", table)
    if args.write:
        write_tables({"modules": table})


if __name__ == "__main__":
    main()
