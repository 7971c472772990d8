"""Score the default ranking on single-cell data, and check what its labels promise.

Usage: python benchmarks/ranking.py DATA [--write]

With --write, it puts its main tables into docs/accuracy.md.
"""

import argparse
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
from common import FOUR, judge_order, partitions, show, with_error, write_tables
from variants import variant_suites

import crank

PEERS = {"silhouette": "silhouette", "bootstrap stability": "bootstrap", "authors' C++": "original"}


def per_set(cases):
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
        for name, scores in rankings.items():
            rows.append(
                {"ranking": name, "set": case.name} | judge_order(scores, known, table["size"])
            )
    rows = pd.DataFrame(rows)
    return rows.groupby(["ranking", "set"], sort=False).mean()


def lead(scores):
    return (scores.loc["crank"] - scores.loc["conductance"]).agg(with_error)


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
    columns = ["clusters", "mixed", "flagged", "flagged and mixed"]
    show(
        "The merger flag (mixed: a second type has 10% of the cells)",
        pd.DataFrame(flags, columns).T,
    )
    return pd.DataFrame(grades).T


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
    parser.add_argument("--write", action="store_true")
    parser.add_argument("--simulated", type=int, default=24, help="how many sets to simulate")
    args = parser.parse_args()
    chose = list(partitions(args.data / "cells"))
    others = [
        case for name in ("more_cells", "donor_cells") for case in partitions(args.data / name)
    ]
    suites = {"did not choose the defaults": others, "chose the defaults": chose}
    tables = {}
    for name, own in suites.items():
        scores = per_set(own)
        tables[name] = scores.groupby("ranking", sort=False).agg(with_error)
        tables[name].loc["crank minus conductance, paired"] = lead(scores)

    variants = variant_suites(args.data / "cells", args.simulated)
    tables["variants"] = pd.DataFrame(
        {name: lead(per_set(own)) for name, own in variants.items()}
    ).T
    tables["grades"] = flags_and_grades(suites | variants)
    for name, table in tables.items():
        show(name.capitalize(), table)
    planted_mergers(chose)
    retention_of_whole_types([*others, *chose])
    splits(chose)
    if args.write:
        write_tables(tables)


if __name__ == "__main__":
    main()
