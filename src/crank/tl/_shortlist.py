from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from crank._io.objects import check_adata
from crank._io.ownership import claim, save, states_column
from crank._messages import info, narrated
from crank._shortlist.making import open_question
from crank._shortlist.question import Question
from crank._shortlist.stored import shortlist_entry

if TYPE_CHECKING:
    from anndata import AnnData


@narrated
def shortlist(
    adata: AnnData,
    groupby: str | None = None,
    *,
    n: int = 5,
    condition_key: str | None = None,
    reference: Any = None,
    sample_key: str | None = None,
    covariates: Iterable[str] | None = None,
    batch_key: str | None = None,
    markers: Mapping[str, Iterable[str]] | pd.DataFrame | str | os.PathLike[str] | None = None,
    genes: Iterable[str] | None = None,
    layer: str | None = None,
    use_raw: bool | None = None,
    gene_symbols: str | None = None,
    key_added: str = "crank_shortlist",
    n_jobs: int | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Name the few groups that are real and that answer your question.

    Artefacts are left out, and so are groups that rest on one sample or that are another kind of
    cell in different samples. Your question then decides the order. Arguments that are not given
    are kept from the call that made or last judged the column. :doc:`/shortlist` explains the
    result.

    Parameters
    ----------
    adata
        An object with clusters, which may be backed or lazy.
    groupby
        The column of `obs`. The default is the refined one, in which lineages, types and subtypes
        all compete. Its `_coarse` or `_fine` column lists that level alone, and any other column
        will do too, such as `'cell_type'`.
    n
        How many groups to list. No two of them share cells.
    condition_key
        The column of `obs` with the conditions. Every group is then tested for differential
        abundance and for pseudobulk differential expression, and those that changed come first. A
        numeric column with more than two values, such as age or dose, is tested as a trend, unless
        you give a `reference`.
    reference
        The condition that all others are set against; by default the first category.
    sample_key
        The column of `obs` with the biological replicates, such as donors or mice. A replicate's
        cells in one condition are summed, and replicates in several conditions are paired.
    covariates
        Columns of `obs` that describe a sample, such as sex or age, and that the tests adjust for.
    batch_key
        The samples, as in :func:`crank.tl.diagnose`. Without `sample_key`, they are the
        replicates.
    markers
        Your marker lists or labels, as in :func:`crank.get.suggestions`. Without a condition, the
        groups that none of them explains come first.
    genes
        The genes that the listed groups' gates may use, as in :func:`crank.get.gates`.
    layer, use_raw, gene_symbols
        As in :func:`crank.tl.diagnose`. Without genes, only the abundance is tested.
    key_added
        The key in `uns`.
    n_jobs
        The number of threads; by default all cores.
    copy
        Write to a copy and return it.

    Returns
    -------
    AnnData or None
        The copy if `copy=True`. Sets `uns[key_added]`; read it with :func:`crank.get.shortlist`,
        :func:`crank.get.changes` and :func:`crank.get.responses`. Where two groups are one type in
        two states, their union gets a label in `obs[f"{key_added}_states"]`.

    Examples
    --------
    >>> import scanpy as sc
    >>> import crank
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> crank.tl.refine(adata, "louvain")
    >>> crank.tl.shortlist(adata, n=3)
    >>> len(crank.get.shortlist(adata))
    3
    """
    check_adata(adata)
    question = Question(
        groupby=groupby,
        n=n,
        condition_key=condition_key,
        reference=reference,
        sample_key=sample_key,
        covariates=covariates,
        batch_key=batch_key,
        markers=markers,
        genes=genes,
        layer=layer,
        use_raw=use_raw,
        gene_symbols=gene_symbols,
    )
    claim(adata, key_added, "shortlist", [states_column(key_added)], reads=[groupby], copy=copy)
    entry, columns = shortlist_entry(open_question(adata, question, n_jobs), question, key_added)
    result = save(adata, key_added, "shortlist", entry, columns, copy=copy)
    is_listed = entry["table"]["listed"]
    info(f"listed {is_listed.sum()} of {len(is_listed)} groups; added {key_added!r} to `uns`")
    return result
