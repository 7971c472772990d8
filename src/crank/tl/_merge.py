from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from crank._core.options import Options
from crank._io import entries
from crank._io.labels import as_clusters
from crank._io.ownership import claim, save
from crank._io.settings import Settings
from crank._io.staleness import fingerprints
from crank._messages import info, narrated
from crank._refine.analysis import analyse
from crank._refine.dataset import N_GENES_A_SIDE, read_dataset
from crank._refine.defaults import Provenance, resolve_settings
from crank._refine.merges import describe_merges, name_unions
from crank._refine.reasons import log_evidence

if TYPE_CHECKING:
    from anndata import AnnData


@narrated
def merge(
    adata: AnnData,
    groupby: str | None = None,
    *,
    use_rep: str | None = None,
    batch_key: str | None = None,
    qc: Iterable[str] | Mapping[str, str] | None = None,
    eagerness: float | None = None,
    n_genes: int | None = None,
    layer: str | None = None,
    use_raw: bool | None = None,
    gene_symbols: str | None = None,
    ignore_genes: Iterable[str] | None = None,
    neighbors_key: str | None = None,
    obsp: str | None = None,
    adjacency: Any = None,
    use_weights: bool | None = None,
    directed: bool | None = None,
    n_jobs: int | None = None,
    key_added: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Merge the clusters that no genes and no clear gap tell apart, into a new column.

    The likeliest pair is merged first, and each union is judged afresh. Clusters that
    :func:`crank.tl.diagnose` calls `low quality`, `doublets` or `mixed` are never merged.
    Arguments that are not given are kept from the call that made or last judged the column.

    Parameters
    ----------
    adata, groupby
        As in :func:`crank.tl.prioritize`. The column is never changed.
    use_rep, batch_key, qc
        As in :func:`crank.tl.diagnose`. With batches, one type's clusters from different
        samples are merged too.
    eagerness
        From 0, which merges nothing, to 1; by default 0.5. A pair is merged if the probability
        that it is one population is above `1 - eagerness`. Without genes it has to be higher.
    n_genes
        How many genes to keep for each side of a merge; by default 3. With 0, expression is not
        read.
    layer, use_raw, gene_symbols, ignore_genes
        As in :func:`crank.tl.diagnose`.
    neighbors_key, obsp, adjacency, use_weights, directed, n_jobs, copy
        As in :func:`crank.tl.prioritize`.
    key_added
        The new column of `obs`, and the key in `uns`; by default `f"{groupby}_merged"`.

    Returns
    -------
    AnnData or None
        The copy if `copy=True`. These fields are set:

        `obs[key_added]`
            The merged clusters, named after their parts, as in `'0+3'`. Cells without a label
            stay without one.
        `uns[key_added]`
            The merges and their evidence. Read them with :func:`crank.get.merges`.

    Examples
    --------
    >>> import scanpy as sc
    >>> import crank
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> crank.tl.merge(adata, "louvain")
    >>> adata.obs["louvain_merged"].nunique() < adata.obs["louvain"].nunique()
    True
    """
    asked = Settings(
        groupby=groupby,
        use_rep=use_rep,
        batch_key=batch_key,
        qc=qc,
        eagerness=eagerness,
        n_genes=n_genes,
        layer=layer,
        use_raw=use_raw,
        gene_symbols=gene_symbols,
        ignore_genes=ignore_genes,
        neighbors_key=neighbors_key,
        obsp=obsp,
        adjacency=adjacency,
        use_weights=use_weights,
        directed=directed,
    )
    settings = resolve_settings(adata, asked, "merge")
    key = f"{settings.groupby}_merged" if key_added is None else key_added
    claim(adata, key, "merge", [key], reads=settings.columns, copy=copy)
    options = Options(n_jobs=n_jobs)
    dataset = read_dataset(adata, settings, options, usual_n_genes=N_GENES_A_SIDE)

    analysis = analyse(dataset)
    merged = name_unions(dataset.clusters.names, analysis.advised.population)
    merges = describe_merges(analysis.advised, dataset)

    labels = merged.take(dataset.clusters.communities.community, allow_fill=True)
    entry = entries.pack(Provenance.of(adata, settings, dataset), merges)
    entry |= {"params": dataset.params, "cells": entry["cells"].assign(merged=merged)}
    entry["unions"] = fingerprints(dataset.cell_hashes, as_clusters(labels))
    result = save(adata, key, "merge", entry, {key: labels}, copy=copy)
    n_before, n_after = len(merged), len(merged.categories)
    info(f"merged {n_before} clusters into {n_after}; added {key!r} to `obs` and to `uns`")
    log_evidence(dataset, one_population=analysis.one_population)
    return result
