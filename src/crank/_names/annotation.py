"""An object's rounds of names: read them, add to them, and give the columns that follow."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from crank._compute import Array
from crank._input.labels import as_objects, text_column
from crank._messages import notice, warn
from crank._names.hand_edits import HandEdits
from crank._names.naming import NO_NAME, Names, continue_names, derive_names, renamed, spread_round
from crank._names.rounds import BLANK, NO_CALL, Round, add_round, round_of_names, stamp
from crank._names.upgrade import rounds_of_earlier_release
from crank._read.cell_order import cell_ids
from crank._read.clusters import read_texts
from crank._read.lazy import AnnDataLike
from crank._store import entries
from crank._store.edits import record_labels
from crank._store.ownership import coarse_column, owner_of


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
        """Give what has been decided on a round's groups, as it is called now; and that place."""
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
        """Give the names as the columns have them, and the broadest without edits of their own."""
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
        """Give the names that the cells have now."""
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
    return Annotation(key, ids, rounds, calls, dict(written.items()))


def default_annotation(adata: AnnDataLike) -> Annotation | None:
    """Open the names that tables, plots and the page show: `cell_type`, or else the first."""
    keys = sorted(entries.stored_keys(adata, "annotate"), key=lambda key: (key != "cell_type", key))
    key = next((key for key in keys if key in adata.obs.columns), None)
    return None if key is None else read_annotation(adata, key)


def annotation_entry(
    adata: AnnDataLike, before: Annotation, after: Annotation
) -> tuple[dict[str, Any], dict[str, pd.Categorical]]:
    """Give the entry and the columns to store. Whatever was edited by hand stays."""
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
        "cell_labels": record_labels(
            adata, {role: text_column(names) for role, names in written.items()}
        ),
    }
    return entry, {column: _in_order(names, after.rounds) for column, names in columns.items()}


def latest_table(annotation: Annotation, level: str | None) -> pd.DataFrame:
    """Give the latest round as users read it: one level of it, or else all."""
    latest = annotation.rounds[annotation.latest]
    table = latest.as_stored()["table"].drop(columns="call")
    if level is None and len(latest.cells.columns) > 1:
        return table
    return table[table["level"] == (level or "middle")].drop(columns="level")


def remark_on_changes(adata: AnnDataLike, before: Annotation, after: Annotation) -> None:
    """Say where the result is not simply what was asked for."""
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
