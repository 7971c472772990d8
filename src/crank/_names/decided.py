"""Find the clusters that some decisions are about, and make a round of them.

The page's Load, in `decisions.js`, applies only what the writer of one file has changed.
"""

import os
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeAlias

import pandas as pd

from crank._io.entries import judged_column, latest_first
from crank._io.labels import NamedCommunities, holds_single_values
from crank._io.objects import AnnDataLike, cell_ids, obs_column
from crank._io.ownership import level_columns
from crank._messages import and_list, argument, warn
from crank._names.annotation import Annotation
from crank._names.decisions import Decision, match_decisions, read_decisions
from crank._names.rounds import BLANK, NO_CALL, Round
from crank._refine.defaults import column_to_show, source_column, usual_columns
from crank._refine.stored_tree import level_of, nest_columns, read_levels

Fields: TypeAlias = dict[str, Any]
WARNINGS = {
    "disagree": "These groups stay as they were, since the decisions disagree: {}.",
    "replaced": "These decisions replace others that their writer had not seen: {}.",
    "lost": "This file does not record what its writer changed, so its blanks take back {}.",
}


def decide(
    adata: AnnDataLike, annotation: Annotation, sources: list[Any], groupby: str | None
) -> tuple[Annotation, str, str | None]:
    """Apply some files, tables or mappings. Also name the last one's column, and any one level."""
    by_clustering: dict[str, dict[str, Round]] = {}
    are_files = True
    for number, source in enumerate(sources, 1):
        given, attrs = read_decisions(source), getattr(source, "attrs", {})
        found, column = round_of_decisions(
            adata, given, groupby or attrs.get("groupby"), annotation.rounds
        )
        is_path = isinstance(source, str | os.PathLike)
        name = str(source) if is_path else attrs.get("file", f"number {number}")
        are_files &= is_path or "file" in attrs
        by_clustering.setdefault(found.groupby, {})[name] = found
    for rounds in by_clustering.values():
        current = annotation.decisions_in(adata, next(iter(rounds.values())))[0]
        annotation = annotation.deciding(combine(current, rounds, are_files=are_files))
    is_on_levels = found.table["name"].notna().groupby(found.table["level"]).any().sum() > 1
    if is_on_levels or any(decision.level for decision in given):
        return annotation, column, None
    return annotation, column, level_of(column, found.groupby)


def round_of_decisions(
    adata: AnnDataLike, decisions: list[Decision], groupby: str | None, earlier: list[Round]
) -> tuple[Round, str]:
    """Match decisions to a column, by default the usual one that they fit. Also name it."""
    if any(decision.level for decision in decisions):
        on_tree = _on_tree(adata, decisions, groupby)
        return on_tree, on_tree.groupby

    def match(column: str) -> tuple[Round, str]:
        tree = nest_columns(adata, column)
        return _round(adata, tree.key, tree.levels, {level_of(column, tree.key): decisions}), column

    def fits_whole(column: str) -> bool:
        # Counting first spares sorting a column of barcodes.
        values = obs_column(adata, column)
        if not holds_single_values(values) or values.nunique() > len(decisions):
            return False
        with suppress(ValueError):
            match(column)
            return True
        return False

    decided = [round_.groupby for round_ in earlier]
    has_counts = any(decision.cells is not None for decision in decisions)
    if groupby is None and has_counts:
        fitting = list(filter(fits_whole, usual_columns(adata)))
        # Where `refine` changed nothing, the decisions are about the user's own clusters.
        derived = {name for name in fitting if source_column(adata, name) in fitting}
        groupby = next((name for name in fitting if name in decided or name not in derived), None)
    labels = [decision.cluster for decision in decisions]
    column = column_to_show(adata, groupby, labels, decided)
    try:
        return match(column)
    except ValueError as error:
        if (on_levels := _by_printed_labels(adata, column, decisions)) is not None:
            return on_levels, on_levels.groupby
        others = [name for name in adata.obs.columns if has_counts and fits_whole(name)]
        if not others:
            raise
        hint = f"They fit `obs[{others[0]!r}]`: pass that as {argument('groupby')}."
        raise ValueError(f"{error} {hint}") from None


def _by_printed_labels(adata: AnnDataLike, column: str, decisions: list[Decision]) -> Round | None:
    """Find each label at its own level, if all are of the tree that a column is in."""
    tree = nest_columns(adata, column)
    rows = tree.table[tree.table["level"] != "cluster"].drop_duplicates("label", keep="last")
    level = dict(zip(rows["label"], rows["level"], strict=True))
    if len(tree.levels) == 1 or not all(decision.cluster in level for decision in decisions):
        return None
    with_levels = [one._replace(level=level[one.cluster]) for one in decisions]
    return _on_levels(adata, with_levels, tree.key)


def open_round(adata: AnnDataLike, column: str) -> Round:
    """Return a round on a column that decides nothing."""
    tree = nest_columns(adata, column)
    return _round(adata, tree.key, tree.levels, {})


def _on_tree(adata: AnnDataLike, decisions: list[Decision], groupby: str | None) -> Round:
    """Match decisions on several levels to the latest tree that they fit."""
    keys = [key for key in latest_first(adata, "refine") if "tree" in adata.uns[key]]
    if groupby is not None:
        keys = [
            key
            for key in keys
            if groupby in (*level_columns(key).values(), adata.uns[key]["params"]["groupby"])
        ]
    errors = []
    for key in keys:
        try:
            return _on_levels(adata, decisions, key)
        except ValueError as error:
            errors.append(error)
    if errors:
        raise errors[0]
    problem = "the object has" if groupby is None else f"`obs[{groupby!r}]` is of"
    raise ValueError(
        f"These decisions are on the three levels of `crank.tl.refine`, but {problem} no such "
        "result. Apply them to the object that the report was made from."
    )


def _on_levels(adata: AnnDataLike, decisions: list[Decision], key: str) -> Round:
    levels = read_levels(adata, key)
    by_level: dict[str, list[Decision]] = {}
    for decision in decisions:
        by_level.setdefault(decision.level or "middle", []).append(decision)
    if "cluster" in by_level and "cluster" not in levels:
        where, column = by_level["cluster"][0].where, judged_column(adata, key)
        raise ValueError(f"{where}: `obs[{column!r}]` is gone. Restore that column.")

    found = _round(adata, key, levels, by_level)
    is_whole = len(by_level.get("middle", [])) == len(levels["middle"].names)
    if not is_whole or decisions[0].before is not None or decisions[0].where == "`decisions`":
        return found
    # An earlier page's file leaves out the rows that repeat their parent and are empty.
    is_left_out = found.table["name"].isna()
    found.table.loc[is_left_out, list(BLANK)] = list(BLANK.values())
    return found


def _round(
    adata: AnnDataLike,
    key: str,
    levels: dict[str, NamedCommunities],
    decisions: dict[str, list[Decision]],
) -> Round:
    tables = {}
    for level, groups in levels.items():
        column = level_columns(key).get(level) or judged_column(adata, key)
        tables[level] = groups, match_decisions(decisions.get(level, []), groups, column)
    return Round.of(key, cell_ids(adata), tables)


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
