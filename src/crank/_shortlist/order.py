"""Put the groups in order, take the first few, and say in a sentence why each is listed."""

from typing import Any

import numpy as np
import pandas as pd

from crank._compute import NEARLY_ALL, Array
from crank._differential.design import Design
from crank._expression.contrast import N_DECIDING_GENES
from crank._messages import and_list, percent, shortened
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


def order_by_merit(groups: pd.DataFrame, is_explained: Array | None) -> pd.Index:
    """Order by the informed score, with what is doubtful last and what no list explains first."""
    is_doubtful = find_doubtful(groups) | groups["is_stage"] | (groups["driven_by"] != "")
    is_known = np.zeros(len(groups)) if is_explained is None else is_explained
    return groups.index[np.lexsort((-groups["score"], is_doubtful, is_known))]


def order_findings(findings: pd.DataFrame, candidates: Tree) -> pd.DataFrame:
    """Order the findings: the significant first, and the sound before the doubtful.

    The strongest change of a share and the strongest response lead. The others follow by their
    evidence, and each type tells one thing before any tells a second.
    """
    groups = candidates.table.iloc[findings["row"]].set_axis(findings.index)
    # A cluster that one side has to itself, though no gene parts it from its type, is a mere state.
    shares = findings[["share", "reference_share"]]
    is_one_sided = shares.max(axis=1) >= NEARLY_ALL * shares.sum(axis=1)
    is_state = (groups["level"] == "cluster") & is_one_sided
    unclear = candidates.holds[(candidates.table["verdict"] == "unclear").to_numpy()]
    n_unclear = candidates.holds @ ((unclear.sum(axis=0) > 0) * candidates.leaves.sizes)
    is_blurred = n_unclear > 0.5 * candidates.table["size"].to_numpy()
    table = findings.assign(is_unproven=findings["change"].isna())
    table["type"] = _types(candidates)[findings["row"]]
    table["is_doubtful"] = find_doubtful(groups) | is_blurred[findings["row"]]
    table["is_doubtful"] |= is_state | ~findings["is_whole"]
    table["is_doubtful"] |= _is_told_by_parent(table, groups["parent"])
    table = table.sort_values(
        ["is_unproven", "is_doubtful", "strength"], ascending=[True, True, False]
    )
    proven = table[~table["is_unproven"]]
    proven = proven.assign(is_best=~proven.duplicated("measure") & ~proven["is_doubtful"])
    proven = proven.sort_values(
        ["is_best", "is_doubtful", "q_value"], ascending=[False, True, True]
    )
    is_repeat = proven.duplicated("type") & ~proven["is_best"]
    in_turns = np.lexsort((is_repeat, proven["is_doubtful"]))
    return pd.concat([proven.iloc[in_turns], table[table["is_unproven"]]])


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


def _types(groups: Tree) -> Array:
    """Give each subtype and cluster the row of the type that it is in, and others their own."""
    rows, level = np.arange(len(groups.table)), groups.table["level"]
    shared = (groups.holds * groups.leaves.sizes @ groups.holds.T).toarray()
    shared *= (level == "middle").to_numpy()
    is_within_type = level.isin(["fine", "cluster"]) & shared.any(axis=1)
    return np.where(is_within_type, shared.argmax(axis=1), rows)


def _is_told_by_parent(findings: pd.DataFrame, parent: pd.Series) -> Array:
    """Mark the parts that change as their whole group does, and not clearly more."""
    sound = findings[~findings["is_unproven"] & ~findings["is_doubtful"]]
    keys = ["row", "condition", "change"]
    above = findings.assign(row=parent)[keys].merge(sound[[*keys, "effect"]], "left")["effect"]
    return (findings["effect"].abs() - findings["margin"]).to_numpy() <= above.abs().to_numpy()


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
    """Word a group's first finding, any further significant ones, and any doubt about it."""
    first, *others = findings
    sentences = [describe_finding("It", first, design)]
    sentences += [
        describe_finding("It also", other, design) for other in others if pd.notna(other.change)
    ]
    if group.states:
        sentences.append(f"Its parts {group.states} are one type in two states.")
    elif group.verdict in ("mixed", "unclear"):
        sentences.append(f"Beware that it is {DOUBTS[group.verdict]}.")
    return " ".join(sentences)


def describe_finding(subject: str, found: Any, design: Design) -> str:
    """Word one finding, with whatever qualifies it."""
    return f"{subject} {_what_changed(found, design)}. {found.caveat}".rstrip()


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
