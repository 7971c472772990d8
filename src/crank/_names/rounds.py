"""Rounds of decisions, each on one clustering, and how a new one joins or corrects the others."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from crank._compute import Array
from crank._input.labels import NamedCommunities, text_column, text_index, with_plain_texts
from crank._read.cell_order import hash_marks

#: What can be decided on a group, and how each field reads if nothing was.
BLANK = {"name": "", "drop": False, "note": "", "broader_name": ""}
#: The `call` of a group that nobody has decided on.
NO_CALL = 0


@dataclass(frozen=True)
class Round:
    """The decisions on one clustering. It keeps the cells' groups, so it outlives their column."""

    groupby: str
    #: A column per level, from the broadest, with each cell's row of `table` or -1. It is indexed
    #: by the cells' identities. A clustering without a tree has only the level "middle".
    cells: pd.DataFrame
    #: A row per group, by label: its `level`, its `cells`, the fields of `BLANK`, and the `call`
    #: that last changed it. Until the round is added to others, None leaves a field as it was.
    table: pd.DataFrame

    @classmethod
    def of(
        cls, groupby: str, ids: pd.Index, levels: dict[str, tuple[NamedCommunities, pd.DataFrame]]
    ) -> Self:
        """Take the groups of each level, with a row of decisions for each."""
        rows, n_before = {}, 0
        for level, (groups, table) in levels.items():
            group = groups.communities.community
            rows[level] = np.where(group >= 0, group + n_before, -1).astype(np.int32)
            n_before += len(table)
        tables = [table.assign(level=level) for level, (_, table) in levels.items()]
        return cls(groupby, pd.DataFrame(rows, ids), pd.concat(tables).assign(call=NO_CALL))

    def rows(self, level: str, ids: pd.Index) -> Array:
        """Give the row of each of some cells, or -1 for those that the round does not know."""
        return np.append(self.cells[level], -1)[self.cells.index.get_indexer(ids)]

    @property
    def is_decided(self) -> Array:
        """Which rows have a name, a drop or a note."""
        return (self.table[list(BLANK)] != pd.Series(BLANK)).any(axis=1).to_numpy()

    def as_stored(self) -> dict[str, Any]:
        """Give the round in a form that h5ad and zarr can hold."""
        texts = ("level", "name", "note", "broader_name")
        table = self.table.assign(**{name: text_column(self.table[name]) for name in texts})
        table.index = text_index(table.index).rename("cluster")
        return {"groupby": self.groupby, "cells": self.cells, "table": table}

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> Self:
        """Read what `as_stored` gave."""
        table = with_plain_texts(stored["table"])
        return cls(str(stored["groupby"]), stored["cells"], table.set_axis(text_index(table.index)))


def add_round(rounds: list[Round], new: Round, ids: pd.Index, call: int) -> tuple[list[Round], int]:
    """Correct the round on the same clustering, or else add one. Also give its place."""
    for place in reversed(range(len(rounds))):
        if (old_rows := _same_groups(rounds[place], new, ids)) is not None:
            corrected = _filled_in(new, rounds[place].table, old_rows, call)
            return [*rounds[:place], corrected, *rounds[place + 1 :]], place
    nothing = np.full(len(new.table), -1)
    return [*rounds, _filled_in(new, new.table.iloc[:0], nothing, call)], len(rounds)


def stamp(*content: object) -> int:
    """Give a call a number that follows from what it decided, and from the calls before it."""
    return 1 + int(hash_marks(np.array([ascii(content)], dtype=object))[0])


def round_of_names(
    groupby: str, ids: pd.Index, finest: Array, broadest: Array, is_decided: Array
) -> Round:
    """Make a round of names that cells have. A decided cell without a name is dropped."""
    columns = {"label": finest, "broadest": broadest, "is_decided": is_decided}
    cells = pd.DataFrame(columns).fillna("")
    row = cells.groupby(list(columns), sort=False).ngroup().to_numpy()
    groups = cells.drop_duplicates()
    name = groups["label"].where(groups["is_decided"], "")
    table = pd.DataFrame(
        {
            "cells": np.bincount(row),
            "name": name.astype(object),
            "drop": groups["is_decided"] & (name == ""),
            "note": "",
            "broader_name": groups["broadest"].where(
                (name != "") & (groups["broadest"] != name), ""
            ),
            "level": "middle",
            "call": NO_CALL,
        }
    ).set_axis(text_index(groups["label"]))
    return Round(groupby, pd.DataFrame({"middle": row.astype(np.int32)}, ids), table)


def _same_groups(old: Round, new: Round, ids: pd.Index) -> Array | None:
    """Give each new row its old one or -1, if the decided levels group these cells as they did."""
    if old.groupby != new.groupby:
        return None
    old_rows = np.full(len(new.table), -1)
    for level in {"middle", *old.table["level"][old.is_decided]}:
        if level not in new.cells.columns:
            return None
        rows = {"old": old.rows(level, ids), "new": new.rows(level, ids)}
        pairs = pd.DataFrame(rows).drop_duplicates()
        is_one_to_one = pairs["old"].is_unique and pairs["new"].is_unique
        if not is_one_to_one or ((pairs["old"] < 0) != (pairs["new"] < 0)).any():
            return None
        pairs = pairs[pairs["new"] >= 0]
        old_rows[pairs["new"]] = pairs["old"]
    return old_rows


def _filled_in(new: Round, old: pd.DataFrame, old_rows: Array, call: int) -> Round:
    """Fill what the new decisions leave open from the old ones, and stamp the rows that change."""
    fields, has_changed = {}, np.full(len(new.table), False)
    for name, blank in BLANK.items():
        before, given = np.array([*old[name], blank], dtype=object)[old_rows], new.table[name]
        fields[name] = np.where(given.isna(), before, given)
        has_changed |= fields[name] != before
    calls = np.where(has_changed, call, np.append(old["call"], NO_CALL)[old_rows])
    table = new.table.drop(columns="before", errors="ignore")
    table = table.assign(**fields, call=calls.astype(np.int64))
    # The note on a cluster that was removed since may say why.
    orphans = old[~np.isin(np.arange(len(old)), old_rows) & (old["note"] != "")]
    table = pd.concat([table, orphans]) if len(orphans) else table
    return replace(new, table=table.astype({"drop": bool}))
