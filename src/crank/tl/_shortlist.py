from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from crank._gates.choice import allowed_genes
from crank._input.options import Options, check_whole
from crank._messages import argument, info, narrated, step, warn_unused
from crank._names.annotation import dropped_cells
from crank._names.marker_lists import read_name_source
from crank._read.cell_order import hash_names, shuffle_cells
from crank._read.clusters import check_adata, read_column
from crank._read.genes import read_expression
from crank._read.reader import read_dataset
from crank._read.settings import Settings
from crank._shortlist.candidates import cluster_candidates, tree_candidates
from crank._shortlist.design import read_design
from crank._shortlist.gates import gating_of, with_gates
from crank._shortlist.genes import SampledGenes
from crank._shortlist.making import make_shortlist
from crank._shortlist.stored import describe_question, shortlist_entry
from crank._store.continuation import keep_settings
from crank._store.default_column import column_to_show
from crank._store.diagnosis import diagnose_afresh, fitting_diagnosis
from crank._store.ownership import claim, save
from crank._store.tree import fitting_tree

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
    batch_key: str | None = None,
    markers: Mapping[str, Iterable[str]] | pd.DataFrame | str | os.PathLike[str] | None = None,
    genes: Iterable[str] | None = None,
    layer: str | None = None,
    use_raw: bool | None = None,
    gene_symbols: str | None = None,
    key_added: str = "crank_shortlist",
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
        all compete. Any other column will do too, such as `'cell_type'`.
    n
        How many groups to list. No two of them share cells.
    condition_key
        The column of `obs` with the conditions. The groups that changed then come first, in their
        share of the cells or in their genes.
    reference
        The condition that all others are set against; by default the first category.
    batch_key
        The column of `obs` with the samples, which are the units of every test. If its values occur
        in both conditions, they are donors, and the test is paired.
    markers
        Your marker lists or labels, as in :func:`crank.get.suggestions`. Without a condition, the
        groups that none of them explains come first.
    genes
        The genes that the listed groups' gates may use, as in :func:`crank.get.gates`.
    layer, use_raw, gene_symbols
        As in :func:`crank.tl.diagnose`. Without genes, only the shares are tested.
    key_added
        The key in `uns`.
    copy
        Write to a copy and return it.

    Returns
    -------
    AnnData or None
        The copy if `copy=True`. Sets `uns[key_added]`; read it with :func:`crank.get.shortlist`.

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
    check_whole("n", n, minimum=1)
    claim(adata, key_added, "shortlist", [], reads=[], copy=copy)
    column = column_to_show(adata, groupby)
    tree = fitting_tree(adata, column)
    column = column if tree is None else tree.key
    for name, key in {"condition_key": condition_key, "batch_key": batch_key}.items():
        if key == column:
            raise ValueError(
                f"{argument(name)} names the clusters themselves. Pass another column."
            )
    asked = Settings(
        groupby=column, batch_key=batch_key, layer=layer, use_raw=use_raw, gene_symbols=gene_symbols
    )
    settings = keep_settings(adata, asked)

    # The samples, and the groups that compete.
    clusters = read_column(adata, column)
    design = read_design(
        adata, clusters.communities.community >= 0, settings.batch_key, condition_key, reference
    )
    diagnosis = fitting_diagnosis(adata, column)
    # A question can be asked of mere labels, but only a graph can rank them.
    if diagnosis is None and (len(adata.obsp) or (condition_key is None and markers is None)):
        diagnosis = diagnose_afresh(adata, settings, read_dataset(adata, settings, Options()))
    if tree is None or diagnosis is None:
        candidates = cluster_candidates(adata, column, clusters, diagnosis)
    else:
        candidates = tree_candidates(adata, tree, diagnosis)

    # The genes, summed once by group and sample.
    step("reading the genes")
    shuffled, sums, gating = shuffle_cells(hash_names(adata)), None, None
    expression, params = (
        (None, {}) if settings.n_genes == 0 else read_expression(adata, shuffled, settings)
    )
    if expression is not None:
        subsample = expression.subsample(candidates.leaves.community, shuffled)
        sums = SampledGenes.of(expression, subsample, candidates.leaves, design)
        is_allowed = allowed_genes(adata, expression, genes, use_raw=params["use_raw"])
        gating = gating_of(sums, candidates.leaves, shuffled, design, is_allowed)
    else:
        warn_unused("without expression", genes=genes is not None)
    source = None if markers is None else read_name_source(adata, markers, expression, params)

    step("comparing the samples")
    found = make_shortlist(candidates, design, sums, source, dropped_cells(adata), int(n))
    found = with_gates(adata, found, gating)
    params |= describe_question(column, int(n), settings.batch_key, condition_key, design, source)
    result = save(
        adata, key_added, "shortlist", shortlist_entry(adata, found, params), {}, copy=copy
    )
    info(
        f"listed {found.table['listed'].sum()} of {len(found.table)} groups; added {key_added!r} "
        "to `uns`"
    )
    return result
