"""Score the default ranking on single-cell data, and check what its labels promise.

Usage: python benchmarks/quality.py DATA [--held-out FOLDER]

FOLDER is the output of held_out.py.
"""

import argparse
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
from common import FOUR, partitions, show, spearman, with_error

import crank

FIGURES = ["truth", "markers", "rare"]
PEERS = {"silhouette": "silhouette", "bootstrap stability": "bootstrap", "authors' C++": "original"}


def per_set(cases, *, alone=()):
    """The three figures of each ranking, averaged over the clusterings of each set."""
    rows = []
    for case in cases:
        table, known = case.table(), case.known
        rankings = {
            "crank": -table["rank"],
            "crank, the paper's four metrics": -case.table(metrics=FOUR)["rank"],
            "conductance": -table["conductance"].round(10),
            "modularity": table["modularity"],
        }
        rankings |= {name: known[column] for name, column in PEERS.items() if column in known}
        rankings |= {f"{name} alone": table[name] for name in alone}
        rare = (known["jaccard"] >= 0.75) & (table["size"] < 0.03 * len(case.communities))
        for name, scores in rankings.items():
            figures = [spearman(scores, known[column]) for column in ("jaccard", "marker_auc")]
            position = (scores.rank() - 1) / (len(scores) - 1)
            rows.append((name, case.name, *figures, position[rare].mean()))
    rows = pd.DataFrame(rows, columns=["ranking", "set", *FIGURES])
    return rows.groupby(["ranking", "set"], sort=False).mean()


def lead(scores, ranking="crank"):
    return (scores.loc[ranking] - scores.loc["conductance"]).agg(with_error)


def second_type_share(case):
    counts = np.sort(pd.crosstab(case.communities, case.types.to_numpy()).to_numpy())
    return counts[:, -2] / counts.sum(axis=1)


def planted_mergers(cases):
    """Join each pair of known types with 30 cells each that exchange under 1% of their weight."""
    rows, unmerged = [], []
    for case in {case.name: case for case in cases}.values():
        types = case.types.cat.remove_unused_categories().cat.codes.to_numpy()
        unmerged.extend(replace(case, communities=types).table()["suspected_merger"])
        members = np.eye(types.max() + 1)[types]
        flows = members.T @ (case.graph @ members)
        for a, b in combinations(np.flatnonzero(members.sum(axis=0) >= 30), 2):
            if len(flows) > 2 and flows[a, b] < 0.01 * flows[[a, b]].sum(axis=1).min():
                merged = replace(case, communities=np.where(types == b, a, types))
                table, four = merged.table(), merged.table(metrics=FOUR)
                places = [(t.loc[a, "rank"] - 1) / (len(t) - 1) for t in (four, table)]
                lowest = table["cohesion"].rank(method="min")[a] <= 2
                rows.append((case.name, lowest, table.loc[a, "suspected_merger"], *places))
    names = ["least cohesive or next", "flagged", "place, four metrics", "place, default"]
    rows = pd.DataFrame(rows, columns=["set", *names])
    title = f"{len(rows)} planted mergers (place: 0 is first, 1 last)"
    show(title, rows.groupby("set").mean().agg(with_error).to_frame("mean over sets"))
    print(f"\nKnown types flagged as they are: {sum(unmerged)} of {len(unmerged)}")


def flags_and_grades(suites):
    grades, flags = {}, {}
    for suite, cases in suites.items():
        rows = pd.concat(
            case.table().assign(jaccard=case.known["jaccard"], mixed=second_type_share(case) >= 0.1)
            for case in cases
        )
        matches = (rows["jaccard"] >= 0.5).groupby(rows["separation"], observed=False)
        grades[suite] = matches.agg(lambda m: f"{m.mean():.0%} of {len(m)}")
        flagged = rows.loc[rows["suspected_merger"], "mixed"]
        flags[suite] = [len(rows), rows["mixed"].sum(), len(flagged), flagged.sum()]
    show("Clusters that match a known type (Jaccard ≥ 0.5)", pd.DataFrame(grades).T)
    columns = ["clusters", "mixed", "flagged", "flagged and mixed"]
    show(
        "The merger flag (mixed: a second type has 10% of the cells)",
        pd.DataFrame(flags, columns).T,
    )


def retention_of_whole_types(cases):
    values = pd.concat(case.table()["retention"][case.known["jaccard"] >= 0.75] for case in cases)
    print(f"\nRetention is below 0.5 for {(values < 0.5).mean():.0%} of {len(values)} good matches")


def splits(cases):
    """How often the sibling that `split` grades really differs in type from its siblings."""
    rows = []
    for name in dict.fromkeys(case.name for case in cases):
        own = {case.clustering: case for case in cases if case.name == name}
        first = next(iter(own.values()))
        obs = pd.DataFrame({c: case.communities for c, case in own.items()}, first.types.index)
        adata = ad.AnnData(obs=obs.astype("category"))
        crank.tl.compare(adata, list(own), adjacency=first.graph)
        table = crank.get.comparison(adata).dropna(subset="split")
        for (column, _), family in table.groupby(["groupby", "parent"], observed=True):
            counts = pd.crosstab(obs[column].astype(str), first.types).loc[family["cluster"]]
            for cluster, grade in zip(family["cluster"], family["split"], strict=True):
                differs = counts.loc[cluster].idxmax() != counts.drop(cluster).sum().idxmax()
                rows.append((grade, differs))
    differs = pd.DataFrame(rows, columns=["split", "differs"]).groupby("split")["differs"]
    table = differs.agg(lambda d: f"{d.mean():.0%} of {len(d)}").to_frame("another commonest type")
    show("Splits", table)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--held-out", type=Path)
    args = parser.parse_args()
    cases, new = (list(partitions(args.data / folder)) for folder in ("cells", "more_cells"))
    suites = {"new sets": new, "choosing sets": cases}
    for name, own in suites.items():
        scores = per_set(own, alone=["retention", "cohesion"])
        table = scores.groupby("ranking", sort=False).agg(with_error)
        table.loc["crank minus conductance, paired"] = lead(scores)
        show(name, table)

    if args.held_out:
        suites |= {f.name: list(partitions(f)) for f in sorted(args.held_out.iterdir())}
        leads = {}
        for name, variant in list(suites.items())[2:]:
            scores = per_set(variant)
            four = lead(scores, "crank, the paper's four metrics")["truth"]
            leads[name] = {**lead(scores), "truth, four metrics": four}
        show("Lead over conductance on other graphs and clusterings", pd.DataFrame(leads).T)
    planted_mergers(cases)
    flags_and_grades(suites)
    retention_of_whole_types([*new, *cases])
    splits(cases)


if __name__ == "__main__":
    main()
