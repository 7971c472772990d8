from __future__ import annotations

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from crank._io.entries import judged_column
from crank._io.objects import check_adata
from crank._io.ownership import check_storable, claim, save
from crank._messages import count, info, listing, narrated, warn
from crank._names.annotation import (
    annotation_entry,
    import_from_subset,
    latest_table,
    read_annotation,
    remark_on_changes,
)
from crank._names.decided import decide

if TYPE_CHECKING:
    from anndata import AnnData


@narrated
def annotate(
    adata: AnnData,
    decisions: str
    | os.PathLike[str]
    | pd.DataFrame
    | Mapping[Any, str | None]
    | AnnData
    | list[Any],
    groupby: str | None = None,
    *,
    key_added: str = "cell_type",
    copy: bool = False,
) -> AnnData | None:
    """Name the clusters, from the decisions that were made in the report.

    Clusters with the same name become one. Those without a name keep their label, and the cells
    of dropped ones get a missing value. No cell is deleted.

    The decisions on each clustering are kept as a *round*, and the columns follow from all rounds.
    Deciding on a clustering again corrects its round, and changes only the clusters that are
    listed. In a round on another clustering, the cells that it does not name keep their names.

    Parameters
    ----------
    adata
        The object whose clusters were decided on. It may be backed or lazy.
    decisions
        The CSV file that :func:`crank.report`'s page saves, even after editing in a spreadsheet.
        It has the columns `cluster`, `cells` and `name`, and may have `drop` and `note`. A
        DataFrame has the same columns, of which `cells` is optional. A mapping gives labels their
        names, at any level of a tree; None drops a cluster, and `''` takes a decision back. A list
        has the files of several people, whose changes are combined. An AnnData is an annotated
        subset, whose own rounds are brought back by the names of its cells.
    groupby
        The column of `obs` with the clusters. The default is the one that the counts of cells
        fit, among those that crank has diagnosed or written, `'leiden'` and `'louvain'`. For a
        subset, it is the subset's column of names, by default `key_added`.
    key_added
        The new column of `obs`, and the key in `uns`. A column that an earlier call did not
        write is never replaced, and cells that you edited since keep your edits.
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
            Each cluster's `cells`, `name`, `drop` and `note`, in the round that was decided last.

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
    check_storable(key_added, "`key_added`")
    before = read_annotation(adata, key_added)
    if hasattr(decisions, "obs_names"):
        claim(adata, key_added, "annotate", [key_added], reads=[], copy=copy)
        after, shown = import_from_subset(adata, before, decisions, groupby or key_added), None
        column = judged_column(adata, key_added) if before.rounds else key_added
    else:
        # A list of bare names is no list of files, and gets the error for its type.
        are_several = isinstance(decisions, list | tuple) and any(
            not isinstance(one, str) or "." in one or "/" in one for one in decisions
        )
        sources: Any = decisions if are_several else [decisions]
        after, column, shown = decide(adata, before, sources, groupby)
        claim(adata, key_added, "annotate", [key_added], reads=[column], copy=copy)

    if not after.derived.is_decided.any():
        warn(
            "Nothing was named or dropped. Type names in the report, and save the decisions again."
        )
    entry, columns = annotation_entry(adata, before, after)
    entry |= {"params": {"groupby": column}, "table": latest_table(after, shown)}
    if after.latest >= 0:
        remark_on_changes(adata, before, after)
    result = save(adata, key_added, "annotate", entry, columns, copy=copy)
    names = after.derived
    info(
        f"{names.is_named.sum():,} cells are named and {names.is_dropped.sum():,} dropped, in "
        f"{count(len(after.rounds), 'round')}; wrote {listing(columns)} to `obs`, and "
        f"{key_added!r} to `uns`"
    )
    return result
