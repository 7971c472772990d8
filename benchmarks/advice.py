"""Score ranks, verdicts, joins and splits, each study under constants that were chosen without it.

Usage: python benchmarks/advice.py DATA [--write]

With --write, it puts its tables into docs/accuracy.md, and the figures that the report shows into
`_report/assets/figures.json`.
"""

import argparse
import json
import re
import warnings
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from itertools import combinations, product
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
from common import RESOLUTIONS, ROOT, jaccard, judge_order, leiden, show, with_error, write_tables
from scipy import sparse
from sklearn.decomposition import PCA
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import kneighbors_graph

import crank
from crank._core.options import Options
from crank._core.recipe import Knowledge
from crank._io.settings import Settings
from crank._rank.ranking import measure_graph, rank_communities
from crank._refine.analysis import analyse, merge_unbarred
from crank._refine.dataset import read_dataset
from crank._refine.diagnosis import diagnose_clusters
from crank._refine.informed import informed_scores
from crank._refine.levels import find_levels, refine_clusters
from crank._refine.merges import replay_merges
from crank._refine.tuning import TUNING

DIAGNOSED = (0.5, 1, 2)
#: The contrast that tells groups apart, and the eagerness.
GRID = list(product((0.15, 0.2, 0.25), (0.4, 0.5, 0.6)))
SHIPPED = (0.2, 0.5)
#: Factors for the least contrasts of subtypes. The shipped ones have 1.
SUBTYPE_FACTORS = (0.5, 1, 2)
#: A type is found at this Jaccard index, and lost if that then falls by the second number.
FOUND, LOST = 0.6, 0.2
#: Doing no harm comes first: only constants that lose fewer types than this are chosen from.
MAX_LOST_BY = {"merge": 0.05, "refine": 0.07}
#: Sets whose names do not tell their study, or that share cells with another's.
STUDIES = {
    "pbmc68k_reduced": "zheng2017",
    "pbmc3k": "zheng2017",
    "pbmc_symphony": "zheng2017",
    "celllines_jurkat_293t": "zheng2017",
    "pancreas_panc8_2tech": "baron2016",
}
VISIBLE = ["batch", "total_counts", "n_genes_by_counts", "pct_counts_mt"]


def study_of(name):
    found = re.search(r"[a-z]+20\d\d", name)
    return STUDIES.get(name, found[0] if found else name)


def with_contrast(contrast):
    """Set the contrast that tells groups apart, and move the limits for joins in proportion."""
    limits = ("distinct_contrast", "max_merge_contrast", "max_mnn_contrast")
    factor = contrast / TUNING.distinct_contrast
    return replace(TUNING, **{name: getattr(TUNING, name) * factor for name in limits})


def blind(adata, labels, tuning=TUNING, tool="diagnose", **settings):
    """Read what a user would have, with the arguments that they would pass."""
    obs = adata.obs.filter(VISIBLE).assign(leiden=labels)
    seen = ad.AnnData(adata.X, obs, adata.var, obsm=dict(adata.obsm), obsp=dict(adata.obsp))
    batch_key = "batch" if "batch" in obs else None
    asked = Settings(use_rep="X_pca", batch_key=batch_key, **settings)
    options = Options(n_jobs=1)
    return replace(read_dataset(seen, asked, options), tuning=tuning)


def diagnosed(dataset):
    return diagnose_clusters(dataset, analyse(dataset))


def best_matches(labels, types):
    return jaccard(pd.crosstab(np.asarray(labels), types).to_numpy()).max(axis=0)


def tally_types(before, now):
    return {
        "found": (now >= FOUND).sum(),
        "had": (before >= FOUND).sum(),
        "lost": ((before >= FOUND) & (now < before - LOST)).sum(),
    }


def agreement(labels, types, start):
    """Compare labels with the known types, and with what the clustering `start` had found."""
    tally = tally_types(best_matches(start, types), best_matches(labels, types))
    return {"ari": adjusted_rand_score(types, labels)} | tally


def nested_agreement(clusterings, types, start):
    """Let each type count in whichever of several clusterings suits it best."""
    before, now = (
        best_matches(start, types),
        np.max([best_matches(own, types) for own in clusterings], axis=0),
    )
    return {"groups": sum(len(np.unique(own)) for own in clusterings)} | tally_types(before, now)


