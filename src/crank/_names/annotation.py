"""Add a round of names to an object's earlier ones, and guard the cells that were edited since."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from crank._compute import Array
from crank._input.labels import as_objects, text_column, text_index
from crank._messages import warn
from crank._names.naming import Names, continue_names, spread_decisions
from crank._read.cell_order import HASH_BITS, hash_marks, hash_names
from crank._read.clusters import read_column, read_texts
from crank._store import entries
from crank._store.ownership import coarse_column

#: A cell's hash leaves this many bits of a signed integer for that of its name.
NAME_BITS = 63 - HASH_BITS


class Round(NamedTuple):
    """What one call decides."""

    #: The column of the clusters that were named, or None for names from a subset.
    column: str | None
    #: A row per cluster.
    table: pd.DataFrame
    names: Names


def read_names(adata: Any, key: str) -> Names:
    """Read a column of names. If `annotate` wrote it, tell those from the labels that it kept."""
    finest = read_texts(adata, key)
    if key not in entries.stored_keys(adata, "annotate"):
        return Names(finest, finest, ~pd.isna(finest))
    entry = entries.read(adata, key, "annotate")
    table = entry["table"]
    labels = entry.get("labels", table.index[table["name"] == ""])
    has_dropped = entry.get("has_dropped", table["drop"].any())
    is_decided = np.where(pd.isna(finest), has_dropped, ~finest.isin(text_index(labels)))

    column = coarse_column(key)
    if "written_coarse" not in entry or column not in adata.obs.columns:
        return Names(finest, finest, is_decided)
    return Names(finest, read_texts(adata, column), is_decided)


def annotation_entry(
    adata: Any, key: str, latest: Round
) -> tuple[dict[str, Any], dict[str, pd.Categorical]]:
    """Give the entry and the columns to store, or refuse to write over edited cells."""
    before = entries.read(adata, key, "annotate") if key in adata.obs.columns else {}
    names, n_rounds = latest.names, 1
    if before and not _is_only_round_again(before, latest):
        names = continue_names(read_names(adata, key), latest.names)
        n_rounds = int(before.get("n_rounds", 1)) + 1

    texts = {
        name: text_column(own)
        for name, own in latest.table.items()
        if name not in ("cells", "drop")
    }
    finest = as_objects(names.finest)
    labels = set(finest[~names.is_decided]) - set(finest[names.is_decided]) - {None}
    entry = {
        "params": {"groupby": latest.column or before.get("params", {}).get("groupby", key)},
        "table": latest.table.assign(**texts).rename_axis("cluster"),
        "n_rounds": n_rounds,
        "labels": np.array(sorted(labels), dtype=object),
        "has_dropped": bool(pd.isna(finest[names.is_decided]).any()),
        "written": _mark_keeping_edits(adata, key, names.finest, _written(adata, before)),
    }
    columns, column = {key: names.finest}, coarse_column(key)
    is_own = column in adata.obs.columns and "written_coarse" in before
    if column in adata.obs.columns and not is_own:
        if names.do_nest:
            warn(
                f"`obs[{column!r}]` is not from crank, so the broadest names are not written. "
                "Rename that column, or choose another `key_added`."
            )
    elif names.do_nest or is_own:
        written = before.get("written_coarse")
        entry["written_coarse"] = _mark_keeping_edits(adata, column, names.broadest, written)
        columns[column] = names.broadest
    return entry, columns


def _is_only_round_again(before: dict[str, Any], latest: Round) -> bool:
    """Naming the same clusters again is how users change their mind."""
    if before.get("n_rounds", 1) > 1 or before["params"]["groupby"] != latest.column:
        return False
    return _sizes(before["table"]) == _sizes(latest.table)


def _sizes(table: pd.DataFrame) -> dict[str, int]:
    if "level" in table.columns:
        table = table[table["level"] == "middle"]
    return dict(zip(text_index(table.index), table["cells"], strict=True))


def _mark(adata: Any, names: pd.Categorical) -> Array:
    """Give one number per cell: the hash of its own name, followed by that of the name it has."""
    hashes = hash_marks(text_index(names.categories).to_numpy()) % np.uint64(2**NAME_BITS)
    of_cell = np.append(hashes, np.uint64(0))[names.codes]
    return ((hash_names(adata) << np.uint64(NAME_BITS)) | of_cell).astype(np.int64)


def _mark_keeping_edits(
    adata: Any, column: str, names: pd.Categorical, written: Array | None
) -> Array:
    """Mark the names that are about to be written. An edited cell has to stay as it is."""
    marks = _mark(adata, names)
    if written is None or column not in adata.obs.columns:
        return marks
    now = read_texts(adata, column)
    marks_now = _mark(adata, now)
    # Cells that were renamed or added since have no record, so go by the names that were in use.
    has_record = pd.Index(marks_now >> NAME_BITS).isin(written >> NAME_BITS)
    is_foreign = ~pd.Index(marks_now % 2**NAME_BITS).isin(written % 2**NAME_BITS) & ~pd.isna(now)
    is_edited = np.where(has_record, ~pd.Index(marks_now).isin(written), is_foreign)
    if n_lost := np.count_nonzero(is_edited & (marks_now != marks)):
        raise ValueError(
            f"{n_lost:,} cells in `obs[{column!r}]` have names that `crank.tl.annotate` did "
            "not write, and would lose them. Choose another `key_added`, or delete that column."
        )
    return marks ^ is_edited  # a mark that does not fit keeps the cell known as edited


def _written(adata: Any, before: dict[str, Any]) -> Array | None:
    """Give the stored marks. Format 3 may have none, but its clusters may still be there."""
    if not before or "written" in before:
        return before.get("written")
    table, column = before["table"].assign(broader_name=""), before["params"]["groupby"]
    table = table.set_axis(text_index(table.index))
    if column in adata.obs.columns:
        clusters = read_column(adata, column)
        if dict(zip(clusters.names, clusters.communities.sizes, strict=True)) == _sizes(table):
            return _mark(
                adata, spread_decisions([(clusters, table.loc[clusters.names])], clusters).finest
            )
    # These marks are of no cell, and say only which names were in use.
    in_use = text_index([*table["name"], *table.index]).to_numpy()
    return (hash_marks(in_use) % np.uint64(2**NAME_BITS)).astype(np.int64)
