"""An order of the cells that looks random, and follows their names and not their rows."""

import numpy as np
import pandas as pd

from crank._compute import Array
from crank._input.labels import text_index
from crank._messages import CALL, Call
from crank._read.lazy import AnnDataLike

#: The hashes of 268 million cells can then be summed exactly.
HASH_BITS = 36


def hash_marks(marks: Array) -> Array:
    """Turn marks into numbers that can be averaged."""
    return pd.util.hash_array(marks, categorize=False) >> np.uint64(64 - HASH_BITS)


def hash_names(adata: AnnDataLike) -> Array:
    """Give the hash of each cell's name."""
    return _hashed_names(adata) >> np.uint64(64 - HASH_BITS)


def shuffle_cells(hashes: Array) -> Array:
    """List the cells in an order that looks random, and follows their names and not their rows."""
    return np.argsort(hashes, kind="stable")


def cell_ids(adata: AnnDataLike) -> pd.Index:
    """Give each cell a number that follows its name. Cells that share a name count up from it."""
    ids = pd.Series(_hashed_names(adata).view(np.int64))
    return pd.Index(ids if ids.is_unique else ids + ids.groupby(ids).cumcount(), name="cell")


def _hashed_names(adata: AnnDataLike) -> Array:
    known = (CALL.get() or Call()).known
    if id(adata) not in known:
        names = text_index(adata.obs_names).to_numpy()
        known[id(adata)] = adata, pd.util.hash_array(names, categorize=False)
    return known[id(adata)][1]
