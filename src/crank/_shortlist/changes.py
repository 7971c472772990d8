"""Find what a condition has done to each group, and how early that should be listed."""

from typing import Any

import numpy as np
import pandas as pd

from crank._compute import MAX_Q, MOST, Array, divide, q_values, thread_map
from crank._input.tree import Tree
from crank._names.naming import NO_NAME
from crank._populations.samples import SampleSums
from crank._read.genes import require_expression
from crank._shortlist.candidates import main_parts
from crank._shortlist.design import Comparison, Design
from crank._shortlist.responses import change_in, find_response
from crank._shortlist.shares import SHARE_OF_CELLS, compare_shares
from crank._view import View

#: Changes that are proven come first, then the losses that another group's gain has told already,
#: then lineages and types of which only a part has changed, and last what is not proven.
PROVEN, OTHER_HALF, ONLY_A_PART, UNPROVEN, UNPROVEN_PART = range(5)


def find_changes(
    view: View,
    candidates: Tree,
    counts: Array,
    design: Design,
    sums: SampleSums | None,
    is_sound: Array,
) -> pd.DataFrame:
    """Give each group its best finding, with the `tier` and the `strength` that order it."""
    tests = []
    for comparison in design.comparisons:
        tests.append(_share_tests(candidates, counts, design, comparison))
        if sums is not None and comparison.can_be_tested:
            tests.append(_gene_tests(view, candidates, sums, comparison, is_sound))
    table = pd.concat([own for own in tests if len(own)], ignore_index=True)
    table["q_value"] = q_values(table["p"].where(is_sound[table["row"]]).to_numpy())

    is_proven, is_share = table["q_value"] < MAX_Q, table["measure"] == "share"
    change = np.select([~is_share, table["effect"] > 0], ["responds", "more"], "fewer")
    table["change"] = np.where(is_proven, change, NO_NAME)
    # The smallest p is always the largest group's. So what is proven goes by its least effect.
    table["strength"] = np.where(
        is_proven, table["effect"].abs() - table["margin"], table["surprise"]
    )
    tiers = [is_proven & table["is_whole"], is_proven, table["is_whole"]]
    table["tier"] = np.select(tiers, [PROVEN, ONLY_A_PART, UNPROVEN], UNPROVEN_PART)
    table["other_state"] = -1
    for _, shares in table[is_share].groupby("condition"):
        _mark_two_states(
            table,
            shares.set_index("row", drop=False).assign(place=shares.index.to_numpy()),
            candidates,
        )
    _prefer_whole_parents(table, candidates)

    best_first = table.sort_values(["tier", "strength"], ascending=[True, False], kind="stable")
    return best_first.drop_duplicates("row").set_index("row").sort_index()


def _share_tests(
    candidates: Tree, counts: Array, design: Design, comparison: Comparison
) -> pd.DataFrame:
    totals = design.samples["n_cells"].to_numpy()
    level = candidates.table["level"]
    is_type = ((level == "middle") | (level.nunique() == 1)).to_numpy()
    table = compare_shares(counts, totals, is_type, comparison)
    effect, rows = table["effect"].to_numpy(), range(len(table))
    is_whole = [_is_shared(effect[row], effect[main_parts(candidates, row)]) for row in rows]
    return table.assign(
        row=rows,
        condition=comparison.condition,
        measure="share",
        is_whole=is_whole,
        genes_up="",
        genes_down="",
        shown=SHARE_OF_CELLS,
        per_sample=list(counts / totals),
    )


def _gene_tests(
    view: View, candidates: Tree, sums: SampleSums, comparison: Comparison, is_sound: Array
) -> pd.DataFrame:
    expression = require_expression(view.expression)
    symbols, in_log2 = expression.symbols[sums.genes.positions], expression.high_level / np.log(2)

    def test(row: int) -> dict[str, Any] | None:
        leaves = candidates.leaves_of(row)
        if (found := find_response(sums, leaves, comparison)) is None:
            return None
        parts = [candidates.leaves_of(child) for child in main_parts(candidates, row)]
        in_parts = [change_in(sums, own, comparison, found.genes) @ found.changes for own in parts]
        weights = sums.weights[leaves].sum(axis=0)
        level = divide(sums.values[leaves, :, found.genes[0]].sum(axis=0), weights, np.nan)
        return {
            "row": row,
            "p": found.p,
            "surprise": found.surprise,
            "effect": found.effect * in_log2,
            "margin": found.margin * in_log2,
            "is_whole": _is_shared(float(found.changes @ found.changes), np.array(in_parts)),
            "genes_up": ", ".join(symbols[found.genes[found.changes > 0]]),
            "genes_down": ", ".join(symbols[found.genes[found.changes < 0]]),
            "shown": symbols[found.genes[0]],
            "per_sample": level * expression.high_level,
        }

    found = thread_map(test, np.flatnonzero(is_sound).tolist(), view.options.n_threads)
    return pd.DataFrame(list(filter(None, found))).assign(
        condition=comparison.condition, measure="genes"
    )


def _is_shared(effect: float, of_parts: Array) -> bool:
    """Tell whether every part of a group has at least half of its change."""
    return not (of_parts * np.sign(effect) < MOST * abs(effect)).any()


def _mark_two_states(table: pd.DataFrame, shares: pd.DataFrame, candidates: Tree) -> None:
    """Find the groups that gain about what their closest loses. Such a pair is one finding."""
    gain, groups = shares["share"] - shares["reference_share"], candidates.table
    rows = pd.MultiIndex.from_frame(groups[["level", "label"]])
    closest = pd.Series(rows.get_indexer(pd.MultiIndex.from_frame(groups[["level", "closest"]])))
    closest[groups["level"] == "coarse"] = -1
    for row, other in closest[closest >= 0].items():
        gainer, loser = (row, other) if gain[row] > 0 else (other, row)
        if not MOST * gain[gainer] < -gain[loser] < gain[gainer] / MOST:
            continue
        both = shares.loc[[gainer, loser]]
        if both["q_value"].min() >= MAX_Q:
            continue
        table.loc[both["place"], "other_state"] = [loser, gainer]
        if (both["tier"] == PROVEN).all():
            table.loc[both.loc[loser, "place"], "tier"] = OTHER_HALF


def _prefer_whole_parents(table: pd.DataFrame, candidates: Tree) -> None:
    """Let a group stand for its parts where they all change with it, and none clearly more."""
    for _, own in table.groupby(["condition", "measure"]):
        own = own.reset_index(names="place").set_index("row")
        for row in own.index[::-1]:  # parts stand below their groups
            parent = candidates.table["parent"].iloc[row]
            if (
                parent not in own.index
                or not own.loc[parent, "tier"] == own.loc[row, "tier"] == PROVEN
            ):
                continue
            least = abs(own.loc[row, "effect"]) - own.loc[row, "margin"]
            if own.loc[row, "change"] == own.loc[parent, "change"] and least <= abs(
                own.loc[parent, "effect"]
            ):
                child, above = own.loc[[row, parent], "place"]
                table.loc[above, "strength"] = table.loc[[child, above], "strength"].max()
