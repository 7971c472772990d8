"""Spread a ranking over the cells, and open a stored one under its clusters' current names."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from crank._core.features import Features
from crank._io import entries
from crank._io.labels import NamedCommunities, text_index
from crank._io.neighbors import Clustering
from crank._io.objects import (
    AnnDataLike,
    find_column,
    hash_marks,
    obs_column,
    read_column,
    read_obsm,
)
from crank._io.ownership import COMMUNITY_FIELD, RANKING_FIELDS
from crank._io.staleness import NO_FINGERPRINT, Staleness, check_staleness, fingerprints, renamed
from crank._messages import warn
from crank._rank.ranking import MeasuredGraph, Ranking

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
    #: Each stored name's current one.
    names: pd.Series


def per_cell_fields(
    measured: MeasuredGraph, features: Features, ranking: Ranking, *, name_community: bool
) -> tuple[dict[str, Any], pd.DataFrame]:
    """Return the fields for `obs`, and count the cells that they attribute to each cluster."""
    communities = measured.network.communities
    labels, per_cell = communities.community, [features.membership, features.node_likelihood]
    names, n_cells = measured.names[measured.ranked], communities.sizes[measured.ranked]
    if len(names) < communities.count:
        labels = pd.Index(measured.ranked).get_indexer(labels)
    if communities.node is not None:
        # A cell in several communities reports its strongest, and of those the best ranked.
        order = np.lexsort(
            (ranking.rank[labels], -features.membership, labels < 0, communities.node)
        )
        nodes, first = np.unique(communities.node[order], return_index=True)
        member = np.full(communities.n_nodes, -1)
        member[nodes] = order[first]
        labels = np.append(labels, -1)[member]
        per_cell = [np.append(values, np.nan)[member] for values in per_cell]
        n_cells = np.bincount(labels + 1, minlength=len(names) + 1)[1:]
    # Ranks stay integers unless some are missing; scanpy cannot plot nullable integers.
    rank = ranking.rank if n_cells.sum() == len(labels) else np.append(ranking.rank, np.nan)
    values = [rank[labels], np.append(ranking.score, np.nan)[labels], *per_cell]
    fields: dict[str, Any] = dict(zip(RANKING_FIELDS, values, strict=True))
    if name_community:
        fields[COMMUNITY_FIELD] = pd.Categorical.from_codes(labels, names.rename(None))
    return fields, pd.DataFrame({"n_cells": n_cells}, index=names)[n_cells > 0]


def ranking_entry(
    adata: AnnDataLike, clustering: Clustering, ranking: Ranking, cells: pd.DataFrame
) -> dict[str, Any]:
    """Return a ranking as it is stored."""
    entry = {
        "table": ranking.table,
        "features": ranking.features,
        "weights": ranking.weights,
        "converged": ranking.converged,
        "n_iter": ranking.n_iter,
        "params": clustering.params | ranking.params,
        "cells": cells,
        "n_obs": adata.obs.shape[0],
    }
    if clustering.column is None:
        entry["memberships"] = membership_fingerprints(clustering.clusters)
    return entry


def open_ranking(adata: AnnDataLike, key: str) -> StoredRanking:
    """Follow renaming and subsetting with a warning; refuse clusters that have changed."""
    entry = entries.read(adata, key, "prioritize")
    params, table, markers = entry["params"], entry["table"], entry.get("markers")
    column = params.get("groupby", f"{key}_{COMMUNITY_FIELD}")
    everyone = text_index(table.index)
    names = _current_names(adata, key, column, entry)
    remaining = everyone[:0]
    if names is None:
        names = pd.Series(everyone, index=everyone, dtype=object)
    elif "obsm" in params:
        remaining = _check_obsm(adata, key, entry, names)
    # Overlapping communities that are no cell's first choice are absent from the column.
    if len(absent := remaining[~remaining.isin(names.index) & ~remaining.isin(names)]):
        names = pd.concat([names, pd.Series(absent, index=absent, dtype=object)])
    if markers is not None:
        markers = renamed(markers.assign(position=entry.get("marker_positions", -1)), names)
    table = renamed(table, names, "nearest")
    return StoredRanking(table, entry["weights"], markers, params, column, len(everyone), names)


def read_members(adata: AnnDataLike, stored: StoredRanking) -> NamedCommunities:
    """Read which cells the ranked communities hold, from where they were first read."""
    if "obsm" not in stored.params:
        return read_column(adata, find_column(adata, stored.column))
    communities, names = read_obsm(adata, stored.params["obsm"], stored.params.get("threshold"))
    current = [stored.names.get(name, f"{name} (gone)") for name in names]
    return NamedCommunities(communities, text_index(current).rename("cluster"))


def membership_fingerprints(named: NamedCommunities) -> pd.DataFrame:
    """Fingerprint communities from `obsm` by their members' probabilities."""
    communities = named.communities
    given = communities.probability
    marks = np.ones(len(communities.community)) if given is None else given
    return fingerprints(hash_marks(marks.astype(np.float32)), named)


