"""Apply only what each writer of decisions has changed, and say where two of them disagree.

The page's Load does the same for one file, in `decisions.js`.
"""

from dataclasses import replace
from typing import Any, TypeAlias

import pandas as pd

from crank._messages import warn
from crank._names.rounds import BLANK, Round
from crank._words import and_list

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
    for label, now, decisions in groups:
        wishes = dict(zip(given, (_changes(decided, now) for decided in decisions), strict=True))
        merged = {field: value for wish in wishes.values() for field, value in wish.items()}
        if notes := dict.fromkeys(wish["note"] for wish in wishes.values() if wish.get("note")):
            merged["note"] = " / ".join(notes)
        calls = {
            source: _called(now | wish) for source, wish in wishes.items() if wish.keys() - {"note"}
        }
        if len(set(calls.values())) > 1:
            told = and_list(f"{call} in {source}" for source, call in calls.items())
            said["disagree"].append(f"{label} is {told}")
            merged = {"note": merged.get("note")}
        seen = [_called(decided["before"]) for decided in decisions if decided["before"]]
        after = _called(now | merged)
        if seen and _called(now) not in (*seen, _called(BLANK), after):
            said["replaced"].append(f"{label} was {_called(now)} and is now {after}")
        lost = [field for field in BLANK if now[field] and merged.get(field) == BLANK[field]]
        if lost and are_files and not seen:
            said["lost"].append(f"the {and_list(lost).replace('_', ' ')} of {label}")
        rows.append([merged.get(field) for field in BLANK])
    for problem, cases in said.items():
        if cases:
            warn(WARNINGS[problem].format("; ".join(cases)))
    table = first.table.drop(columns="before")
    table[list(BLANK)] = pd.DataFrame(rows, dtype=object).to_numpy()
    return replace(first, table=table)


def _changes(decided: Fields, now: Fields) -> Fields:
    """Give the fields that a writer wants other than they are."""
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
