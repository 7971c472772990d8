"""Score ranks, verdicts and joins, each study under constants that were chosen without it.

Usage: python benchmarks/left_out.py DATA

It prints the figures of docs/diagnosis.md. The report repeats how often each verdict is right,
from `_report/assets/verdicts.json`, and a test keeps the two the same.
"""

import argparse
import re
import warnings
from contextlib import ExitStack
from itertools import product
from pathlib import Path
from unittest.mock import patch

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
from common import show, spearman, with_error
from sklearn.metrics import adjusted_rand_score

import crank
from crank._pipeline import diagnosis, ranking
from crank._populations import groups, verdicts
from crank._populations.joins import find_joins, unions

FIXED = (0.1, 0.3, 0.5, 1)
DIAGNOSED = ("leiden_0.5", "leiden_1", "leiden_2")
#: Sets whose names do not tell their study, or that share cells with another's.
STUDIES = {
    "pbmc68k_reduced": "zheng2017",
    "pbmc3k": "zheng2017",
    "pbmc_symphony": "zheng2017",
    "celllines_jurkat_293t": "zheng2017",
    "pancreas_panc8_2tech": "baron2016",
}
HOMES = {"WEIGHTS": groups, "WHOLENESS_VOTES": ranking} | dict.fromkeys(
    ("MOST_LEAK", "SURELY_MIXED"), verdicts
)


def constants(values):
    stack = ExitStack()
    for name, value in values.items():
        stack.enter_context(patch.object(HOMES[name], name, value))
    return stack


class Clustering:
    """One clustering of one set, with what `diagnose` saw of it under each pair model."""

    def __init__(self, name, adata, column):
        self.name, self.adata, self.column, self.seen_under = name, adata, column, {}
        found = re.search(r"[a-z]+20\d\d", name)
        self.study = STUDIES.get(name, found[0] if found else name)
        self.labels, self.types = adata.obs[column].cat.codes.to_numpy(), adata.obs["cell_type"]

    def seen(self):
        """Give the arguments that `diagnose` passes to its judge, and to its ranking."""
        if groups.WEIGHTS not in self.seen_under:
            with (
                patch.object(diagnosis, "judge", wraps=diagnosis.judge) as judge,
                patch.object(diagnosis, "rank_survey", wraps=diagnosis.rank_survey) as rank,
            ):
                batch_key = "batch" if "batch" in self.adata.obs else None
                crank.tl.diagnose(self.adata, self.column, use_rep="X_pca", batch_key=batch_key)
            self.seen_under[groups.WEIGHTS] = judge.call_args.args[0], rank.call_args.args
        return self.seen_under[groups.WEIGHTS]

    def overlap(self, labels):
        both = pd.crosstab(labels, self.types.to_numpy()).to_numpy()
        return both, both / (both.sum(axis=1, keepdims=True) + both.sum(axis=0) - both)

    def agreement(self, labels):
        jaccard = self.overlap(labels)[1]
        figures = {
            "ARI": adjusted_rand_score(self.types, labels),
            "types": jaccard.max(axis=0).mean(),
            "clusters": jaccard.max(axis=1).mean(),
        }
        return pd.DataFrame([figures | {"mean": np.mean(list(figures.values()))}])

    def joins(self):
        sums = self.seen()[0].groups
        return self.agreement(unions(find_joins(sums), len(sums.sizes))[self.labels])

    def ranks(self, by="rank"):
        known = self.adata.uns["reference"].query("groupby == @self.column").set_index("cluster")
        table = ranking.rank_survey(*self.seen()[1]).table.loc[known.index]
        scores = -table[by].round(10)
        rare = (known["jaccard"] >= 0.75) & (table["size"] < 0.03 * self.adata.n_obs)
        figures = {
            "truth": spearman(scores, known["jaccard"]),
            "markers": spearman(scores, known.get("marker_auc", [np.nan])),
            "rare": ((scores.rank() - 1) / (len(scores) - 1))[rare].mean(),
        }
        return pd.DataFrame([figures])

    def verdicts(self):
        """Say per cluster and verdict whether it was given, was due, and would be right."""
        found = verdicts.judge(self.seen()[0])
        verdict = np.array([verdicts.FINDINGS[finding] for finding in found.finding])
        both, jaccard = self.overlap(self.labels)
        commonest, paired = both.argmax(axis=1), found.partner >= 0
        due = {
            "population": jaccard.max(axis=1) >= 0.5,
            "fragment": np.bincount(commonest)[commonest] > 1,
            "mixed": both.max(axis=1) < 0.7 * both.sum(axis=1),
        }
        if "batch" in self.adata.obs:
            own, of_type = (
                pd.crosstab(rows, self.adata.obs["batch"].to_numpy(), normalize="index").to_numpy()
                for rows in (self.labels, self.types.to_numpy())
            )
            due["batch"] = np.abs(own - of_type[commonest]).sum(axis=1) / 2 > 0.35
        given = {name: verdict == name for name in due} | {"fragment": paired}
        right = due | {"fragment": paired & (commonest[found.partner] == commonest)}
        counts = [(given[v].sum(), due[v].sum(), (given[v] & right[v]).sum()) for v in due]
        return pd.DataFrame(counts, columns=["given", "due", "right"]).assign(verdict=list(due))


