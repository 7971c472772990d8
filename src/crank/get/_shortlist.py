"""Read a shortlist and its differential tests."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd

from crank._expression.sources import source_name
from crank._messages import narrated
from crank._shortlist.export import pseudobulk_parts
from crank._shortlist.stored import open_shortlist
from crank._shortlist.tables import all_responses, change_table, find_group, response_table

if TYPE_CHECKING:
    from anndata import AnnData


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
        A row per group. Its `rank` is its place on the shortlist.

        `column`, `label`, `level`, `name`, `size`
            The group is the cells that have this label in this column of `obs`.
        `verdict`, `genes`, `samples`, `reason`
            What it is, its markers, the samples that it is seen in, and why it is listed.
        `change`
            `'more'` or `'fewer'` for differential abundance, `'responds'` for differential
            expression, and missing where nothing is significant.
        `condition`, `measure`, `effect`, `effect_low`, `effect_high`, `q_value`, `unit`
            Its strongest finding, as in :func:`crank.get.changes`.
        `genes_up`, `genes_down`
            The leading differentially expressed genes.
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
    """Get each group's tests of differential abundance and expression.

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
            As in :func:`crank.get.shortlist`, and so is `verdict`.
        `condition`, `measure`
            What was set against the reference, and what was tested: `'share'` for abundance, or
            `'genes'` for expression.
        `effect`, `effect_low`, `effect_high`, `unit`
            The change, its 95% interval, and what kind of number it is. For genes it is the mean
            size of the three largest changes, which has no interval.
        `p_value`, `q_value`
            The test, and the false discovery rate over all rows. Both need replicates.
        `share`, `reference_share`
            Its mean proportion of a sample's cells on each side, not adjusted for covariates.
        `n_samples`, `n_reference_samples`, `n_cells`, `n_reference_cells`
            The samples that were compared on each side, and the group's cells in them.
        `n_genes_up`, `n_genes_down`
            The genes with a q-value under 0.05 in :func:`crank.get.responses`.
        `parent`, `share_of_parent`, `reference_share_of_parent`
            The smallest larger group that it lies in, and its mean proportion of that.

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


def responses(adata: AnnData, group: Any = None, key: str = "crank_shortlist") -> pd.DataFrame:
    """Get the differential expression of each gene, as :func:`crank.tl.shortlist` tested it.

    Parameters
    ----------
    adata, key
        As in :func:`crank.get.shortlist`.
    group
        The group's label, or your name for it. By default you get all groups, each with its
        `column`, `label` and `name`.

    Returns
    -------
    pandas.DataFrame
        A row for each `gene` and `condition`, the surest first.

        `effect`, `effect_low`, `effect_high`, `unit`
            The log2 fold change of the pseudobulk counts, with its 95% interval. For cytometry and
            scaled values it is a difference in the object's own units, as `unit` then says.
        `p_value`, `q_value`
            The test, and the false discovery rate over this group's genes in this condition.
        `level`, `reference_level`, `detected`, `reference_detected`
            On each side, the samples' mean normalised counts per million, and the share of the
            cells that have the gene. Values that are no counts have their mean, and no such share.
            Unlike the effect, these are not adjusted for covariates.
        `remark`
            Why the gene was not tested or does not count towards its group's test, as when ambient
            RNA could explain its change.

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
    if group is None:
        table = all_responses(stored.table, stored.findings)
    else:
        table = response_table(stored.table, stored.findings, find_group(stored.table, group))
    table.attrs["design"] = stored.params["design"]
    return table


@narrated
def pseudobulk(adata: AnnData, key: str = "crank_shortlist") -> AnnData:
    """Get the summed counts of each group in each sample, for PyDESeq2, decoupler or edgeR.

    The groups, the samples and the source of the counts are those of :func:`crank.tl.shortlist`.
    The sums are not stored, so the expression is read again.

    Parameters
    ----------
    adata, key
        As in :func:`crank.get.shortlist`.

    Returns
    -------
    anndata.AnnData
        A row for each group in each sample that has any of its cells. After `refine`, a cell
        counts once at each `level`.

        `obs`
            The group's `column`, `label`, `level` and `name`, and its `n_cells` in that sample.
            Every column of yours that has one value in each sample is there too, with the
            reference as the first condition. If one of yours has the name of one of crank's, then
            crank's starts with `crank_`.
        `var["is_measured"]`
            False for the genes that some samples lack altogether, as after an outer join.
        `uns["counts"]`, `uns["source"]`
            `'given'`; `'recovered'` if the counts were worked back from logarithms; or `'none'` if
            there are no counts, and `X` has means instead. And the matrix that they are from.

    Examples
    --------
    >>> import scanpy as sc
    >>> import crank
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> adata.obs["donor"] = [f"d{cell % 6}" for cell in range(adata.n_obs)]
    >>> adata.obs["treated"] = adata.obs["donor"] > "d2"
    >>> crank.tl.shortlist(adata, "louvain", condition_key="treated", sample_key="donor")
    >>> int(crank.get.pseudobulk(adata).obs["n_cells"].sum())
    700
    """
    import anndata  # the command's other tables do without it

    return anndata.AnnData(**pseudobulk_parts(adata, key))
