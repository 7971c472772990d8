"""Say what groups are called, from the names that their cells have."""

import numpy as np
import pandas as pd
from scipy import sparse

from crank._compute import indicator
from crank._expression.sums import MIN_CELLS
from crank._io.objects import AnnDataLike
from crank._names.annotation import Annotation, default_annotation
from crank._names.decided import open_round
from crank._names.rounds import BLANK, Names
from crank._refine.nesting import Tree
from crank._refine.stored_tree import level_of


def decisions_on(
    adata: AnnDataLike, annotation: Annotation, tree: Tree
) -> tuple[pd.DataFrame, int]:
    """Return the decision on each row of a tree, and the place of their round among all."""
    undecided = open_round(adata, tree.key)
    table, place = annotation.decisions_in(adata, undecided)
    table = table.set_index(["level", table.index])[[*BLANK, "call"]]
    # A column that is taken without its levels may still have been named as one of them.
    base = "cluster" if "union" in tree.levels else "middle"
    level = tree.table["level"].astype(object).replace(base, level_of(tree.key, undecided.groupby))
    rows = pd.MultiIndex.from_arrays([level, tree.table["label"]])
    return table[~table.index.duplicated()].reindex(rows), place


def name_groups(names: Names, tree: Tree) -> list[list[str]]:
    """List the names that each group has as a whole, from the finest.

    A group has a name if most cells of each of its leaves do.
    """
    leaves, holds = tree.leaves, tree.holds
    layers = [
        np.where(names.is_named, layer, "")
        for layer in (names.finest, *names.layers[::-1], names.broadest)
    ]
    codes, found = pd.factorize(np.concatenate(layers))
    cells = np.tile(np.arange(leaves.n_nodes), len(layers))
    has_name = (
        sparse.csr_array((np.ones(len(cells)), (cells, codes)), (leaves.n_nodes, len(found))) > 0
    )
    counts = (indicator(leaves.community, leaves.count) @ has_name).toarray()

    # A leaf that was dropped has no say, and a tiny one only among its like.
    n_kept = leaves.sum(~names.is_dropped)
    is_kept, lacks = n_kept > 0.5 * leaves.sizes, counts <= 0.5 * n_kept[:, None]
    has_large = holds @ (is_kept & (n_kept >= MIN_CELLS)) > 0
    has_say = holds.toarray() * is_kept * ((n_kept >= MIN_CELLS) | ~has_large[:, None])
    is_whole = (has_say @ lacks == 0) & has_say.any(axis=1, keepdims=True) & (found != "")
    finest_first = np.argsort(counts.sum(axis=0), kind="stable")
    return [list(found[finest_first][row]) for row in is_whole[:, finest_first]]


def name_tree(adata: AnnDataLike, tree: Tree) -> pd.DataFrame:
    """Give each row of a tree its `name` and `note`, and tell whether it was `dropped`."""
    named = pd.DataFrame({"name": None, "note": "", "dropped": False}, tree.table.index)
    annotation = default_annotation(adata)
    if annotation is None or tree.key not in adata.obs.columns:
        return named
    names, decided = annotation.current(adata), decisions_on(adata, annotation, tree)[0]
    candidates = zip(name_groups(names, tree), decided["name"], tree.table["level"], strict=True)
    named["name"] = np.array([_choose(*group) for group in candidates], dtype=object)
    named["note"] = decided["note"].fillna("").to_numpy()
    n_dropped = tree.holds @ tree.leaves.sum(names.is_dropped)
    named["dropped"] = n_dropped > 0.5 * (tree.holds @ tree.leaves.sizes)
    return named


def _choose(candidates: list[str], decided: str, level: str) -> str | None:
    if decided in candidates:
        return decided
    return candidates[-1 if level == "coarse" else 0] if candidates else None