def _has_sizes(params: dict[str, Any]) -> bool:
    return "min_size" in params or "max_size" in params


def _current_names(
    adata: AnnDataLike, key: str, column: str, entry: dict[str, Any]
) -> pd.Series | None:
    """Map stored names to current ones, or return None if that cannot be checked.

    A cell's mark is its rank in `obs`, which travels with it through subsetting and renaming.
    """
    if (rank_column := f"{key}_rank") not in adata.obs.columns:
        Staleness(gone=[rank_column]).tell("prioritize")
        return None
    ranks = entry["table"]["rank"].loc[entry["cells"].index].to_numpy(dtype=float)
    then = entry["cells"].assign(fingerprint=hash_marks(ranks).astype(np.int64))
    of_cells = obs_column(adata, rank_column).to_numpy(dtype=float, na_value=np.nan)
    marks = hash_marks(of_cells)
    if _has_sizes(entry["params"]):  # the clusters that were left out have no ranks
        marks[np.isnan(of_cells)] = NO_FINGERPRINT
    staleness = check_staleness(adata, {column: then}, entry["n_obs"], marks=marks)
    staleness.tell("prioritize")
    return staleness.labels.get(column)


def _check_obsm(adata: AnnDataLike, key: str, entry: dict[str, Any], names: pd.Series) -> pd.Index:
    """Refuse memberships that have changed, and name the communities that subsetting has left."""
    params, then = entry["params"], entry["table"]["size"]
    if params["obsm"] not in adata.obsm:
        warn(f"`obsm[{params['obsm']!r}]` is gone, so the ranking cannot be checked. {RERUN}")
        return text_index(then.index)
    changed = ValueError(f"`obsm[{params['obsm']!r}]` changed after it was ranked. {RERUN}")
    try:
        named = read_obsm(adata, params["obsm"], params.get("threshold"))
    except ValueError as error:
        raise changed from error
    left_out = named.names.difference(then.index if _has_sizes(params) else named.names)
    has_same_names = set(named.names.drop(left_out)) == set(then.index)
    if not has_same_names or not _fits_the_cells(adata, key, entry, named, names):
        raise changed
    now, subset = membership_fingerprints(named).drop(left_out), adata.obs.shape[0] < entry["n_obs"]
    lost = then.loc[now.index].to_numpy() - now["n_cells"].to_numpy()
    stored = entry.get("memberships", now)["fingerprint"].loc[now.index]
    if (lost < 0).any() or (not subset and (lost.any() or (stored != now["fingerprint"]).any())):
        raise changed
    return now.index[now["n_cells"] > 0] if subset else now.index


def _fits_the_cells(
    adata: AnnDataLike, key: str, entry: dict[str, Any], named: NamedCommunities, names: pd.Series
) -> bool:
    """Check that each cell is still in its stored community, with its stored probability."""
    first, current = read_column(adata, f"{key}_{COMMUNITY_FIELD}")
    stored = pd.Series(names.index, index=names.to_numpy()).loc[current]
    chosen = np.append(named.names.get_indexer(stored), -1)[first.community]
    members = named.communities
    is_first = (members.community == members.per_member(chosen)) & (members.community >= 0)
    if is_first.sum() != (chosen >= 0).sum():
        return False
    column = f"{key}_membership"
    if members.probability is None or "model" in entry["params"] or column not in adata.obs.columns:
        return True
    probability = members.per_member(obs_column(adata, column).to_numpy(dtype=float))
    return np.allclose(members.probability[is_first], probability[is_first], rtol=0, atol=1e-6)
