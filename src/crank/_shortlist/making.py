"""Make the shortlist: keep what is real, let the question order it, and take the first few."""

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from crank._compute import Array
from crank._core.communities import Communities, cross_counts
from crank._differential.design import Design
from crank._expression.reading import Expression
from crank._gates.finding import find_gates, gate_table, target_of
from crank._io.labels import as_objects
from crank._io.objects import AnnDataLike
from crank._io.ownership import states_column
from crank._io.settings import given_only
from crank._messages import info, notice, step, warn_unused
from crank._names.group_names import name_tree
from crank._names.marker_lists import NameSource
from crank._names.suggestions import MIN_FIT
from crank._refine.nesting import Tree
from crank._refine.reasons import ONE_POPULATION
from crank._refine.stored_diagnosis import diagnosis_of
from crank._refine.stored_tree import tree_key
from crank._shortlist.candidates import (
    find_candidates,
    find_states,
    main_parts,
    with_clusters,
    with_states,
)
from crank._shortlist.changes import SHARE_OF_CELLS, Findings, find_changes, in_all_samples
from crank._shortlist.order import (
    order_by_merit,
    order_findings,
    take_first,
    what_happened,
    what_it_is,
)
from crank._shortlist.pseudobulk import DiskSums, PseudobulkReader
from crank._shortlist.question import Question
from crank._shortlist.replication import check_samples
from crank._shortlist.samples import read_design
from crank._shortlist.tables import pack_findings
from crank._view import View, open_view

