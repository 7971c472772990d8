"""Find the clusters that some decisions are about, or the cells that a subset has named."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from crank._input.labels import check_unique, holds_single_values, text_index
from crank._messages import argument, listing
from crank._names.annotation import Round, read_names
from crank._names.decisions import Decision, match_decisions
from crank._names.naming import Names, spread_decisions
from crank._read.clusters import read_column
from crank._read.lazy import obs_column
from crank._store.default_column import column_to_show, source_column, usual_columns
from crank._store.entries import latest_first
from crank._store.ownership import level_columns
from crank._store.tree import read_levels


def round_of_decisions(adata: Any, decisions: list[Decision], groupby: str | None) -> Round:
    """Match decisions to the given column, or else to the usual one that their counts fit."""
    if any(decision.level for decision in decisions):
        return _on_tree(adata, decisions, groupby)

    def match(column: str) -> Round:
        clusters = read_column(adata, column)
        table = match_decisions(decisions, clusters, column)
        return Round(column, table, spread_decisions([(clusters, table)], clusters))

    def fits_whole(column: str) -> bool:
        # Counting first spares sorting a column of barcodes.
        values = obs_column(adata, column)
        if not holds_single_values(values) or values.nunique() > len(decisions):
            return False
        with suppress(ValueError):
            match(column)
            return True
        return False

    has_counts = any(decision.cells is not None for decision in decisions)
    if groupby is None and has_counts:
        fitting = list(filter(fits_whole, usual_columns(adata)))
        # Where `refine` changed nothing, the decisions are about the user's own clusters.
        groupby = next((own for own in fitting if source_column(adata, own) not in fitting), None)
    column = column_to_show(adata, groupby, [decision.cluster for decision in decisions])
    try:
        return match(column)
    except ValueError as error:
        others = [name for name in adata.obs.columns if has_counts and fits_whole(name)]
        if not others:
            raise
        hint = f"They fit `obs[{others[0]!r}]`: pass that as {argument('groupby')}."
        raise ValueError(f"{error} {hint}") from None


def round_of_subset(adata: Any, subset: Any, column: str) -> Round:
    """Take the names in a subset's column, by the names of the cells."""
    if column not in subset.obs.columns:
        raise KeyError(
            f"The subset has no `obs[{column!r}]`. Run `crank.tl.annotate` on it first, or "
            "pass the column with its names as `groupby`."
        )
    cells, own_cells = text_index(adata.obs_names), text_index(subset.obs_names)
    for names in (cells, own_cells):
        check_unique(names, "cells have the same name, so the subset cannot be matched")
    if len(strangers := own_cells[~own_cells.isin(cells)]):
        raise ValueError(
            f"{len(strangers):,} cells of the subset are not in the object: "
            f"{listing(strangers, 3)}. Pass the whole object first, and keep the cells' names."
        )
    row, own = own_cells.get_indexer(cells), read_names(subset, column)
    finest, broadest = (level.take(row, allow_fill=True) for level in (own.finest, own.broadest))
    counts = finest.value_counts()
    columns = {"cells": counts.to_numpy(), "name": counts.index.astype(object), "drop": False}
    table = pd.DataFrame(
        columns | {"note": "", "broader_name": ""}, text_index(counts.index.astype(object))
    )
    return Round(None, table, Names(finest, broadest, np.append(own.is_decided, False)[row]))


def _on_tree(adata: Any, decisions: list[Decision], groupby: str | None) -> Round:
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
    raise ValueError(
        "These decisions are on the three levels of `crank.tl.refine`, but "
        + (
            "the object has no such result."
            if groupby is None
            else f"`obs[{groupby!r}]` is of no such result."
        )
        + " Apply them to the object that the report was made from."
    )


def _on_levels(adata: Any, decisions: list[Decision], key: str) -> Round:
    levels, columns = read_levels(adata, key), level_columns(key)
    columns["cluster"] = str(adata.uns[key]["params"]["groupby"])
    decided = {}
    for level, column in columns.items():
        own = [decision for decision in decisions if (decision.level or "middle") == level]
        if level in levels:
            decided[level] = levels[level], match_decisions(own, levels[level], column)
        elif own:
            raise ValueError(f"{own[0].where}: `obs[{column!r}]` is gone. Restore that column.")
    tables = [table.assign(level=level) for level, (_, table) in decided.items()]
    return Round(key, pd.concat(tables), spread_decisions(list(decided.values()), levels["middle"]))
