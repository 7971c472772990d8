"""Read stored results as tables."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from crank._anndata.stored_comparison import open_comparison
from crank._anndata.stored_ranking import open_ranking

if TYPE_CHECKING:
    from anndata import AnnData

__all__ = ["comparison", "markers", "ranking"]


def ranking(adata: AnnData, key: str = "crank") -> pd.DataFrame:
    """Get the ranking that :func:`crank.tl.prioritize` stored.

    If the clusters were renamed or the cells subset since, this follows them and warns.
    If the clusters themselves have changed, it raises a `ValueError`.

    Parameters
    ----------
    adata
        The object that was ranked.
    key
        The `key_added` of that call.

    Returns
    -------
    pandas.DataFrame
        One row per cluster, best first, indexed by label: `rank`, `score`, `size`, one column
        per metric, `conductance`, `modularity`, `leak`, `nearest`, `separation` and, with
        cohesion, `suspected_merger`. :doc:`/results` explains each.

    Examples
    --------
    >>> import scanpy as sc
    >>> import crank
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> crank.tl.prioritize(adata, "bulk_labels")
    >>> crank.get.ranking(adata).loc["Dendritic", "nearest"]
    'CD14+ Monocyte'
    """
    return open_ranking(adata, key).table


def markers(adata: AnnData, key: str = "crank") -> pd.DataFrame:
    """Get the genes behind the metric `'markers'`.

    Parameters
    ----------
    adata
        An object that was ranked with `'markers'` among the `metrics`.
    key
        The `key_added` of that call.

    Returns
    -------
    pandas.DataFrame
        Five rows per cluster, indexed by label, with clusters and genes best first: the `gene`
        and its `auroc` against all other cells.

    Examples
    --------
    >>> import scanpy as sc
    >>> import crank
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> crank.tl.prioritize(adata, "bulk_labels", metrics=["boundary", "markers"])
    >>> "CD79A" in crank.get.markers(adata).loc["CD19+ B", "gene"].tolist()
    True
    """
    stored = open_ranking(adata, key)
    if stored.markers is None:
        raise KeyError(
            f"`uns[{key!r}]` has no markers. Run `crank.tl.prioritize` with 'markers' in `metrics`."
        )
    return stored.markers.loc[stored.table.index].drop(columns="position")


def comparison(
    adata: AnnData, key: str = "crank_compare", *, summary: bool = False
) -> pd.DataFrame:
    """Get the comparison that :func:`crank.tl.compare` stored.

    Parameters
    ----------
    adata
        The object whose clusterings were compared.
    key
        The `key_added` of that call.
    summary
        Give one row per clustering, rather than one per cluster.

    Returns
    -------
    pandas.DataFrame
        Coarsest clustering first. Per cluster: `groupby`, `cluster`, `size`, the default
        metrics, `leak`, `separation`, `suspected_merger`, `parent`, `parent_share`,
        `split_leak` and `split`. Per clustering: `n_clusters`, `n_distinct`, the shares
        `cells_distinct`, `cells_borderline` and `cells_diffuse`, and `n_suspected_mergers`.
        :doc:`/results` explains each.

    Examples
    --------
    >>> import scanpy as sc
    >>> import crank
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> crank.tl.compare(adata, ["bulk_labels", "louvain"])
    >>> len(crank.get.comparison(adata))
    21
    """
    return open_comparison(adata, key)["summary" if summary else "table"].copy()
