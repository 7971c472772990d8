"""Rounds of decisions, each on one clustering, and the names that they give to each cell."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from crank._compute import Array
from crank._io.labels import NamedCommunities, as_objects, text_column, text_index, with_plain_texts
from crank._io.objects import AnnDataLike, hash_marks, read_texts
from crank._io.staleness import find_edits, recall

#: What can be decided on a group, and how each field reads if nothing was.
BLANK = {"name": "", "drop": False, "note": "", "broader_name": ""}
#: The `call` of a group that nobody has decided on.
NO_CALL = 0

#: What `np.where` takes for None.
NO_NAME = np.array(None)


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
        """Return the row of each of some cells, or -1 for those that the round does not know."""
        return np.append(self.cells[level], -1)[self.cells.index.get_indexer(ids)]

    @property
    def is_decided(self) -> Array:
        """Which rows have a name, a drop or a note."""
        return (self.table[list(BLANK)] != pd.Series(BLANK)).any(axis=1).to_numpy()

    def as_stored(self) -> dict[str, Any]:
        """Return the round in a form that h5ad and zarr can hold."""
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
    """Correct the round on the same clustering, or else add one. Also return its place."""
    for place in reversed(range(len(rounds))):
        if (old_rows := _same_groups(rounds[place], new, ids)) is not None:
            corrected = _filled_in(new, rounds[place].table, old_rows, call)
            return [*rounds[:place], corrected, *rounds[place + 1 :]], place
    nothing = np.full(len(new.table), -1)
    return [*rounds, _filled_in(new, new.table.iloc[:0], nothing, call)], len(rounds)


def stamp(*content: object) -> int:
    """Return an id for a call, hashed from its decisions and the ids of the earlier calls."""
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
    """Return the old row of each new row or -1, if both rounds group their shared cells alike."""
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
    table = new.table.drop(columns=["before", "also_seen"], errors="ignore")
    table = table.assign(**fields, call=calls.astype(np.int64))
    # The note on a cluster that was removed since may say why.
    orphans = old[~np.isin(np.arange(len(old)), old_rows) & (old["note"] != "")]
    table = pd.concat([table, orphans]) if len(orphans) else table
    return replace(new, table=table.astype({"drop": bool}))


class Names(NamedTuple):
    """Per cell. A cell that nobody named has its cluster's label, and a dropped one has None."""

    finest: Array
    broadest: Array
    #: Whether it was named or dropped.
    is_decided: Array
    #: The names that it was given on the way, from the broadest, with "" for none.
    layers: tuple[Array, ...] = ()

    @property
    def is_dropped(self) -> Array:
        """Which cells were dropped."""
        return self.is_decided & pd.isna(self.finest)

    @property
    def is_named(self) -> Array:
        """Which cells have a name."""
        return self.is_decided & pd.notna(self.finest)


def derive_names(rounds: list[Round], ids: pd.Index) -> Names:
    """Let each round rename or drop the cells that it decides on."""
    nothing = np.full(len(ids), None, dtype=object)
    names = Names(nothing, nothing, np.full(len(ids), False))
    for round_ in rounds:
        later = spread_round(round_, ids)
        # A few dropped cells in a named cluster were not meant. If they are most of it, they were.
        groups = round_.rows(round_.cells.columns[-1], ids) + 1
        is_meant = (np.bincount(groups, names.is_dropped) > 0.5 * np.bincount(groups))[groups]
        is_decided = later.is_decided & (~names.is_dropped | is_meant)
        names = continue_names(names, later._replace(is_decided=is_decided))
    return names


