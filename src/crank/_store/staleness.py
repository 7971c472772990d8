"""The one check of whether a stored result still describes the object."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from crank._input.labels import text_index
from crank._messages import warn
from crank._read.cell_order import cell_ids, hash_names
from crank._read.clusters import read_column, read_texts
from crank._read.lazy import AnnDataLike
from crank._store.fingerprint import fingerprints, follow
from crank._words import and_list


@dataclass(frozen=True)
class Fit:
    """What has become of the things that a result was made from."""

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

    def tell(self, tool: str) -> None:
        """Refuse a result whose groups have changed, and warn of any other change."""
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


def check_fit(
    adata: AnnDataLike,
    records: Mapping[str, pd.Series | pd.DataFrame],
    n_obs: int,
    stored_digests: Mapping[str, str] | None = None,
    digests: Mapping[str, str] | None = None,
) -> Fit:
    """Compare some columns with their records, and any digests with the stored ones.

    A record has each cell's label, or else each group's fingerprint. Only the first kind can
    follow a group that has lost some of its cells.
    """
    is_subset, labels = adata.obs.shape[0] < n_obs, {}
    present = {column: records[column] for column in records if column in adata.obs.columns}
    is_by_cell = any(isinstance(record, pd.Series) for record in present.values())
    ids = cell_ids(adata) if is_by_cell else None
    for column, record in present.items():
        if isinstance(record, pd.Series):
            found = _follow_cells(record, ids, read_texts(adata, column))
        else:
            now = fingerprints(hash_names(adata), read_column(adata, column))
            found = follow(record, now, subset=is_subset)
        if found is not None:
            labels[column] = found
    then, today = stored_digests or {}, digests or {}
    gone = [column for column in records if column not in present]
    regrouped = [column for column in present if column not in labels]
    changed = [kind for kind in then if then[kind] != today.get(kind, then[kind])]
    return Fit(labels, gone, regrouped, is_subset, changed)


def follow_clusters(adata: AnnDataLike, entry: dict[str, Any], tool: str) -> pd.Series:
    """Map a stored result's clusters to the current ones, and tell of any change."""
    column, stored = entry["params"]["groupby"], text_index(entry["cells"].index)
    fit = check_fit(adata, {column: entry["cells"]}, entry["n_obs"])
    fit.tell(tool)
    return fit.labels.get(column, pd.Series(stored, index=stored, dtype=object))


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
