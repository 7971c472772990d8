from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from crank._core.options import Options, check_whole
from crank._expression.markers import N_MARKERS
from crank._io import entries
from crank._io.ownership import claim, level_columns, save
from crank._io.settings import Settings
from crank._messages import info, listing, narrated, notice
from crank._refine.dataset import N_GENES_A_SIDE, read_dataset
from crank._refine.defaults import Provenance, resolve_settings
from crank._refine.diagnosis import diagnose_clusters
from crank._refine.levels import find_levels, refine_clusters
from crank._refine.merges import describe_merges, describe_splits
from crank._refine.reasons import log_evidence
from crank._refine.stored_diagnosis import diagnosis_entry
from crank._refine.stored_tree import tree_entry
from crank._refine.tree import build_tree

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

    The clusters that hide a population are split, and what belongs together is merged, until no
    group is `mixed`. That gives the types. Similar types form a lineage. The subtypes
    are the smallest groups whose genes differ by more than noise could give, beyond depth and the
    batches in `batch_key`. Arguments that are not given are kept from the call that made or last
    judged the column.

    Parameters
    ----------
    adata, groupby
        As in :func:`crank.tl.prioritize`. The object may be backed or lazy. The column is never
        changed.
    use_rep, batch_key, qc, eagerness, n_genes, layer, use_raw, gene_symbols, ignore_genes
        As in :func:`crank.tl.merge`. Without genes, only a gap can split a cluster, and
        there are no subtypes.
    neighbors_key, obsp, adjacency, use_weights, directed, n_jobs, copy
        As in :func:`crank.tl.prioritize`.
    random_state
        The seed of the Leiden runs that propose splits. With the default, all clusters that
        :func:`crank.tl.diagnose` calls `mixed` are split.
    key_added
        The column of `obs` for the types, and the key in `uns`; by default `f"{groupby}_refined"`.

    Returns
    -------
    AnnData or None
        The copy if `copy=True`. These fields are set:

        `obs[key_added]`
            The types, named after where they came from: `'3a'` and `'3b'` are subclusters
            of cluster 3, and `'0+5'` is a union. Cells without a label stay without one.
        `obs[f"{key_added}_coarse"]`
            The lineages: `'A'`, `'B'` and so on, best first.
        `obs[f"{key_added}_fine"]`
            `'A1'` is the first type of lineage A, if it has no subtypes. `'A2.1'` and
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
    settings = resolve_settings(adata, asked, "refine")
    check_whole("random_state", random_state, minimum=0)
    key, seed = f"{settings.groupby}_refined" if key_added is None else key_added, int(random_state)
    claim(adata, key, "refine", level_columns(key).values(), reads=settings.columns, copy=copy)
    options = Options(n_jobs=n_jobs)
    dataset = read_dataset(adata, settings, options, usual_n_genes=N_GENES_A_SIDE)

    # Split and merge, which gives the middle level.
    refinement = refine_clusters(dataset, seed)
    splits, _ = describe_splits(dataset, refinement.first.subsample, refinement.partition)
    merges = describe_merges(refinement.joined, dataset)

    # Diagnose it as the report would, so that the report need not.
    n_markers = N_MARKERS if settings.n_genes is None else dataset.n_genes
    refinement = refinement.with_params(groupby=key, n_genes=n_markers)
    diagnosis = diagnose_clusters(refinement.middle, refinement.middle_analysis)

    # Find the lineages above it and the subtypes below it.
    tree, labels = build_tree(dataset, refinement, find_levels(refinement), diagnosis.table)

    entry = entries.pack(Provenance.of(adata, settings, dataset), merges)
    entry |= tree_entry(dataset, refinement, splits, tree, labels)
    entry["params"] = dataset.params | {"random_state": seed}
    entry["diagnosis"] = diagnosis_entry(
        adata, settings, refinement.middle, diagnosis, refinement.middle_analysis.subsample
    )
    columns = {column: labels[level] for level, column in level_columns(key).items()}
    result = save(adata, key, "refine", entry, columns, copy=copy)

    n_groups = tree["tree"]["level"].value_counts()
    info(
        f"split {splits.table['source'].nunique()} of {len(dataset.clusters.names)} clusters and "
        f"made {len(merges.table)} merges, which leaves {n_groups['coarse']} lineages, "
        f"{n_groups['middle']} types and {n_groups['fine']} subtypes; added {listing(columns)} "
        f"to `obs`, and {key!r} to `uns`"
    )
    if dataset.expression is None:
        say = notice if dataset.n_genes else info
        say("without genes no subtype can be shown, so the fine level is the middle one")
    has_subtypes = n_groups["fine"] > n_groups["middle"]
    log_evidence(dataset, one_population=diagnosis.one_population and not has_subtypes)
    return result
