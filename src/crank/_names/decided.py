"""Find the clusters that some decisions are about, and make a round of them."""

import os
from contextlib import suppress
from dataclasses import replace
from typing import Any

from crank._io.entries import judged_column, latest_first
from crank._io.labels import NamedCommunities, holds_single_values
from crank._io.objects import AnnDataLike, cell_ids, obs_column
from crank._io.ownership import level_columns
from crank._messages import argument
from crank._names.annotation import Annotation
from crank._names.decisions import Decision, match_decisions, read_decisions
from crank._names.rounds import BLANK, Round
from crank._names.three_way import combine
from crank._refine.defaults import column_to_show, source_column, usual_columns
from crank._refine.stored_tree import level_of, nest_columns, read_levels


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
        merged, marks = combine(current, rounds, annotation.applied, are_files=are_files)
        annotation = replace(annotation.deciding(merged), applied=annotation.applied | marks)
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
    rows = tree.table.drop_duplicates("label", keep="last")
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
