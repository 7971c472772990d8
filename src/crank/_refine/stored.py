"""Open a result of `merge` or `refine`, with one check of what has changed since."""

from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from crank._io import entries
from crank._io.labels import text_index
from crank._io.objects import AnnDataLike, read_column
from crank._io.ownership import level_columns
from crank._io.staleness import Staleness, check_staleness, recorded_marks, with_dropped
from crank._messages import listing, warn
from crank._refine.upgrade import read_upgraded


@dataclass(frozen=True)
class StoredGroups:
    """The entry of `merge` or `refine`, and what has become of its columns."""

    key: str
    entry: dict[str, Any]
    #: The user's column of clusters, and the column of each level that was written.
    source: str
    columns: dict[str, str]
    staleness: Staleness

    @property
    def levels_hold(self) -> bool:
        """Whether all columns still group the cells as they did. The source may be gone."""
        gone = set(self.staleness.gone) - {self.source}
        return not (self.staleness.regrouped or gone)

    def clusters(self) -> pd.Index:
        """Return the current labels of the user's clusters. Refuse clusters that have changed."""
        self.staleness.only(self.source).tell(self.entry["tool"])
        stored = text_index(self.entry["cells"].index)
        if self.source not in self.staleness.labels:
            return stored
        return with_dropped(self.staleness.labels[self.source], stored)

    def current_labels(self, level: str, stored: pd.Index) -> pd.Index:
        """Return some labels of a level as they are now, or as stored if the column was edited."""
        column = self.columns[level]
        if column in self.staleness.labels:
            return with_dropped(self.staleness.labels[column], stored)
        # Fingerprints, which are all that the older formats have, cannot tell a subset from an
        # edit.
        is_edit = "cell_labels" in self.entry or not self.staleness.is_subset
        if column in self.staleness.regrouped and is_edit:
            warn(f"`obs[{column!r}]` was edited since, so its groups are shown as crank made them.")
        return stored


def open_groups(adata: AnnDataLike, key: str, tool: str) -> StoredGroups:
    """Load the entry, and check each of its columns against the best record that it has."""
    entry = read_upgraded(adata, key, tool)
    source = entry["params"]["groupby"]
    columns = level_columns(key) if "tree" in entry else {"middle": key}
    by_cell = entry.get("cell_labels", {})
    records = {source: by_cell["source"] if "source" in by_cell else entry["cells"]}
    for level, column in columns.items():
        if level in by_cell:
            records[column] = by_cell[level]
        elif entries.FINGERPRINTS_OF[level] in entry:
            records[column] = entry[entries.FINGERPRINTS_OF[level]]
    staleness = check_staleness(adata, records, entry["n_obs"], marks=recorded_marks(adata, entry))
    # Format 2 recorded only the labels.
    is_unchecked = key not in records and key in adata.obs.columns
    if is_unchecked and not read_column(adata, key).names.isin(entry["parts"]["merged"]).all():
        staleness = replace(staleness, regrouped=[*staleness.regrouped, key])
    return StoredGroups(key, entry, source, columns, staleness)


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
