"""Check the comparison of conditions beside edgeR and limma, and where nothing has changed.

Usage: python benchmarks/conditions.py DATA [--only PART ...] [--write]

The parts are `peers`, `technical`, `noise` and `published`, and `peers` needs Rscript with edgeR
and limma. With --write, it puts its tables into docs/accuracy.md.
"""

import argparse
import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
from advice import be_quiet
from common import show, write_tables
from scipy import sparse, stats

import crank

PEERS = """
suppressMessages(library(edgeR))
counts <- t(read.csv("counts.csv", row.names = 1))
design <- model.matrix(~condition, read.csv("samples.csv"))
counts <- counts[filterByExpr(counts, design), ]
y <- estimateDisp(calcNormFactors(DGEList(counts)), design)
edger <- glmQLFTest(glmQLFit(y, design))$table
limma <- topTable(eBayes(lmFit(voom(y, design), design)), coef = 2, n = Inf, sort.by = "none")
write.csv(data.frame(edgeR = edger$logFC, edgeR_p = edger$PValue, limma = limma$logFC,
                     limma_p = limma$P.Value, row.names = rownames(counts)), "peers.csv")
"""


def real_counts(data):
    """Yield the counts and cells of the eight commonest types, in sets with eight samples."""
    for path in sorted(data.glob("*cells/*.h5ad")):
        adata = ad.read_h5ad(path)
        if adata.n_vars < 300 or "batch" not in adata.obs or adata.obs["batch"].nunique() < 8:
            continue
        sizes = adata.obs["cell_type"].value_counts()
        adata = adata[adata.obs["cell_type"].isin(sizes.index[sizes >= 150][:8])]
        linear = np.expm1(sparse.csr_array(adata.X).toarray())
        counts = np.rint(linear / np.where(linear > 0, linear, np.inf).min(axis=1, keepdims=True))
        cells = adata.obs[["cell_type", "batch"]].astype(str).set_axis(["type", "donor"], axis=1)
        yield counts.astype(int), cells


def experiments(data, n_runs):
    """Yield eight of each set's ten largest donors, of whom every second is called treated."""
    for counts, cells in real_counts(data):
        for seed in range(100, 100 + n_runs):
            rng = np.random.default_rng(seed)
            donors = rng.permutation(cells["donor"].value_counts().index[:10])[:8]
            place = pd.Index(donors).get_indexer(cells["donor"])
            obs = cells.assign(condition=np.where(place % 2, "treated", "control"))
            yield rng, counts[place >= 0], obs[place >= 0]


def compare(counts, obs, **question):
    depth = np.maximum(counts.sum(axis=1, keepdims=True), 1)
    adata = ad.AnnData(sparse.csr_matrix(np.log1p(counts / depth * 1e4, dtype="f4")), obs.copy())
    adata.var_names = [f"g{gene}" for gene in range(adata.n_vars)]
    question = {"batch_key": "donor"} | question
    crank.tl.shortlist(adata, "type", condition_key="condition", **question)
    return adata


def is_quiet(counts, obs, **question):
    return crank.get.changes(compare(counts, obs, **question))["change"].isna().all()


def run_peers(counts, obs):
    """Give edgeR's and limma's results on the sums that crank tests."""
    sums = pd.DataFrame(counts).add_prefix("g").groupby(obs["donor"].to_numpy()).sum()
    sums = sums[obs["donor"].value_counts()[sums.index] >= 3]
    with TemporaryDirectory() as folder:
        sums.to_csv(f"{folder}/counts.csv")
        obs.groupby("donor").first().loc[sums.index].to_csv(f"{folder}/samples.csv")
        subprocess.run(["Rscript", "-e", PEERS], cwd=folder, check=True, capture_output=True)
        return pd.read_csv(f"{folder}/peers.csv", index_col=0)


def peers(data):
    """Ten genes of one type are made four times as high in the treated donors, by thinning."""
    rows = []
    for rng, counts, obs in experiments(data, 8):
        kind = rng.choice(obs["type"].unique())
        is_kind = (obs["type"] == kind).to_numpy()
        n_cells = obs[is_kind].groupby(["condition", "donor"]).size()
        if (n_cells >= 3).groupby("condition").sum().reindex(["control", "treated"]).fillna(
            0
        ).min() < 2:
            continue
        planted = rng.permutation(np.flatnonzero((counts[is_kind] > 0).mean(axis=0) > 0.1))[:10]
        block = np.ix_(is_kind & (obs["condition"] == "control"), planted)
        counts[block] = rng.binomial(counts[block], 0.25)
        table = run_peers(counts[is_kind], obs[is_kind])
        ours = crank.get.responses(compare(counts, obs), kind).set_index("gene")
        table = table.assign(crank=ours["effect"], crank_p=ours["p_value"]).dropna()
        is_planted = table.index.isin([f"g{gene}" for gene in planted])
        for tool in ("crank", "edgeR", "limma"):
            effect, p = table[tool], table[f"{tool}_p"]
            is_found = stats.false_discovery_control(p) < 0.05
            figures = {
                "share of the tested planted genes found": is_found[is_planted].mean(),
                "number of other genes found": is_found[~is_planted].sum(),
                "log2 fold change of the planted genes": effect[is_planted].median(),
                "median distance from edgeR's log2 fold changes": (effect - table["edgeR"])
                .abs()
                .median(),
                "correlation with those": effect.corr(table["edgeR"]),
                "rank correlation with its p-values": p.corr(table["edgeR_p"], method="spearman"),
            }
            rows.append(pd.Series(figures, name=tool))
    means = pd.DataFrame(rows).groupby(level=0).mean().T
    means = means.map("{:.2f}".format)
    return means.rename_axis(f"The mean of {len(rows) // 3} runs")


