"""Open a stored ranking under the names that its clusters have now."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from crank._anndata import store
from crank._anndata.clusters import find_column, read_column, read_obsm
from crank._anndata.lazy import obs_column
from crank._input.labels import NamedCommunities, text_index
from crank._messages import warn

RERUN = "Run `crank.tl.prioritize` again."


@dataclass(frozen=True)
class StoredRanking:
    """A result of `crank.tl.prioritize` that fits the object that it was read from."""

    table: pd.DataFrame
    weights: pd.DataFrame
    markers: pd.DataFrame | None
    params: dict[str, Any]
    #: The column of `obs` with the cells' clusters.
    column: str
    #: How many clusters were ranked, including any that subsetting has removed since.
    n_ranked: int


def open_ranking(adata: Any, key: str) -> StoredRanking:
    """Follow renaming and subsetting with a warning; refuse clusters that have changed."""
    entry = store.read(adata, key, "prioritize")
    params = entry["params"]
    column = params.get("groupby", f"{key}_{store.COMMUNITY_FIELD}")
    table = entry["table"].set_axis(text_index(entry["table"].index))
    names = _current_names(adata, key, column, entry, table["rank"])
    table, markers = _renamed(table, names), entry.get("markers")
    table["nearest"] = pd.Categorical(
        table["nearest"].astype(object).map(names), categories=pd.Index(names, dtype=object)
    )
    if markers is not None:
        markers = _renamed(markers, names)
    return StoredRanking(table, entry["weights"], markers, params, column, len(entry["table"]))


def read_members(adata: Any, stored: StoredRanking) -> NamedCommunities:
    """Read which cells the ranked communities hold, from where they were first read."""
    if "obsm" not in stored.params:
        return read_column(adata, find_column(adata, stored.column))
    named = read_obsm(adata, stored.params["obsm"], stored.params.get("threshold"))
    sizes = pd.Series(named.communities.sizes, named.names).reindex(stored.table.index)
    if not (sizes == stored.table["size"]).all():
        raise ValueError(f"`obsm[{stored.params['obsm']!r}]` changed after it was ranked. {RERUN}")
    return named


def _renamed(frame: pd.DataFrame, names: pd.Series) -> pd.DataFrame:
    old = text_index(frame.index)
    kept = old.isin(names.index)
    return frame[kept].set_axis(text_index(names[old[kept]]).rename("cluster")).copy()


def _current_names(
    adata: Any, key: str, column: str, entry: dict[str, Any], ranks: pd.Series
) -> pd.Series:
    """Map stored names to current ones. Each cell's stored rank tells which cluster it was in."""
    unchanged = pd.Series(ranks.index, index=ranks.index, dtype=object)
    for needed in (column, f"{key}_rank"):
        if needed not in adata.obs.columns:
            warn(f"`obs[{needed!r}]` is gone, so the stored ranking cannot be checked. {RERUN}")
            return unchanged
    then = entry["cells"]["n_cells"].set_axis(text_index(entry["cells"].index))
    now = read_column(adata, column)
    cell_ranks = obs_column(adata, f"{key}_rank").to_numpy(dtype=float, na_value=np.nan)
    origin = _origins(now, cell_ranks, ranks[then.index])
    subset = adata.obs.shape[0] < entry["n_obs"]
    if origin is None or not (
        (now.communities.sizes <= then.iloc[origin]).all()
        if subset
        else len(origin) == len(then) and np.array_equal(now.communities.sizes, then.iloc[origin])
    ):
        raise ValueError(
            f"The clusters in `obs[{column!r}]` changed after they were ranked. {RERUN}"
        )

    names = pd.Series(now.names, index=then.index[origin], dtype=object)
    if subset:
        warn(
            f"The ranking is of {entry['n_obs']} cells, but the object was subset since. Its "
            f"numbers describe the clusters as they were. Recompute the neighbours. {RERUN}"
        )
        return names
    if (names != names.index).any():
        warn(f"The clusters were renamed after they were ranked; showing the new names. {RERUN}")
    # Overlapping communities that are no cell's first choice are absent from the column.
    absent = unchanged[~unchanged.index.isin(names.index) & ~unchanged.index.isin(names)]
    return pd.concat([names, absent]) if len(absent) else names


def _origins(now: NamedCommunities, cell_ranks: np.ndarray, ranks: pd.Series) -> np.ndarray | None:
    """Find each current cluster's position among the stored ones, if that is beyond doubt."""
    labels = now.communities.community
    labelled = labels >= 0
    rank_now = np.empty(now.communities.count)
    rank_now[labels[labelled]] = cell_ranks[labelled]
    if not np.array_equal(rank_now[labels[labelled]], cell_ranks[labelled]):
        return None
    alone = np.flatnonzero(~ranks.duplicated(keep=False))
    origin = np.append(alone, -1)[pd.Index(ranks.iloc[alone]).get_indexer(rank_now)]
    # Clusters that share a rank are told apart by their name, and by their place among the
    # categories, which renaming keeps. If the two disagree, it is unknown which has changed.
    by_name, place = ranks.index.get_indexer(now.names), np.arange(len(origin))
    if len(origin) == len(ranks):
        by_name = np.where((by_name < 0) | (by_name == place), place, -1)
    origin = np.where(origin >= 0, origin, by_name)
    found = (origin >= 0).all() and np.array_equal(ranks.iloc[origin], rank_now)
    return origin if found and len(np.unique(origin)) == len(origin) else None
