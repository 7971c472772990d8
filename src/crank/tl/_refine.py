from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from crank._advice.reasons import log_evidence
from crank._input.options import check_whole
from crank._messages import info, listing, narrated, notice
from crank._read.settings import Settings
from crank._store import entries
from crank._store.judgement import Judgement
from crank._store.merge import rescue_edits
from crank._store.tree import refine_for_storing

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
    """Turn clusters into lineages, types and subtypes: three nested levels.

    The clusters that hide a population are split, and what belongs together is joined, until no
    group is `mixed`. That is the middle level. Similar groups form the coarse one. The fine level
    has the smallest groups whose genes differ by more than noise could give, beyond depth and the
    batches in `batch_key`. Arguments that are not given are kept from the call that made or last
    judged the column.

    Parameters
    ----------
    adata, groupby
        As in :func:`crank.tl.prioritize`. The object may be backed or lazy. The column is never
        changed.
    use_rep, batch_key, qc, eagerness, n_genes, layer, use_raw, gene_symbols, ignore_genes
        As in :func:`crank.tl.merge`. Without genes, only a gap can split a cluster, and the
        fine level is the middle one.
    neighbors_key, obsp, adjacency, use_weights, directed, n_jobs, copy
        As in :func:`crank.tl.prioritize`.
    random_state
        The seed of the Leiden runs that propose splits. With the default, all clusters that
        :func:`crank.tl.diagnose` calls `mixed` are split.
    key_added
        The middle column of `obs`, and the key in `uns`; by default `f"{groupby}_refined"`.

    Returns
    -------
    AnnData or None
        The copy if `copy=True`. These fields are set:

        `obs[key_added]`
            The middle level, named after where it came from: `'3a'` and `'3b'` are the parts
            of cluster 3, and `'0+5'` is a union. Cells without a label stay without one.
        `obs[f"{key_added}_coarse"]`
            The lineages: `'A'`, `'B'` and so on, best first.
        `obs[f"{key_added}_fine"]`
            `'A1'` is the first middle group of lineage A, if it has no subtypes. `'A2.1'` and
            `'A2.2'` are the subtypes of the second.
        `uns[key_added]`
            The evidence. Read it with :func:`crank.get.tree`, :func:`crank.get.splits` and
            :func:`crank.get.merges`.

    Examples
    --------
    >>> import scanpy as sc
    >>> import crank
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> crank.tl.refine(adata, "louvain")
    >>> levels = adata.obs[["louvain_refined_coarse", "louvain_refined", "louvain_refined_fine"]]
    >>> levels.nunique().is_monotonic_increasing
    True
    """
    call = Judgement.begin(adata, "refine", Settings.of_call(locals()))
    check_whole("random_state", random_state, minimum=0)
    key = f"{call.column}_refined" if key_added is None else key_added
    entries.check_column_writable(adata, key, "refine", reads=call.reads, copy=copy)
    dataset = call.read(n_jobs)

    entry, columns = refine_for_storing(call, dataset, key, int(random_state))

    target = adata.copy() if copy else adata
    entries.write(target, key, "refine", entry, columns | rescue_edits(adata, key))
    n_coarse, n_middle, n_fine = (len(labels.categories) for labels in columns.values())
    info(
        f"split {entry['splits']['source'].nunique()} of {len(dataset.clusters.names)} clusters "
        f"and made {len(entry['table'])} joins, which leaves {n_coarse} coarse, {n_middle} middle "
        f"and {n_fine} fine groups; added {listing(columns)} to `obs`, and {key!r} to `uns`"
    )
    if dataset.expression is None:
        say = notice if dataset.n_genes else info
        say("without genes no subtype can be shown, so the fine level is the middle one")
    log_evidence(
        dataset, one_population=entry["diagnosis"]["one_population"] and n_fine == n_middle
    )
    return target if copy else None
