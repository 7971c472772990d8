"""Recognise stored clusters among the current ones, whatever they are called now.

Each cell has a mark that travels with it: its stored rank for a ranking, and else its name.
A cluster's fingerprint is the mean hash of its cells' marks. So it ignores order and labels,
and where all the cells share one mark, it ignores subsetting too.
"""

import numpy as np
import pandas as pd

from crank._compute import Array
from crank._input.labels import NamedCommunities, text_index


def fingerprints(hashes: Array, named: NamedCommunities) -> pd.DataFrame:
    """Give each cluster's `n_cells` and `fingerprint`, from a hash per member."""
    communities = named.communities
    sums = np.zeros(communities.count + 1, dtype=np.uint64)
    np.add.at(sums, communities.community, hashes)
    means = sums[:-1] // np.maximum(communities.sizes, 1).astype(np.uint64)
    columns = {"n_cells": communities.sizes, "fingerprint": means.astype(np.int64)}
    return pd.DataFrame(columns, index=named.names)


def follow(then: pd.DataFrame, now: pd.DataFrame, *, subset: bool) -> pd.Series | None:
    """Map stored names to current ones, or give None if the clusters may have changed."""
    stored = text_index(then.index)
    alone = np.flatnonzero(~then["fingerprint"].duplicated(keep=False))
    unique = pd.Index(then["fingerprint"].iloc[alone])
    origin = np.append(alone, -1)[unique.get_indexer(now["fingerprint"])]
    # Clusters that share a fingerprint are told apart by their name, and by their place among
    # the categories, which renaming keeps. If the two disagree, it is unknown which has changed.
    by_name, place = stored.get_indexer(now.index), np.arange(len(now))
    if len(now) == len(then):
        by_name = np.where((by_name < 0) | (by_name == place), place, -1)
    origin = np.where(origin >= 0, origin, by_name)
    n_expected = len(now) if subset else max(len(now), len(then))
    if (origin < 0).any() or len(np.unique(origin)) < n_expected:
        return None
    lost = then["n_cells"].to_numpy()[origin] - now["n_cells"].to_numpy()
    same = np.array_equal(then["fingerprint"].iloc[origin], now["fingerprint"])
    if not same or (lost < 0).any() or (lost.any() and not subset):
        return None
    return pd.Series(now.index, index=stored[origin], dtype=object)


def with_dropped(names: pd.Series, stored: pd.Index) -> pd.Index:
    """Name all stored clusters: as they are called now, or else as dropped.

    A dropped cluster's bare name will not do, since another cluster may have it by now.
    """
    return text_index([names.get(name, f"“{name}” (since dropped)") for name in stored])


def renamed(frame: pd.DataFrame, names: pd.Series, *columns: str) -> pd.DataFrame:
    """Keep the rows of the clusters that are still there, and give them their current names."""
    old = text_index(frame.index)
    kept = old.isin(names.index)
    frame = frame[kept].set_axis(text_index(names[old[kept]]).rename("cluster")).copy()
    for column in columns:
        labels = frame[column].astype(object).map(names)
        frame[column] = pd.Categorical(labels, categories=pd.Index(names, dtype=object))
    return frame
