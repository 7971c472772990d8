"""Read the labelled data that the quality benchmarks share.

A data folder holds the folders that docs/accuracy.md describes.
"""

import warnings
from dataclasses import dataclass, field

import anndata as ad
import numpy as np
import pandas as pd
from scipy import sparse
from scipy.stats import spearmanr

import crank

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


def spearman(scores, truth):
    """A constant ranking counts as chance; a constant or missing truth does not count."""
    if not np.ptp(np.asarray(truth)) > 0:
        return np.nan
    return spearmanr(scores, truth).statistic if np.ptp(np.asarray(scores)) > 0 else 0.0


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


def show(title, table):
    print(f"\n{title}\n\n{markdown(table)}", flush=True)
