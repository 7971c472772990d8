"""Say in one sentence why a group is listed."""

from typing import Any

import numpy as np
import pandas as pd

from crank._compute import NEARLY_ALL
from crank._shortlist.design import Design
from crank._words import and_list, percent, shortened

N_GENES_IN_REASON = 3
DOUBTS = {
    "mixed": "a cluster of more than one population",
    "unclear": "a group that blends into its neighbours",
}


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
    """Word a group's first finding, any others that are proven, and any doubt about the group."""
    first, *others = findings
    sentences = [f"It {what_changed(first, design)}."]
    sentences += [
        f"It also {what_changed(other, design)}." for other in others if pd.notna(other.change)
    ]
    if group.states:
        sentences.append(f"Its parts {group.states} are one type in two states.")
    elif group.verdict in ("mixed", "unclear"):
        sentences.append(f"Beware that it is {DOUBTS[group.verdict]}.")
    return " ".join(sentences)


def what_changed(found: Any, design: Design) -> str:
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
        return f"{finding}, but without independent replicates this is not proven"
    if np.isnan(found.q_value):
        return finding
    if pd.isna(found.change):
        return f"{finding}, but this is not proven (q = {found.q_value:.2g})"
    return f"{finding} (q = {found.q_value:.2g})"


def _first(genes: str) -> str:
    return and_list(genes.split(", ")[:N_GENES_IN_REASON])


def _share(share: float) -> str:
    return f"{share:.1%}" if 0 < share < 0.1 else percent(share)
