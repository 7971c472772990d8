"""Measure the shortlist, the gates and the suggested names on labelled data.

Usage: python benchmarks/followup.py DATA [--only PART ...] [--write]

With --write, it puts its tables into docs/accuracy.md. NS-Forest is measured if it is installed,
which needs pandas 2.
"""

import argparse
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stderr, redirect_stdout
from importlib.util import find_spec
from io import StringIO
from pathlib import Path
from tempfile import TemporaryDirectory

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
from advice import VISIBLE, be_quiet
from common import show, write_tables
from scipy import sparse
from sklearn.neighbors import kneighbors_graph

import crank

MIN_SAMPLES, N_NULL_RUNS, N_PLANTED = 8, 20, 5
MIN_TYPE_SIZE, MAX_PEER_CELLS = 60, 3000
#: NS-Forest takes minutes even on these.
PEER_SETS = ("pbmc3k", "pbmc68k_reduced")


def refined(adata):
    """Cluster and refine what a user would have."""
    seen = ad.AnnData(adata.X, adata.obs.filter(VISIBLE), adata.var, obsm=dict(adata.obsm))
    near = kneighbors_graph(seen.obsm["X_pca"], 14)
    seen.obsp["connectivities"] = near.maximum(near.T).tocsr()
    sc.tl.leiden(seen, flavor="igraph", n_iterations=2, obsp="connectivities")
    crank.tl.refine(seen, batch_key="batch", n_jobs=1)
    return seen


def shortlist_of(seen, is_treated, groupby=None):
    seen.obs["condition"] = pd.Categorical(is_treated)
    crank.tl.shortlist(seen, groupby, condition_key="condition", batch_key="batch")
    return crank.get.shortlist(seen)


def score_planted(seen, is_treated, is_type, groupby=None):
    """A listed group is right if most of its cells are of the type that was changed."""
    table = shortlist_of(seen, is_treated, groupby)
    shares = np.array(
        [is_type[seen.obs[row.column] == row.label].mean() for row in table.itertuples()]
    )
    is_right, is_significant = shares >= 0.5, table["change"].notna().to_numpy()
    return {
        "listed first": is_right[:1].any(),
        "among the five": is_right.any(),
        "listed and significant": (is_right & is_significant).any(),
        "a false finding": (is_significant & (shares < 0.1)).any(),
    }


def with_response(adata, cells, rng):
    """Add half a count a cell to ten genes."""
    values = sparse.csr_array(adata.X).toarray()
    one_count = np.expm1(
        values[cells].min(axis=1, where=values[cells] > 0, initial=5, keepdims=True)
    )
    block = np.ix_(cells, rng.choice(adata.n_vars, 10, replace=False))
    values[block] = np.log1p(
        np.expm1(values[block]) + one_count * rng.poisson(0.5, values[block].shape)
    )
    return ad.AnnData(sparse.csr_matrix(values), adata.obs, adata.var, obsm=dict(adata.obsm))


def try_shortlist(path):
    """Call a random half of the samples treated, and change nothing or one type there."""
    adata, rng, rows = ad.read_h5ad(path), np.random.default_rng(1), []
    if "batch" not in adata.obs or adata.obs["batch"].nunique() < MIN_SAMPLES:
        return []
    batch, types, seen = adata.obs["batch"], adata.obs["cell_type"], refined(adata)

    def treated():
        return batch.isin(rng.permutation(batch.unique())[::2]).to_numpy()

    for _ in range(N_NULL_RUNS):
        is_false = shortlist_of(seen, treated())["change"].notna().any()
        rows.append({"change": "none", "a false finding": is_false})
    sizes = types.value_counts()
    for name in rng.permutation(sizes.index[sizes.between(150, 0.4 * adata.n_obs)])[:N_PLANTED]:
        is_treated, is_type = treated(), (types == name).to_numpy()
        is_kept = ~(is_treated & is_type) | (rng.random(adata.n_obs) < 0.2)
        scores = score_planted(
            refined(adata[is_kept].copy()), is_treated[is_kept], is_type[is_kept]
        )
        rows.append({"change": "a type loses four fifths of its cells"} | scores)
        labelled = ad.AnnData(obs=adata.obs.loc[is_kept, ["batch", "cell_type"]])
        scores = score_planted(labelled, is_treated[is_kept], is_type[is_kept], "cell_type")
        rows.append({"change": "the same, with the authors' types as the groups"} | scores)
        if adata.n_vars >= 150:
            changed = refined(with_response(adata, is_treated & is_type, rng))
            scores = score_planted(changed, is_treated, is_type)
            rows.append({"change": "a type gains half a count of ten genes"} | scores)
    return rows


def score_gate(is_picked, is_wanted):
    hits = (is_picked & is_wanted).sum()
    return {
        "F": 1.25 * hits / (0.25 * is_wanted.sum() + is_picked.sum()),
        "purity": hits / is_picked.sum() if is_picked.any() else np.nan,
        "yield": hits / is_wanted.sum(),
    }