DROPPED = "You dropped it."
CHANGE_COLUMNS = [
    *("change", "condition", "measure", "effect", "effect_low", "effect_high", "q_value"),
    *("unit", "genes_up", "genes_down"),
]
COLUMNS = [
    *("column", "label", "level", "name", "size", "verdict", "genes", "samples"),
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


class MadeShortlist(NamedTuple):
    """A new shortlist, and what is needed to store or to show it."""

    shortlist: Shortlist
    #: The cells of its groups, and the markers as they were read.
    groups: Tree
    markers: NameSource | None
    design: Design
    #: The expression whose genes were tested.
    tested: Expression | None


def open_question(adata: AnnDataLike, question: Question, n_jobs: int | None = None) -> View:
    """Open the groups. A question can be asked of mere labels, but only a graph can rank them."""
    is_asked = question.condition_key is not None or question.markers is not None
    view = open_view(adata, question.settings, "if possible", n_jobs=n_jobs)
    is_diagnosed = diagnosis_of(adata, tree_key(adata, view.column) or view.column)[0] is not None
    # Other samples than those of a stored diagnosis are for the comparison, and do not outdate it.
    asked = replace(view.asked, batch_key=None) if is_diagnosed else view.asked
    is_optional = is_asked or is_diagnosed
    view = replace(view, asked=asked, judging="if possible" if is_optional else "always")
    return with_disk_sums(view, question)


def with_disk_sums(view: View, question: Question) -> View:
    """Return a view that reads a matrix on disk only once, for all that this question needs."""
    return replace(view, on_open=DiskSums(view, read_design(view, question)))


def make_shortlist(view: View, question: Question, key: str) -> MadeShortlist:
    """List some groups that share no cells."""
    on_disk = view.on_open
    if not isinstance(on_disk, DiskSums):  # the page has read this view already
        on_disk = DiskSums(view, read_design(view, question))
    design, reader = on_disk.design, PseudobulkReader(view, on_disk)
    markers = None if question.markers is None else view.read_markers(question.markers)
    bulk = None if design.condition_key is None else reader.pseudobulk()
    candidates = find_candidates(view)
    if design.condition_key is not None:
        is_damaged = (candidates.table["verdict"] == "low quality").to_numpy()
        pairs = find_states(view, design, candidates.holds[is_damaged].sum(axis=0) == 0)
        candidates = with_states(view, with_clusters(view, candidates), pairs, states_column(key))
    samples = Communities(len(design.of_cell), len(design.samples), design.of_cell)
    counts = (candidates.holds @ cross_counts(candidates.leaves, samples)).toarray().astype(int)

    # Only what is real can be listed.
    step("comparing the samples")
    checked = check_samples(view, candidates, counts, design, reader.is_unmeasured)
    groups = candidates.table.assign(samples=checked["samples"], in_few=checked["in_few"])
    groups["doubt"] = checked["doubt"]
    if design.condition_key is None:  # beside a finding, a doubt is only told
        groups["exclusion"] = groups["exclusion"].where(groups["exclusion"] != "", groups["doubt"])
    groups["is_dropped"] = name_tree(view.adata, candidates)["dropped"]
    groups.loc[groups["is_dropped"], "exclusion"] = DROPPED
    suggested, is_explained = _explain(view, candidates, markers)

    # Then the question decides the order.
    if design.condition_key is None:
        groups, order = _by_merit(groups, is_explained), order_by_merit(groups, is_explained)
        findings, per_sample = None, counts / design.samples["n_cells"].to_numpy()
    else:
        candidates = replace(candidates, table=groups)
        findings = find_changes(candidates, counts, design, bulk, view.options.n_threads)
        groups, order, per_sample = _by_change(candidates, findings, design)
    has_subtypes = (groups["verdict"] == "subtype").any()
    if view.diagnosis is not None and view.diagnosis.one_population and not has_subtypes:
        groups.loc[groups["change"].isna() & (groups["exclusion"] == ""), "exclusion"] = (
            ONE_POPULATION
        )

    listed, reasons = take_first(replace(candidates, table=groups), order, question.n)
    groups = groups.assign(name=suggested, reason=reasons, listed=groups.index.isin(listed))
    order = order[np.lexsort((groups["exclusion"][order] != "", ~groups["listed"][order]))]
    cells = replace(candidates, table=groups).only(order.to_numpy())
    gates = _gates(view, cells, question.genes, design)
    table = cells.table[COLUMNS].join(gates)
    packed = None if findings is None else pack_findings(findings, groups, order, design)
    params = _params(view, question, design, markers)
    if bulk is not None:
        params["tested"] = bulk.params
    params |= given_only(gate_source=gates.attrs.get("source"))
    shortlist = Shortlist(table, per_sample[order], design.samples, params, packed)
    return MadeShortlist(
        shortlist, cells, markers, design, None if bulk is None else bulk.expression
    )


def _by_merit(groups: pd.DataFrame, is_explained: Array | None) -> pd.DataFrame:
    """Say what each group is, and leave out those that others stand for."""
    ends: Any = "."
    if is_explained is not None:
        ends = np.where(
            is_explained, ", which your markers explain.", ", and none of your markers explains it."
        )
    is_lineage = (groups["level"] == "coarse") & (groups["level"].nunique() > 1)
    exclusions = {
        "It is a lineage, so its types compete instead.": is_lineage,
        "Nothing but chance or its samples tells it from cluster {}.": groups["part_of"] != "",
    }
    further = map(
        str.format, np.select(list(exclusions.values()), list(exclusions), ""), groups["part_of"]
    )
    nothing = {
        name: np.nan if name.startswith(("effect", "q_")) else None for name in CHANGE_COLUMNS
    }
    return groups.assign(
        **nothing,
        exclusion=groups["exclusion"].where(groups["exclusion"] != "", list(further)),
        reason=np.array(list(map(what_it_is, groups.itertuples())), dtype=object) + ends,
        shown=SHARE_OF_CELLS,
    )


def _by_change(
    candidates: Tree, findings: Findings, design: Design
) -> tuple[pd.DataFrame, pd.Index, Array]:
    """Give each group its first finding.

    Also return their order, and each one's value by sample.
    """
    ordered = order_findings(findings.table, candidates.table)
    first, findings_of = ordered.drop_duplicates("row"), defaultdict(list)
    for finding in ordered.itertuples():
        findings_of[finding.row].append(finding)
    order, first = pd.Index(first["row"]), first.sort_values("row")
    rows = candidates.table.itertuples()
    groups = candidates.table.join(first.set_index("row")[CHANGE_COLUMNS]).assign(
        reason=[what_happened(group, findings_of[group.Index], design) for group in rows],
        shown=first["shown"].str.split(", ").str[0].to_numpy(),
    )
    per_sample = [
        in_all_samples(findings.levels[number], findings.samples[number], len(design.samples))[0]
        for number in first.index
    ]
    return groups, order, np.array(per_sample)


def _explain(view: View, candidates: Tree, markers: NameSource | None) -> tuple[Any, Array | None]:
    """Give each group its suggested name, and tell whether any list or label accounts for it."""
    if markers is None:
        return None, None
    found = view.suggest(markers).iloc[candidates.table["tree_row"]]
    fits = found["fit"] >= MIN_FIT if markers.labels is None else found["relation"] != "new"
    is_explained = fits.to_numpy(copy=True)
    for row, parts in enumerate(main_parts(candidates)):
        if candidates.table["level"][row] == "middle" and len(parts):
            is_explained[row] |= is_explained[parts].all()
    return as_objects(found["name"].array), is_explained


def _gates(view: View, groups: Tree, genes: Any, design: Design) -> pd.DataFrame:
    """Give the listed groups the columns of `get.gates`."""
    if view.expression is None:
        warn_unused("without expression", genes=genes is not None)
        gates = gate_table([])
    else:
        targets = [target_of(view.tree, groups, row) for row in range(groups.table["listed"].sum())]
        batch = np.append(design.samples["batch"].cat.codes, -1)[design.of_cell]
        gates = find_gates(view, targets, genes, batch).table
        if (source := gates.attrs["source"]) != "X":
            gates.loc[gates["gate"].notna(), "remark"] += (
                f" The rule applies to {source}, not to X."
            )
    return gates.rename(columns={"genes": "gate_genes", "remark": "gate_remark"})


def _params(
    view: View, question: Question, design: Design, markers: NameSource | None
) -> dict[str, Any]:
    """Return the parameters to store, and say how the samples were compared."""
    for comparison in design.comparisons:
        (info if design.is_testable(comparison) else notice)(design.describe(comparison))
    for caveat in design.caveats:
        notice(caveat)
    has_reference = design.condition_key is not None and not design.is_trend
    return ({} if view.expression is None else view.expression.params) | given_only(
        groupby=view.column,
        n=int(question.n),
        batch_key=question.batch_key or view.settings.batch_key,
        condition_key=question.condition_key,
        reference=next(iter(design.conditions)) if has_reference else None,
        sample_key=question.sample_key,
        covariates=list(design.covariates) or None,
        design=" ".join([*map(design.describe, design.comparisons), *design.caveats]) or None,
        markers=None if markers is None else markers.source,
    )
