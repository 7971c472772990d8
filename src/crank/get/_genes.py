"""Tables about genes that are computed when they are asked for, and are never stored."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from crank._core.options import check_whole
from crank._expression.gene_names import with_symbols
from crank._expression.markers import compare_sides
from crank._expression.reading import require_expression
from crank._gates.finding import gates_of
from crank._io.labels import find_labels, text_index
from crank._io.objects import read_column
from crank._io.settings import Settings
from crank._messages import narrated
from crank._names.suggestions import find_vanished
from crank._refine.stored_tree import level_of
from crank._refine.tuning import TUNING
from crank._view import open_view

if TYPE_CHECKING:
    from anndata import AnnData


@narrated
def gates(
    adata: AnnData,
    groupby: str | None = None,
    *,
    groups: Any = None,
    genes: Iterable[str] | None = None,
    max_genes: int = 3,
    batch_key: str | None = None,
    layer: str | None = None,
    use_raw: bool | None = None,
    gene_symbols: str | None = None,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """Find a few genes that pick out each group's cells, and say how purely. Nothing is stored.

    A gate is chosen on two thirds of the cells, and its figures come from the others.
    RNA is not protein, so take it as a start for a panel. :doc:`/gates` has the limits.

    Parameters
    ----------
    adata
        An object with expression and labels. It needs no graph, and may be backed or lazy.
    groupby
        The column of `obs`; by default the refined one, or else `'leiden'` or `'louvain'`.
    groups
        The labels of the groups; by default all of that column's. On a refined column, they may be
        of any level.
    genes
        The genes or antibodies to choose from, such as `['CD3', 'CD20']`; or `'surface'` for all
        surface proteins and antibodies. In a MuData, these come from the protein modality.
    max_genes
        The most genes in a gate.
    batch_key, layer, use_raw, gene_symbols, n_jobs
        As in :func:`crank.tl.diagnose`. The defaults are those of the call that made or judged the
        column.

    Returns
    -------
    pandas.DataFrame
        A row per group, indexed by its label.

        `gate`, `genes`
            A rule that `DataFrame.eval` applies to the expression named in `attrs["source"]`, and
            the same for reading, with a sign where a gene is on or off, and else `high` or `low`.
            They are missing if no rule is worth giving.
        `purity`, `yield`
            The share of the picked cells that are the group's, and of the group's that are picked.
        `contaminant`
            The group that most other picked cells are from, with its share of the picked cells.
        `lowest_purity`, `n_picked`, `remark`
            The lowest purity in any sample; the number of picked cells that the purity rests on;
            and that in words, or why there is no gate.

    Examples
    --------
    >>> import scanpy as sc
    >>> import crank
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> gates = crank.get.gates(adata, "bulk_labels", genes="surface")
    >>> bool(gates.loc["CD19+ B", "purity"] > 0.8)
    True
    """
    asked = Settings(
        groupby=groupby,
        batch_key=batch_key,
        layer=layer,
        use_raw=use_raw,
        gene_symbols=gene_symbols,
    )
    wanted = None if groups is None else _as_list(groups)
    view = open_view(adata, asked, labels=wanted or (), n_jobs=n_jobs)
    targets, (table, _, _) = gates_of(view, wanted, genes, max_genes)
    table.index = text_index([target.label for target in targets]).rename("group")
    return table


@narrated
def differences(
    adata: AnnData,
    first: Any,
    second: Any,
    *,
    groupby: str | None = None,
    n_genes: int = 10,
    layer: str | None = None,
    use_raw: bool | None = None,
    gene_symbols: str | None = None,
) -> pd.DataFrame:
    """Find the genes that separate two clusters. It needs no earlier call, and stores nothing.

    Parameters
    ----------
    adata
        An object with expression, which may be backed or lazy.
    first, second
        The labels of the two clusters. Either may be a list of labels.
    groupby
        The column of `obs`. The default is the one that has these labels, among those that crank
        has refined or diagnosed, `'leiden'` and `'louvain'`.
    n_genes
        The most genes to give for each side.
    layer, use_raw, gene_symbols
        As in :func:`crank.tl.diagnose`. The defaults are those of the stored diagnosis.

    Returns
    -------
    pandas.DataFrame
        A row per gene, the first side's best first and then the second's: the `gene`, the side
        that it is `higher_in` (`'first'` or `'second'`), the `effect` as Cohen's d, `first_mean`
        and `second_mean`, and the shares of cells `first_detected` and `second_detected`.
        Genes that fewer than a tenth of their side's cells have are left out.

    Examples
    --------
    >>> import scanpy as sc
    >>> import crank
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> genes = crank.get.differences(adata, "CD19+ B", "CD56+ NK", groupby="bulk_labels")
    >>> genes.set_index("gene").loc["NKG7", "higher_in"]
    'second'
    """
    check_whole("n_genes", n_genes, minimum=1)
    first, second = _as_list(first), _as_list(second)
    asked = Settings(groupby=groupby, layer=layer, use_raw=use_raw, gene_symbols=gene_symbols)
    view = open_view(adata, asked, labels=first + second)
    clusters, names = read_column(adata, view.column)
    first, second = find_labels(first, names, "`first`"), find_labels(second, names, "`second`")
    if len(first) == 0 or len(second) == 0 or set(first) & set(second):
        raise ValueError(
            "`first` and `second` must name different clusters, and at least one each."
        )
    side = np.select([np.isin(clusters.community, codes) for codes in (first, second)], [0, 1], -1)

    expression = require_expression(view.expression)
    table = compare_sides(expression, side, view.shuffled, n_genes, TUNING.distinct_contrast)
    return with_symbols(adata, table, expression.params, None)


@narrated
def suggestions(
    adata: AnnData,
    markers: Mapping[str, Iterable[str]] | pd.DataFrame | str | os.PathLike[str],
    groupby: str | None = None,
    *,
    layer: str | None = None,
    use_raw: bool | None = None,
) -> pd.DataFrame:
    """Suggest a name for each cluster. It needs no earlier call, and stores nothing.

    A wrong name is worse than none. So a cluster gets none where no list fits, or two fit alike,
    or where its diagnosis takes it for an artefact.

    Parameters
    ----------
    adata
        An object with clusters, which may be backed or lazy.
    markers
        A mapping from each name to its genes, in which `'CD3D-'` is a negative marker. Or a
        DataFrame or the path of a file, in one of the forms that :doc:`/report` lists. Genes match
        in any letter case, and by any symbols in `var`. Or a column of `obs` with labels, such as
        CellTypist's or your own earlier names.
    groupby
        The column of `obs` with the clusters. The default is the one that :func:`crank.report`
        would show.
    layer, use_raw
        As in :func:`crank.tl.diagnose`.

    Returns
    -------
    pandas.DataFrame
        A row per cluster: the suggested `name`, if any; the `best` list and its `fit`, from 0 to
        1; the `runner_up` and its `runner_up_fit`; and the best list's genes that the cluster has,
        `genes_for`, and that it lacks, `genes_against`. Where a type and a kind of it both fit,
        the other is in `also`. Where no name is given, `reason` says why. `attrs["missing"]` lists
        the genes that were not found.

        For labels, a fit is the label's share of the cluster's `n_named` cells. Its `relation` is
        `'same'` as an earlier type, `'part'` of one, a `'mixture'` or `'new'`, and
        `attrs["vanished"]` lists the types that lead no group.

    Examples
    --------
    >>> import scanpy as sc
    >>> import crank
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> markers = {"B cell": ["MS4A1", "CD79A"], "NK cell": ["GNLY", "NKG7"]}
    >>> crank.get.suggestions(adata, markers, "bulk_labels").loc["CD19+ B", "name"]
    'B cell'
    """
    asked = Settings(groupby=groupby, layer=layer, use_raw=use_raw)
    view = open_view(adata, asked).quietly_judged()
    given, tree = view.read_markers(markers), view.tree
    of_all_levels, level = view.suggest(given), level_of(view.column, tree.key)

    table, clusters = of_all_levels.set_axis(tree.table["label"]), tree.levels[level]
    table = table[tree.table["level"].to_numpy() == level].reindex(clusters.names)
    if given.labels is None:
        missing = (gene for listed in given.lists.values() for gene in listed.missing)
        table.attrs["missing"] = list(dict.fromkeys(missing))
    else:
        table.attrs["vanished"] = find_vanished(of_all_levels, given.labels)
    # By these, `annotate` finds the clusters again, and notices if they have changed.
    sizes = dict(zip(clusters.names, clusters.communities.sizes.tolist(), strict=True))
    table.attrs |= {"groupby": view.column, "cells": sizes}
    return table


def _as_list(labels: Any) -> list[Any]:
    return list(labels) if pd.api.types.is_list_like(labels) else [labels]
