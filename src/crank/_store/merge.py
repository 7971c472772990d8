"""Open stored joins and splits under the names that their clusters have now."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from crank._advice.gene_tables import list_genes
from crank._advice.merging import name_sides
from crank._advice.splitting import name_parts, split_part_numbers
from crank._compute import Array
from crank._input.labels import text_column, text_index
from crank._messages import listing, warn
from crank._read.clusters import read_column
from crank._read.gene_names import with_symbols
from crank._read.lazy import AnnDataLike
from crank._store import entries
from crank._store.fingerprint import with_dropped
from crank._store.staleness import check_fit, follow_clusters


@dataclass(frozen=True)
class StoredMerge:
    """A result of `crank.tl.merge`, or of `crank.tl.refine`, whose joins are between parts."""

    key: str
    params: dict[str, Any]
    #: The joins, as users see them and as they are stored.
    table: pd.DataFrame
    stored_joins: pd.DataFrame
    genes: pd.DataFrame
    #: A row per cluster or part that there was before the joins, by its current name: its
    #: `source` cluster, its `size`, and the cluster that it is now `in_cluster`.
    parts: pd.DataFrame
    #: For `refine`: a row per part of a cluster that was split, and its genes by row number.
    splits: pd.DataFrame | None
    split_genes: pd.DataFrame | None


def open_merge(
    adata: AnnDataLike, key: str | None, tools: tuple[str, ...] = ("merge", "refine")
) -> StoredMerge:
    """Follow renamed clusters with a warning; refuse clusters that have changed."""
    key = only_key(adata, tools) if key is None else key
    tool = next((tool for tool in tools if key in entries.stored_keys(adata, tool)), tools[0])
    entry = entries.read(adata, key, tool)
    clusters = with_dropped(follow_clusters(adata, entry, tool), text_index(entry["cells"].index))

    stored_parts, splits = entry["parts"], entry.get("splits")
    names, source = clusters, np.arange(len(clusters))
    if splits is not None:
        names = name_parts(clusters, splits["source"])
        source = source.repeat(np.bincount(splits["source"], minlength=len(source)).clip(1))
    merged = stored_parts["merged"].to_numpy(dtype=object)
    columns = {
        "source": clusters[source].to_numpy(),
        "size": stored_parts["n_cells"].to_numpy(),
        "in_cluster": current_labels(adata, key, entry.get("unions"), entry["n_obs"], merged),
    }
    parts = pd.DataFrame(columns, index=names)

    if splits is not None:
        split_parts = parts.iloc[split_part_numbers(len(clusters), splits)]
        splits = splits.filter(["gene_contrast", "cell_cycle", "driven_by"])
        splits = splits.set_axis(split_parts.index.rename("part"))
        splits.insert(0, "cluster", text_column(split_parts["source"]))
        splits.insert(1, "size", split_parts["size"].to_numpy())
        splits.insert(2, "in_cluster", text_column(split_parts["in_cluster"]))
    return StoredMerge(
        key=key,
        params=entry["params"],
        table=name_sides(entry["table"], names, parts["in_cluster"]),
        stored_joins=entry["table"],
        genes=entry["genes"],
        parts=parts,
        splits=splits,
        split_genes=entry.get("split_genes"),
    )


def split_table(adata: AnnDataLike, stored: StoredMerge, gene_symbols: str | None) -> pd.DataFrame:
    """Give the splits of a result of `refine`, each part with its genes."""
    assert stored.splits is not None
    assert stored.split_genes is not None
    genes = with_symbols(adata, stored.split_genes, stored.params, gene_symbols)
    listed = list_genes(genes, pd.RangeIndex(len(stored.splits)))
    return stored.splits.assign(genes=listed["first_genes"])


def only_key(adata: AnnDataLike, tools: tuple[str, ...]) -> str:
    """Find the one result of the first of these tools that has any."""
    for tool in tools:
        keys = entries.stored_keys(adata, tool)
        if len(keys) > 1:
            raise ValueError(
                f"Several results of `{tool}` are stored. Pass one as `key`: {listing(keys)}."
            )
        if keys:
            return keys[0]
    return "leiden_merged" if "merge" in tools else "leiden_refined"


def current_labels(
    adata: AnnDataLike, column: str, then: pd.DataFrame | None, n_obs: int, stored: Array
) -> Array:
    """Give some labels of a column that crank wrote, even if they were renamed since.

    `then` has the fingerprints that the column was written with, unless its format is too old.
    """
    if column not in adata.obs.columns:
        return stored
    if then is not None and (followed := check_fit(adata, {column: then}, n_obs).labels):
        return with_dropped(followed[column], text_index(stored)).to_numpy()
    if then is not None or not read_column(adata, column).names.isin(stored).all():
        warn(f"`obs[{column!r}]` was edited since, so its groups are shown as crank made them.")
    return stored
