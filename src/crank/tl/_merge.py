from __future__ import annotations

from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from crank._anndata import store
from crank._anndata.clusters import check_adata, find_column
from crank._anndata.examination import Examination
from crank._anndata.neighbors import check_modalities
from crank._input.options import Options
from crank._messages import info
from crank._pipeline.genes import difference_table, stack_differences
from crank._pipeline.merging import join_table, union_names
from crank._pipeline.populations import gather
from crank._populations.genes import sum_genes
from crank._populations.joins import find_joins, unions

if TYPE_CHECKING:
    from anndata import AnnData


def merge(
    adata: AnnData,
    groupby: str | None = None,
    *,
    use_rep: str | None = None,
    batch_key: str | None = None,
    eagerness: float = 0.5,
    n_genes: int = 3,
    layer: str | None = None,
    use_raw: bool | None = None,
    gene_symbols: str | None = None,
    neighbors_key: str | None = None,
    obsp: str | None = None,
    adjacency: Any = None,
    use_weights: bool = True,
    directed: bool = False,
    n_jobs: int | None = None,
    key_added: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Join the clusters that are the same population, into a new column.

    Rather than search for a resolution, cluster finely and then join. The likeliest pair is
    joined first, and each union is judged afresh.

    Parameters
    ----------
    adata, groupby
        As in :func:`crank.tl.prioritize`. The column is never changed.
    use_rep, batch_key
        As in :func:`crank.tl.diagnose`. With batches, twins across them are joined too.
    eagerness
        From 0, which joins nothing, to 1. A pair is joined if the probability that it is one
        population is above `1 - eagerness`.
    n_genes
        How many genes to keep for each side of a join. With 0, expression is not read.
    layer, use_raw, gene_symbols
        As in :func:`crank.tl.diagnose`. Genes describe the joins, and never decide them.
    neighbors_key, obsp, adjacency, use_weights, directed, n_jobs, copy
        As in :func:`crank.tl.prioritize`.
    key_added
        The new column of `obs`, and the key in `uns`; by default `f"{groupby}_merged"`.

    Returns
    -------
    AnnData or None
        The copy if `copy=True`. These fields are set:

        `obs[key_added]`
            The joined clusters, named after their parts, as in `'0+3'`. Cells without a label
            stay without one.
        `uns[key_added]`
            The joins and their evidence. Read them with :func:`crank.get.merges`.

    Examples
    --------
    >>> import scanpy as sc
    >>> import crank
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> crank.tl.merge(adata, "louvain")
    >>> adata.obs["louvain_merged"].nunique() < adata.obs["louvain"].nunique()
    True
    """
    # Without metrics, the passes for cohesion are spared.
    options = Options(metrics=(), use_weights=use_weights, directed=directed, n_jobs=n_jobs)
    if not (isinstance(eagerness, Real) and 0 <= eagerness <= 1):
        raise ValueError(f"`eagerness` must be a number from 0 to 1, not {eagerness!r}.")
    check_adata(adata)
    check_modalities(adata, adjacency)
    column = find_column(adata, groupby)
    key = f"{column}_merged" if key_added is None else key_added
    store.check_writable(adata, key, reads=[column, batch_key], writes=[key], copy=copy)
    if key in adata.obs.columns and key not in store.stored_keys(adata, "merge"):
        raise ValueError(
            f"`obs[{key!r}]` is not from `crank.tl.merge`. Choose another `key_added`."
        )
    exam = Examination.read(
        adata,
        column,
        options,
        graph={"neighbors_key": neighbors_key, "obsp": obsp, "adjacency": adjacency},
        use_rep=use_rep,
        batch_key=batch_key,
        n_genes=n_genes,
        genes={"layer": layer, "use_raw": use_raw, "gene_symbols": gene_symbols},
    )
    clusters, names = exam.named
    joins = find_joins(gather(exam.survey().network, exam.context).groups, 1 - float(eagerness))
    union, merged = union_names(names, unions(joins, clusters.count))
    table, differences = join_table(joins, clusters.sizes), []
    if exam.expression is not None and joins:
        sums = sum_genes(exam.expression.tiles, clusters)
        differences = [
            difference_table(exam.expression, sums, j.first, j.second, n_genes) for j in joins
        ]

    entry = exam.identity() | {
        "params": exam.params | {"eagerness": float(eagerness)},
        "table": table,
        "genes": stack_differences(differences, table.index[: len(differences)]),
    }
    entry["cells"]["merged"] = pd.Categorical.from_codes(union, merged)
    per_cell = pd.Categorical.from_codes(np.append(union, -1)[clusters.community], merged)
    target = adata.copy() if copy else adata
    store.write(target, key, "merge", entry, {key: per_cell})
    info(f"joined {len(names)} clusters into {len(merged)}; added {key!r} to `obs` and to `uns`")
    return target if copy else None
