"""Read what `diagnose`, `merge` and `refine` stored."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from crank._expression.gene_names import with_symbols
from crank._expression.markers import list_genes
from crank._names.group_names import name_tree
from crank._refine.merges import open_merge, split_table
from crank._refine.stored_diagnosis import open_diagnosis
from crank._refine.stored_tree import tree_as_made, tree_table

if TYPE_CHECKING:
    from anndata import AnnData


def diagnosis(adata: AnnData, key: str = "crank_diagnosis") -> pd.DataFrame:
    """Get the verdicts that :func:`crank.tl.diagnose` stored.

    If the clusters were renamed since, or some were dropped whole, this follows them and warns.
    If their cells have changed, it raises a `ValueError`.

    Parameters
    ----------
    adata
        The object that was diagnosed.
    key
        The `key_added` of that call, or of :func:`crank.tl.refine` for its types. Without a
        diagnosis, those are the default.

    Returns
    -------
    pandas.DataFrame
        One row per cluster, best first and artefacts last, indexed by label: `rank`,
        `verdict`, `partner`, `reason`, and the numbers behind them. :doc:`/diagnosis` explains
        each. Its `attrs["unchecked"]` says what could not be checked, and `attrs["one_population"]`
        whether nothing separates any of the clusters.

    Examples
    --------
    >>> import scanpy as sc
    >>> import crank
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> crank.tl.diagnose(adata, "bulk_labels")
    >>> crank.get.diagnosis(adata).loc["CD34+", "verdict"]
    'population'
    """
    stored = open_diagnosis(adata, key)
    stored.table.attrs["unchecked"] = stored.unchecked
    stored.table.attrs["one_population"] = stored.one_population
    return stored.table


def tree(
    adata: AnnData, key: str | None = None, *, gene_symbols: str | None = None
) -> pd.DataFrame:
    """Get the lineages, types and subtypes that :func:`crank.tl.refine` found.

    Parameters
    ----------
    adata
        The object whose clusters were refined.
    key
        The middle column that the call wrote, such as `'leiden_refined'`. It is needed only if
        there are several.
    gene_symbols
        A column of `var` with the names to show. The default is that of the stored call.

    Returns
    -------
    pandas.DataFrame
        A row per group of each level, each below its parent, in the order in which to follow them
        up. An only child has the evidence of its parent, since it is the same cells.

        `level`, `parent`, `size`, `clusters`
            Where it stands, its number of cells, and your clusters that those are from.
        `origin`
            `'cluster'` if it is one of your clusters, give or take a tenth of the cells;
            `'joined'` if it is made from several; and `'inside'` if it was found inside one.
        `rank`, `verdict`
            From a diagnosis of the types. A lineage has the rank of its best type.
        `genes`, `lacks`, `driven_by`
            The genes that are surely higher and lower than in its siblings, and the kind of genes
            that drives that difference, such as those of the cell cycle.
        `closest`, `beyond_noise`
            The sibling most like it, and how far the two differ. A random split gives 0, and no
            split of pure noise more than 1. It is missing if the two share no batch.
        `boundary`
            `'gap'` if each sibling is hardly linked to it in the graph, or if each of the two has a
            gene that the other lacks; and else `'gradient'`.
        `n_samples`
            The number of batches that it is seen in.
        `name`, `note`, `dropped`
            After :func:`crank.tl.annotate`: what the group as a whole is called, your note on it,
            and whether you dropped it.

    Examples
    --------
    >>> import scanpy as sc
    >>> import crank
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> crank.tl.refine(adata, "louvain")
    >>> lineages = crank.get.tree(adata).query("level == 'coarse'")
    >>> int(lineages["size"].sum())
    700
    """
    stored = tree_as_made(adata, key)
    table = tree_table(adata, stored, gene_symbols)
    return pd.concat([table, name_tree(adata, stored).set_axis(table.index)], axis=1)


def merges(
    adata: AnnData, key: str | None = None, *, gene_symbols: str | None = None
) -> pd.DataFrame:
    """Get the merges that :func:`crank.tl.merge` or :func:`crank.tl.refine` made.

    Parameters
    ----------
    adata
        The object whose clusters were merged.
    key
        The column that the call wrote, such as `'leiden_merged'`. The default is the one
        result of `merge`, or if there is none, that of `refine`.
    gene_symbols
        A column of `var` with the names to show. The default is that of the stored call.

    Returns
    -------
    pandas.DataFrame
        One row per merge, in order: the sides `first` and `second`, their `first_size` and
        `second_size`, what they end up `in_cluster`, the `probability` that they are one
        population with its `gene_contrast`, `coupling`, `similarity` and `across_batches`, and the
        genes that are highest on each side, `first_genes` and `second_genes`.

    Examples
    --------
    >>> import scanpy as sc
    >>> import crank
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> crank.tl.merge(adata, "bulk_labels")
    >>> bool(crank.get.merges(adata)["first"].str.contains("CD4").any())
    True
    """
    stored = open_merge(adata, key)
    genes = with_symbols(adata, stored.genes, stored.params, gene_symbols)
    return stored.table.assign(**list_genes(genes, stored.table.index))


def splits(
    adata: AnnData, key: str | None = None, *, gene_symbols: str | None = None
) -> pd.DataFrame:
    """Get the splits that :func:`crank.tl.refine` made.

    Parameters
    ----------
    adata, key, gene_symbols
        As in :func:`crank.get.tree`.

    Returns
    -------
    pandas.DataFrame
        One row per part of a cluster that was split, indexed by the part's name: the `cluster`
        that it came from, its `size`, what it ends up `in_cluster` after the merges, its least
        `gene_contrast` to another part, whether its genes are those of the `cell_cycle`, and
        those `genes`, which are higher in it than in the rest of its cluster.

    Examples
    --------
    >>> import scanpy as sc
    >>> import crank
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> adata.obs["coarse"] = adata.obs["bulk_labels"].str.contains("Mono|Dendritic")
    >>> crank.tl.refine(adata, "coarse")
    >>> bool(crank.get.splits(adata)["genes"].str.contains("NKG7").any())
    True
    """
    return split_table(adata, open_merge(adata, key, tools=("refine",)), gene_symbols)
