"""Find or make the page's shortlist, and lay it out."""

import itertools
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from crank._core.communities import Communities, cross_counts
from crank._differential.design import Design
from crank._io import entries
from crank._io.objects import AnnDataLike
from crank._io.ownership import level_columns
from crank._io.settings import given_only
from crank._messages import info, notice, silenced
from crank._names.group_names import name_tree
from crank._palette import SAFE
from crank._refine.nesting import Tree
from crank._refine.verdicts import ARTEFACTS
from crank._report.content import Record, without_nan
from crank._report.outline import Outline, Row
from crank._shortlist.candidates import ONE_STATE
from crank._shortlist.making import Shortlist, make_shortlist, open_question, with_disk_sums
from crank._shortlist.overview import Overview, make_overview, tested_conditions
from crank._shortlist.question import Question
from crank._shortlist.replication import describe_samples, doubt_in
from crank._shortlist.samples import read_design
from crank._shortlist.stored import (
    SHORTLIST_KEY,
    StoredShortlist,
    cells_of,
    effect_text,
    finding_strips,
    listed_strips,
    partners,
    read_shortlist,
    with_names,
)
from crank._shortlist.tables import change_table
from crank._view import View

GENE_SOURCES = ("layer", "use_raw", "gene_symbols")


class Answer(NamedTuple):
    """The shortlist that a page opens with, and the samples that it is about."""

    shortlist: Shortlist
    #: The cells of its groups.
    groups: Tree
    design: Design


def answer_for_page(view: View, given: dict[str, Any]) -> tuple[Answer, View]:
    """Show the stored shortlist if it still holds and nothing else is asked. Or else ask again.

    Also return the view that the page should go on with, which has the rows that were read.
    """
    given |= given_only(
        **{name: getattr(view.asked, name) for name in (*GENE_SOURCES, "batch_key")}
    )
    stored = _stored_shortlist(view)
    question = (Question() if stored is None else stored.question).updated(given)
    if stored is None:
        view = asked_of = with_disk_sums(view, question)
    else:
        asked_of = view
        is_same = "markers" not in given and question == stored.question
        if is_same and stored.staleness.holds and not stored.staleness.renamed:
            groups = cells_of(view.adata, view.tree, stored.shortlist.table)
            return Answer(stored.shortlist, groups, read_design(view, question)), view
        info("the object or the question has changed, so the page has a shortlist of its own")
        sources = given_only(**{name: getattr(question, name) for name in GENE_SOURCES})
        read_with = {} if view.expression is None else view.expression.params
        if question.groupby != view.column or not sources.items() <= read_with.items():
            asked_of = open_question(view.adata, question)

    found, groups, _, design, _ = make_shortlist(asked_of, question, SHORTLIST_KEY)
    table = found.table.assign(name=with_names(view.adata, groups)[0])
    return Answer(replace(found, table=table), groups, design), view


def describe_shortlist(adata: AnnDataLike, answer: Answer, outline: Outline) -> Record:
    """Give each listed group its rows of the outline and its dots, and the rows their findings."""
    (shortlist, groups, design), tree = answer, outline.tree
    table, rows_of = shortlist.table, _rows_within(groups, outline)
    if design.unit_key is not None:
        samples = Communities(len(design.of_cell), len(design.samples), design.of_cell)
        counts = (tree.holds @ cross_counts(tree.leaves, samples)).toarray()
        for row, seen in zip(outline.rows, describe_samples(counts, design), strict=True):
            row.samples = seen
    for group, rows in zip(table.itertuples(), rows_of, strict=True):
        for row in rows if group.samples and rows[0].size == group.size else ():
            row.samples = group.samples  # only those in which it is the same kind of cell
        for row in rows if len(rows) == 1 else ():
            row.doubt = doubt_in(group.reason)
        for row in rows if group.reason.startswith(ONE_STATE) else ():
            row.state_of = group.reason
            row.verdict = None if row.verdict in ARTEFACTS else row.verdict
    changes = change_table(table, shortlist.findings).itertuples() if shortlist.findings else ()
    for finding in changes:
        is_drawn = pd.notna(finding.change) or table["listed"][finding.row]
        strips = finding_strips(shortlist, finding) if is_drawn else []
        shown = finding._asdict() | {"effect": effect_text(finding), "strips": strips}
        if finding.level != "cluster" or len(rows_of[finding.row]) == 1:
            for row in rows_of[finding.row]:
                row.findings.append(shown | {"is_not_significant": pd.isna(finding.change)})

    listed = without_nan(table[table["listed"]])
    is_named = name_tree(adata, groups)["name"].notna()  # any other name is only suggested
    return {
        "groups": [
            {**group, "rows": rows, "strip": strip, "effect": effect_text(group), "is_named": named}
            for (_, group), rows, strip, named in zip(
                listed.iterrows(), rows_of, listed_strips(shortlist), is_named, strict=False
            )
        ],
        "n_groups": len(table),
        "overviews": [
            _describe_overview(make_overview(shortlist, condition))
            for condition in (tested_conditions(shortlist) if shortlist.findings else ())
        ],
        "conditions": dict(zip(design.conditions, itertools.cycle(SAFE))),
        "samples": shortlist.samples.to_dict("records"),
        "partners": partners(shortlist.samples),
        "params": shortlist.params,
    }