def spread_round(round_: Round, ids: pd.Index) -> Names:
    """Return the names of one round alone. The finest decision on a cell holds."""

    def per_cell(values: Any, level: str, otherwise: object) -> Array:
        return np.array([*values, otherwise], dtype=object)[round_.rows(level, ids)]

    finest = per_cell([label or None for label in round_.table.index], "middle", None)
    is_decided, layers = np.full(len(ids), False), []
    for level in round_.cells.columns:
        for field in ("broader_name", "name"):
            layers.append(name := per_cell(round_.table[field], level, ""))
            finest = np.where(name != "", name, finest)
            is_decided |= name != ""
        is_dropped = per_cell(round_.table["drop"], level, False).astype(bool)
        finest[is_dropped] = None
        is_decided |= is_dropped

    broadest = finest
    for name in reversed(layers):
        broadest = np.where((name != "") & pd.notna(finest), name, broadest)
    return Names(finest, broadest, is_decided, tuple(name for name in layers if name.any()))


def continue_names(earlier: Names, later: Names) -> Names:
    """Let the cells that a later round leaves open keep their names, or else their labels."""
    is_new = later.is_decided | (~earlier.is_decided & pd.isna(earlier.finest))
    finest = np.where(is_new, later.finest, earlier.finest)
    broadest = np.where(is_new, later.broadest, earlier.broadest)
    lineages = _lineages(earlier, later)
    broadest[later.is_named] = renamed(later.broadest[later.is_named], lineages)

    layers = [np.where(broadest == earlier.broadest, name, "") for name in earlier.layers]
    layers += [np.where(later.is_decided, name, "") for name in later.layers]
    return Names(finest, broadest, earlier.is_decided | later.is_decided, tuple(layers))


def renamed(names: Array, new_names: dict[str, str]) -> Array:
    """Replace some names by others."""
    place = pd.Index(list(new_names), dtype=object).get_indexer(pd.Index(names, dtype=object))
    return np.where(place >= 0, np.array([*new_names.values(), None], dtype=object)[place], names)


def majorities(keys: Array, values: Array) -> dict[str, str]:
    """Give each key the value that most of its cells have, if there is one."""
    sizes, pairs = Counter(keys), Counter(zip(keys, values, strict=True))
    commonest = [pair for pair, n_cells in pairs.items() if n_cells > 0.5 * sizes[pair[0]]]
    return {key: value for key, value in commonest if pd.notna(key) and pd.notna(value)}


def _lineages(earlier: Names, later: Names) -> dict[str, str]:
    """Return the broadest name for each name of a later round.

    A name that is already in use keeps its broadest name. A new name inherits that of the cells
    which it is given to, unless it merely replaces that name.
    """
    before = np.where(earlier.is_named, earlier.broadest, NO_NAME)
    parents = majorities(later.broadest[later.is_named], before[later.is_named])
    n_children = Counter(parents.values())
    remaining = {*before[~later.is_decided], *before[earlier.finest != earlier.broadest]}
    lineages = {name: up for name, up in parents.items() if n_children[up] > 1 or up in remaining}
    lineages |= majorities(earlier.finest[earlier.is_named], before[earlier.is_named])
    return lineages | {name: name for name in set(before) - {None}}


class HandEdits(NamedTuple):
    """How a column differs from what the rounds gave."""

    now: Array
    #: Names that were replaced as a whole, as by `rename_categories`; and any other edited cells.
    new_names: dict[str, str]
    is_edited: Array

    @classmethod
    def of(
        cls, adata: AnnDataLike, column: str, written: pd.Series | None, names: set[str]
    ) -> "HandEdits":
        """Compare a column with its record. Only `names` can be renamed, and not mere labels."""
        if written is None or column not in adata.obs.columns:
            n_cells = adata.obs.shape[0]
            return cls(np.full(n_cells, None, dtype=object), {}, np.full(n_cells, False))
        texts = read_texts(adata, column)
        now, then = as_objects(texts), as_objects(recall(adata, written)[0])
        gone = names - set(then[then == now])
        new_names = {old: new for old, new in majorities(then, now).items() if old in gone}
        is_edited = find_edits(adata, texts, written) & (renamed(then, new_names) != now)
        return cls(now, new_names, is_edited)

    def over(self, names: Array) -> Array:
        """Apply the edits to other names."""
        return np.where(self.is_edited, self.now, renamed(names, self.new_names))
