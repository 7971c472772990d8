"""Find the groups that a user asks gates for, at any level."""

from typing import Any

import numpy as np
import pandas as pd

from crank._gates.finding import find_gates
from crank._gates.gate import Step, Target
from crank._input.labels import find_labels, text_index
from crank._input.options import check_whole
from crank._input.tree import Tree
from crank._messages import argument
from crank._read.clusters import read_batches
from crank._store.tree import level_of
from crank._view import View


def gates_of(
    view: View, groups: list[Any] | None, genes: Any, max_genes: int
) -> tuple[list[Target], pd.DataFrame, list[list[Step]]]:
    """Look labels up in the view's own level first. Without any, take all of that level's."""
    check_whole("max_genes", max_genes, minimum=1)
    tree, level = view.tree, level_of(view.column, view.tree.key)
    known = {
        target.label: target
        for name in [*(name for name in tree.levels if name != "cluster"), level]
        for target in targets_of(tree, name)
    }
    labels = text_index(list(known))
    wanted = tree.levels[level].names if groups is None else groups
    targets = [known[label] for label in labels[find_labels(wanted, labels, argument("groups"))]]
    key = view.settings.batch_key
    batch = None if key is None else read_batches(view.adata, key).communities.community
    return targets, *find_gates(view, targets, genes, batch, int(max_genes))


def targets_of(tree: Tree, level: str) -> list[Target]:
    """List the groups of a level. As a contaminant, a type without subtypes keeps its one label."""
    groups = shown = tree.levels[level]
    if level == "fine":
        fine = tree.table[tree.table["level"] == "fine"].set_index("label").loc[groups.names]
        of_parent = tree.table["label"].to_numpy()[fine["parent"]]
        names = np.where(fine["parent"].duplicated(keep=False), groups.names, of_parent)
        shown = groups._replace(names=text_index(names))
    return [Target(label, shown, number) for number, label in enumerate(groups.names)]
