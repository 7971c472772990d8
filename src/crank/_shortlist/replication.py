"""Count the samples that each group is seen in, and find the groups that do not replicate."""

import itertools
import re

import numpy as np
import pandas as pd

from crank._compute import NEARLY_ALL, Array
from crank._differential.design import Design
from crank._expression.reading import require_expression
from crank._messages import and_list
from crank._refine.merging import seen_in_samples
from crank._refine.nesting import Tree
from crank._refine.samples import SampleComparer
from crank._refine.tuning import TUNING
from crank._shortlist.candidates import main_parts
from crank._view import View

ONE_SAMPLE = "It rests on one sample"
TWO_KINDS = "so integration may have pressed two types together."


def doubt_in(reason: str) -> str:
    """Return the sentence of a group's reason that says it does not replicate, if there is one."""
    found = re.search(rf"{ONE_SAMPLE}.*?\.(?= |$)|Its cells have .*?{TWO_KINDS}", reason)
    return found[0] if found else ""


def describe_samples(counts: Array, design: Design) -> list[str]:
    """Say for each row of counts in how many samples of each condition it is seen."""
    is_seen = seen_in_samples(counts, design.samples["n_cells"].to_numpy())

    def in_words(row: int, name: str, samples: Array) -> str:
        n_seen, n_with_any = is_seen[row, samples].sum(), np.count_nonzero(counts[row, samples])
        some = f"traces in {n_with_any}" if n_with_any and not n_seen else n_seen
        return f"{some} of {len(samples)} {name or 'samples'}"

    return [
        ", ".join(in_words(row, *side) for side in design.conditions.items())
        for row in range(len(counts))
    ]


def check_samples(
    view: View, candidates: Tree, counts: Array, design: Design, is_unmeasured: Array
) -> pd.DataFrame:
    """Give each group's `samples` in words, whether it is `in_few` of them, and any `doubt`.

    Samples are compared only within a condition, so that a response to it is no reason for
    doubt.
    """
    if design.unit_key is None:
        return pd.DataFrame({"samples": "", "in_few": False, "doubt": ""}, range(len(counts)))
    by_sample = _sum_by_sample(view, design, is_unmeasured)
    agreeing, doubts, parts = counts.copy(), [""] * len(counts), main_parts(candidates)
    for row, samples in itertools.product(range(len(counts)), design.conditions.values()):
        # The parts of a group may well be from different samples, so it is they that are checked.
        if by_sample is None or len(parts[row]) > 1:
            continue
        leaves = candidates.leaves_of(row)
        if (found := by_sample.find_outlying(leaves, TUNING.max_merge_contrast, samples)) is None:
            continue
        if design.is_trend and _are_at_one_end(design, samples, found.samples):
            continue
        agreeing[row, found.samples] = 0
        if found.are_many(counts[row]):
            symbols = require_expression(view.expression).symbols
            usual, theirs = (and_list(symbols[positions]) for positions in found[1:])
            doubts[row] = (
                f"Its cells have {usual} in some samples and {theirs} in others, {TWO_KINDS}"
            )

    totals = design.samples["n_cells"].to_numpy()
    is_seen, shares = seen_in_samples(agreeing, totals), agreeing / totals
    # A group rests on one sample if that has nearly all of it, had all samples as many cells.
    is_replicated = is_seen.sum(axis=1) > 1
    is_replicated &= shares.max(axis=1) < NEARLY_ALL * shares.sum(axis=1)
    for samples in design.conditions.values():
        if len(samples) == 1:  # such a condition has no other sample to ask for
            is_replicated |= is_seen[:, samples[0]]
    main = design.samples["batch"].to_numpy(dtype=object)[shares.argmax(axis=1)]
    for row in np.flatnonzero(~is_replicated).tolist():
        doubts[row] = doubts[row] or f"{ONE_SAMPLE}, {main[row]}."
    most_seen = np.max(
        [is_seen[:, samples].mean(axis=1) for samples in design.conditions.values()], axis=0
    )
    columns = {"samples": describe_samples(agreeing, design), "in_few": most_seen < 0.5}
    return pd.DataFrame(columns).assign(doubt=doubts)


def _are_at_one_end(design: Design, samples: Array, outlying: Array) -> bool:
    """Tell whether a trend's value alone sets some samples apart, as the highest dose may."""
    values = design.samples["value"].to_numpy()
    theirs, others = values[outlying], values[np.setdiff1d(samples, outlying)]
    return bool(theirs.min() > others.max() or theirs.max() < others.min())


def _sum_by_sample(view: View, design: Design, is_unmeasured: Array) -> SampleComparer | None:
    """Sum the sampled genes, without any that a sample lacks."""
    if view.expression is None or (subsample := view.subsample) is None:
        return None
    leaves, n_jobs = view.tree.leaves, view.options.n_threads
    genes = subsample.sum_by(leaves.community[subsample.cells], leaves.count, n_jobs=n_jobs)
    genes = genes.only(np.flatnonzero(~is_unmeasured[genes.positions]))
    return SampleComparer.of(subsample, genes, leaves.community, design.of_cell, n_jobs)
