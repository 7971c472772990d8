"""Make the shortlist: keep what is real, let the question order it, and take the first few."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from crank._advice.reasons import ONE_POPULATION
from crank._compute import Array
from crank._gates.finding import GATE_COLUMNS, find_gates
from crank._gates.reading import targets_of
from crank._graph.communities import Communities
from crank._input.labels import as_objects
from crank._input.tree import Tree
from crank._messages import info, notice, step, warn_unused
from crank._names.group_names import name_tree
from crank._names.marker_lists import NameSource
from crank._names.signatures import MIN_FIT
from crank._populations.cells import cross_counts
from crank._read.lazy import AnnDataLike
from crank._read.settings import given_only
from crank._shortlist.candidates import find_candidates, main_parts
from crank._shortlist.changes import find_changes
from crank._shortlist.design import Design
from crank._shortlist.order import best_findings
from crank._shortlist.pseudobulk import Summer
from crank._shortlist.question import Question
from crank._shortlist.reasons import what_changed, what_it_is
from crank._shortlist.replication import check_samples
from crank._shortlist.samples import read_design
from crank._shortlist.shares import SHARE_OF_CELLS
from crank._shortlist.tables import pack_findings
from crank._store.diagnosis import diagnosis_of
from crank._store.tree import tree_key
from crank._view import View, open_view
from crank._words import and_list

DROPPED = "You dropped it."
CHANGE_COLUMNS = [
    *("change", "condition", "measure", "effect", "effect_low", "effect_high", "q_value"),
    *("unit", "genes_up", "genes_down"),
]
COLUMNS = [
    *("column", "label", "level", "name", "size", "genes", "samples"),
    *(*CHANGE_COLUMNS, "reason", "listed", "shown"),
]


@dataclass(frozen=True)
class Shortlist:
    """All groups, the listed ones first."""

    #: What users see; and for the plots, what each row has `shown` in `per_sample`.
    table: pd.DataFrame
    #: (n_groups, n_samples), and a row for each of those samples.
    per_sample: Array
    samples: pd.DataFrame
    #: What the question came to, with all defaults filled in.
    params: dict[str, Any]
    #: With a condition, all that was tested, as `pack_findings` gives it.
    findings: dict[str, Any] | None = None


def open_question(adata: AnnDataLike, question: Question, n_jobs: int | None = None) -> View:
    """Open the groups. A question can be asked of mere labels, but only a graph can rank them."""
    is_asked = question.condition_key is not None or question.markers is not None
    view = open_view(adata, question.settings, "if possible", n_jobs=n_jobs)
    is_diagnosed = diagnosis_of(adata, tree_key(adata, view.column) or view.column)[0] is not None
    # Other samples than those of a stored diagnosis are for the comparison, and do not outdate it.
    asked = replace(view.asked, batch_key=None) if is_diagnosed else view.asked
    return replace(
        view, asked=asked, judging="if possible" if is_asked or is_diagnosed else "always"
    )


def make_shortlist(view: View, question: Question) -> tuple[Shortlist, NameSource | None]:
    """List some groups that share no cells. Also give the question's markers, as they were read."""
    design = read_design(view, question)
    view.on_open = summer = Summer(view, design)
    markers = None if question.markers is None else view.read_markers(question.markers)
    candidates = find_candidates(view)
    leaves = candidates.leaves
    samples = Communities(leaves.n_nodes, len(design.samples), design.of_cell)
    counts = (candidates.holds @ cross_counts(leaves, samples)).toarray().astype(int)

    # Only what is real can be listed.
    step("comparing the samples")
    checked = check_samples(view, candidates, counts, design, summer.is_unmeasured)
    groups = candidates.table.assign(samples=checked["samples"], in_few=checked["in_few"])
    groups["flaw"] = groups["flaw"].where(groups["flaw"] != "", checked["flaw"])
    groups.loc[name_tree(view.adata, candidates)["dropped"], "flaw"] = DROPPED
    groups["name"], is_explained = _explain(view, candidates, markers)

    # Then the question decides the order.
    findings, bulk = None, None
    if design.condition_key is not None:
        bulk = summer.pseudobulk()
        step("testing the groups")
        sound = replace(candidates, table=groups)
        findings = find_changes(sound, counts, design, bulk, view.options.n_threads)
        groups = _by_change(
            groups, findings.table, best_findings(findings.table, candidates), design
        )
        per_sample = findings.levels[groups["finding"], 0]
    else:
        groups = _by_merit(groups, is_explained)
        per_sample = counts / design.samples["n_cells"].to_numpy()
    has_subtypes = len(view.tree.levels.get("fine", view.tree.levels["middle"]).names) > len(
        view.tree.levels["middle"].names
    )
    if view.diagnosis is not None and view.diagnosis.one_population and not has_subtypes:
        groups.loc[groups["change"].isna() & (groups["flaw"] == ""), "flaw"] = ONE_POPULATION

    order = groups.sort_values(["tier", "strength"], ascending=[True, False], kind="stable").index
    groups["listed"], groups["reason"] = _take_first(groups, order, candidates, question.n)
    order = order[np.lexsort((groups["flaw"][order] != "", ~groups["listed"][order]))]
    table = groups.loc[order, COLUMNS].reset_index(drop=True)
    table = table.join(_gates(view, table[table["listed"]], question.genes, design))
    packed = None if findings is None else pack_findings(findings, order, bulk, design)
    params = _params(view, question, design, markers)
    return Shortlist(table, per_sample[order], design.samples, params, packed), markers


