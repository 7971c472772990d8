"""Say how early each finding should be listed."""

import numpy as np
import pandas as pd

from crank._compute import MAX_Q, MOST
from crank._input.tree import Tree

#: Changes that are proven come first, then the losses that another group's gain has told already,
#: then lineages and types of which only a part has changed, and last what is not proven.
PROVEN, OTHER_HALF, ONLY_A_PART, UNPROVEN, UNPROVEN_PART = range(5)


def best_findings(findings: pd.DataFrame, candidates: Tree) -> pd.DataFrame:
    """Give each group its best `finding`, with the `tier` and the `strength` that order it."""
    table, is_proven = (
        findings.assign(finding=findings.index, other_state=-1),
        findings["change"].notna(),
    )
    tiers = [is_proven & table["is_whole"], is_proven, table["is_whole"]]
    table["tier"] = np.select(tiers, [PROVEN, ONLY_A_PART, UNPROVEN], UNPROVEN_PART)
    for _, shares in table[table["measure"] == "share"].groupby("condition"):
        shares = shares.set_index("row", drop=False).assign(place=shares.index.to_numpy())
        _mark_two_states(table, shares, candidates)
    _prefer_whole_parents(table, candidates)
    best_first = table.sort_values(["tier", "strength"], ascending=[True, False], kind="stable")
    return best_first.drop_duplicates("row").set_index("row").sort_index()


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
