"""Open stored joins under the names that their clusters have now."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from crank._anndata import store
from crank._anndata.fingerprint import follow_by_names
from crank._input.labels import text_index
from crank._messages import listing
from crank._pipeline.merging import name_sides


@dataclass(frozen=True)
class StoredMerge:
    """A result of `crank.tl.merge`."""

    table: pd.DataFrame
    #: For each join, the numbers of the two clusters that stand for its sides.
    parts: pd.DataFrame
    #: The size of each cluster that there was, by its current name.
    sizes: pd.Series
    genes: pd.DataFrame
    params: dict[str, Any]


def open_merge(adata: Any, key: str | None) -> StoredMerge:
    """Follow renamed clusters with a warning; refuse clusters that have changed."""
    if key is None:
        if len(keys := store.stored_keys(adata, "merge")) > 1:
            raise ValueError(f"Several merges are stored. Pass one as `key`: {listing(keys)}.")
        key = keys[0] if keys else "leiden_merged"
    entry = store.read(adata, key, "merge")
    cells, stored = entry["cells"], text_index(entry["cells"].index)
    names = text_index(
        follow_by_names(adata, entry, "merge").reindex(stored).fillna(stored.to_series())
    )
    table = name_sides(entry["table"], names, cells["merged"])
    parts, sizes = entry["table"][["first_part", "second_part"]], cells["n_cells"].set_axis(names)
    return StoredMerge(table, parts, sizes, entry["genes"], entry["params"])
