from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from crank._anndata import store
from crank._anndata.clusters import check_adata, find_column
from crank._anndata.examination import Examination
from crank._anndata.neighbors import check_modalities
from crank._input.options import Options
from crank._messages import info

if TYPE_CHECKING:
    from anndata import AnnData


def diagnose(
    adata: AnnData,
    groupby: str | None = None,
    *,
    use_rep: str | None = None,
    batch_key: str | None = None,
    qc: Iterable[str] | None = None,
    n_genes: int = 5,
    layer: str | None = None,
    use_raw: bool | None = None,
    gene_symbols: str | None = None,
    neighbors_key: str | None = None,
    obsp: str | None = None,
    adjacency: Any = None,
    use_weights: bool = True,
    directed: bool = False,
    n_jobs: int | None = None,
    key_added: str = "crank_diagnosis",
    copy: bool = False,
) -> AnnData | None:
    """Say what each cluster is, and why.

    The verdict is one of `population`, `fragment`, `mixed`, `batch`, `low quality`, `doublets`
    and `unclear`. It uses whatever evidence is there, down to the graph alone, and records what
    it could not check. :doc:`/diagnosis` explains the verdicts, and how often they are right.

    Parameters
    ----------
    adata, groupby
        As in :func:`crank.tl.prioritize`. No earlier call is needed.
    use_rep
        An embedding in `obsm`, or `'X'`. The default is the one that the graph was built from,
        or else `'X_pca'`.
    batch_key
        The column of `obs` with samples or donors.
    qc
        Columns of `obs` that measure quality. The default is those that scanpy, Seurat and
        Bioconductor write: counts, genes, the mitochondrial share and doublet scores.
    n_genes
        How many markers to keep per cluster. With 0, expression is not read.
    layer, use_raw
        Where to read log-normalised expression. The default is `raw` if there is one, else `X`.
        It may be backed or lazy. Genes never change a rank.
    gene_symbols
        A column of `var` with the names to show for genes.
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
    >>> crank.get.diagnosis(adata).loc["CD8+/CD45RA+ Naive Cytotoxic", "verdict"]
    'fragment'
    """
    options = Options(use_weights=use_weights, directed=directed, n_jobs=n_jobs)
    check_adata(adata)
    check_modalities(adata, adjacency)
    store.check_storable(key_added, "`key_added`")
    column, verdicts = find_column(adata, groupby), store.verdict_column(key_added)
    store.check_writable(adata, key_added, reads=[column, batch_key], writes=[verdicts], copy=copy)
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
    entry = exam.diagnose(qc)
    verdict = entry["table"]["verdict"].loc[exam.named.names].cat
    per_cell = np.append(verdict.codes, -1)[exam.named.communities.community]
    columns = {verdicts: pd.Categorical.from_codes(per_cell, verdict.categories)}
    target = adata.copy() if copy else adata
    store.write(target, key_added, "diagnose", entry, columns)
    info(
        f"diagnosed {len(verdict.codes)} clusters; "
        f"added {key_added!r} to `uns`, and {verdicts!r} to `obs`"
    )
    for sentence in entry["unchecked"].values():
        info(f"    {sentence}")
    return target if copy else None
