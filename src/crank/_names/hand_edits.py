"""Lay what users have typed into the columns of names over what the rounds give."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from crank._compute import Array
from crank._input.labels import as_objects
from crank._names.naming import majorities, renamed
from crank._read.clusters import read_texts
from crank._read.lazy import AnnDataLike
from crank._store.edits import find_edits, recall


class HandEdits(NamedTuple):
    """How a column differs from what the rounds gave."""

    now: Array
    #: Names that were replaced as a whole, as by `rename_categories`; and any other edited cells.
    new_names: dict[str, str]
    is_edited: Array

    @classmethod
    def of(
        cls, adata: AnnDataLike, column: str, written: pd.Series | None, names: set[str]
    ) -> "HandEdits":
        """Compare a column with its record. Only `names` can be renamed, and not mere labels."""
        if written is None or column not in adata.obs.columns:
            n_cells = adata.obs.shape[0]
            return cls(np.full(n_cells, None, dtype=object), {}, np.full(n_cells, False))
        texts = read_texts(adata, column)
        now, then = as_objects(texts), as_objects(recall(adata, written)[0])
        gone = names - set(then[then == now])
        new_names = {old: new for old, new in majorities(then, now).items() if old in gone}
        is_edited = find_edits(adata, texts, written) & (renamed(then, new_names) != now)
        return cls(now, new_names, is_edited)

    def over(self, names: Array) -> Array:
        """Apply the edits to other names."""
        return np.where(self.is_edited, self.now, renamed(names, self.new_names))
