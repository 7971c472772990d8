"""Read the labelled data that the quality benchmarks share.

A data folder holds the folders that docs/benchmarks.md describes.
"""

import re
import warnings
from dataclasses import dataclass, field
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
from scipy import sparse
from scipy.stats import spearmanr

import crank

ROOT = Path(__file__).parents[1]
RESOLUTIONS = (0.1, 0.3, 0.5, 1, 2, 4)
FOUR = ["likelihood", "density", "boundary", "allegiance"]


@dataclass
class Case:
    """One set of communities on one graph, with what is known about each of them."""

    name: str
    graph: object
    communities: object
    known: pd.DataFrame
    clustering: str = ""
    types: object = field(default=None, repr=False)

    def table(self, **options):
        """Rank the communities, and give the table in their own order."""
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            return crank.prioritize(self.graph, self.communities, **options).table.sort_index()


def partitions(folder):
    for path in sorted(folder.glob("*.h5ad")):
        adata = ad.read_h5ad(path)
        for column, known in adata.uns["reference"].groupby("groupby", observed=True):
            known = known.set_index("cluster").loc[adata.obs[column].cat.categories]
            labels = adata.obs[column].cat.codes.to_numpy()
            graph, types = adata.obsp["connectivities"], adata.obs.get("cell_type")
            yield Case(path.stem, graph, labels, known.reset_index(), column, types)


def covers(path):
    data = dict(np.load(path))
    shape = (int(data["n_nodes"]),) * 2
    for network in np.unique(data["edges"][:, 0]):
        edges, members, known = (
            data[key][data[key][:, 0] == network, 1:] for key in ("edges", "members", "jaccard")
        )
        upper = sparse.csr_array((np.ones(len(edges)), tuple(edges.T)), shape=shape)
        lists = [members[members[:, 0] == c, 1].tolist() for c in range(len(known))]
        known = pd.DataFrame({"jaccard": known[:, 1]})
        yield Case(f"{path.stem} {network}", upper + upper.T, lists, known)


def leiden(adata, resolution):
    if (key := f"leiden_{resolution}") not in adata.obs:
        options = {"flavor": "igraph", "n_iterations": 2, "obsp": "connectivities"}
        sc.tl.leiden(adata, resolution, key_added=key, **options)
    return adata.obs[key]


def spearman(scores, truth):
    """A constant ranking counts as chance; a constant or missing truth does not count."""
    if not np.ptp(np.asarray(truth)) > 0:
        return np.nan
    return spearmanr(scores, truth).statistic if np.ptp(np.asarray(scores)) > 0 else 0.0


def jaccard(counts):
    return counts / (counts.sum(axis=1, keepdims=True) + counts.sum(axis=0) - counts)


def judge_order(scores, known, sizes):
    """Give the three figures of one order of some clusters, where a higher score is better."""
    scores = pd.Series(np.asarray(scores))
    is_rare = (known["jaccard"].to_numpy() >= 0.75) & (np.asarray(sizes) < 0.03 * np.sum(sizes))
    return {
        "truth": spearman(scores, known["jaccard"]),
        "markers": spearman(scores, known.get("marker_auc", [np.nan])),
        "rare": ((scores.rank() - 1) / (len(scores) - 1))[is_rare].mean(),
    }


def with_error(per_set):
    """The mean and its standard error."""
    per_set = per_set.dropna()
    if len(per_set) < 2:
        return f"{per_set.mean():.3f}" if len(per_set) else ""
    return f"{per_set.mean():.3f} ± {per_set.sem():.3f}"


def markdown(table):
    rows = [[table.index.name or "", *table.columns], ["---"] * (table.shape[1] + 1)]
    rows += [[name, *row] for name, row in zip(table.index, table.to_numpy(), strict=True)]
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in rows)


def write_tables(tables, page="docs/accuracy.md"):
    """Put each table into a page, right after the comment with its name."""
    page = ROOT / page
    text = page.read_text(encoding="utf-8")
    for name, table in tables.items():
        pattern = rf"(<!-- {name} -->\n\n)(?:\|.*\n)*"
        text = re.sub(pattern, lambda found, table=table: f"{found[1]}{markdown(table)}\n", text)
    page.write_text(text, encoding="utf-8")


def show(title, table):
    print(f"\n{title}\n\n{markdown(table)}", flush=True)
