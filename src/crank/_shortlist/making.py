"""Make the shortlist: keep what is real, let the question order it, and take the first few."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from crank._advice.reasons import ONE_POPULATION
from crank._compute import MOST, Array
from crank._graph.communities import Communities
from crank._names.marker_lists import NameSource
from crank._populations.cells import cross_counts
from crank._shortlist.candidates import Candidates
from crank._shortlist.changes import find_changes
from crank._shortlist.design import Design
from crank._shortlist.explaining import explain_groups
from crank._shortlist.genes import SampledGenes
from crank._shortlist.reasons import what_changed, what_it_is
from crank._shortlist.replication import check_samples
from crank._shortlist.shares import SHARE_OF_CELLS
from crank._words import and_list

N_LISTED = 5
CHANGE_COLUMNS = [
    "change",
    "condition",
    "measure",
    "effect",
    "effect_low",
    "effect_high",
    "q_value",
    "genes_up",
    "genes_down",
]


@dataclass(frozen=True)
class Shortlist:
    """All groups, the listed ones first."""

    #: What users see; and for the plots, what each row has `shown` in `per_sample`.
    table: pd.DataFrame
    #: (n_groups, n_samples), and a row for each of those samples.
    per_sample: Array
    samples: pd.DataFrame


def make_shortlist(
    candidates: Candidates,
    design: Design,
    genes: SampledGenes | None,
    markers: NameSource | None,
    is_dropped: Array,
    n: int,
) -> Shortlist:
    """List `n` groups that share no cells. `is_dropped` marks the cells that the user dropped."""
    leaves, groups = candidates.leaves, candidates.table.copy()
    samples = Communities(leaves.n_nodes, len(design.samples), design.of_cell)
    counts = candidates.holds @ cross_counts(leaves, samples).toarray()

    # Only what is real can be listed.
    checked = check_samples(candidates, counts, design, genes)
    groups[["samples", "in_few"]] = checked[["samples", "in_few"]]
    groups["flaw"] = groups["flaw"].where(groups["flaw"] != "", checked["flaw"])
    groups.loc[candidates.holds @ leaves.sum(is_dropped) > MOST * groups["size"], "flaw"] = (
        "You dropped it."
    )
    groups["name"], is_explained = explain_groups(candidates, markers, genes)

    # Then the question decides the order.
    if design.has_conditions:
        changes = find_changes(candidates, counts, design, genes, (groups["flaw"] == "").to_numpy())
        groups = _by_change(groups, changes, design)
        per_sample = np.array(changes["per_sample"].tolist())
    else:
        groups = _by_merit(groups, is_explained)
        per_sample = counts / design.samples["n_cells"].to_numpy()
    if candidates.one_population:
        groups.loc[groups["change"].isna() & (groups["flaw"] == ""), "flaw"] = ONE_POPULATION

    order = groups.sort_values(["tier", "strength"], ascending=[True, False], kind="stable").index
    groups["listed"], groups["reason"] = _take_first(groups, order, candidates.holds, n)
    order = order[np.lexsort((groups["flaw"][order] != "", ~groups["listed"][order]))]
    shown = [
        "column",
        "label",
        "level",
        "name",
        "size",
        "genes",
        "samples",
        *CHANGE_COLUMNS,
        "reason",
        "listed",
        "shown",
    ]
    return Shortlist(
        groups.loc[order, shown].reset_index(drop=True), per_sample[order], design.samples
    )


def _by_merit(groups: pd.DataFrame, is_explained: Array | None) -> pd.DataFrame:
    """Order by the informed score, with what is doubtful last and what no list explains first."""
    is_doubtful = (
        groups["verdict"].isin(["unclear", "mixed"])
        | groups["is_stage"]
        | (groups["driven_by"] != "")
    )
    is_doubtful |= groups["in_few"] | ((groups["level"] == "fine") & (groups["genes"] == ""))
    tier, ends = is_doubtful.astype(int), ["."] * len(groups)
    if is_explained is not None:
        tier += 2 * is_explained
        ends = np.where(
            is_explained, ", which your markers explain.", ", and none of your markers explains it."
        ).tolist()
    flaw = groups["flaw"].copy()
    flaw[(flaw == "") & (groups["level"] == "coarse")] = (
        "It is a lineage, so its types compete instead."
    )
    is_part = (flaw == "") & (groups["part_of"] != "")
    flaw[is_part] = [
        f"Nothing but chance or its samples tells it from cluster {own}."
        for own in groups["part_of"][is_part]
    ]
    nothing = dict.fromkeys(CHANGE_COLUMNS) | dict.fromkeys(
        ["effect", "effect_low", "effect_high", "q_value"], np.nan
    )
    reasons = [what_it_is(row) + end for row, end in zip(groups.itertuples(), ends, strict=True)]
    return groups.assign(
        **nothing,
        tier=tier,
        strength=groups["score"],
        flaw=flaw,
        reason=reasons,
        shown=SHARE_OF_CELLS,
    )


def _by_change(groups: pd.DataFrame, changes: pd.DataFrame, design: Design) -> pd.DataFrame:
    reference = next(iter(design.conditions))
    reasons = [what_changed(row, reference, groups["label"]) for row in changes.itertuples()]
    changes = changes.assign(
        effect_low=changes["effect"] - changes["margin"],
        effect_high=changes["effect"] + changes["margin"],
        reason=reasons,
    )
    return groups.join(changes[[*CHANGE_COLUMNS, "reason", "shown", "tier", "strength"]])


def _take_first(groups: pd.DataFrame, order: pd.Index, holds: Array, n: int) -> tuple[Array, Array]:
    """Go down the order, and pass over any group that has cells of a listed one. Say why."""
    reasons = groups["reason"].to_numpy(dtype=object, copy=True)
    listed: list[int] = []
    for row in order:
        overlapping = [groups["label"][own] for own in listed if holds[own] @ holds[row]]
        if flaw := groups["flaw"][row]:
            reasons[row] = flaw
        elif overlapping:
            reasons[row] = f"It shares its cells with {and_list(overlapping)}, listed above."
        elif len(listed) < n:
            listed.append(row)
        else:
            reasons[row] = f"It comes after the first {n}. {reasons[row]}"
    return np.isin(np.arange(len(groups)), listed), reasons
