from __future__ import annotations

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from crank._anndata.evidence.clusters import check_adata
from crank._anndata.results import store
from crank._anndata.results.annotation import (
    check_edits,
    find_decided_clusters,
    mark_names,
    names_per_cell,
)
from crank._input.decisions import read_decisions
from crank._input.labels import text_column
from crank._messages import info, narrated

if TYPE_CHECKING:
    from anndata import AnnData


@narrated
def annotate(
    adata: AnnData,
    decisions: str | os.PathLike[str] | pd.DataFrame | Mapping[Any, str | None],
    groupby: str | None = None,
    *,
    key_added: str = "cell_type",
    copy: bool = False,
) -> AnnData | None:
    """Name the clusters, from the decisions that were made in the report.

    Clusters with the same name become one. Those without a name keep their label, and the cells
    of dropped ones get a missing value. No cell is deleted.

    Parameters
    ----------
    adata
        The object whose clusters were decided on. It may be backed or lazy.
    decisions
        The CSV file that :func:`crank.report`'s page saves, even after editing in a spreadsheet.
        It has the columns `cluster`, `cells` and `name`, and may have `drop` and `note`. A
        DataFrame has the same columns, of which `cells` is optional. A mapping gives labels their
        names, and None drops a cluster.
    groupby
        The column of `obs` with the clusters. The default is the one that the counts of cells
        fit, among those that crank has diagnosed or written, `'leiden'` and `'louvain'`.
    key_added
        The new column of `obs`, and the key in `uns`. A column that an earlier call did not
        write is never replaced, nor are cells that were edited since.
    copy
        Write to a copy and return it.

    Returns
    -------
    AnnData or None
        The copy if `copy=True`. These fields are set:

        `obs[key_added]`
            The names, as a categorical.
        `uns[key_added]["table"]`
            Each cluster's `cells`, `name`, `drop` and `note`.

    Examples
    --------
    >>> import scanpy as sc
    >>> import crank
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> crank.tl.annotate(adata, {"0": "T", "3": "T", "10": None}, "louvain")
    >>> adata.obs["cell_type"].cat.categories[:3].tolist()
    ['T', '1', '2']
    """
    check_adata(adata)
    column, clusters, table = find_decided_clusters(adata, read_decisions(decisions), groupby)
    store.check_column_writable(adata, key_added, "annotate", reads=[column], copy=copy)
    per_cell = names_per_cell(table, clusters)
    check_edits(adata, key_added, per_cell)

    stored = table.assign(name=text_column(table["name"]), note=text_column(table["note"]))
    entry = {"params": {"groupby": column}, "table": stored, "written": mark_names(adata, per_cell)}
    target = adata.copy() if copy else adata
    store.write(target, key_added, "annotate", entry, {key_added: per_cell})
    info(
        f"gave the {len(table)} clusters of {column!r} {len(per_cell.categories)} names, and "
        f"dropped {table['drop'].sum()}; added {key_added!r} to `obs` and to `uns`"
    )
    return target if copy else None