def tally_verdicts(table, labels, obs):
    """Count, per verdict, how often it was given, was due, and was right."""
    types = obs["cell_type"]
    counts = pd.crosstab(labels, types)
    table, counts = table.loc[counts.index], counts.to_numpy()
    commonest = counts.argmax(axis=1)
    is_minor = counts < counts.max(axis=1, keepdims=True)
    hides_a_type = ((counts >= 0.6 * counts.sum(axis=0)) & (counts >= 10) & is_minor).any(axis=1)
    due = {
        "population": jaccard(counts).max(axis=1) >= 0.5,
        "fragment": np.bincount(commonest)[commonest] > 1,
        "mixed": (counts.max(axis=1) < 0.7 * counts.sum(axis=1)) | hides_a_type,
    }
    if "batch" in obs:
        own, of_type = (pd.crosstab(c, obs["batch"], normalize="index") for c in (labels, types))
        due["batch"] = np.abs(own.to_numpy() - of_type.to_numpy()[commonest]).sum(axis=1) / 2 > 0.35
    partner = table.index.get_indexer(table["partner"].astype(object))
    due["subtype"] = due["fragment"]
    right = due | dict.fromkeys(["fragment", "subtype"], commonest[partner] == commonest)
    for verdict in due:
        given = (table["verdict"] == verdict).to_numpy()
        n_right = (given & right[verdict]).sum()
        yield {
            "verdict": verdict,
            "given": given.sum(),
            "due": due[verdict].sum(),
            "right": n_right,
        }
    if "total_counts" in obs:
        for verdict in ("low quality", "doublets"):
            yield {
                "verdict": verdict,
                "given": (table["verdict"] == verdict).sum(),
                "due": len(table),
            }


def judge_joins(joins, labels, types):
    """Give each join's probability, and whether its sides have the same commonest type."""
    counts = pd.crosstab(labels, types).to_numpy()
    for sides, probability in zip(
        replay_merges(joins, len(counts)), joins["probability"], strict=True
    ):
        first, second = (counts[side].sum(axis=0).argmax() for side in sides)
        yield {"probability": probability, "right": first == second}


def judge_ranks(adata, tuning):
    for column, known in adata.uns["reference"].groupby("groupby", observed=True):
        seen = blind(adata, adata.obs[column], tuning)
        measured = measure_graph(seen.neighbors.graph, seen.clusters, seen.options)
        joined = merge_unbarred(seen, measured.network)
        scores = informed_scores(seen, measured, joined, Knowledge({}))
        ranking = rank_communities(measured, scores, seen.options, None)
        table, known = ranking.table.loc[known["cluster"]], known.set_index("cluster")
        for name in ("rank", "conductance"):
            yield {"by": name} | judge_order(-table[name].round(10), known, table["size"])


def judge_noise(adata, tuning, eagerness):
    """Cluster one type's cells with each gene shuffled, so that any cluster is false."""
    types = adata.obs["cell_type"]
    cells = np.flatnonzero(types == types.mode()[0])[:1200]
    if adata.n_vars < 500 or len(cells) < 300:
        return
    values = np.random.default_rng(1).permuted(sparse.csr_array(adata.X)[cells].toarray(), axis=0)
    values = values[:, (values > 0).sum(axis=0) >= 3]
    noise = ad.AnnData(sparse.csr_matrix(values))
    scaled = np.clip((values - values.mean(axis=0)) / values.std(axis=0), -10, 10)
    noise.obsm["X_pca"] = PCA(30, random_state=0).fit_transform(scaled)
    near = kneighbors_graph(noise.obsm["X_pca"], 14)
    noise.obsp["connectivities"] = near.maximum(near.T).tocsr()
    seen = blind(noise, leiden(noise, 1), tuning, eagerness=eagerness)
    yield {
        "clusters": len(seen.clusters.names),
        "mixed": (diagnosed(seen).table["verdict"] == "mixed").sum(),
        "left": find_levels(refine_clusters(seen, 0)).fine.count,
    }


def judge_levels(adata, tuning, eagerness):
    """Score the three levels under each factor, and any three of Leiden's resolutions."""
    if adata.n_vars == 0:
        return
    types, start = adata.obs["cell_type"], leiden(adata, 1)
    refinement = refine_clusters(blind(adata, start, tuning, "refine", eagerness=eagerness), 0)
    middle = refinement.middle.clusters.communities.community
    for factor in SUBTYPE_FACTORS:
        floors = {
            name: factor * getattr(tuning, name)
            for name in ("subtype_contrast", "new_subtype_contrast")
        }
        tried = replace(refinement.middle, tuning=replace(tuning, **floors))
        levels = find_levels(replace(refinement, middle=tried))
        three = levels.coarse_of_middle[middle], middle, levels.fine.community
        yield {"tool": "refine", "setting": str(factor)} | nested_agreement(three, types, start)
    for some in [*combinations(RESOLUTIONS, 3), RESOLUTIONS]:
        scores = nested_agreement([leiden(adata, resolution) for resolution in some], types, start)
        yield {"tool": f"leiden {len(some)}", "setting": str(some)} | scores


