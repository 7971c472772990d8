"""Put the groups in order, take the first few, and say in a sentence why each is listed."""

from typing import Any

import numpy as np
import pandas as pd

from crank._compute import MAX_Q, NEARLY_ALL, Array
from crank._differential.design import Design
from crank._expression.contrast import N_DECIDING_GENES
from crank._messages import and_list, count, percent, shortened
from crank._refine.nesting import Tree

N_GENES_IN_REASON = 3
DOUBTS = {
    "mixed": "a cluster of more than one population",
    "unclear": "a group that blends into its neighbours",
}


def find_doubtful(groups: pd.DataFrame) -> pd.Series:
    """Mark the groups that blend into others, that few samples have, or that hardly have genes."""
    n_genes = groups["genes"].str.count(",") + 1
    has_few_genes = (groups["level"] == "fine") & (n_genes < N_DECIDING_GENES)
    return groups["verdict"].isin(["unclear", "mixed"]) | groups["in_few"] | has_few_genes


#: How plots and the page word the values of the column `change`.
CHANGE_WORDS = {
    "more": "more abundant",
    "fewer": "less abundant",
    "responds": "differential expression",
}


def order_by_merit(groups: pd.DataFrame, is_explained: Array | None) -> pd.Index:
    """Order by the informed score, with what is doubtful last and what no list explains first."""
    is_doubtful = find_doubtful(groups) | groups["is_stage"] | (groups["driven_by"] != "")
    is_known = np.zeros(len(groups)) if is_explained is None else is_explained
    return groups.index[np.lexsort((-groups["score"], is_doubtful, is_known))]


def order_findings(findings: pd.DataFrame, groups: pd.DataFrame) -> pd.DataFrame:
    """Put the significant findings first, and among those the types and subtypes.

    Abundance and expression take turns, each by the lower bound of its effect. Findings that are
    not significant go by their p-values, or without replicates by the lower bound alone.
    """
    level = groups["level"]
    is_secondary = (level == "cluster") | ((level == "coarse") & (level.nunique() > 1))
    table = findings.assign(
        is_excluded=(groups["exclusion"] != "").to_numpy()[findings["row"]],
        is_not_significant=findings["change"].isna(),
        is_secondary=is_secondary.to_numpy()[findings["row"]],
    )
    tiers = ["is_excluded", "is_not_significant", "is_secondary"]
    turn = table.groupby([*tiers, "measure"])["lower_bound"].rank(method="first", ascending=False)
    table["is_untested"] = table["p_value"].isna()
    place = np.where(table["is_untested"], -table["lower_bound"], -table["neg_log_p"])
    table["place"] = turn.mask(table["is_not_significant"], place)
    table["is_expression"] = table["measure"] == "genes"
    return table.sort_values([*tiers, "is_untested", "place", "is_expression"])


def take_first(groups: Tree, order: pd.Index, n: int) -> tuple[list[int], Array]:
    """Go down the order, and pass over any group that has cells of a listed one. Say why."""
    labels, exclusions, reasons = (
        groups.table[["label", "exclusion", "reason"]].to_numpy(object, copy=True).T
    )
    listed: dict[int, Array] = {}
    for row in order:
        overlapping = [labels[other] for other, overlaps in listed.items() if overlaps[row]]
        if exclusions[row]:
            reasons[row] = exclusions[row]
        elif overlapping:
            reasons[row] = f"It shares its cells with {and_list(overlapping)}, listed above."
        elif len(listed) < n:
            listed[row] = groups.overlaps([row])
        else:
            reasons[row] = f"It comes after the first {n}. {reasons[row]}"
    return list(listed), reasons


def what_it_is(group: Any) -> str:
    """Describe a row of the candidates, as the start of a sentence."""
    kinds = DOUBTS | {
        "subtype": "a subtype",
        "": "a lineage" if group.level == "coarse" else "a group",
    }
    kind = (
        "a stage of a continuum" if group.is_stage else kinds.get(group.verdict, "a distinct type")
    )
    genes = f" with {_first(group.genes)}" if group.genes else ""
    state = f", set apart mostly by {group.driven_by}" if group.driven_by else ""
    seen = f", seen in {group.samples}" if group.samples else ""
    return f"It is {kind}{genes}{state}{seen}"


def what_happened(group: Any, findings: list[Any], design: Design) -> str:
    """Word a group's first finding, any others that are significant or clear, and any doubt."""
    first, *others = findings
    sentences = [describe_finding("It", first, design)]
    for other in others:
        is_large = np.isnan([first.p_value, other.p_value]).all() and other.lower_bound > 0
        if pd.notna(other.change) or is_large:
            sentences.append(describe_finding("It also", other, design))
    return " ".join([*sentences, *doubts_about(group)])


def doubts_about(group: Any) -> list[str]:
    """Return the sentences that stand beside every finding on a row of the candidates."""
    sentences = [group.doubt]
    if group.states:
        sentences.append(f"Its parts {group.states} are one type in two states.")
    elif group.verdict in DOUBTS:
        sentences.append(f"Beware that it is {DOUBTS[group.verdict]}.")
    return list(filter(None, sentences))


def describe_finding(subject: str, found: Any, design: Design) -> str:
    """Word one finding, with whatever qualifies it."""
    sentences = [f"{subject} {_what_changed(found, design)}."]
    if found.measure == "share" and found.is_adjusted:
        sentences.append(
            "The effect is adjusted for the covariates, and these proportions are not."
        )
    n_genes = found.n_genes_up + found.n_genes_down
    if n_genes > 0 and pd.isna(found.change) and pd.notna(found.q_value):
        sentences.append(
            f"Within the group, {count(int(n_genes), 'gene')} reached q < {MAX_Q}, but the test "
            "of the whole group needs three genes without a remark, and is corrected over all "
            "groups."
        )
    return " ".join([*sentences, found.caveat]).rstrip()


def _what_changed(found: Any, design: Design) -> str:
    """Describe one finding, as the end of a sentence about its group."""
    reference, *others = design.conditions
    condition = others[0] if design.is_trend else found.condition
    if found.measure == "share":
        finding = (
            f"makes up {_share(found.share)} of the cells in {condition} and "
            f"{_share(found.reference_share)} in {reference}"
        )
        of_parent = found.share_of_parent + found.reference_share_of_parent
        if NEARLY_ALL * of_parent > found.share + found.reference_share:
            shares = map(_share, (found.share_of_parent, found.reference_share_of_parent))
            finding += f", or {' and '.join(shares)} of {shortened(found.parent)}"
    else:
        sides = {"more": found.genes_up, "less": found.genes_down}
        genes = ", and ".join(f"{word} {_first(genes)}" for word, genes in sides.items() if genes)
        where = f"in {condition} than in {reference}"
        if design.is_trend:
            where = f"as {found.condition} rises"
        finding = f"has {genes} {where}" if genes else f"has no gene that stands out in {condition}"
    if np.isnan(found.p_value):
        return f"{finding}, but without independent replicates this cannot be tested"
    if np.isnan(found.q_value):
        return finding
    if pd.isna(found.change):
        return f"{finding}, but this is not significant (q = {found.q_value:.2g})"
    return f"{finding} (q = {found.q_value:.2g})"


def _first(genes: str) -> str:
    return and_list(genes.split(", ")[:N_GENES_IN_REASON])


def _share(share: float) -> str:
    return f"{share:.1%}" if 0 < share < 0.1 else percent(share)
