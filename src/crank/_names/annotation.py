"""An object's rounds of names: read them, add to them, and give the columns that follow."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from crank._compute import Array
from crank._io import entries
from crank._io.labels import as_objects, check_unique, text_column, text_index
from crank._io.objects import (
    HASH_BITS,
    AnnDataLike,
    cell_ids,
    cell_names,
    hash_marks,
    hash_names,
    read_texts,
)
from crank._io.ownership import coarse_column, owner_of
from crank._io.staleness import record_labels
from crank._messages import listing, notice, warn
from crank._names.rounds import (
    BLANK,
    NO_CALL,
    NO_NAME,
    HandEdits,
    Names,
    Round,
    add_round,
    continue_names,
    derive_names,
    renamed,
    round_of_names,
    spread_round,
    stamp,
)
from crank._refine.stored_tree import level_of, nest_columns

#: Those formats marked each cell by the hash of its own name, and then these bits for its type's.
NAME_BITS = 63 - HASH_BITS


@dataclass(frozen=True)
class Annotation:
    """The rounds under one key."""

    key: str
    ids: pd.Index
    rounds: list[Round] = field(default_factory=list)
    #: A stamp for each call so far. By these, a subset's own decisions are told from inherited
    #: ones.
    calls: tuple[int, ...] = ()
    #: What the rounds gave when the columns were written, as `finest` and any `broadest`.
    written: dict[str, pd.Series] = field(default_factory=dict)
    #: The place of the round that was decided on last.
    latest: int = -1
    #: A mark for each change that a file has brought, by which it is known when it comes again.
    applied: frozenset[int] = frozenset()

    @cached_property
    def derived(self) -> Names:
        """The names that the rounds give."""
        return derive_names(self.rounds, self.ids)

    def deciding(self, new: Round) -> Self:
        """Add a round, or correct the one on the same clustering."""
        call = stamp(self.calls, int(self.ids.to_numpy().sum()), new.table.to_csv())
        rounds, place = add_round(self.rounds, new, self.ids, call)
        return replace(self, rounds=rounds, calls=(*self.calls, call), latest=place)

    def decisions_in(self, adata: AnnDataLike, other: Round) -> tuple[pd.DataFrame, int]:
        """Return the decisions on a round's groups under their current names, and its position."""
        undecided = replace(other, table=other.table.assign(**dict.fromkeys(BLANK)))
        rounds, place = add_round(self.rounds, undecided, self.ids, NO_CALL)
        (finest, broadest), table = self.edits(adata), rounds[place].table
        for name in ("name", "broader_name"):
            table[name] = renamed(table[name].to_numpy(), broadest.new_names | finest.new_names)
        return table, place

    def edits(self, adata: AnnDataLike) -> tuple[HandEdits, HandEdits]:
        """Find what was edited in the columns of the finest and of the broadest names."""
        tables = [round_.table for round_ in self.rounds]
        names = {name for table in tables for name in (*table["name"], *table["broader_name"])}
        return (
            HandEdits.of(adata, self.key, self.written.get("finest"), names),
            HandEdits.of(adata, coarse_column(self.key), self.written.get("broadest"), names),
        )

    def with_edits(self, finest: HandEdits, broadest: HandEdits) -> tuple[Names, Array]:
        """Return the names with the edits in `obs`, and the broadest ones without their own."""
        derived, new_names = self.derived, broadest.new_names | finest.new_names
        names = Names(
            renamed(derived.finest, finest.new_names),
            renamed(derived.broadest, finest.new_names),
            derived.is_decided,
            tuple(renamed(layer, new_names) for layer in derived.layers),
        )
        typed = np.where(finest.is_edited, finest.now, NO_NAME)
        names = continue_names(names, Names(typed, typed, finest.is_edited))
        return names._replace(broadest=broadest.over(names.broadest)), names.broadest

    def current(self, adata: AnnDataLike) -> Names:
        """Return the names that the cells have now."""
        return self.with_edits(*self.edits(adata))[0]


def read_annotation(adata: AnnDataLike, key: str) -> Annotation:
    """Open the rounds under a key. Deleting their column is how users start afresh."""
    ids = cell_ids(adata)
    if key not in adata.obs.columns or key not in entries.stored_keys(adata, "annotate"):
        return Annotation(key, ids)
    entry = entries.read(adata, key, "annotate")
    if "rounds" not in entry:
        rounds, call, written = rounds_of_earlier_release(adata, key, entry)
        return Annotation(key, ids, rounds, (call,), written)

    rounds = [
        Round.from_stored(entry["rounds"][place]) for place in sorted(entry["rounds"], key=int)
    ]
    written, calls = entry["cell_labels"], tuple(entry["calls"].tolist())
    if (is_unknown := ~ids.isin(written.index)).any():
        rounds = [*_names_of_unknown_cells(adata, key, rounds, is_unknown, calls[0]), *rounds]
    applied = frozenset(map(int, entry.get("applied", ())))
    return Annotation(key, ids, rounds, calls, dict(written.items()), applied=applied)