def try_grid(path):
    """Merge and refine one set under all the constants, and score Leiden's own resolutions."""
    adata, rows = ad.read_h5ad(path), []
    types, start = adata.obs["cell_type"], leiden(adata, 1)
    for resolution in RESOLUTIONS:
        scores = agreement(leiden(adata, resolution), types, start)
        rows.append({"tool": "leiden", "setting": resolution} | scores)
    for contrast, eagerness in GRID:
        seen = blind(adata, start, with_contrast(contrast), "refine", eagerness=eagerness)
        refinement = refine_clusters(seen, 0)
        merged = refinement.first.advised.population[seen.clusters.communities.community]
        for tool, labels in (("merge", merged), ("refine", refinement.labels)):
            scores = agreement(labels, types, start)
            rows.append({"tool": tool, "setting": (contrast, eagerness)} | scores)
    return pd.DataFrame(rows).assign(set=path.stem, has_genes=adata.n_vars > 0)


def choose(rows):
    """Give the constants that find most types, and Leiden's best resolution for each figure."""
    by_tool = dict(list(rows.groupby("tool")))
    is_harmless = True
    for tool, limit in MAX_LOST_BY.items():
        totals = by_tool[tool].groupby("setting")[["lost", "had"]].sum()
        is_harmless &= totals["lost"] <= limit * totals["had"]
    found = by_tool["refine"].groupby("setting")["found"].mean()
    fixed = by_tool["leiden"].query("has_genes").groupby("setting")[["found", "ari"]].mean()
    return {"constants": found[is_harmless].idxmax()} | fixed.idxmax().to_dict()


def try_chosen(path, constants):
    """Score one set's verdicts, probabilities, ranks and noise."""
    (contrast, eagerness), adata, rows = constants, ad.read_h5ad(path), defaultdict(list)
    tuning = with_contrast(contrast)
    for resolution in DIAGNOSED:
        labels = leiden(adata, resolution)
        diagnosis = diagnosed(blind(adata, labels, tuning, eagerness=eagerness))
        rows["verdicts"] += tally_verdicts(diagnosis.table, labels, adata.obs)
        rows["joins"] += judge_joins(diagnosis.joins, labels, adata.obs["cell_type"])
    rows["ranks"] += judge_ranks(adata, tuning)
    rows["levels"] += judge_levels(adata, tuning, eagerness)
    rows["noise"] += judge_noise(adata, tuning, eagerness)
    return {name: pd.DataFrame(own).assign(set=path.stem) for name, own in rows.items()}


def find_planted(data):
    found = {"low quality": [], "doublets": []}
    for path in sorted(data.glob("artefacts/*.h5ad")):
        adata = ad.read_h5ad(path)
        crank.tl.diagnose(adata, "cell_type")
        for label, verdict in zip(("damaged", "doublet"), found, strict=True):
            found[verdict].append(crank.get.diagnosis(adata).loc[label, "verdict"] == verdict)
    return {verdict: [int(sum(hits)), len(hits)] for verdict, hits in found.items()}


def clustering_table(rows, chosen):
    def pick(tool, setting_of):
        own = rows[rows["tool"] == tool]
        wanted = [
            setting == setting_of(name)
            for name, setting in zip(own["set"], own["setting"], strict=True)
        ]
        return own[wanted].set_index("set")

    def left_out(key):
        return lambda name: chosen[study_of(name)][key]

    results = {
        "Leiden at 1": pick("leiden", lambda _: 1),
        "Leiden at its best for types": pick("leiden", left_out("found")),
        "Leiden at its best for agreement": pick("leiden", left_out("ari")),
        "`merge` of Leiden at 1": pick("merge", left_out("constants")),
        "`refine` of Leiden at 1": pick("refine", left_out("constants")),
    }
    if any(own["constants"] != SHIPPED for own in chosen.values()):
        for tool in ("merge", "refine"):
            results[f"`{tool}`, with the shipped constants"] = pick(tool, lambda _: SHIPPED)
    table = {}
    for name, own in results.items():
        with_genes, without = own[own["has_genes"]], own[~own["has_genes"]]
        table[name] = {
            "types found per set": f"{with_genes['found'].mean():.1f}",
            "types lost": f"{with_genes['lost'].sum()} of {with_genes['had'].sum()}",
            "agreement": with_error(with_genes["ari"]),
            "without genes: types lost": f"{without['lost'].sum()} of {without['had'].sum()}",
            "without genes: agreement": with_error(without["ari"]),
        }
    return pd.DataFrame(table).T


