"""Merge what each writer's page opened with, what their file has, and what the object has.

The page's Load, in `three_way.js`, follows the same rules for one file.
"""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self, TypeAlias

import pandas as pd

from crank._messages import and_list, notice, warn
from crank._names.rounds import BLANK, NO_CALL, Round, stamp

Fields: TypeAlias = dict[str, Any]
#: Writers can disagree on a group's own name, or on that of its union. Notes are joined.
DISPUTABLE = (("name", "drop"), ("broader_name",))
JOINT = " / "
WARNINGS = {
    "disagree": "These groups stay as they were, since the decisions disagree: {}.",
    "replaced": "These decisions replace others that their writer had not seen: {}.",
    "lost": "This file does not record what its writer changed, so its blanks take back {}.",
}
OUTDATED = "these groups keep what was decided after the same decisions were first applied: {}."


@dataclass(frozen=True)
class Edit:
    """What one file, table or mapping says of one group."""

    source: str
    #: Tells the group from those of other clusterings.
    group: tuple[Any, ...]
    #: The fields that it gives.
    fields: Fields
    #: The fields as its writer found them, if that was recorded.
    before: Fields | None
    #: Further values that its writer has seen or saved, by field.
    also_seen: dict[str, list[str]]

    @classmethod
    def of(cls, source: str, label: str, row: Fields) -> Self:
        """Read a row of a round."""
        fields = {field: row[field] for field in BLANK if pd.notna(row[field])}
        before = row["before"] and _without_union_name(row["before"])
        if before:
            fields = _without_union_name(fields)
        group = label, row["level"], row["cells"]
        return cls(source, group, fields, before, row["also_seen"] or {})

    @property
    def changes(self) -> Fields:
        """The fields that its writer is known to have changed."""
        before = self.before or self.fields
        return {field: new for field, new in self.fields.items() if new != before[field]}

    def seen(self, field: str) -> list[Any]:
        """List the earlier values of a field that its writer is known to have seen."""
        return [self.before[field], *self.also_seen.get(field, ())] if self.before else []

    def has_seen(self, field: str, value: Any) -> bool:
        """Tell whether a value is one of those."""
        return value in self.seen(field)

    def corrects(self, other: "Edit", field: str) -> bool:
        """Tell whether its writer has seen the other's entry in a field, and has changed it."""
        theirs = other.changes.get(field)
        return bool(theirs) and field in self.changes and self.has_seen(field, theirs)

    def mark(self, field: str) -> int:
        """Return the number by which the object remembers that it was given this change."""
        return stamp(self.group, field, self.fields[field])


class Merged(NamedTuple):
    """One group's fields, and what there is to say of it, by the kind of problem."""

    fields: Fields
    problems: dict[str, str]


def combine(
    current: pd.DataFrame, given: dict[str, Round], applied: Collection[int], *, are_files: bool
) -> tuple[Round, set[int]]:
    """Make one round of several on one clustering, whose groups have the `current` fields.

    `applied` has the marks of the changes that earlier calls were given. Also return the new ones.
    """
    first, rows, marks = next(iter(given.values())), [], set()
    said = defaultdict(list)
    of_rows = zip(*(one.table.to_dict("records") for one in given.values()), strict=True)
    groups = zip(first.table.index, current.to_dict("records"), of_rows, strict=False)
    for label, stored, decisions in groups:
        edits = [Edit.of(source, label, row) for source, row in zip(given, decisions, strict=True)]
        fields, problems = _merge_group(label, stored, edits, applied)
        rows.append([None if fields[name] == stored[name] else fields[name] for name in BLANK])
        marks |= {edit.mark(field) for edit in edits for field in edit.changes}
        for problem, case in problems.items():
            said[problem].append(case)

    for problem, text in WARNINGS.items():
        if said[problem] and (are_files or problem != "lost"):
            warn(text.format("; ".join(said[problem])))
    if said["outdated"]:
        notice(OUTDATED.format(and_list(said["outdated"])))
    table = first.table.drop(columns=["before", "also_seen"])
    table[list(BLANK)] = pd.DataFrame(rows, dtype=object).to_numpy()
    return replace(first, table=table), marks


def _merge_group(label: str, stored: Fields, edits: list[Edit], applied: Collection[int]) -> Merged:
    now, problems = _starting_point(stored, edits), {}
    wishes = []
    for edit in edits:
        wish = _wish(edit, now, edits)
        outdated = wish.keys() & _outdated(edit, now, applied)
        if outdated - {"note"}:
            problems["outdated"] = label
        wishes.append({field: new for field, new in wish.items() if field not in outdated})

    after = now | {"note": _merge_notes(now["note"], edits, wishes)}
    for fields in DISPUTABLE:
        wanted = _wanted(fields, now, edits, wishes)
        if len(set(map(_called, wanted.values()))) > 1:
            calls = (f"{_called(own)} in {source}" for source, own in wanted.items())
            problems["disagree"] = f"{label} is {and_list(calls)}"
        else:
            after |= {name: wish[name] for wish in wishes for name in fields if name in wish}

    is_recorded = any(edit.before for edit in edits)
    if is_recorded and _replaces_unseen(now, after, edits):
        problems["replaced"] = f"{label} was {_called(now)} and is now {_called(after)}"
    lost = [field for field in BLANK if now[field] and not after[field]]
    if lost and not is_recorded:
        problems["lost"] = f"the {and_list(lost).replace('_', ' ')} of {label}"
    if is_recorded:
        after["name"] = after["name"] or after["broader_name"]
    return Merged(after, problems)


