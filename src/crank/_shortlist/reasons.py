"""Say in one sentence why a group is listed."""

from typing import Any

import numpy as np
import pandas as pd

from crank._words import and_list, percent

N_GENES_IN_REASON = 3
NOUNS = {"coarse": "lineage", "middle": "type", "fine": "subtype"}


def what_it_is(group: Any) -> str:
    """Describe a row of the candidates, as the start of a sentence."""
    doubts = {
        "mixed": "a cluster of more than one population",
        "unclear": "a group that blends into its neighbours",
        "subtype": "a subtype",
        "": f"a {NOUNS[group.level]}" if group.level == "coarse" else "a group",
    }
    kind = (
        "a stage of a continuum" if group.is_stage else doubts.get(group.verdict, "a distinct type")
    )
    genes = f" with {_first(group.genes)}" if group.genes else ""
    state = f", set apart mostly by {group.driven_by}" if group.driven_by else ""
    seen = f", seen in {group.samples}" if group.samples else ""
    return f"It is {kind}{genes}{state}{seen}"


def what_changed(found: Any, reference: str, labels: pd.Series) -> str:
    """Describe a row of the changes."""
    if found.measure == "share":
        finding = (
            f"makes up {_share(found.share)} of the cells in {found.condition} and "
            f"{_share(found.reference_share)} in {reference}"
        )
    else:
        clauses = [
            f"{word} {_first(own)}"
            for word, own in (("more", found.genes_up), ("less", found.genes_down))
            if own
        ]
        finding = f"has {', and '.join(clauses)} in {found.condition} than in {reference}"
    states = ""
    if found.other_state >= 0:
        verb = "gains about what {} loses" if found.effect > 0 else "loses about what {} gains"
        trade = verb.format(labels[found.other_state])
        states = f", and {trade}, so the two may be one type in two states"
    if np.isnan(found.q_value):
        return f"It {finding}{states}, but without two samples on each side this is not proven."
    if pd.isna(found.change):
        return f"It {finding}{states}, but this is not proven (q = {found.q_value:.2g})."
    return f"It {finding} (q = {found.q_value:.2g}){states}."


def _first(genes: str) -> str:
    return and_list(genes.split(", ")[:N_GENES_IN_REASON])


def _share(share: float) -> str:
    return f"{share:.1%}" if 0 < share < 0.1 else percent(share)
