"""An order of the cells that looks random, and follows their names and not their rows."""

import numpy as np
import pandas as pd

from crank._compute import Array
from crank._input.labels import text_index
from crank._read.lazy import AnnDataLike

#: The hashes of 268 million cells can then be summed exactly.
HASH_BITS = 36


def hash_marks(marks: Array) -> Array:
    """Turn marks into numbers that can be averaged."""
    return pd.util.hash_array(marks, categorize=False) >> np.uint64(64 - HASH_BITS)


def hash_names(adata: AnnDataLike) -> Array:
    """Give the hash of each cell's name."""
    return hash_marks(text_index(adata.obs_names).to_numpy())


def shuffle_cells(hashes: Array) -> Array:
    """List the cells in an order that looks random, and follows their names and not their rows."""
    return np.argsort(hashes, kind="stable")


def cell_ids(adata: AnnDataLike) -> pd.Index:
    """Give each cell a number that follows its name. Cells that share a name count up from it."""
    hashes = pd.util.hash_array(text_index(adata.obs_names).to_numpy(), categorize=False)
    ids = pd.Series(hashes.view(np.int64))
    return pd.Index(ids if ids.is_unique else ids + ids.groupby(ids).cumcount(), name="cell")
