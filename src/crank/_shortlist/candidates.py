"""The groups that compete for the shortlist, and what their diagnosis says of them."""

from dataclasses import replace

import numpy as np
import pandas as pd

from crank._advice.gene_tables import list_genes
from crank._compute import Array
from crank._input.tree import Tree
from crank._names.suggestions import MIN_CHILD_SHARE
from crank._populations.cells import MIN_CELLS
from crank._read.gene_names import with_symbols
from crank._store.ownership import level_columns
from crank._store.tree import level_of
from crank._view import View

FLAW_OF_VERDICT = {
    "low quality": "Its cells look damaged or contaminated.",
    "doublets": "Its cells look like doublets.",
}
#: Beside its informed `score`, a group has its markers; whether it is a stage of a continuum; what
#: drives its difference; the cluster that it is a part of; and the flaw that keeps it off any list.
UNJUDGED = {
    **dict.fromkeys(["verdict", "genes", "driven_by", "part_of", "flaw"], ""),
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
        closest=None,
        **UNJUDGED,
    )
    if tree.genes is not None:
        genes = with_symbols(view.adata, tree.genes, tree.params, None)
        table["genes"] = list_genes(genes, pd.Index(tree.table["stored"]))["first_genes"]
        for name in ("verdict", "driven_by", "closest"):
            table[name] = tree.table[name].astype(object).fillna("")
        table["score"] = tree.table["score"]
        table["flaw"] = table["verdict"].map(FLAW_OF_VERDICT).fillna("")
    table = table.astype(dict.fromkeys(["genes", "verdict", "flaw", "closest", "part_of"], object))
    types = np.flatnonzero(table["level"] == "middle")
    if view.diagnosis is not None:
        for name, values in _diagnosed(view).loc[table["label"][types]].items():
            table.loc[types, name] = values.to_numpy()
    is_tiny = (table["flaw"] == "") & (table["size"] < MIN_CELLS)
    table.loc[is_tiny, "flaw"] = "It has too few cells to judge."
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


def main_parts(groups: Tree, row: int) -> Array:
    """List the groups just within one that have a good share of its cells."""
    sizes = groups.table["size"].to_numpy()
    is_child = groups.table["parent"].to_numpy() == row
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
        # Even the closest is no relative if it lies on the far side of the cells' centre.
        closest=table["closest"].astype(object).mask(table["similarity"] < 0),
        part_of=best.where(verdict.isin(["fragment", "batch"]) & (best != table.index), ""),
    )
