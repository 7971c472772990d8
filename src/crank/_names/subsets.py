"""Bring back what was decided on a subset, by the names of its cells."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from crank._input.labels import as_objects, check_unique, text_index
from crank._messages import listing
from crank._names.annotation import Annotation, read_annotation
from crank._names.naming import NO_NAME
from crank._names.rounds import BLANK, NO_CALL, round_of_names
from crank._read.clusters import read_texts
from crank._read.lazy import AnnDataLike


def bring_back(adata: AnnDataLike, annotation: Annotation, subset: Any, column: str) -> Annotation:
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
    cells, own_cells = text_index(adata.obs_names), text_index(subset.obs_names)
    for names in (cells, own_cells):
        check_unique(names, "cells have the same name, so the subset cannot be matched")
    if len(strangers := own_cells[~own_cells.isin(cells)]):
        raise ValueError(
            f"{len(strangers):,} cells of the subset are not in the object: "
            f"{listing(strangers, 3)}. Pass the whole object first, and keep the cells' names."
        )
