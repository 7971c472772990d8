"""Find the groups that a user asks gates for, at any level."""

from typing import Any

import numpy as np
import pandas as pd

from crank._advice.levels import LEVELS
from crank._gates.finding import Gates, find_gates
from crank._gates.gate import Target
from crank._input.labels import find_labels, text_index
from crank._input.options import check_whole
from crank._input.tree import Tree
from crank._messages import argument
from crank._read.clusters import read_batches
from crank._store.tree import level_of
from crank._view import View


def gates_of(
    view: View, groups: list[Any] | None, genes: Any, max_genes: int
) -> tuple[list[Target], Gates]:
    """Look labels up in the view's own level first. Without any, take all of that level's."""
    check_whole("max_genes", max_genes, minimum=1)
    if any(map(pd.api.types.is_list_like, groups or ())):
        raise TypeError(
            f"{argument('groups')} takes labels, not lists of them. For one gate on several "
            "groups, give those one label in a new column."
        )
    tree, level = view.tree, level_of(view.column, view.tree.key)
    rows = tree.table[tree.table["level"] != "cluster"]
    rows = pd.concat([rows[rows["level"] == level], rows]).drop_duplicates("label")
    wanted = tree.levels[level].names if groups is None else groups
    found = find_labels(wanted, text_index(rows["label"]), argument("groups"))
    targets = [target_of(tree, tree, row) for row in rows.index[found]]
    key = view.settings.batch_key
    batch = None if key is None else read_batches(view.adata, key).communities.community
    return targets, find_gates(view, targets, genes, batch, int(max_genes))


def target_of(tree: Tree, groups: Tree, row: int) -> Target:
    """Set one of some groups among the others of its level in the tree, or else among the types."""
    level = groups.table["level"][row]
    others = tree.levels[level if level in LEVELS else "middle"]
    if level == "fine":  # a type without subtypes keeps its one label
        fine = tree.table[tree.table["level"] == "fine"].set_index("label").loc[others.names]
        of_parent = tree.table["label"].to_numpy()[fine["parent"]]
        names = np.where(fine["parent"].duplicated(keep=False), others.names, of_parent)
        others = others._replace(names=text_index(names))
    is_own = groups.groups([row]).communities.community == 0
    return Target(groups.table["label"][row], is_own, others)
