"""Find or make the page's shortlist, and lay it out."""

import itertools
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from crank._graph.communities import Communities
from crank._messages import info, notice
from crank._palette import SAFE
from crank._populations.cells import cross_counts
from crank._read.settings import given_only
from crank._report.content import Record, without_nan
from crank._report.outline import Outline, Row
from crank._shortlist.design import Design
from crank._shortlist.making import Shortlist, make_shortlist, open_question
from crank._shortlist.question import Question
from crank._shortlist.replication import describe_samples
from crank._shortlist.samples import read_design
from crank._shortlist.stored import SHORTLIST_KEY, StoredShortlist, read_shortlist, with_names
from crank._shortlist.strips import strips
from crank._store import entries
from crank._store.ownership import level_columns
from crank._view import View

GENE_SOURCES = ("layer", "use_raw", "gene_symbols")


class Answer(NamedTuple):
    """The shortlist that a page opens with, and the samples that it is about."""

    shortlist: Shortlist
    design: Design


def answer_for_page(view: View, given: dict[str, Any]) -> Answer:
    """Show the stored shortlist if it still holds and nothing else is asked. Or else ask again."""
    given |= given_only(
        **{name: getattr(view.asked, name) for name in (*GENE_SOURCES, "batch_key")}
    )
    stored = _stored_shortlist(view)
    question = (Question() if stored is None else stored.question).updated(given)
    if stored is not None:
        is_same = "markers" not in given and question == stored.question
        if is_same and stored.fit.holds and not stored.fit.renamed:
            return Answer(stored.shortlist, read_design(view, question))
        info("the object or the question has changed, so the page has a shortlist of its own")
        sources = {name: getattr(question, name) for name in GENE_SOURCES}
        if question.groupby != view.column or not given_only(**sources).items() <= _read_with(view):
            view = open_question(view.adata, question)

    found = make_shortlist(view, question)[0]
    table = with_names(view.adata, found.table, view.column)[0]
    return Answer(replace(found, table=table), read_design(view, question))


def add_seen_in(outline: Outline, answer: Answer) -> None:
    """Say on each row in how many samples of each condition it is seen."""
    design, table = answer.design, answer.shortlist.table
    if design.unit_key is None:
        return
    samples = Communities(len(design.of_cell), len(design.samples), design.of_cell)
    counts = (outline.tree.holds @ cross_counts(outline.tree.leaves, samples)).toarray()
    # The shortlist has also checked that a group is the same kind in each sample.
    checked = dict(zip(_rows_of(table, outline), table["samples"], strict=True))
    for row, by_counts in zip(outline.rows, describe_samples(counts, design), strict=True):
        row.samples = checked.get(row, by_counts)


def describe_shortlist(shortlist: Shortlist, outline: Outline) -> Record:
    """Give each listed group its row of the outline, and its dots."""
    table, conditions = shortlist.table, shortlist.samples["condition"].cat
    listed = table[table["listed"]].assign(row=_rows_of(table[table["listed"]], outline))
    groups = []
    for group, strip in zip(without_nan(listed).to_dict("records"), strips(shortlist), strict=True):
        samples = zip(strip.places, conditions.codes, shortlist.samples["batch"], strict=True)
        dots = [
            (round(place, 3), code, batch) for place, code, batch in samples if not np.isnan(place)
        ]
        groups.append(group | {"strip": strip, "dots": dots})
    return {
        "groups": groups,
        "n_groups": len(table),
        "conditions": list(zip(conditions.categories, itertools.cycle(SAFE))),
        "has_samples": len(shortlist.samples) > 1,
        "params": shortlist.params,
    }


def _rows_of(table: pd.DataFrame, outline: Outline) -> list[Row]:
    row_of = {(row.level, row.label): row for row in outline.rows}
    levels = [outline.base if level == "middle" else level for level in table["level"]]
    return [row_of[key] for key in zip(levels, table["label"], strict=True)]


def _stored_shortlist(view: View) -> StoredShortlist | None:
    """Open the stored shortlist, unless it is of other groups or cannot be asked again."""
    if SHORTLIST_KEY not in entries.stored_keys(view.adata, "shortlist"):
        return None
    column = entries.judged_column(view.adata, SHORTLIST_KEY)
    has_levels = view.column == view.tree.key and len(view.tree.levels) > 1
    if column not in (level_columns(view.column).values() if has_levels else [view.column]):
        return None
    stored = read_shortlist(view.adata, SHORTLIST_KEY, view.diagnosis)
    asked = {value for value in vars(stored.question).values() if isinstance(value, str)}
    asked.update(stored.question.covariates or ())
    for gone in asked.intersection(stored.fit.gone):
        notice(f"`obs[{gone!r}]` is gone, so the stored shortlist is not shown.")
        return None
    if "question" not in view.adata.uns[SHORTLIST_KEY]:
        notice("the stored shortlist is from an earlier crank, so the page has a new one.")
        return replace(stored, fit=replace(stored.fit, changed=["the release"]))
    return stored


def _read_with(view: View) -> Any:
    return ({} if view.expression is None else view.expression.params).items()
