"""Read stored results as tables."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from crank._advice.gene_tables import compare_sides, list_genes
from crank._gates.reading import gates_of
from crank._input.labels import find_labels, text_index
from crank._input.options import check_whole, from_arguments
from crank._messages import narrated
from crank._names.group_names import name_tree
from crank._names.suggestions import find_vanished
from crank._read.clusters import read_column
from crank._read.gene_names import with_symbols
from crank._read.genes import require_expression
from crank._read.settings import Settings
from crank._read.sources import source_name
from crank._shortlist.stored import open_shortlist
from crank._shortlist.tables import change_table, find_group, response_table
from crank._store.comparison import open_comparison
from crank._store.diagnosis import default_diagnosis, open_any_ranking, open_diagnosis
from crank._store.merge import open_merge, split_table
from crank._store.tree import level_of, open_tree, tree_table
from crank._view import open_view

if TYPE_CHECKING:
    from anndata import AnnData

__all__ = [
    "changes",
    "comparison",
    "diagnosis",
    "differences",
    "gates",
    "markers",
    "merges",
    "ranking",
    "responses",
    "shortlist",
    "splits",
    "suggestions",
    "tree",
]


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
        diagnosis, or else of the middle level of :func:`crank.tl.refine`.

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


def diagnosis(adata: AnnData, key: str = "crank_diagnosis") -> pd.DataFrame:
    """Get the verdicts that :func:`crank.tl.diagnose` stored.

    If the clusters were renamed since, or some were dropped whole, this follows them and warns.
    If their cells have changed, it raises a `ValueError`.

    Parameters
    ----------
    adata
        The object that was diagnosed.
    key
        The `key_added` of that call, or of :func:`crank.tl.refine` for its middle level. Without a
        diagnosis, that level is the default.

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
            From a diagnosis of the middle level. A lineage has the rank of its best group.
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
    stored = open_tree(adata, key)
    table = tree_table(adata, stored, gene_symbols)
    return pd.concat([table, name_tree(adata, stored).set_axis(table.index)], axis=1)


def shortlist(
    adata: AnnData, key: str = "crank_shortlist", *, all_groups: bool = False
) -> pd.DataFrame:
    """Get the shortlist that :func:`crank.tl.shortlist` stored.

    Parameters
    ----------
    adata
        The object that the shortlist was made from.
    key
        The `key_added` of that call.
    all_groups
        Also give the groups that are not `listed`, each with the reason, as for a supplement.

    Returns
    -------
    pandas.DataFrame
        A row per group, best first.

        `column`, `label`, `level`, `name`, `size`
            The group is the cells that have this label in this column of `obs`.
        `verdict`, `genes`, `samples`, `reason`
            What it is, its markers, the samples that it is seen in, and why it is listed.
        `change`
            `'more'` or `'fewer'` for its share of the cells, `'responds'` for its genes, and
            missing where nothing was shown.
        `condition`, `measure`, `effect`, `effect_low`, `effect_high`, `q_value`, `unit`
            Its strongest finding, as in :func:`crank.get.changes`.
        `genes_up`, `genes_down`
            The genes of a response.
        `gate`, `gate_genes`, `purity`, `yield`, `contaminant`, `lowest_purity`, `gate_remark`
            For the listed groups, as in :func:`crank.get.gates`, and so are `n_picked` and
            `attrs["source"]`.

    Examples
    --------
    >>> import scanpy as sc
    >>> import crank
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> crank.tl.shortlist(adata, "louvain")
    >>> int(crank.get.shortlist(adata, all_groups=True)["listed"].sum())
    5
    """
    stored = open_shortlist(adata, key)
    table = stored.table.drop(columns="shown")
    table.attrs["source"] = stored.params.get("gate_source") or source_name(stored.params)
    table.index = pd.RangeIndex(1, len(table) + 1, name="rank")
    return table if all_groups else table[table["listed"]].drop(columns="listed")


def changes(adata: AnnData, key: str = "crank_shortlist") -> pd.DataFrame:
    """Get all that :func:`crank.tl.shortlist` found when it compared the conditions.

    Parameters
    ----------
    adata, key
        As in :func:`crank.get.shortlist`.

    Returns
    -------
    pandas.DataFrame
        A row for each group, condition and measure, in the order of the shortlist.
        `attrs["design"]` says what was compared with what.

        `column`, `label`, `level`, `name`, `size`, `change`, `genes_up`, `genes_down`, `reason`
            As in :func:`crank.get.shortlist`.
        `condition`, `measure`
            What was set against the reference, in the group's `'share'` or in its `'genes'`.
        `effect`, `effect_low`, `effect_high`, `unit`
            The change, its 95% interval, and what kind of number it is. For genes it is the mean
            size of the three largest changes.
        `p_value`, `q_value`
            The test, and the false discovery rate over all rows. Both need replicates.
        `share`, `reference_share`
            The group's mean share of a sample's cells on each side.
        `parent`, `share_of_parent`, `reference_share_of_parent`
            The smallest larger group that it lies in, and its mean share of that.

    Examples
    --------
    >>> import scanpy as sc
    >>> import crank
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> adata.obs["donor"] = [f"d{cell % 6}" for cell in range(adata.n_obs)]
    >>> adata.obs["treated"] = adata.obs["donor"] > "d2"
    >>> crank.tl.shortlist(adata, "louvain", condition_key="treated", sample_key="donor")
    >>> int(crank.get.changes(adata)["change"].count())
    0
    """
    stored = open_shortlist(adata, key)
    table = change_table(stored.table, stored.findings).drop(columns=["row", "shown"])
    table.attrs["design"] = stored.params["design"]
    return table.reset_index(drop=True)