def technical(data):
    rows = []
    for rng, counts, obs in experiments(data, 10):
        row = {"nothing": is_quiet(counts, obs)}
        is_late = obs["donor"].isin(rng.choice(obs["donor"].unique(), 3, replace=False))
        lost = np.where(np.outer(is_late, rng.random(counts.shape[1]) < 0.2), 0.2, 1)
        in_runs = rng.binomial(counts, lost), obs.assign(run=is_late)
        row["a run that loses genes, given as a covariate"] = is_quiet(*in_runs, covariates=["run"])
        libraries = obs.assign(library=obs["donor"] + rng.choice(list("abc"), len(obs)))
        row["three libraries of each donor, given as batches"] = is_quiet(
            counts, libraries, batch_key="library"
        )

        is_treated = rng.random((len(obs), 1)) < 0.5
        halves = obs.assign(condition=np.where(is_treated[:, 0], "treated", "control"))
        row["half the depth"] = is_quiet(rng.binomial(counts, 1 - is_treated / 2), halves)
        soup = pd.DataFrame(counts).groupby(obs["donor"].to_numpy()).transform("sum").to_numpy()
        soup = soup / soup.sum(axis=1, keepdims=True) * counts.sum(axis=1, keepdims=True)
        share = np.where(is_treated, 0.1, 0.02)
        soiled = rng.binomial(counts, 1 - share) + rng.poisson(share * soup)
        row["10% of ambient RNA against 2%"] = is_quiet(soiled, halves)
        rows.append(row)
    false = (~pd.DataFrame(rows)).sum().map(f"{{}} of {len(rows)}".format)
    return false.to_frame("runs with a false finding").rename_axis("What differs")


def noise(_, n_runs=20):
    """Six types and 400 genes in which nothing changes, but every donor and sample differs."""

    def is_false(seed, n_samples, design):
        rng = np.random.default_rng(seed)
        sizes = rng.lognormal(5, 0.6, 2 * n_samples).astype(int) + 12
        sample = np.repeat(np.arange(2 * n_samples), sizes)
        n_pairs = {"paired": n_samples, "half paired": n_samples // 2}.get(design, 0)
        donor = np.where(sample < 2 * n_pairs, sample // 2 * 2, sample)
        age = (np.arange(2 * n_samples) % 2 + rng.normal(size=2 * n_samples))[sample]

        def varied(n_columns):
            spreads = rng.lognormal(-1.6, 0.5, (2, 1, n_columns))
            of_donors, of_samples = rng.normal(0, spreads, (2, 2 * n_samples, n_columns))
            slopes = rng.normal(0, 0.2 * (design == "covariate"), n_columns)
            return of_donors[donor] + of_samples[sample] + np.outer(age, slopes)

        kind = (rng.normal(0, 1, 6) + varied(6) + rng.gumbel(size=(len(sample), 6))).argmax(axis=1)
        levels = rng.normal(-4 if design == "very sparse" else -1, 1.3, (6, 400))
        counts = rng.poisson(np.exp(levels[kind] + varied(400)))
        obs = pd.DataFrame({"type": kind, "donor": donor, "condition": sample % 2, "age": age})
        covariates = ["age"] if design == "covariate" else None
        return not is_quiet(counts, obs.rename(str), covariates=covariates)

    designs = ["unpaired", "paired", "half paired", "covariate", "very sparse"]
    table = {
        n_samples: [sum([is_false(seed, n_samples, d) for seed in range(n_runs)]) for d in designs]
        for n_samples in (2, 3, 5, 10)
    }
    return pd.DataFrame(table, designs).rename_axis(f"False runs of {n_runs}, by samples a side")


def published(data):
    rows = {}
    for path in sorted(data.glob("published/*.h5ad")):
        adata = ad.read_h5ad(path)
        finding, column = adata.uns["finding"].iloc[0], None if adata.n_vars else "cell_type"
        if adata.n_vars:
            sc.tl.leiden(adata, 1, flavor="igraph", n_iterations=2)
            crank.tl.refine(adata, batch_key="batch")
        unit = "donor" if "donor" in adata.obs else "batch"
        crank.tl.shortlist(adata, column, condition_key="condition", batch_key=unit)
        rows[path.stem] = [f"{finding['cell_type']}: {finding['change']}", "not listed", ""]
        for row in crank.get.shortlist(adata)[::-1].itertuples():
            is_right = (
                adata.obs[finding["column"]][adata.obs[row.column] == row.label].mean() >= 0.5
            )
            seen = "responds" if row.measure == "genes" else "more" if row.effect > 0 else "fewer"
            if is_right and seen == finding["change"]:
                rows[path.stem][1:] = row.Index, f"{row.q_value:.1g}"
    return pd.DataFrame(rows, ["the paper's finding", "its place", "q"]).T.rename_axis("Experiment")


def main():
    parts = {part.__name__: part for part in (peers, technical, noise, published)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--write", action="store_true")
    args = parser.parse_args()
    be_quiet()
    for name in args.only:
        table = parts[name](args.data)
        show(name.capitalize(), table)
        if args.write:
            write_tables({f"conditions: {name}": table})


if __name__ == "__main__":
    main()
