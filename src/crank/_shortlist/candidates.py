"""The groups that compete for the shortlist, and what their diagnosis says of them."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from crank._advice.gene_tables import list_genes
from crank._advice.levels import LEVELS
from crank._compute import NEARLY_ALL, Array
from crank._graph.communities import members_by
from crank._input.tree import Tree
from crank._names.suggestions import MIN_CHILD_SHARE
from crank._populations.cells import MIN_CELLS, cross_counts
from crank._read.clusters import read_column
from crank._read.gene_names import with_symbols
from crank._store.ownership import level_columns
from crank._store.tree import level_of
from crank._view import View

FLAW_OF_VERDICT = {
    "low quality": "Its cells look damaged or contaminated.",
    "doublets": "Its cells look like doublets.",
}
TOO_SMALL = "It has too few cells to judge."
#: Beside its informed `score`, a group has its markers; whether it is a stage of a continuum; what
#: drives its difference; the cluster that it is a part of; the flaw that keeps it off any list; and
#: the states that it is the union of.
UNJUDGED = {
    **dict.fromkeys(["verdict", "genes", "driven_by", "part_of", "flaw", "states"], ""),
    "is_stage": False,
}


def find_candidates(view: View) -> Tree:
    """Take the lineages, types and subtypes, or else only the level that was asked for.

    Cells that are all three stand once, as a type. Each row keeps its `tree_row` in the view.
    """
    tree = view.tree
    table = tree.table[["level", "label", "size", "parent"]].assign(
        column=tree.table["level"].map(level_columns(tree.key)),
        tree_row=tree.table.index,
        score=tree.table["size"] / tree.leaves.n_nodes,
        **UNJUDGED,
    )
    if tree.genes is not None:
        genes = with_symbols(view.adata, tree.genes, tree.params, None)
        table["genes"] = list_genes(genes, pd.Index(tree.table["stored"]))["first_genes"]
        for name in ("verdict", "driven_by"):
            table[name] = tree.table[name].astype(object).fillna("")
        table["score"] = tree.table["score"]
        table["flaw"] = table["verdict"].map(FLAW_OF_VERDICT).fillna("")
    table = table.astype(dict.fromkeys(["genes", "verdict", "flaw", "states", "part_of"], object))
    types = np.flatnonzero(table["level"] == "middle")
    if view.diagnosis is not None:
        for name, values in _diagnosed(view).loc[table["label"][types]].items():
            table.loc[types, name] = values.to_numpy()
    is_tiny = (table["flaw"] == "") & (table["size"] < MIN_CELLS)
    table.loc[is_tiny, "flaw"] = TOO_SMALL
    for row in types.tolist():  # what holds for a type holds for any group within it
        is_within = tree.overlaps([row]) & (table["size"] <= table["size"][row])
        table.loc[is_within, "is_stage"] = table["is_stage"][row]
        table.loc[is_within & (table["flaw"] == ""), "flaw"] = table["flaw"][row]

    level, asked = table["level"], level_of(view.column, tree.key)
    has_siblings = table["parent"].duplicated(keep=False)
    is_divided = table.index.isin(table["parent"][has_siblings])
    competes = level == asked
    if asked == "middle":
        competes |= ((level == "fine") & has_siblings) | ((level == "coarse") & is_divided)
    return replace(tree, table=table).only(np.flatnonzero(competes))


def with_clusters(view: View, candidates: Tree) -> Tree:
    """Let the user's own clusters compete too, where `refine` has joined or split them."""
    if "cluster" not in view.tree.levels or view.column != view.tree.key:
        return candidates
    clusters, labels = read_column(view.adata, column := view.tree.params["groupby"])
    has_leaf = cross_counts(clusters, candidates.leaves).toarray() > 0
    return with_groups(candidates, has_leaf, labels, column=column, level="cluster")[0]


def with_groups(groups: Tree, has_leaf: Array, labels: Any, **columns: str) -> tuple[Tree, Array]:
    """Add some groups that share no cell, unless others have these very leaves. Give their rows.

    Each is judged and named as the type that has most of its cells, and any parent has nearly all.
    """
    table, known_sizes = groups.table, groups.table["size"].to_numpy()
    sizes = has_leaf @ groups.leaves.sizes[:, None]
    shared = (has_leaf * groups.leaves.sizes) @ groups.holds.T  # (n_added, n_groups)
    is_same = (shared == sizes) & (known_sizes == sizes)
    is_above = (shared >= NEARLY_ALL * sizes) & (known_sizes > sizes)
    smallest_above = np.where(is_above, known_sizes, np.inf).argmin(axis=1)
    added = table.iloc[(shared * mark_types(groups)).argmax(axis=1)].assign(
        **columns,
        label=np.array(labels, dtype=object),
        size=sizes.ravel(),
        parent=np.where(is_above.any(axis=1), smallest_above, -1),
    )
    added["flaw"] = added["flaw"].mask(added["size"] < MIN_CELLS, TOO_SMALL)
    is_new = ~is_same.any(axis=1)
    rows = np.where(is_new, len(table) + is_new.cumsum() - 1, is_same.argmax(axis=1))
    holds = sparse.vstack([groups.holds, sparse.csr_array(has_leaf[is_new] * 1.0)], format="csr")
    table = pd.concat([table, added[is_new]], ignore_index=True) if is_new.any() else table
    return replace(groups, table=table, holds=holds), rows


def mark_types(groups: Tree) -> Array:
    """Mark the middle level, or else all if they are of one level."""
    level = groups.table["level"]
    return ((level == "middle") | (level.nunique() == 1)).to_numpy()


def main_parts(groups: Tree) -> list[Array]:
    """List for each group those just within it that have a good share of its cells."""
    sizes, parent = groups.table["size"].to_numpy(), groups.table["parent"].to_numpy()
    is_main = groups.table["level"].isin(LEVELS) & (sizes >= MIN_CHILD_SHARE * sizes[parent])
    return members_by(np.where(is_main, parent, -1), len(sizes))


def _diagnosed(view: View) -> pd.DataFrame:
    """Give the columns that a diagnosis has for the types, by their labels."""
    assert view.diagnosis is not None
    diagnosis, table = view.diagnosis, view.diagnosis.table
    verdict = table["verdict"].astype(object)
    flaw = verdict.map(FLAW_OF_VERDICT).fillna("").astype(object)
    flaw[(flaw == "") & table["first_parent"].notna()] = (
        "It has the genes of two other types, as doublets do."
    )
    # Of clusters that nothing tells apart, the best stands for all. The table has it first.
    best = table.index.to_series().groupby(table["merged"], observed=True).transform("first")
    genes = pd.Series(dtype=object)
    if diagnosis.markers is not None:
        markers = with_symbols(view.adata, diagnosis.markers, diagnosis.params, None)
        genes = markers["gene"].groupby(level=0).agg(", ".join)
    return table[["score"]].assign(
        verdict=verdict,
        flaw=flaw,
        genes=genes.reindex(table.index, fill_value=""),
        is_stage=table["continuum"].notna(),
        part_of=best.where(verdict.isin(["fragment", "batch"]) & (best != table.index), ""),
    )
