"""The one check of whether a stored result still describes the object.

Each cell has a mark that travels with it: its stored rank for a ranking, and else its name.
A cluster's fingerprint is the mean hash of its cells' marks. So it ignores order and labels,
and where all the cells share one mark, it ignores subsetting too.
"""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from crank._compute import Array
from crank._io.labels import NamedCommunities, as_objects, text_index
from crank._io.objects import (
    AnnDataLike,
    cell_ids,
    hash_names,
    load,
    marks_of_ids,
    read_column,
    read_texts,
)
from crank._messages import and_list, warn

#: The fingerprint of a group whose cells all have the mark 0.
NO_FINGERPRINT = 0


@dataclass(frozen=True)
class Staleness:
    """How the object has changed since a result was stored."""

    #: For each column that still groups its cells as it did: the stored labels' current ones.
    labels: dict[str, pd.Series] = field(default_factory=dict)
    #: The other columns.
    gone: Sequence[str] = ()
    regrouped: Sequence[str] = ()
    is_subset: bool = False
    #: The kinds of evidence whose digests differ.
    changed: Sequence[str] = ()

    @property
    def renamed(self) -> list[str]:
        """The columns in which some group has another label now."""
        return [column for column, labels in self.labels.items() if (labels != labels.index).any()]

    @property
    def holds(self) -> bool:
        """Whether nothing has changed, except perhaps labels."""
        return not (self.gone or self.regrouped or self.is_subset or self.changed)

    def only(self, *columns: str) -> Self:
        """Return what has become of some of the columns."""
        return replace(
            self,
            labels={name: labels for name, labels in self.labels.items() if name in columns},
            gone=[name for name in self.gone if name in columns],
            regrouped=[name for name in self.regrouped if name in columns],
        )

    def tell(self, tool: str) -> None:
        """Raise an error if the groups have changed, and warn of any other change."""
        rerun = f"Run `crank.tl.{tool}` again."
        for column in self.regrouped:
            raise ValueError(
                f"The cells or clusters in `obs[{column!r}]` changed after `crank.tl.{tool}`. "
                + rerun
            )
        for column in self.gone:
            warn(f"`obs[{column!r}]` is gone, so the stored result cannot be checked. {rerun}")
        if self.is_subset and self.labels:
            as_it_was = "The object was subset since, and the result describes it as it was."
            warn(f"{as_it_was} Recompute the neighbours. {rerun}")
        for column in [] if self.is_subset else self.renamed:
            warn(f"The groups in `obs[{column!r}]` were renamed since. {rerun}")
        if self.changed:
            warn(f"This result is older than a change to {and_list(self.changed)}. {rerun}")


def check_staleness(
    adata: AnnDataLike,
    records: Mapping[str, pd.Series | pd.DataFrame],
    n_obs: int,
    stored_digests: Mapping[str, str] | None = None,
    digests: Mapping[str, str] | None = None,
    *,
    marks: Array | None = None,
) -> Staleness:
    """Compare some columns with their records, and any digests with the stored ones.

    A record has each cell's label, or else each group's fingerprint. Only the first kind can
    follow a group that has lost some of its cells. Fingerprints are of the cells' `marks`, which
    are by default the hashes of their names. The mark 0 is for cells outside the result.
    """
    is_subset = adata.obs.shape[0] < n_obs
    present = {column: records[column] for column in records if column in adata.obs.columns}
    labels = {}
    for column, record in present.items():
        if isinstance(record, pd.Series):
            found = _follow_cells(
                record, recorded_ids(adata, record.index), read_texts(adata, column)
            )
        else:
            now = fingerprints(
                hash_names(adata) if marks is None else marks, read_column(adata, column)
            )
            now = now[now["fingerprint"] != NO_FINGERPRINT]
            found = follow(record, now, subset=is_subset)
        if found is not None:
            labels[column] = found
    then, today = stored_digests or {}, digests or {}
    gone = [column for column in records if column not in present]
    regrouped = [column for column in present if column not in labels]
    changed = [kind for kind in then if then[kind] != today.get(kind, then[kind])]
    return Staleness(labels, gone, regrouped, is_subset, changed)


