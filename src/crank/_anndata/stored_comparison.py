"""Open a stored comparison, if its clusterings still stand."""

from typing import Any

import numpy as np
import pandas as pd

from crank._anndata import store
from crank._anndata.clusters import read_column
from crank._input.labels import NamedCommunities, text_index
from crank._messages import warn


def hash_cells(adata: Any) -> np.ndarray:
    """Give each cell a number that stands for its name."""
    return pd.util.hash_array(text_index(adata.obs_names).to_numpy(), categorize=False)


def fingerprint(cells: np.ndarray, named: NamedCommunities) -> str:
    """Hash which cell has which label, in a way that ignores the order of both."""
    labels = np.append(pd.util.hash_array(named.names.to_numpy()), np.uint64(0))
    return f"{pd.util.hash_array(cells ^ labels[named.communities.community]).sum():016x}"


def open_comparison(adata: Any, key: str) -> dict[str, Any]:
    """Refuse a comparison whose cells, clusters or labels have changed."""
    entry = store.read(adata, key, "compare")
    cells = hash_cells(adata)
    for column, stored in zip(entry["summary"].index, entry["fingerprints"], strict=True):
        if column not in adata.obs.columns:
            warn(f"`obs[{column!r}]` is gone, so the stored comparison cannot be checked.")
        elif fingerprint(cells, read_column(adata, column)) != stored:
            raise ValueError(
                f"The cells, clusters or labels in `obs[{column!r}]` changed after they were "
                "compared. Run `crank.tl.compare` again."
            )
    return entry
