from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from crank._core.options import Options
from crank._io.ownership import check_storable, claim, save, verdict_column
from crank._io.settings import Settings
from crank._messages import info, narrated
from crank._refine.analysis import analyse
from crank._refine.dataset import read_dataset
from crank._refine.defaults import resolve_settings
from crank._refine.diagnosis import diagnose_clusters
from crank._refine.reasons import log_evidence
from crank._refine.stored_diagnosis import diagnosis_entry

if TYPE_CHECKING:
    from anndata import AnnData


@narrated
def diagnose(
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
    key_added: str = "crank_diagnosis",
    copy: bool = False,
) -> AnnData | None:
    """Say what each cluster is, and why.

    The verdict is one of `population`, `subtype`, `fragment`, `mixed`, `batch`, `low quality`,
    `doublets` and `unclear`. It uses whatever evidence is there, down to the graph alone, and
    records what it could not check. :doc:`/diagnosis` explains the verdicts.

    Later calls on these clusters keep the arguments that were given here, unless they are given
    others. A diagnosis of a column that crank wrote keeps those of the call that wrote it.

    Parameters
    ----------
    adata, groupby
        As in :func:`crank.tl.prioritize`. No earlier call is needed.
    use_rep
        An embedding in `obsm`, or `'X'`. The default is the one that the graph was built from:
        as scanpy recorded it, or else the one that fits the graph best.
    batch_key
        The column of `obs` with samples or donors.
    qc
        Columns of `obs` that measure quality. The default is those that the usual tools write:
        counts, genes, the mitochondrial share, and doublet scores and calls. A mapping states
        each column's role: `'depth'`, `'mitochondrial'`, `'doublet score'`, `'doublet call'` or
        `'other'`.
    eagerness
        As in :func:`crank.tl.merge`. The diagnosis shows the merges that `merge` makes.
    n_genes
        How many markers to keep per cluster; by default 5. With 0, expression is not read.
    layer, use_raw
        Where to read expression: counts, log-normalised or scaled values, which may be backed or
        lazy. The default is the best there is in `raw`, `X` and the usual layers.
    gene_symbols
        A column of `var` with the names to show for genes. It never changes a verdict.
    ignore_genes
        Genes that should decide nothing, beside receptor chains, stress genes, haemoglobin and
        hashtags. They are still shown. Names or symbols match in any letter case.
    neighbors_key, obsp, adjacency, use_weights, directed, n_jobs, copy
        As in :func:`crank.tl.prioritize`.
    key_added
        The key in `uns`.

    Returns
    -------
    AnnData or None
        The copy if `copy=True`. These fields are set:

        `uns[key_added]`
            The verdicts and their evidence. Read them with :func:`crank.get.diagnosis` and
            :func:`crank.get.markers`.
        `obs["crank_verdict"]`
            The verdict on the cell's cluster. With another key it is `f"{key_added}_verdict"`,
            without any `_diagnosis` at the key's end.

    Examples
    --------
    >>> import scanpy as sc
    >>> import crank
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> crank.tl.diagnose(adata, "bulk_labels")
    >>> crank.get.diagnosis(adata).loc["CD19+ B", "verdict"]
    'mixed'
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
    settings = resolve_settings(adata, asked, "diagnose")
    check_storable(key_added, "`key_added`")
    column = verdict_column(key_added)
    claim(adata, key_added, "diagnose", [column], reads=settings.columns, copy=copy)
    dataset = read_dataset(adata, settings, Options(n_jobs=n_jobs))

    analysis = analyse(dataset)
    diagnosis = diagnose_clusters(dataset, analysis)

    verdicts = diagnosis.table["verdict"].loc[dataset.clusters.names].array
    per_cell = verdicts.take(dataset.clusters.communities.community, allow_fill=True)
    entry = diagnosis_entry(adata, settings, dataset, diagnosis, analysis.subsample)
    result = save(adata, key_added, "diagnose", entry, {column: per_cell}, copy=copy)
    info(
        f"diagnosed {len(verdicts)} clusters; added {key_added!r} to `uns`, and {column!r} to `obs`"
    )
    log_evidence(dataset, one_population=diagnosis.one_population)
    for sentence in diagnosis.unchecked.values():
        info(f"    {sentence}")
    return result