def recorded_ids(adata: AnnDataLike, recorded: pd.Index) -> pd.Index:
    """Return the ids by which a record knows the cells.

    If all cells have new names, as after a prefix was added to the barcodes, these are the recorded
    ids in their order. The caller's comparison of the groups then shows whether that order holds.
    """
    ids = cell_ids(adata)
    if len(ids) == len(recorded) and ids[0] != recorded[0] and not ids.isin(recorded).any():
        return recorded
    return ids


def recorded_marks(adata: AnnDataLike, entry: Mapping[str, Any]) -> Array | None:
    """Return the hashes of the cells' former names, if all were renamed since a result."""
    if "cell_labels" not in entry:
        return None
    recorded = load(entry["cell_labels"]).index
    return marks_of_ids(recorded) if recorded_ids(adata, recorded) is recorded else None


def follow_clusters(adata: AnnDataLike, entry: dict[str, Any], tool: str) -> pd.Series:
    """Map a stored result's clusters to the current ones, and tell of any change."""
    column, stored = entry["params"]["groupby"], text_index(entry["cells"].index)
    marks = recorded_marks(adata, entry)
    staleness = check_staleness(adata, {column: entry["cells"]}, entry["n_obs"], marks=marks)
    staleness.tell(tool)
    return staleness.labels.get(column, pd.Series(stored, index=stored, dtype=object))


def _follow_cells(record: pd.Series, ids: pd.Index, now: pd.Categorical) -> pd.Series | None:
    """Map the recorded labels to the current ones, if they part the cells in the same way."""
    row = record.index.get_indexer(ids)
    pairs = pd.DataFrame({"then": record.array.take(row), "now": now}).drop_duplicates()
    is_blank = pairs.isna()
    is_same = pairs["then"].is_unique and pairs["now"].is_unique
    if (row < 0).any() or not is_same or (is_blank["then"] != is_blank["now"]).any():
        return None
    pairs = pairs.dropna().astype(object)
    return pd.Series(pairs["now"].to_numpy(), text_index(pairs["then"]), dtype=object)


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


def record_labels(adata: AnnDataLike, labels: Mapping[str, pd.Categorical]) -> pd.DataFrame:
    """Return the labels as they are stored: in a table that is indexed by the cells' identities."""
    return pd.DataFrame(dict(labels), index=cell_ids(adata))


def recall(adata: AnnDataLike, recorded: pd.Series) -> tuple[pd.Categorical, Array]:
    """Return each cell's recorded label, and a mask of the cells that have a record."""
    row = recorded.index.get_indexer(cell_ids(adata))
    return recorded.array.take(row, allow_fill=True), row >= 0


def find_edits(adata: AnnDataLike, now: pd.Categorical, recorded: pd.Series) -> Array:
    """Find the cells whose label is not the recorded one."""
    then, has_record = recall(adata, recorded)
    # Cells that were renamed or added since can only be judged by the labels that were in use.
    is_foreign = ~now.isin(then.categories) & ~pd.isna(now)
    return np.where(has_record, as_objects(now) != as_objects(then), is_foreign)


def stored_values(matrix: Any) -> list[Array]:
    """Return the arrays that identify a matrix, whether it is dense or not."""
    matrix = sparse.csr_array(matrix)
    matrix.eliminate_zeros()
    matrix.sort_indices()
    return [matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data]


def digest(parts: list[Any]) -> str:
    """Hash some arrays and plain values."""
    hashed = hashlib.blake2b(digest_size=12)
    for part in parts:
        hashed.update(part.tobytes() if isinstance(part, np.ndarray) else ascii(part).encode())
    return hashed.hexdigest()
