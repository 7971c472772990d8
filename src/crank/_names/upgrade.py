"""Turn the names of formats 3 and 4, which kept only the last decisions, into rounds."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from crank._compute import Array
from crank._input.labels import as_objects, text_column, text_index
from crank._names.naming import NO_NAME, derive_names
from crank._names.rounds import BLANK, NO_CALL, Round, add_round, round_of_names, stamp
from crank._read.cell_order import HASH_BITS, cell_ids, hash_marks, hash_names
from crank._read.clusters import read_texts
from crank._read.lazy import AnnDataLike
from crank._store.ownership import coarse_column
from crank._store.tree import level_of, read_tree

#: Those formats marked each cell by the hash of its own name, and then these bits for its type's.
NAME_BITS = 63 - HASH_BITS


def rounds_of_earlier_release(
    adata: AnnDataLike, key: str, entry: dict[str, Any]
) -> tuple[list[Round], int, dict[str, pd.Series]]:
    """Give the rounds, the stamp of their call, and a record by which edits stay known."""
    ids, table = cell_ids(adata), entry["table"]
    table = pd.DataFrame(
        {"broader_name": "", "level": "middle"} | dict(table.astype(object).items())
    )
    table = table.set_axis(text_index(table.index)).astype({"cells": int})
    columns = {"finest": key}
    if "written_coarse" in entry and coarse_column(key) in adata.obs.columns:
        columns["broadest"] = coarse_column(key)
    now = {role: as_objects(read_texts(adata, column)) for role, column in columns.items()}

    last = _last_round(adata, str(entry["params"]["groupby"]), table)
    rounds = [last]
    if entry.get("n_rounds", 1) > 1 or last.cells.empty:
        finest = np.where(
            _find_edits(adata, now["finest"], entry.get("written")), NO_NAME, now["finest"]
        )
        labels = text_index(entry.get("labels", table.index[table["name"] == ""]))
        has_dropped = entry.get("has_dropped", table["drop"].any())
        is_name = pd.notna(finest) & ~pd.Index(finest, dtype=object).isin(labels)
        is_decided = np.where(pd.isna(now["finest"]), has_dropped, is_name)
        rounds.insert(0, round_of_names("", ids, finest, now.get("broadest", finest), is_decided))

    call = stamp(table[["cells", *BLANK]].to_csv())
    rounds = [add_round([], round_, ids, call)[0][0] for round_ in rounds]
    derived = derive_names(rounds, ids)
    return rounds, call, {role: pd.Series(text_column(getattr(derived, role)), ids) for role in now}


def _last_round(adata: AnnDataLike, groupby: str, table: pd.DataFrame) -> Round:
    """Find the cells of the stored decisions. If their clusters have changed, there are none."""
    ids = cell_ids(adata)
    with suppress(KeyError, ValueError):
        tree = read_tree(adata, groupby)
        key, levels = tree.key, tree.levels
        if (table["level"] == "middle").all():
            table = table.assign(level=level_of(groupby, key))
        sizes = {
            (level, label): size
            for level, groups in levels.items()
            for label, size in zip(groups.names, groups.communities.sizes, strict=True)
        }
        if all(sizes[row.level, row.Index] == row.cells for row in table.itertuples()):
            tables = {}
            for level, groups in levels.items():
                rows = table[table["level"] == level].reindex(groups.names)
                tables[level] = groups, rows.assign(cells=groups.communities.sizes)
            return Round.of(key, ids, tables)
    no_cells = pd.DataFrame({"middle": np.empty(0, np.int32)}, ids[:0])
    return Round("", no_cells, table.assign(call=NO_CALL))


def _find_edits(adata: AnnDataLike, names: Array, marks: Array | None) -> Array:
    """Find the cells that have a mark, but not for the name that they have now."""
    if marks is None:
        return np.full(len(names), False)
    of_names = np.where(pd.isna(names), 0, hash_marks(names.astype(str).astype(object)))
    cells = hash_names(adata).astype(np.int64)
    now = (cells << NAME_BITS) | (of_names.astype(np.int64) % 2**NAME_BITS)
    return np.isin(cells, marks >> NAME_BITS) & ~np.isin(now, marks)