def default_annotation(adata: AnnDataLike) -> Annotation | None:
    """Open the names that tables, plots and the page show: `cell_type`, or else the first."""
    keys = sorted(entries.stored_keys(adata, "annotate"), key=lambda key: (key != "cell_type", key))
    key = next((key for key in keys if key in adata.obs.columns), None)
    return None if key is None else read_annotation(adata, key)


def annotation_entry(
    adata: AnnDataLike, before: Annotation, after: Annotation
) -> tuple[dict[str, Any], dict[str, pd.Categorical]]:
    """Return the entry and the columns to store. Whatever was edited by hand stays."""
    key, edits = after.key, before.edits(adata)
    names, unedited_broadest = after.with_edits(*edits)
    columns, written = {key: names.finest}, {"finest": after.derived.finest}
    if (names.finest != names.broadest).any():
        column = coarse_column(key)
        if column in adata.obs.columns and owner_of(adata, column) != key:
            warn(
                f"`obs[{column!r}]` is not from crank, so the broadest names are not written. "
                "Rename that column, or choose another `key_added`."
            )
        else:
            columns[column], written["broadest"] = names.broadest, unedited_broadest

    entry = {
        "rounds": {str(place): round_.as_stored() for place, round_ in enumerate(after.rounds)},
        "n_rounds": len(after.rounds),
        "calls": np.array(after.calls, dtype=np.int64),
        "applied": np.array(sorted(after.applied), dtype=np.int64),
        "cell_labels": record_labels(
            adata, {role: text_column(names) for role, names in written.items()}
        ),
    }
    return entry, {column: _in_order(names, after.rounds) for column, names in columns.items()}


def latest_table(annotation: Annotation, level: str | None) -> pd.DataFrame:
    """Return the latest round as users read it: one level of it, or else all."""
    latest = annotation.rounds[annotation.latest]
    table = latest.as_stored()["table"].drop(columns="call")
    if level is None and len(latest.cells.columns) > 1:
        return table
    return table[table["level"] == (level or "middle")].drop(columns="level")


def remark_on_changes(adata: AnnDataLike, before: Annotation, after: Annotation) -> None:
    """Warn where the names differ from what the latest decisions asked for."""
    edits, asked = before.edits(adata), spread_round(after.rounds[after.latest], after.ids)
    old, new = (state.with_edits(*edits)[0] for state in (before, after))
    is_typed = old.finest != before.derived.finest
    if n_kept := np.count_nonzero(
        is_typed & asked.is_decided & (new.finest != after.derived.finest)
    ):
        warn(
            f"{n_kept:,} cells keep the names that you wrote into `obs[{after.key!r}]` yourself. "
            "To change those, edit that column, or delete it to start afresh."
        )
    if n_renamed := np.count_nonzero(is_typed & (new.finest != old.finest)):
        warn(f"{n_renamed:,} cells get new names in place of one that you had renamed yourself.")

    is_revived = before.derived.is_dropped & asked.is_named & new.is_named
    others = replace(after, rounds=after.rounds[: after.latest]).derived
    if n_revived := np.count_nonzero(is_revived & others.is_dropped):
        warn(f"{n_revived:,} cells that an earlier round dropped are named again by this one.")
    if n_dropped := np.count_nonzero(asked.is_named & others.is_dropped & new.is_dropped):
        notice(
            f"{n_dropped:,} cells of the named clusters stay dropped, as an earlier round decided."
        )
    is_overruled = asked.is_decided & (asked.finest != after.derived.finest) & ~new.is_dropped
    if is_overruled.any():
        notice(
            f"{is_overruled.sum():,} of these cells keep the names that a later round gave them."
        )
    if n_cleared := np.count_nonzero(old.is_named & ~new.is_decided):
        notice(f"{n_cleared:,} cells lose their names, since these decisions leave them empty.")


