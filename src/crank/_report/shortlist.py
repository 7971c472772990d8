"""Find or make the page's shortlist, and lay it out."""

import itertools
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from crank._gates.choice import allowed_genes
from crank._graph.communities import Communities
from crank._messages import silenced
from crank._names.annotation import dropped_cells
from crank._palette import SAFE
from crank._populations.cells import cross_counts
from crank._read.clusters import read_column
from crank._read.dataset import Dataset
from crank._read.lazy import AnnDataLike, load
from crank._read.settings import given_only
from crank._report.content import Record, without_nan
from crank._report.outline import Outline, Row
from crank._shortlist.candidates import cluster_candidates, tree_candidates
from crank._shortlist.design import Design, read_design
from crank._shortlist.gates import gating_of, with_gates
from crank._shortlist.genes import SampledGenes
from crank._shortlist.making import N_LISTED, Shortlist, make_shortlist
from crank._shortlist.replication import describe_samples
from crank._shortlist.stored import SHORTLIST_KEY, describe_question, open_shortlist, with_names
from crank._shortlist.strips import strips
from crank._store.diagnosis import StoredDiagnosis
from crank._store.entries import stored_keys
from crank._store.tree import StoredTree


class Question(NamedTuple):
    """The shortlist that a page opens with, and the samples that it is about."""

    shortlist: Shortlist
    design: Design
    params: dict[str, Any]


def answer_question(
    adata: AnnDataLike,
    diagnosis: StoredDiagnosis,
    tree: StoredTree | None,
    dataset: Dataset | None,
    condition_key: str | None,
    reference: Any,
) -> Question:
    """Show the stored shortlist if it is of these clusters and asks this. Or else make one."""
    column, batch_key = diagnosis.params["groupby"], diagnosis.params.get("batch_key")
    clusters, stored = read_column(adata, column), None
    params = _stored_question(adata, column, condition_key, reference)
    if params:
        with suppress(ValueError), silenced():
            stored = open_shortlist(adata, SHORTLIST_KEY)
    else:
        params = given_only(n=N_LISTED, condition_key=condition_key, reference=reference)
    batch_key = params.get("batch_key", batch_key if batch_key in adata.obs.columns else None)
    is_labelled = clusters.communities.community >= 0
    design = read_design(
        adata, is_labelled, batch_key, params.get("condition_key"), params.get("reference")
    )
    has_levels = stored is not None and set(stored.table["level"]) != {"middle"}
    is_whole = (
        stored is not None and stored.samples["n_cells"].sum() == design.samples["n_cells"].sum()
    )
    if stored is not None and is_whole and (tree is not None or not has_levels):
        return Question(stored, design, params)

    if tree is None:
        candidates = cluster_candidates(adata, column, clusters, diagnosis)
    else:
        candidates = tree_candidates(adata, tree, diagnosis)
    genes = gating = None
    if dataset is not None and (expression := dataset.expression) is not None:
        subsample = expression.any_subsample(candidates.leaves.community, dataset.shuffled)
        genes = SampledGenes.of(expression, subsample, candidates.leaves, design)
        is_allowed = allowed_genes(adata, expression, None, use_raw=dataset.params["use_raw"])
        gating = gating_of(genes, candidates.leaves, dataset.shuffled, design, is_allowed)
    n = int(params["n"])
    found = make_shortlist(candidates, design, genes, None, dropped_cells(adata), n)
    found = with_gates(adata, replace(found, table=with_names(adata, found.table)), gating)
    return Question(
        found,
        design,
        describe_question(column, n, batch_key, params.get("condition_key"), design, None),
    )


def add_seen_in(outline: Outline, question: Question) -> None:
    """Say on each row in how many samples of each condition it is seen."""
    design, table = question.design, question.shortlist.table
    if not design.has_batches:
        return
    samples = Communities(len(design.of_cell), len(design.samples), design.of_cell)
    of_leaves = cross_counts(outline.leaf, samples).toarray()
    counts = np.array([of_leaves[row.leaves].sum(axis=0) for row in outline.rows])
    # The shortlist has also checked that a group is the same kind in each sample.
    checked = dict(zip(_rows_of(table, outline), table["samples"], strict=True))
    for row, by_counts in zip(outline.rows, describe_samples(counts, design), strict=True):
        row.content["samples"] = checked.get(row, by_counts)


def describe_shortlist(question: Question, outline: Outline) -> Record:
    """Give each listed group its row of the outline, and its dots."""
    table, conditions = question.shortlist.table, question.shortlist.samples["condition"].cat
    listed = table[table["listed"]].assign(row=_rows_of(table[table["listed"]], outline))
    groups = []
    for own, strip in zip(
        without_nan(listed).to_dict("records"), strips(question.shortlist), strict=True
    ):
        samples = zip(
            strip.places, conditions.codes, question.shortlist.samples["batch"], strict=True
        )
        dots = [
            (round(place, 3), code, batch) for place, code, batch in samples if not np.isnan(place)
        ]
        groups.append(own | {"strip": strip, "dots": dots})
    return {
        "groups": groups,
        "n_groups": len(table),
        "conditions": list(zip(conditions.categories, itertools.cycle(SAFE))),
        "has_samples": len(question.shortlist.samples) > 1,
        "params": question.params,
    }


def _rows_of(table: pd.DataFrame, outline: Outline) -> list[Row]:
    row_of = {(row.level, row.label): row for row in outline.rows}
    levels = [outline.base if level == "middle" else level for level in table["level"]]
    return [row_of[key] for key in zip(levels, table["label"], strict=True)]


def _stored_question(
    adata: AnnDataLike, column: str, condition_key: str | None, reference: Any
) -> dict[str, Any]:
    """Give the parameters of the stored shortlist, unless it is about something else."""
    if SHORTLIST_KEY not in stored_keys(adata, "shortlist"):
        return {}
    params = load(adata.uns[SHORTLIST_KEY]["params"])
    asked = given_only(groupby=column, condition_key=condition_key, reference=reference)
    keys = [params[name] for name in ("batch_key", "condition_key") if name in params]
    is_same = all(params.get(name) == str(own) for name, own in asked.items())
    return params if is_same and set(keys) <= set(adata.obs.columns) else {}