def _without_union_name(fields: Fields) -> Fields:
    """Leave a cluster no name of its own if it only repeats that of its union."""
    return fields | {"name": ""} if fields["name"] == fields["broader_name"] else fields


def _starting_point(stored: Fields, edits: list[Edit]) -> Fields:
    """Return the object's fields, in the form in which the writers know them."""
    now = {field: stored[field] for field in BLANK}
    befores = [edit.before for edit in edits if edit.before]
    if not befores:
        # A mapping knows no unions, so its name replaces one that came from a union.
        is_renamed = any(edit.fields.get("name", now["name"]) != now["name"] for edit in edits)
        if is_renamed and now["name"] == now["broader_name"]:
            now["broader_name"] = ""
        return now

    now = _without_union_name(now)
    is_fresh = stored["call"] == NO_CALL and not any(now.values())
    for before in befores:
        if is_fresh:  # as when a notebook is run again
            now |= {field: value for field, value in before.items() if value}
        elif _names(before) == _names(now):  # a page gives a union the name that its parts share
            now |= {field: before[field] for field in ("name", "broader_name")}
    return now


def _wish(edit: Edit, now: Fields, edits: list[Edit]) -> Fields:
    """Return the fields that a writer wants other than they are."""
    if edit.before is None:
        return {field: new for field, new in edit.fields.items() if new != now[field]}
    return {
        field: new
        for field, new in edit.changes.items()
        if new != now[field] and not _is_corrected(edit, field, edits)
        # Nobody takes back what they have not seen. Of a joined note, they may have seen a part.
        if new or edit.has_seen(field, now[field]) or field == "note"
    }


def _outdated(edit: Edit, now: Fields, applied: Collection[int]) -> set[str]:
    """Return the changes that were applied before, and would overturn what was decided since."""
    outdated = set()
    for fields in (*DISPUTABLE, ("note",)):
        changed = edit.changes.keys() & fields
        was_applied = all(edit.mark(field) in applied for field in changed)
        if was_applied and not all(edit.has_seen(field, now[field]) for field in fields):
            outdated |= changed
    return outdated


def _is_corrected(edit: Edit, field: str, edits: list[Edit]) -> bool:
    return any(other.corrects(edit, field) and not edit.corrects(other, field) for other in edits)


def _wanted(
    fields: tuple[str, ...], now: Fields, edits: list[Edit], wishes: list[Fields]
) -> dict[str, Fields]:
    """Return some fields as each writer who changed them wants them, even if they are so by now."""
    wanted = {}
    for edit, wish in zip(edits, wishes, strict=True):
        stands_by = [
            edit.changes.get(field) == now[field] != BLANK[field]
            and not _is_corrected(edit, field, edits)
            for field in fields
        ]
        if any(stands_by) or wish.keys() & fields:
            wanted[edit.source] = BLANK | {field: (now | wish)[field] for field in fields}
    return wanted


def _merge_notes(note: str, edits: list[Edit], wishes: list[Fields]) -> str:
    """Join the writers' notes to whatever part of the object's note they have not seen."""
    unseen, written = f"{JOINT}{note}{JOINT}", []
    for edit, wish in zip(edits, wishes, strict=True):
        if "note" in wish:
            written.append(wish["note"])
            for seen in sorted(edit.seen("note") or [note], key=len, reverse=True):
                unseen = unseen.replace(f"{JOINT}{seen}{JOINT}", JOINT)
    unseen = unseen.removeprefix(JOINT).removesuffix(JOINT)
    notes = list(dict.fromkeys(filter(None, [unseen, *written])))
    # A note that another quotes in full stands once.
    return JOINT.join(own for own in notes if sum(own in other for other in notes) == 1)


def _replaces_unseen(now: Fields, after: Fields, edits: list[Edit]) -> bool:
    """Tell whether a name or a drop is lost that none of the writers knew of."""
    for fields in DISPUTABLE:
        unseen = [
            field
            for field in fields
            if now[field] and not any(edit.has_seen(field, now[field]) for edit in edits)
        ]
        if unseen and any(after[field] != now[field] for field in fields):
            return True
    return False


def _names(fields: Fields) -> list[str]:
    return [fields[name] for name in ("name", "broader_name") if fields[name]]


def _called(fields: Fields) -> str:
    return "dropped" if fields["drop"] else " in ".join(map(repr, _names(fields))) or "unnamed"