def _names_of_unknown_cells(
    adata: AnnDataLike, key: str, rounds: list[Round], is_unknown: Array, call: int
) -> list[Round]:
    """Keep the names of the cells that were added or renamed since the rounds."""
    finest = broadest = as_objects(read_texts(adata, key))
    if (column := coarse_column(key)) in adata.obs.columns and owner_of(adata, column) == key:
        broadest = as_objects(read_texts(adata, column))
    table = pd.concat([round_.table for round_ in rounds])
    labels = table.index.difference([*table["name"], *table["broader_name"]])
    # New cells have no name yet. But if all were renamed, those without one are the dropped ones.
    was_dropped = is_unknown.all() and table["drop"].any()
    is_decided = np.where(
        pd.isna(finest), was_dropped, ~pd.Index(finest, dtype=object).isin(labels)
    )
    ids = cell_ids(adata)[is_unknown]
    per_cell = (values[is_unknown] for values in (finest, broadest, is_decided))
    return add_round([], round_of_names("", ids, *per_cell), ids, call)[0]


def _in_order(names: Array, rounds: list[Round]) -> pd.Categorical:
    """Order the categories as the rounds list their groups."""
    order = [
        name
        for round_ in rounds
        for group in round_.table.itertuples()
        for name in (group.broader_name, group.name or group.Index)
    ]
    in_use = pd.Index(names, dtype=object).dropna().unique()
    order = [name for name in dict.fromkeys([*order, *in_use]) if name in in_use]
    return pd.Categorical(names, pd.Index(order, dtype=object))


def rounds_of_earlier_release(
    adata: AnnDataLike, key: str, entry: dict[str, Any]
) -> tuple[list[Round], int, dict[str, pd.Series]]:
    """Return the rounds, the stamp of their call, and a record by which edits stay known."""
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
        tree = nest_columns(adata, groupby)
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
    """Mark the cells whose name differs from the one that was recorded for them."""
    if marks is None:
        return np.full(len(names), False)
    of_names = np.where(pd.isna(names), 0, hash_marks(names.astype(str).astype(object)))
    cells = hash_names(adata).astype(np.int64)
    now = (cells << NAME_BITS) | (of_names.astype(np.int64) % 2**NAME_BITS)
    return np.isin(cells, marks >> NAME_BITS) & ~np.isin(now, marks)


def import_from_subset(
    adata: AnnDataLike, annotation: Annotation, subset: Any, column: str
) -> Annotation:
    """Add the decisions that were made on the subset, and none that it only inherited."""
    _check_subset(adata, subset, column)
    theirs = read_annotation(subset, column)
    if not theirs.rounds:  # a column of the user's own
        given = as_objects(read_texts(subset, column))
        return annotation.deciding(
            round_of_names(column, theirs.ids, given, given, pd.notna(given))
        )

    known, after = [NO_CALL, *annotation.calls], annotation
    is_smaller = len(theirs.ids) < len(annotation.ids)
    for round_ in theirs.rounds:
        is_new = ~round_.table["call"].isin(known).to_numpy()
        was_on_whole = is_smaller and annotation.ids.isin(round_.cells.index).all()
        if is_new.any() and not was_on_whole:
            fields = {
                name: np.where(is_new, round_.table[name].astype(object), NO_NAME) for name in BLANK
            }
            after = after.deciding(replace(round_, table=round_.table.assign(**fields)))

    names, here = theirs.current(subset), annotation.ids.get_indexer(theirs.ids)
    is_typed = names.finest != theirs.derived.finest
    is_typed &= names.finest != after.current(adata).finest[here]
    if is_typed.any():
        per_cell = theirs.ids, names.finest, names.broadest, names.is_decided
        after = after.deciding(round_of_names(column, *(values[is_typed] for values in per_cell)))
    if not after.rounds:
        raise ValueError(
            "Nothing was named on the subset itself. Run `crank.tl.annotate` on it first."
        )
    return replace(after, calls=tuple(dict.fromkeys([*after.calls, *theirs.calls])))


def _check_subset(adata: AnnDataLike, subset: Any, column: str) -> None:
    if column not in subset.obs.columns:
        raise KeyError(
            f"The subset has no `obs[{column!r}]`. Run `crank.tl.annotate` on it first, or "
            "pass the column with its names as `groupby`."
        )
    cells, own_cells = text_index(cell_names(adata)), text_index(cell_names(subset))
    for names in (cells, own_cells):
        check_unique(names, "cells have the same name, so the subset cannot be matched")
    if len(strangers := own_cells[~own_cells.isin(cells)]):
        raise ValueError(
            f"{len(strangers):,} cells of the subset are not in the object: "
            f"{listing(strangers, 3)}. Pass the whole object first, and keep the cells' names."
        )
