"""Notice, cell by cell, what was changed in a column of labels since crank wrote or read it."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from crank._compute import Array
from crank._input.labels import as_objects
from crank._read.cell_order import cell_ids
from crank._read.lazy import AnnDataLike


def record_labels(adata: AnnDataLike, labels: Mapping[str, pd.Categorical]) -> pd.DataFrame:
    """Give the labels as they are stored: in a table that is indexed by the cells' identities."""
    return pd.DataFrame(dict(labels), index=cell_ids(adata))


def recall(adata: AnnDataLike, recorded: pd.Series) -> tuple[pd.Categorical, Array]:
    """Give each cell's recorded label, and tell which cells have a record."""
    row = recorded.index.get_indexer(cell_ids(adata))
    return recorded.array.take(row, allow_fill=True), row >= 0


def find_edits(adata: AnnDataLike, now: pd.Categorical, recorded: pd.Series) -> Array:
    """Find the cells whose label is not the recorded one."""
    then, has_record = recall(adata, recorded)
    # Cells that were renamed or added since can only be judged by the labels that were in use.
    is_foreign = ~now.isin(then.categories) & ~pd.isna(now)
    return np.where(has_record, as_objects(now) != as_objects(then), is_foreign)