def texts_with_genes(described: Record, outline: Outline) -> list[str]:
    """List the parts of a described shortlist that name genes."""
    texts = [gene for overview in described["overviews"] for gene in overview["genes"]]
    for group in described["groups"]:
        texts += [group["reason"], group["gate"] or "", group["strip"].shown]
    for row in outline.rows:
        texts.append(row.doubt)
        for finding in row.findings:
            texts += [finding["reason"], *(strip.shown for strip in finding["strips"])]
    return texts


def _describe_overview(overview: Overview) -> Record:
    """Give the marks of the figure of changes their places and sizes, in percent."""
    rows, limit = overview.rows, overview.color_limit
    ends = rows[["effect", "effect_low", "effect_high"]]
    places = (50 + 50 * ends / overview.abundance_limit).clip(0, 100).round(1).add_suffix("_at")
    counts = rows[["n_up", "n_down"]]
    lengths = (100 * counts / max(counts.fillna(0).max(axis=None), 1)).round(1)
    records = without_nan(rows.join([places, lengths.add_suffix("_length")])).to_dict("records")
    for record, effects, marks in zip(
        records, overview.effects.to_numpy(), overview.is_significant.to_numpy(), strict=True
    ):
        record["genes"] = [
            None if np.isnan(effect) else (float(effect), min(abs(effect) / limit, 1), mark)
            for effect, mark in zip(effects, marks, strict=True)
        ]
    return overview._asdict() | {
        "rows": records,
        "genes": list(overview.effects.columns),
        "has_counts": counts.notna().any(axis=None),
        "color_limit": limit,
        "abundance_limit": overview.abundance_limit,
    }


def _rows_within(groups: Tree, outline: Outline) -> list[list[Row]]:
    """List the largest rows that each group is made of. A lineage of one type counts as that."""
    tree, rows = outline.tree, outline.rows
    in_leaves = groups.holds @ cross_counts(groups.leaves, tree.leaves)
    is_within = (in_leaves @ tree.holds.T).toarray() == tree.table["size"].to_numpy()
    is_within &= [row.level != "coarse" or len(row.children) > 1 for row in rows]
    is_largest = is_within & ~np.pad(is_within, ((0, 0), (0, 1)))[:, tree.table["parent"]]
    return [[rows[row] for row in np.flatnonzero(of_group)] for of_group in is_largest]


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
    for gone in asked.intersection(stored.staleness.gone):
        notice(f"`obs[{gone!r}]` is gone, so the stored shortlist is not shown.")
        return None
    if stored.staleness.is_subset:
        try:
            with silenced():
                read_design(view, stored.question)
        except ValueError as error:  # as for the cells of one condition
            notice(f"the stored shortlist is not shown, since it does not fit these cells. {error}")
            return None
    if "question" not in view.adata.uns[SHORTLIST_KEY]:
        notice("the stored shortlist is from an earlier crank, so the page has a new one.")
        return replace(stored, staleness=replace(stored.staleness, changed=["the release"]))
    return stored