def responses(adata: AnnData, group: Any, key: str = "crank_shortlist") -> pd.DataFrame:
    """Get each gene's change in one group, as :func:`crank.tl.shortlist` tested it.

    Parameters
    ----------
    adata, key
        As in :func:`crank.get.shortlist`.
    group
        The group's label, or your name for it.

    Returns
    -------
    pandas.DataFrame
        A row for each `gene` and `condition`, the surest first.

        `effect`, `effect_low`, `effect_high`, `unit`
            The log2 fold change of the summed counts, with its 95% interval. For cytometry and
            scaled values it is a difference in the object's own units, as `unit` then says.
        `p_value`, `q_value`
            The test, and the false discovery rate over this group's genes in this condition.
        `level`, `reference_level`, `detected`, `reference_detected`
            On each side, the samples' mean normalised counts per million, and the share of the
            cells that have the gene. Values that are no counts have their mean, and no such share.
        `remark`
            Why the gene was not tested or does not count towards a response, as when ambient RNA
            could explain its change.

    Examples
    --------
    >>> import scanpy as sc
    >>> import crank
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> adata.obs["donor"] = [f"d{cell % 6}" for cell in range(adata.n_obs)]
    >>> adata.obs["treated"] = adata.obs["donor"] > "d2"
    >>> crank.tl.shortlist(adata, "louvain", condition_key="treated", sample_key="donor")
    >>> len(crank.get.responses(adata, "0"))
    765
    """
    stored = open_shortlist(adata, key)
    table = response_table(stored.table, stored.findings, find_group(stored.table, group))
    table.attrs["design"] = stored.params["design"]
    return table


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
    asked = from_arguments(Settings, locals())
    wanted = None if groups is None else _as_list(groups)
    view = open_view(adata, asked, labels=wanted or (), n_jobs=n_jobs)
    targets, (table, _, _) = gates_of(view, wanted, genes, max_genes)
    table.index = text_index([target.label for target in targets]).rename("group")
    return table


def merges(
    adata: AnnData, key: str | None = None, *, gene_symbols: str | None = None
) -> pd.DataFrame:
    """Get the joins that :func:`crank.tl.merge` or :func:`crank.tl.refine` made.

    Parameters
    ----------
    adata
        The object whose clusters were joined.
    key
        The column that the call wrote, such as `'leiden_merged'`. The default is the one
        result of `merge`, or if there is none, that of `refine`.
    gene_symbols
        A column of `var` with the names to show. The default is that of the stored call.

    Returns
    -------
    pandas.DataFrame
        One row per join, in order: the sides `first` and `second`, their `first_size` and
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
        that it came from, its `size`, what it ends up `in_cluster` after the joins, its least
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


def markers(adata: AnnData, key: str = "crank", *, gene_symbols: str | None = None) -> pd.DataFrame:
    """Get each cluster's marker genes.

    Those of a diagnosis are chosen to be specific. Those of a ranking are the genes behind its
    metric `'markers'`, which have the highest AUROC.

    Parameters
    ----------
    adata
        An object that was diagnosed, or ranked with `'markers'` among the `metrics`.
    key
        The `key_added` of that call. The default takes the ranking's markers if it has any, and
        else those of the diagnosis, or of the middle level of :func:`crank.tl.refine`.
    gene_symbols
        A column of `var` with the names to show. The default is that of the stored call.

    Returns
    -------
    pandas.DataFrame
        A row per marker, indexed by cluster, with clusters and genes best first: the `gene` and
        its `auroc` against all other cells. A diagnosis adds the shares of cells that have the
        gene, `detected` in the cluster and `detected_elsewhere`.

    Examples
    --------
    >>> import scanpy as sc
    >>> import crank
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> crank.tl.diagnose(adata, "bulk_labels")
    >>> "CD79A" in crank.get.markers(adata).loc["CD19+ B", "gene"].tolist()
    True
    """
    if key == "crank" and "markers" not in (adata.uns.get(key) or {}):
        key = default_diagnosis(adata) or key
    stored = open_any_ranking(adata, key)
    if stored.markers is None:
        raise KeyError(
            f"`uns[{key!r}]` has no markers. Run `crank.tl.refine` or `crank.tl.diagnose` on an "
            "object with genes, or `crank.tl.prioritize` with 'markers' in `metrics`."
        )
    table = stored.markers.loc[stored.table.index[stored.table.index.isin(stored.markers.index)]]
    return with_symbols(adata, table, stored.params, gene_symbols)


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
    table = compare_sides(expression, side, view.shuffled, n_genes)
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


def _as_list(labels: Any) -> list[Any]:
    return list(labels) if pd.api.types.is_list_like(labels) else [labels]