def halves(adata):
    """Give one half of the cells to choose gates on, and the other as a table to try them on."""
    values, is_tried = (
        sparse.csr_matrix(adata.X),
        np.random.default_rng(1).random(adata.n_obs) < 0.5,
    )
    types = adata.obs["cell_type"].cat.codes.map("t{}".format)
    var = pd.DataFrame(index=[f"g{number}" for number in range(adata.n_vars)])
    known = ad.AnnData(values[~is_tried], types[~is_tried].astype("category").to_frame("type"), var)
    large = types.value_counts().loc[lambda sizes: sizes >= MIN_TYPE_SIZE].index
    return (
        known,
        pd.DataFrame(values[is_tried].toarray(), columns=var.index),
        types[is_tried].to_numpy(),
        large,
    )


def crank_gates(known):
    return crank.get.gates(known, "type")


def nsforest_gates(known):
    """Give its markers as gates. It cuts each gene with a tree of depth one, and so does this."""
    import nsforest
    from sklearn.tree import DecisionTreeClassifier

    with TemporaryDirectory() as folder, redirect_stdout(StringIO()), redirect_stderr(StringIO()):
        prepared = nsforest.pp.prep_medians(known.copy(), "type", positive_genes_only=True)
        prepared = nsforest.pp.prep_binary_scores(prepared, "type")
        found = nsforest.nsforesting.NSForest(
            prepared,
            "type",
            gene_selection="BinaryFirst_mild",
            output_folder=f"{folder}/",
            n_jobs=1,
        )
    values, rules = known.to_df(), {}
    for name, genes in zip(found["clusterName"], found["NSForest_markers"], strict=True):
        stump = DecisionTreeClassifier(max_depth=1)
        cuts = [
            stump.fit(values[[gene]], known.obs["type"] == name).tree_.threshold[0]
            for gene in genes
        ]
        rules[name] = (
            " and ".join(f"{gene} > {cut}" for gene, cut in zip(genes, cuts, strict=True)) or None
        )
    return pd.DataFrame({"gate": rules, "purity": np.nan})


def try_gates(path):
    adata, rows = ad.read_h5ad(path), []
    if adata.X is None or adata.n_vars == 0:
        return []
    methods = {"crank, all sets": crank_gates}
    if path.stem in PEER_SETS and adata.n_obs <= MAX_PEER_CELLS and find_spec("nsforest"):
        methods |= {
            "crank, two sets of blood": crank_gates,
            "NS-Forest, the same sets": nsforest_gates,
        }
    known, tried, types, large = halves(adata)
    for method, find in methods.items():
        start, table = time.perf_counter(), find(known).reindex(large)
        seconds = (time.perf_counter() - start) / max(len(large), 1)
        for name, row in table.iterrows():
            is_picked = (
                np.full(len(tried), False)
                if pd.isna(row["gate"])
                else tried.eval(row["gate"]).to_numpy()
            )
            said = {
                "stated purity": row["purity"],
                "has a gate": pd.notna(row["gate"]),
                "seconds a type": seconds,
            }
            rows.append({"method": method} | score_gate(is_picked, types == name) | said)
    return rows


def try_names(path):
    """Name one half's clusters from the other half's table of differential expression."""
    adata = ad.read_h5ad(path)
    if adata.n_vars < 500 or "leiden_1" not in adata.obs:
        return []
    is_known = np.random.default_rng(1).random(adata.n_obs) < 0.5
    known, new = adata[is_known].copy(), adata[~is_known].copy()
    sizes = known.obs["cell_type"].value_counts()
    sc.tl.rank_genes_groups(known, "cell_type", groups=list(sizes.index[sizes >= 10]), n_genes=200)
    names = crank.get.suggestions(new, sc.get.rank_genes_groups_df(known, None), "leiden_1")["name"]
    shares = pd.crosstab(new.obs["leiden_1"], new.obs["cell_type"].astype(str), normalize="index")
    truth = shares.idxmax(axis=1)[shares.max(axis=1) >= 0.7]
    outcome = np.select(
        [names[truth.index].isna(), names[truth.index].astype(str) == truth],
        ["no name", "right"],
        "wrong",
    )
    return [{"outcome": own} for own in outcome]


def out_of(hits):
    return f"{hits.astype(float).sum():.0f} of {hits.count()}" if hits.count() else ""


def shortlist_table(rows):
    return rows.groupby("change", sort=False).agg(out_of).rename_axis("planted change")


def gates_table(rows):
    by_method = rows.groupby("method", sort=False)
    means = by_method.mean().map("{:.2f}".format).replace("nan", "")
    return means.assign(types=by_method.size()).rename_axis("")


def names_table(rows):
    return rows["outcome"].value_counts().to_frame("clusters").T


PARTS = {
    "shortlist": (try_shortlist, shortlist_table),
    "gates": (try_gates, gates_table),
    "names": (try_names, names_table),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--write", action="store_true")
    args = parser.parse_args()
    paths = sorted(args.data.glob("*cells/*.h5ad"))
    for name in args.only:
        trial, summarise = PARTS[name]
        with ProcessPoolExecutor(initializer=be_quiet) as pool:
            rows = pd.DataFrame([row for own in pool.map(trial, paths) for row in own])
        if rows.empty:
            continue
        table = summarise(rows)
        show(name.capitalize(), table)
        if args.write:
            write_tables({name: table})


if __name__ == "__main__":
    main()
