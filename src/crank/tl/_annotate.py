from __future__ import annotations

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from crank._messages import info, listing, narrated, warn
from crank._names.annotation import annotation_entry
from crank._names.decided import round_of_decisions, round_of_subset
from crank._names.decisions import read_decisions
from crank._read.clusters import check_adata
from crank._store.ownership import claim, save

if TYPE_CHECKING:
    from anndata import AnnData


@narrated
def annotate(
    adata: AnnData,
    decisions: str | os.PathLike[str] | pd.DataFrame | Mapping[Any, str | None] | AnnData,
    groupby: str | None = None,
    *,
    key_added: str = "cell_type",
    copy: bool = False,
) -> AnnData | None:
    """Name the clusters, from the decisions that were made in the report.

    Clusters with the same name become one. Those without a name keep their label, and the cells
    of dropped ones get a missing value. No cell is deleted. In a later round on another
    clustering, the cells that it does not name keep their names.

    Parameters
    ----------
    adata
        The object whose clusters were decided on. It may be backed or lazy.
    decisions
        The CSV file that :func:`crank.report`'s page saves, even after editing in a spreadsheet.
        It has the columns `cluster`, `cells` and `name`, and may have `drop` and `note`. A
        DataFrame has the same columns, of which `cells` is optional. A mapping gives labels their
        names, and None drops a cluster. An AnnData is an annotated subset, whose names are taken
        back by the names of its cells.
    groupby
        The column of `obs` with the clusters. The default is the one that the counts of cells
        fit, among those that crank has diagnosed or written, `'leiden'` and `'louvain'`. For a
        subset, it is the subset's column of names, by default `key_added`.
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
            The finest name that each cell was given, as a categorical.
        `obs[f"{key_added}_coarse"]`
            The broadest, if names nest: in the report's tree, or over several rounds.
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
    if hasattr(decisions, "obs_names"):
        latest = round_of_subset(adata, decisions, key_added if groupby is None else groupby)
    else:
        groupby = groupby or getattr(decisions, "attrs", {}).get("groupby")
        latest = round_of_decisions(adata, read_decisions(decisions), groupby)
    claim(adata, key_added, "annotate", [key_added], reads=[latest.column], copy=copy)
    entry, columns = annotation_entry(adata, key_added, latest)
    is_decided, is_missing = latest.names.is_decided, pd.isna(latest.names.finest)
    if not is_decided.any():
        warn(
            "Nothing was named or dropped. Type names in the report, and save the decisions again."
        )

    result = save(adata, key_added, "annotate", entry, columns, copy=copy)
    info(
        f"named {(is_decided & ~is_missing).sum():,} cells and dropped "
        f"{(is_decided & is_missing).sum():,}; added {listing(columns)} to `obs`, and "
        f"{key_added!r} to `uns`"
    )
    return result