def read(folder):
    for path in sorted(folder.glob("*cells/*.h5ad")):
        adata = ad.read_h5ad(path)
        # The answers to what the product should find.
        adata.obs = adata.obs.drop(columns="known_doublet", errors="ignore")
        for resolution in (*FIXED, 2):
            if (key := f"leiden_{resolution}") not in adata.obs:
                sc.tl.leiden(adata, resolution, key_added=key, flavor="igraph", n_iterations=2)
        for column in adata.obs.columns[adata.obs.columns.str.startswith("leiden_")]:
            yield Clustering(path.stem, adata, column)


def measure(cases, figure):
    return pd.concat(figure(case).assign(set=case.name, study=case.study) for case in cases)


def per_set(rows):
    return rows.drop(columns="study").groupby("set").mean()


def rates(rows):
    total = rows.groupby("verdict", sort=False)[["given", "due", "right"]].sum()
    total["precision"], total["recall"] = (total["right"] / total[of] for of in ("given", "due"))
    return total.assign(F1=2 * total["right"] / (total["given"] + total["due"]))


def choose(chosen, grid, cases, figure, merit):
    """Add to each study's constants those of the grid that do best on the other studies."""
    settings = [dict(zip(grid, values, strict=True)) for values in product(*grid.values())]
    measured = {}
    for study, earlier in chosen.items():
        merits = []
        for setting in settings:
            if (key := (*earlier.items(), *setting.items())) not in measured:
                with constants(earlier | setting):
                    measured[key] = measure(cases, figure)
            merits.append(merit(measured[key][measured[key]["study"] != study]))
        chosen[study] = earlier | settings[np.argmax(merits)]


def left_out(chosen, cases, figure):
    rows = []
    for case in cases:
        with constants(chosen[case.study]):
            rows.append(measure([case], figure))
    return pd.concat(rows)


def rank_merit(rows, baseline):
    """The lead on truth, less any loss on markers or on rare types."""
    lead = (per_set(rows) - baseline).mean()
    return lead["truth"] + lead[["markers", "rare"]].clip(upper=0).sum()


