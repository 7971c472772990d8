"""Read a ranking or a comparison of clusterings."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from crank._messages import narrated
from crank._rank.comparison import open_comparison
from crank._refine.stored_diagnosis import default_diagnosis, open_any_ranking
from crank._view import ranking_markers

if TYPE_CHECKING:
    from anndata import AnnData


def ranking(adata: AnnData, key: str = "crank") -> pd.DataFrame:
    """Get the ranking that :func:`crank.tl.prioritize` stored.

    If the clusters were renamed or the cells subset since, this follows them and warns.
    If the clusters themselves have changed, it raises a `ValueError`.

    Parameters
    ----------
    adata
        The object that was ranked.
    key
        The `key_added` of that call. Without a ranking, the default gives the order of the
        diagnosis, or else of the types of :func:`crank.tl.refine`.

    Returns
    -------
    pandas.DataFrame
        One row per cluster, best first, indexed by label: `rank`, `score`, `size`, one column
        per metric, `conductance`, `modularity`, `leak`, `nearest`, `separation` and, with
        cohesion, `suspected_merger`. :doc:`/ranking` explains each.

    Examples
    --------
    >>> import scanpy as sc
    >>> import crank
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> crank.tl.prioritize(adata, "bulk_labels")
    >>> crank.get.ranking(adata).loc["Dendritic", "nearest"]
    'CD14+ Monocyte'
    """
    return open_any_ranking(adata, key).table


@narrated
def markers(adata: AnnData, key: str = "crank", *, gene_symbols: str | None = None) -> pd.DataFrame:
    """Get each cluster's marker genes.

    The genes are chosen to be specific: high in the cluster, and low in every other one. After
    :func:`crank.tl.prioritize` alone they are found now, and are not stored. A ranking with the
    metric `'markers'` has the genes behind that metric instead, which have the highest AUROC.

    Parameters
    ----------
    adata
        An object that was ranked, diagnosed or refined.
    key
        The `key_added` of that call. The default takes stored markers first: those of the
        ranking, of the diagnosis, or of the types of :func:`crank.tl.refine`.
    gene_symbols
        A column of `var` with the names to show. The default is that of the stored call.

    Returns
    -------
    pandas.DataFrame
        A row per marker, indexed by cluster, with clusters and genes best first: the `gene` and
        its `auroc` against all other cells. Specific markers also have the shares of cells with
        the gene, `detected` in the cluster and `detected_elsewhere`.

    Examples
    --------
    >>> import scanpy as sc
    >>> import crank
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> crank.tl.prioritize(adata, "bulk_labels")
    >>> "CD79A" in crank.get.markers(adata).loc["CD19+ B", "gene"].tolist()
    True
    """
    if key == "crank" and "markers" not in (adata.uns.get(key) or {}):
        key = default_diagnosis(adata) or key
    stored = open_any_ranking(adata, key)
    table = ranking_markers(adata, stored, gene_symbols)
    if table is None:
        raise KeyError(
            f"`uns[{key!r}]` has no markers, and the object has no expression to find them in. Use "
            "an object with genes in `X`, `raw` or a layer."
        )
    return table.loc[stored.table.index[stored.table.index.isin(table.index)]]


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
        :doc:`/ranking` explains each.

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
