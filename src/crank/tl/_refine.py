from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from crank._anndata.evidence.dataset import log_evidence
from crank._anndata.evidence.settings import Settings
from crank._anndata.results import store
from crank._anndata.results.judgement import Judgement
from crank._anndata.results.merge import relabelling_entry, rescue_edits
from crank._input.options import check_whole
from crank._messages import info, narrated
from crank._pipeline.refining import describe_refinement, refine_clusters

if TYPE_CHECKING:
    from anndata import AnnData


@narrated
def refine(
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
    random_state: int = 0,
    n_jobs: int | None = None,
    key_added: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Split the clusters that hide a population, then join what belongs together.

    Every cluster that is left differs from its neighbours by genes that you can name, or by a
    gap, whatever resolution you began at. No cluster is split by depth, or by the batches in
    `batch_key`. Arguments that are not given are kept from the call that made or last judged the
    column.

    Parameters
    ----------
    adata, groupby
        As in :func:`crank.tl.prioritize`. The object may be backed or lazy. The column is never
        changed.
    use_rep, batch_key, qc, eagerness, n_genes, layer, use_raw, gene_symbols, ignore_genes
        As in :func:`crank.tl.merge`. Without genes, only a gap can split a cluster.
    neighbors_key, obsp, adjacency, use_weights, directed, n_jobs, copy
        As in :func:`crank.tl.prioritize`.
    random_state
        The seed of the Leiden runs that propose splits. With the default, the clusters that are
        split are those that :func:`crank.tl.diagnose` calls `mixed`.
    key_added
        The new column of `obs`, and the key in `uns`; by default `f"{groupby}_refined"`.

    Returns
    -------
    AnnData or None
        The copy if `copy=True`. These fields are set:

        `obs[key_added]`
            The new clusters, named after where they came from: `'3a'` and `'3b'` are the parts
            of cluster 3, and `'0+5'` is a union. Cells without a label stay without one.
        `uns[key_added]`
            The splits and the joins. Read them with :func:`crank.get.splits` and
            :func:`crank.get.merges`.

    Examples
    --------
    >>> import scanpy as sc
    >>> import crank
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> adata.obs["coarse"] = adata.obs["bulk_labels"].str.contains("Mono|Dendritic")
    >>> crank.tl.refine(adata, "coarse")
    >>> adata.obs["coarse_refined"].nunique() > 4
    True
    """
    call = Judgement.begin(adata, "refine", Settings.of_call(locals()))
    check_whole("random_state", random_state, minimum=0)
    key = f"{call.column}_refined" if key_added is None else key_added
    store.check_column_writable(adata, key, "refine", reads=call.reads, copy=copy)
    dataset = call.read(n_jobs)

    result = describe_refinement(dataset, refine_clusters(dataset, int(random_state)))
    result.tables["params"] = {"random_state": int(random_state)}

    entry = relabelling_entry(call, dataset, result)
    target = adata.copy() if copy else adata
    store.write(target, key, "refine", entry, {key: result.labels} | rescue_edits(adata, key, key))
    n_split, n_after = entry["splits"]["source"].nunique(), len(result.labels.categories)
    info(
        f"split {n_split} of {len(dataset.clusters.names)} clusters and made {len(entry['table'])} "
        f"joins, which leaves {n_after}; added {key!r} to `obs` and to `uns`"
    )
    log_evidence(dataset, one_population=result.one_population)
    return target if copy else None