def _explain(view: View, candidates: Tree, markers: NameSource | None) -> tuple[Any, Array | None]:
    """Give each group its suggested name, and tell whether any list or label accounts for it."""
    if markers is None:
        return None, None
    found = view.suggest(markers).iloc[candidates.table["tree_row"]]
    fits = found["fit"] >= MIN_FIT if markers.labels is None else found["relation"] != "new"
    is_explained = fits.to_numpy(copy=True)
    for row in np.flatnonzero(candidates.table["level"] == "middle").tolist():
        parts = main_parts(candidates, row)
        is_explained[row] |= len(parts) > 0 and is_explained[parts].all()
    return as_objects(found["name"].array), is_explained


def _gates(view: View, listed: pd.DataFrame, genes: Any, design: Design) -> pd.DataFrame:
    """Give the columns of `get.gates`. A donor is set aside with all its conditions."""
    gates = pd.DataFrame(columns=GATE_COLUMNS, dtype=object)
    if view.expression is None:
        warn_unused("without expression", genes=genes is not None)
    else:
        known = {
            (level, target.label): target
            for level in listed["level"].unique()
            for target in targets_of(view.tree, level)
        }
        targets = [known[group.level, group.label] for group in listed.itertuples()]
        batch = np.append(design.samples["batch"].cat.codes, -1)[design.of_cell]
        gates = find_gates(view, targets, genes, batch)[0].set_axis(listed.index)
    gates = gates.astype(dict.fromkeys(["purity", "yield", "lowest_purity"], float))
    return gates.rename(columns={"genes": "gate_genes", "remark": "gate_remark"})


def _params(
    view: View, question: Question, design: Design, markers: NameSource | None
) -> dict[str, Any]:
    """Give the parameters to store, and say how the samples were compared."""
    for comparison in design.comparisons:
        (info if design.can_prove(comparison) else notice)(design.describe(comparison))
    has_reference = design.condition_key is not None and not design.is_trend
    return ({} if view.expression is None else view.expression.params) | given_only(
        groupby=view.column,
        n=int(question.n),
        batch_key=question.batch_key or view.settings.batch_key,
        condition_key=question.condition_key,
        reference=next(iter(design.conditions)) if has_reference else None,
        sample_key=question.sample_key,
        covariates=list(design.covariates) or None,
        design=" ".join(map(design.describe, design.comparisons)) or None,
        markers=None if markers is None else markers.source,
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
    flaw[(flaw == "") & (groups["level"] == "coarse") & (groups["level"].nunique() > 1)] = (
        "It is a lineage, so its types compete instead."
    )
    is_part = (flaw == "") & (groups["part_of"] != "")
    flaw[is_part] = [
        f"Nothing but chance or its samples tells it from cluster {label}."
        for label in groups["part_of"][is_part]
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


def _by_change(
    groups: pd.DataFrame, findings: pd.DataFrame, best: pd.DataFrame, design: Design
) -> pd.DataFrame:
    """Word each group's best finding, and then any others that are proven."""
    proven, reasons = findings[findings["change"].notna()], []
    for first in best.itertuples():
        others = proven[(proven["row"] == first.Index) & (proven.index != first.finding)]
        sentences = [f"It {what_changed(first, design)}."]
        sentences += [f"It also {what_changed(other, design)}." for other in others.itertuples()]
        if first.other_state >= 0:
            sentences.append(
                f"It and {groups['label'][first.other_state]} may be one type in two states."
            )
        reasons.append(" ".join(sentences))
    shown = best["shown"].str.split(", ").str[0]
    return groups.join(best[[*CHANGE_COLUMNS, "finding", "tier", "strength"]]).assign(
        reason=reasons, shown=shown
    )


def _take_first(
    groups: pd.DataFrame, order: pd.Index, candidates: Tree, n: int
) -> tuple[Array, Array]:
    """Go down the order, and pass over any group that has cells of a listed one. Say why."""
    reasons = groups["reason"].to_numpy(dtype=object, copy=True)
    listed: list[int] = []
    for row in order:
        overlapping = groups["label"][listed][candidates.overlaps([row])[listed]].tolist()
        if flaw := groups["flaw"][row]:
            reasons[row] = flaw
        elif overlapping:
            reasons[row] = f"It shares its cells with {and_list(overlapping)}, listed above."
        elif len(listed) < n:
            listed.append(row)
        else:
            reasons[row] = f"It comes after the first {n}. {reasons[row]}"
    return np.isin(np.arange(len(groups)), listed), reasons