def mixed_merit(rows):
    """The most recall at a precision of 0.65, which leaves room for 0.6 on a new study."""
    own = rates(rows).loc["mixed"]
    return own["recall"] if own["precision"] >= 0.65 else own["precision"] - 1


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    data = parser.parse_args().data
    warnings.simplefilter("ignore")
    cases = list(read(data))
    ranked = [c for c in cases if c.column in set(c.adata.uns["reference"]["groupby"])]
    judged = [c for c in ranked if c.column in DIAGNOSED]
    at = {r: [c for c in cases if c.column == f"leiden_{r}"] for r in (*FIXED, 2)}

    pair = {case.study: {} for case in cases}
    grid = {"WEIGHTS": list(product((-1.3, -0.8, -0.3, 0.2, 0.7), (0.4, 0.7, 1.0), [-2.0]))}
    choose(pair, grid, at[1] + at[2], Clustering.joins, lambda r: per_set(r)["mean"].mean())
    votes, limits = dict(pair), dict(pair)
    grid = {"WHOLENESS_VOTES": (1.0, 1.5, 2.0, 2.5, 3.0, 4.0)}
    baseline = per_set(measure(ranked, lambda case: case.ranks("conductance")))
    choose(votes, grid, ranked, Clustering.ranks, lambda rows: rank_merit(rows, baseline))
    grid = {"SURELY_MIXED": (0.5, 0.55, 0.6, 0.65, 0.7, 0.75)}
    choose(limits, grid, judged, Clustering.verdicts, mixed_merit)
    grid = {"MOST_LEAK": (0.1, 0.15, 0.2, 0.3)}
    choose(limits, grid, judged, Clustering.verdicts, lambda r: rates(r).loc["population", "F1"])

    ranks = {
        "crank, left out": left_out(votes, ranked, Clustering.ranks),
        "crank, as shipped": measure(ranked, Clustering.ranks),
    }
    ranks = {name: per_set(rows) for name, rows in ranks.items()} | {"conductance": baseline}
    ranks["left out minus conductance"] = ranks["crank, left out"] - ranks["conductance"]
    show("Ranks", pd.DataFrame({name: rows.agg(with_error) for name, rows in ranks.items()}).T)

    own, shipped = (
        rates(rows)
        for rows in (
            left_out(limits, judged, Clustering.verdicts),
            measure(judged, Clustering.verdicts),
        )
    )
    table = {
        "right": [f"{row.precision:.0%} of {row.given}" for row in own.itertuples()],
        "found": [f"{row.recall:.0%} of {row.due}" for row in own.itertuples()],
        "as shipped": [f"{r.precision:.0%}, {r.recall:.0%}" for r in shipped.itertuples()],
    }
    show("Verdicts", pd.DataFrame(table, own.index))
    artefacts(data, judged)

    joins = {f"joined from {r}, left out": left_out(pair, at[r], Clustering.joins) for r in (1, 2)}
    joins["joined from 1, as shipped"] = measure(at[1], Clustering.joins)
    joins |= {f"Leiden at {r}": measure(at[r], lambda c: c.agreement(c.labels)) for r in at}
    joins = {name: per_set(rows) for name, rows in joins.items()}
    best = max(FIXED, key=lambda r: joins[f"Leiden at {r}"]["mean"].mean())
    lead = joins["joined from 1, left out"] - joins[f"Leiden at {best}"]
    joins[f"left out from 1 minus Leiden at {best}"] = lead
    show("Joins", pd.DataFrame({name: rows.agg(with_error) for name, rows in joins.items()}).T)
    show("Chosen", pd.DataFrame({study: votes[study] | limits[study] for study in pair}).T)


def artefacts(data, judged):
    """Count the planted clusters that are found, and the real ones that get these verdicts."""
    planted = {"damaged": "low quality", "doublet": "doublets"}
    found = {verdict: [] for verdict in planted.values()}
    for path in sorted(data.glob("artefacts/*.h5ad")):
        adata = ad.read_h5ad(path)
        crank.tl.diagnose(adata, "cell_type", batch_key="batch" if "batch" in adata.obs else None)
        for label, verdict in planted.items():
            found[verdict].append(crank.get.diagnosis(adata).loc[label, "verdict"] == verdict)
    checked = [case.seen()[0] for case in judged if case.seen()[0].qualities]
    given = [verdicts.FINDINGS[f] for seen in checked for f in verdicts.judge(seen).finding]
    rows = {
        verdict: [f"{sum(hits)} of {len(hits)}", f"{given.count(verdict)} of {len(given)}"]
        for verdict, hits in found.items()
    }
    show("Artefacts", pd.DataFrame(rows, ["planted and found", "given to Leiden clusters"]).T)


if __name__ == "__main__":
    main()
