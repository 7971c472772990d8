"""The groups that compete for the shortlist, and what their diagnosis says of them."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from crank._advice.gene_tables import list_genes
from crank._advice.levels import LEVELS
from crank._compute import NEARLY_ALL, Array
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
    for label, is_leaf in zip(labels, has_leaf, strict=True):
        candidates = with_group(candidates, is_leaf, column=column, label=label, level="cluster")[0]
    return candidates


def with_group(groups: Tree, is_leaf: Array, **columns: str) -> tuple[Tree, int]:
    """Add a group unless one has these very leaves, and give its row.

    It is judged and named as the type that has most of its cells, and any parent has nearly all.
    """
    table, size = groups.table, is_leaf @ groups.leaves.sizes
    shared = groups.holds @ (is_leaf * groups.leaves.sizes)
    for row in np.flatnonzero((shared == size) & (table["size"] == size))[:1].tolist():
        return groups, row
    above = table["size"][(shared >= NEARLY_ALL * size) & (table["size"] > size)]
    main = np.argmax(shared * ((table["level"] == "middle") | (table["level"].nunique() == 1)))
    parent = above.idxmin() if len(above) else -1
    new = table.iloc[[main]].assign(**columns, size=size, parent=parent)
    new = new.assign(flaw=TOO_SMALL) if size < MIN_CELLS else new
    holds = sparse.vstack([groups.holds, sparse.csr_array([is_leaf], dtype=float)], format="csr")
    longer = pd.concat([table, new], ignore_index=True)
    return replace(groups, table=longer, holds=holds), len(table)


def main_parts(groups: Tree, row: int) -> Array:
    """List the groups just within one that have a good share of its cells."""
    sizes = groups.table["size"].to_numpy()
    is_child = (groups.table["parent"] == row) & groups.table["level"].isin(LEVELS)
    return np.flatnonzero(is_child & (sizes >= MIN_CHILD_SHARE * sizes[row]))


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
