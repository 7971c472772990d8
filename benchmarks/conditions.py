"""Check the comparison of conditions beside edgeR and limma, and where nothing has changed.

Usage: python benchmarks/conditions.py DATA [PART ...]

The parts are `peers`, `technical`, `noise`, `published` and `cost`, and the default is all of them.
DATA is the folder that docs/accuracy.md describes. `peers` needs Rscript with edgeR and limma, and
`cost` needs PyDESeq2.
"""

import subprocess
import sys
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory
from timeit import repeat

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
from common import show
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
                "planted genes found": is_found[is_planted].mean(),
                "other genes found": is_found[~is_planted].sum(),
                "their log2 fold change, of 2": effect[is_planted].median(),
                "median distance from edgeR's": (effect - table["edgeR"]).abs().median(),
                "correlation with edgeR's": effect.corr(table["edgeR"]),
                "the same for the p-values, by rank": p.corr(table["edgeR_p"], method="spearman"),
            }
            rows.append(pd.Series(figures, name=tool))
    means = pd.DataFrame(rows).groupby(level=0).mean().T
    show(f"Genes in {len(rows) // 3} runs, at a false discovery rate of 5%", means.round(2))


def technical(data):
    rows = []
    for rng, counts, obs in experiments(data, 10):
        row = {"none": is_quiet(counts, obs)}
        is_late = obs["donor"].isin(rng.choice(obs["donor"].unique(), 3, replace=False))
        lost = np.where(np.outer(is_late, rng.random(counts.shape[1]) < 0.2), 0.2, 1)
        in_runs = rng.binomial(counts, lost), obs.assign(run=is_late)
        row["a run that loses genes, as a covariate"] = is_quiet(*in_runs, covariates=["run"])
        libraries = obs.assign(library=obs["donor"] + rng.choice(list("abc"), len(obs)))
        row["three libraries of each donor"] = is_quiet(counts, libraries, batch_key="library")

        is_treated = rng.random((len(obs), 1)) < 0.5
        halves = obs.assign(condition=np.where(is_treated[:, 0], "treated", "control"))
        row["half the depth"] = is_quiet(rng.binomial(counts, 1 - is_treated / 2), halves)
        soup = pd.DataFrame(counts).groupby(obs["donor"].to_numpy()).transform("sum").to_numpy()
        soup = soup / soup.sum(axis=1, keepdims=True) * counts.sum(axis=1, keepdims=True)
        share = np.where(is_treated, 0.1, 0.02)
        soiled = rng.binomial(counts, 1 - share) + rng.poisson(share * soup)
        row["10% of ambient RNA against 2%"] = is_quiet(soiled, halves)
        rows.append(row)
    false = (1 - pd.DataFrame(rows).mean()).round(2).to_frame("runs with a false claim")
    show(f"Technical effects in {len(rows)} runs on real counts", false)


def noise(_, n_runs=40):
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
        n_samples: [
            np.mean([is_false(seed, n_samples, d) for seed in range(n_runs)]) for d in designs
        ]
        for n_samples in (2, 3, 5, 10, 50)
    }
    show(f"Runs of {n_runs} with a false claim, by samples a side", pd.DataFrame(table, designs))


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
    show("Published findings", pd.DataFrame(rows, ["the paper", "its place", "q"]).T)


def cost(_, n_samples=20, n_genes=10_000):
    """Time PyDESeq2 on the sums of one group, beside a whole shortlist of the same cells."""
    from pydeseq2.dds import DeseqDataSet
    from pydeseq2.ds import DeseqStats

    rng = np.random.default_rng(0)
    donor = np.repeat(np.arange(n_samples), 100)
    means = rng.lognormal(-2, 1.3, n_genes) * rng.lognormal(0, 0.2, (n_samples, n_genes))
    counts = rng.poisson(means[donor])
    obs = pd.DataFrame({"donor": donor, "condition": np.where(donor % 2, "treated", "control")})
    sums, samples = pd.DataFrame(counts).groupby(donor).sum(), obs.groupby("donor").first()
    obs = obs.assign(type=np.arange(len(obs)) % 2).rename(str)
    adata = ad.AnnData(sparse.csr_matrix(counts, dtype="f4"), obs)

    def deseq():
        fitted = DeseqDataSet(counts=sums, metadata=samples, design="~condition", quiet=True)
        fitted.deseq2()
        DeseqStats(fitted, ["condition", "treated", "control"], quiet=True).summary()

    question = {"condition_key": "condition", "sample_key": "donor"}
    calls = {
        "a shortlist of two groups": lambda: crank.tl.shortlist(adata, "type", **question),
        "PyDESeq2 on one group": deseq,
    }
    times = pd.Series({name: min(repeat(call, number=1, repeat=2)) for name, call in calls.items()})
    show(f"Seconds for {n_genes:,} genes in {n_samples} samples", times.round(1).to_frame("time"))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (peers, technical, noise, published, cost)}
    if len(sys.argv) < 2 or not set(sys.argv[2:]) <= set(parts):
        sys.exit(__doc__)
    sc.settings.verbosity = 0
    warnings.simplefilter("ignore", UserWarning)
    for name in sys.argv[2:] or parts:
        parts[name](Path(sys.argv[1]))