def level_table(rows):
    """Score each study under the setting that finds most types in all the others."""
    names = {
        "leiden 3": "Leiden at its best three resolutions",
        f"leiden {len(RESOLUTIONS)}": "Leiden at all six, from 0.1 to 4",
        "refine": "the three levels of `refine`",
    }
    rows, table = rows.assign(study=rows["set"].map(study_of)), {}
    for tool, name in names.items():
        own, picked = rows[rows["tool"] == tool], []
        for study, inside in own.groupby("study"):
            best = own[own["study"] != study].groupby("setting")["found"].mean().idxmax()
            picked.append(inside[inside["setting"] == best])
        table[name] = pd.concat(picked)
    table["the same, with the shipped constants"] = rows.query(
        "tool == 'refine' and setting == '1'"
    )
    return pd.DataFrame(
        {
            name: {
                "types found per set": f"{own['found'].mean():.1f}",
                "types lost": f"{own['lost'].sum()} of {own['had'].sum()}",
                "groups per set, in all": f"{own['groups'].mean():.0f}",
            }
            for name, own in table.items()
        }
    ).T


def summarize(rows, planted):
    """Give the tables on verdicts, probabilities, noise and ranks, and the report's figures."""
    totals = rows["verdicts"].groupby("verdict", sort=False)[["given", "due", "right"]].sum()
    real, artefacts = totals.drop(list(planted)).astype(int), totals.loc[list(planted)].astype(int)
    bands = pd.cut(rows["joins"]["probability"], [0.4, 0.6, 0.7, 0.8, 0.9, 1])
    joins = rows["joins"].groupby(bands, observed=True)
    ranks = rows["ranks"].groupby(["by", "set"]).mean()
    ranks = {"crank": ranks.loc["rank"], "conductance": ranks.loc["conductance"]}
    ranks["the difference, paired"] = ranks["crank"] - ranks["conductance"]
    noise = rows["noise"]
    tables = {
        "verdicts": {
            "right": {v: f"{r.right / r.given:.0%} of {r.given}" for v, r in real.iterrows()},
            "found": {v: f"{r.right / r.due:.0%} of {r.due}" for v, r in real.iterrows()},
        },
        "artefacts": {
            "simulated groups found": {v: f"{hits} of {n}" for v, (hits, n) in planted.items()},
            "given to Leiden's clusters": {
                v: f"{r.given} of {r.due}" for v, r in artefacts.iterrows()
            },
        },
        "probabilities": {
            "merges": {f"up to {band.right:.0%}": len(own) for band, own in joins},
            "said": {
                f"up to {band.right:.0%}": f"{own['probability'].mean():.0%}" for band, own in joins
            },
            "right": {
                f"up to {band.right:.0%}": f"{own['right'].mean():.0%}" for band, own in joins
            },
        },
        "noise": {
            "Leiden's clusters": {f"{len(noise)} sets": int(noise["clusters"].sum())},
            "called mixed": {f"{len(noise)} sets": int(noise["mixed"].sum())},
            "sets that are one group at every level": {
                f"{len(noise)} sets": (noise["left"] == 1).sum()
            },
        },
    }
    tables = {name: pd.DataFrame(table) for name, table in tables.items()}
    tables["ranks"] = pd.DataFrame({name: own.agg(with_error) for name, own in ranks.items()}).T
    figures = {
        v: {"right": round(r.right / r.given, 2), "given": int(r.given)} for v, r in real.iterrows()
    }
    return tables, {"verdicts": figures, "planted": planted}


def write(tables, figures):
    write_tables(tables)
    asset = ROOT / "src" / "crank" / "_report" / "assets" / "figures.json"
    asset.write_text(json.dumps(figures, indent=2) + "\n")


def be_quiet():
    warnings.simplefilter("ignore")
    sc.settings.verbosity = 0


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--write", action="store_true")
    args = parser.parse_args()
    be_quiet()
    paths = sorted(args.data.glob("*cells/*.h5ad"))

    with ProcessPoolExecutor(initializer=be_quiet) as pool:
        grid = pd.concat(pool.map(try_grid, paths), ignore_index=True)
        studies = grid["set"].map(study_of)
        chosen = {study: choose(grid[studies != study]) for study in studies.unique()}
        constants = [chosen[study_of(path.stem)]["constants"] for path in paths]
        results = list(pool.map(try_chosen, paths, constants))
    rows = {name: pd.concat(own[name] for own in results if len(own[name])) for name in results[0]}

    tables, figures = summarize(rows, find_planted(args.data))
    tables["levels"] = level_table(rows["levels"])
    tables["clusterings"] = clustering_table(grid, chosen)
    for name, table in tables.items():
        show(name.capitalize(), table)
    choices = pd.DataFrame(chosen).T.astype(str).value_counts()
    show("Chosen, and without how many studies", choices.to_frame())
    if args.write:
        write(tables, {"n_sets": len(paths)} | figures)


if __name__ == "__main__":
    main()
