"""Give the rows of the page the names that their cells have, and the names that are suggested."""

from dataclasses import replace

import numpy as np
import pandas as pd

from crank._compute import Array
from crank._core.communities import cross_counts
from crank._io.labels import as_clusters, text_column
from crank._io.objects import AnnDataLike
from crank._names.annotation import default_annotation
from crank._names.group_names import decisions_on, name_groups
from crank._names.marker_lists import NameSource
from crank._names.rounds import BLANK, NO_CALL, NO_NAME, Names, renamed, spread_round
from crank._names.suggestions import find_vanished
from crank._report.content import Record, without_nan
from crank._report.outline import Outline
from crank._view import View

N_EARLIER_NAMES = 3


def add_names(adata: AnnDataLike, outline: Outline) -> tuple[Record, Array]:
    """Give each row the `decision` made on it, and the names from any other clusterings.

    The page works out what `annotate` will do, so it also gets all other rounds. Those are given by
    *segment*: the cells of a leaf that every round treats alike. Also give each cell its segment.
    """
    tree, annotation = outline.tree, default_annotation(adata)
    cells, place = pd.DataFrame({"leaf": tree.leaves.community}), 0
    others: list[tuple[Array, Array, Array]] = []
    if annotation is not None:
        decided, place = decisions_on(adata, annotation, tree)
        rounds, edits = annotation.rounds, annotation.edits(adata)
        untyped = edits[0]._replace(is_edited=np.full(len(cells), False))
        earlier = replace(annotation, rounds=rounds[:place]).with_edits(untyped, edits[1])[0]
        _describe_rows(outline, decided, earlier)
        for other in [*rounds[:place], *rounds[place + 1 :]]:
            names, new_names = spread_round(other, annotation.ids), edits[0].new_names
            group = other.rows(other.cells.columns[-1], annotation.ids)
            others.append((group, names.is_decided, renamed(names.finest, new_names)))
        # What was typed into the column comes last, and each cell there is meant by itself.
        others.append((np.full(len(cells), -2), edits[0].is_edited, edits[0].now))
    for number, (group, is_decided, name) in enumerate(others):
        cells[f"group {number}"] = group
        cells[f"name {number}"] = np.where(is_decided, np.where(pd.isna(name), False, name), "")
    by_segment = cells.groupby(list(cells), sort=False)
    segments = by_segment.size().reset_index(name="cells")
    order = segments.astype(str).assign(leaf=segments["leaf"]).sort_values(list(cells)).index
    segment = np.argsort(order)[by_segment.ngroup()]
    columns = segments.loc[order].to_dict("list")
    by_round = [
        {"groups": columns[f"group {number}"], "names": columns[f"name {number}"]}
        for number in range(len(others))
    ]
    revision = 0 if annotation is None else len(annotation.calls)
    known = {"leaves": columns["leaf"], "cells": columns["cells"], "rounds": by_round}
    return known | {"place": place, "revision": revision}, segment


def _describe_rows(outline: Outline, decided: pd.DataFrame, earlier: Names) -> None:
    tree = outline.tree
    was_decided = (decided["call"].fillna(NO_CALL) != NO_CALL) | decided[list(BLANK)].any(axis=1)
    decisions = decided[list(BLANK)].rename(columns={"broader_name": "broader"}).to_dict("records")
    named = np.where(earlier.is_named, earlier.finest, NO_NAME)
    called = text_column(np.where(earlier.is_dropped, "dropped", named))
    counts = tree.holds @ cross_counts(tree.leaves, as_clusters(called).communities).toarray()
    wholes = name_groups(earlier, tree)
    for row, decision, whole in zip(outline.rows, decisions, wholes, strict=True):
        shares = pd.Series(counts[row.id] / row.size, called.categories)
        row.decision = decision if was_decided.iloc[row.id] else None
        row.called_before = shares[shares > 0].nlargest(N_EARLIER_NAMES).to_dict()
        row.earlier = next(iter(whole), "")


def add_suggestions(view: View, outline: Outline, markers: NameSource) -> list[str]:
    """Give each row its best name and the evidence. List the earlier types that have vanished."""
    table = view.suggest(markers, outline.tree)
    for row, suggestion in zip(outline.rows, without_nan(table).to_dict("records"), strict=True):
        also = suggestion.get("also")
        offers = [suggestion["name"]] if also is None else [suggestion["best"], also]
        row.suggestion, row.offers = suggestion, [name for name in offers if name is not None]
    return [] if markers.labels is None else find_vanished(table, markers.labels)
