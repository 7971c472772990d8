"""Redo the experiments of Zitnik, Sosič and Leskovec (2018) with this code.

Usage: python benchmarks/paper.py DATA

Every figure is a Spearman correlation with the communities' best Jaccard match to a known one.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from common import FOUR, covers, partitions, show, spearman, with_error
from scipy.stats import norm, rankdata

import crank

RIVALS = ["borda", "footrule", "pick_a_perm", "quadratic_mean"]
N_DRAWS = 5


def aggregated(frame, **options):
    return -crank.aggregate(frame, **options).table["rank"].sort_index()


def baselines(case, four, rng):
    yield "default metrics", -case.table()["rank"]
    yield "four metrics", -four["rank"]
    yield "four metrics as printed", -case.table(metrics=FOUR, calibrate=False)["rank"]
    yield "conductance", -four["conductance"].round(10)
    yield "modularity", four["modularity"]
    for _ in range(N_DRAWS):
        yield "random", rng.random(len(four))


def alpha_sweep(case, four, rng):
    for alpha in (0, 0.05, 0.15, 0.3, 0.5, 0.75, 0.95):
        yield f"alpha = {alpha}", -case.table(metrics=FOUR, alpha=alpha)["rank"]


def leave_out(case, four, rng):
    yield "all four", -four["rank"]
    for name in FOUR:
        yield f"without {name}", aggregated(four[FOUR].drop(columns=name))
    for name in FOUR:
        yield f"{name} alone", four[name].round(10)


def aggregators(case, four, rng):
    yield "bayes", -four["rank"]
    for method in RIVALS:
        for _ in range(N_DRAWS if method == "pick_a_perm" else 1):
            seed = rng.integers(2**31)
            drawn = {"random_state": seed} if method == "pick_a_perm" else {}
            yield method, aggregated(four[FOUR], method=method, **drawn)


def noisy_metrics(case, four, rng):
    yield "none", -four["rank"]
    truth = norm.ppf((rankdata(case.known["jaccard"]) - 0.5) / len(four))
    for count, signal in ((6, -0.3), (6, 0.0), (6, 0.1), (3, 0.5)):
        for _ in range(N_DRAWS):
            noise = rng.normal(size=(count, len(four)))
            extra = {
                f"extra {i}": signal * truth + np.sqrt(1 - signal**2) * x
                for i, x in enumerate(noise)
            }
            yield f"{count} with correlation {signal}", aggregated(four[FOUR].assign(**extra))


def supervision(case, four, rng):
    """The known-good communities are scored too, as in the paper, which flatters supervision."""
    yield "none", -four["rank"]
    best = case.known["jaccard"].sample(frac=1, random_state=rng).sort_values(kind="stable")[::-1]
    for share in (0.05, 0.15, 0.3):
        good = best.index[: max(1, round(share * len(best)))]
        yield f"best {share:.0%} known", aggregated(four[FOUR], known_good=good)


EXPERIMENTS = {
    "Figure 2 and Supplementary Table 2": baselines,
    "Supplementary Figure 2: perturbation": alpha_sweep,
    "Supplementary Table 5: each metric": leave_out,
    "Supplementary Table 7: aggregators": aggregators,
    "Supplementary Figure 3: noisy extra metrics": noisy_metrics,
    "Supplementary Figure 4: supervision": supervision,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    data = parser.parse_args().data
    suites = {
        name: covers(data / "overlapping" / f"{name}.npz") for name in ("planted", "facebook")
    }
    suites |= {name: partitions(data / name) for name in ("networks", "cells")}
    rng, rows = np.random.default_rng(0), []
    for suite, cases in suites.items():
        for case in cases:
            four = case.table(metrics=FOUR)
            for title, experiment in EXPERIMENTS.items():
                for name, scores in experiment(case, four, rng):
                    rows.append(
                        (title, name, suite, case.name, spearman(scores, case.known["jaccard"]))
                    )
    keys = ["experiment", "ranking", "suite", "set"]
    per_set = pd.DataFrame(rows, columns=[*keys, "rho"]).groupby(keys, sort=False)["rho"].mean()
    for title, results in per_set.groupby("experiment", sort=False):
        table = results.reset_index().pivot_table("rho", "ranking", "suite", with_error, sort=False)
        show(title, table)


if __name__ == "__main__":
    main()
