"""Merge several writers' decisions with those that the object has."""

from dataclasses import replace
from typing import Any, TypeAlias

import pandas as pd

from crank._messages import and_list, warn
from crank._names.rounds import BLANK, NO_CALL, Round

Fields: TypeAlias = dict[str, Any]
WARNINGS = {
    "disagree": "These groups stay as they were, since the decisions disagree: {}.",
    "replaced": "These decisions replace others that their writer had not seen: {}.",
    "lost": "This file does not record what its writer changed, so its blanks take back {}.",
}


def combine(current: pd.DataFrame, given: dict[str, Round], *, are_files: bool) -> Round:
    """Make one round of several on one clustering, whose groups have the `current` fields."""
    first, rows = next(iter(given.values())), []
    said: dict[str, list[str]] = {problem: [] for problem in WARNINGS}
    of_rows = zip(*(one.table.to_dict("records") for one in given.values()), strict=True)
    groups = zip(first.table.index, current.to_dict("records"), of_rows, strict=False)
    for label, stored, decisions in groups:
        # As when a notebook is run again, the object may lack what the writers had started from.
        inherited = _opened_with(decisions) if _was_never_decided(stored) else {}
        now = stored | inherited
        wishes, calls = {}, {}
        for source, decided in zip(given, decisions, strict=True):
            wish = _changes(decided, now)
            if _is_superseded(decided, decisions):
                wish = {field: new for field, new in wish.items() if field == "note"}
            elif wish.keys() - {"note"} or _has_renamed(decided):
                calls[source] = _called(now | wish)
            wishes[source] = wish
        merged = {field: value for wish in wishes.values() for field, value in wish.items()}
        if notes := dict.fromkeys(wish["note"] for wish in wishes.values() if wish.get("note")):
            merged["note"] = " / ".join(notes)
        if len(set(calls.values())) > 1:
            told = and_list(f"{call} in {source}" for source, call in calls.items())
            said["disagree"].append(f"{label} is {told}")
            merged = {field: new for field, new in merged.items() if field == "note"}
        seen = [_called(decided["before"]) for decided in decisions if decided["before"]]
        after = _called(now | merged)
        if seen and _called(now) not in (*seen, _called(BLANK), after):
            said["replaced"].append(f"{label} was {_called(now)} and is now {after}")
        lost = [field for field in BLANK if now[field] and merged.get(field) == BLANK[field]]
        if lost and are_files and not seen:
            said["lost"].append(f"the {and_list(lost).replace('_', ' ')} of {label}")
        rows.append([(inherited | merged).get(field) for field in BLANK])
    for problem, cases in said.items():
        if cases:
            warn(WARNINGS[problem].format("; ".join(cases)))
    table = first.table.drop(columns="before")
    table[list(BLANK)] = pd.DataFrame(rows, dtype=object).to_numpy()
    return replace(first, table=table)


def _was_never_decided(fields: Fields) -> bool:
    return fields["call"] == NO_CALL and not any(fields[field] for field in BLANK)


def _opened_with(decisions: tuple[Fields, ...]) -> Fields:
    """Return the fields that were filled in when the writers' pages opened."""
    befores = [decided["before"] for decided in decisions if decided["before"]]
    return {field: before[field] for before in befores for field in BLANK if before[field]}


def _as_saved(decided: Fields) -> Fields:
    return decided["before"] | {
        field: decided[field] for field in BLANK if pd.notna(decided[field])
    }


def _has_renamed(decided: Fields) -> bool:
    """Tell whether a writer gave a name or dropped a group, even if the object has that by now."""
    if not decided["before"]:
        return False
    return _called(_as_saved(decided)) not in (_called(decided["before"]), _called(BLANK))


def _is_superseded(decided: Fields, decisions: tuple[Fields, ...]) -> bool:
    """Tell whether another writer has seen this writer's name for a group, and changed it."""
    return _has_renamed(decided) and any(
        _has_renamed(other) and _called(other["before"]) == _called(_as_saved(decided))
        for other in decisions
    )


def _changes(decided: Fields, now: Fields) -> Fields:
    """Return the fields that a writer wants other than they are."""
    wish = {f: decided[f] for f in BLANK if pd.notna(decided[f]) and decided[f] != now[f]}
    if not (before := decided["before"]):
        return wish
    # Nobody can take back what they have not seen, nor overwrite such a note.
    wish = {f: new for f, new in wish.items() if new != before[f] and (new or now[f] == before[f])}
    if "note" in wish and now["note"] != before["note"] and now["note"] not in wish["note"]:
        wish["note"] = (
            now["note"] if wish["note"] in now["note"] else f"{now['note']} / {wish['note']}"
        )
    return wish


def _called(fields: Fields) -> str:
    names = " in ".join(repr(fields[name]) for name in ("name", "broader_name") if fields[name])
    return "dropped" if fields["drop"] else names or "unnamed"
