"""The groups that compete for the shortlist: those of a tree, or the clusters of one column."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from crank._advice.diagnosis import Diagnosis
from crank._advice.gene_tables import list_genes
from crank._compute import Array
from crank._graph.communities import Communities
from crank._input.labels import NamedCommunities, text_index
from crank._names.suggestions import MIN_CHILD_SHARE
from crank._populations.cells import MIN_CELLS
from crank._read.clusters import read_column
from crank._read.gene_names import with_symbols
from crank._read.lazy import AnnDataLike
from crank._store.ownership import level_columns
from crank._store.tree import StoredTree

FLAW_OF_VERDICT = {
    "low quality": "Its cells look damaged or contaminated.",
    "doublets": "Its cells look like doublets.",
}


@dataclass(frozen=True)
class Candidates:
    """Distinct groups that are each made of some *leaves*, which share no cell."""

    #: A row per group: its `column`, `label`, `level`, `size` and `genes`; its `parent` and
    #: `closest` as rows or -1; its `verdict` and informed `score`; whether it `is_stage`; what it
    #: is `driven_by`; the label of the cluster that it is a `part_of`; and the `flaw` that keeps it
    #: off any list.
    table: pd.DataFrame
    #: (n_groups, n_leaves)
    holds: Array
    leaves: Communities
    one_population: bool = False

    def leaves_of(self, row: int) -> Array:
        """List the leaves of a group."""
        return np.flatnonzero(self.holds[row])

    def children(self, row: int) -> Array:
        """List the groups just within one that have a good share of its cells."""
        sizes = self.table["size"].to_numpy()
        is_child = self.table["parent"].to_numpy() == row
        return np.flatnonzero(is_child & (sizes >= MIN_CHILD_SHARE * sizes[row]))


def cluster_candidates(
    adata: AnnDataLike, column: str, clusters: NamedCommunities, diagnosis: Diagnosis | None
) -> Candidates:
    """Take the clusters of a column. Without a diagnosis, only their sizes are known."""
    names, sizes = clusters.names, clusters.communities.sizes
    table = pd.DataFrame(
        {"column": column, "label": names, "level": "middle", "size": sizes}, dtype=object
    )
    table = table.astype({"size": int}).assign(
        parent=-1, closest=-1, verdict="", score=sizes / sizes.sum()
    )
    table = table.assign(genes="", is_stage=False, driven_by="", part_of="", flaw="")
    if diagnosis is not None:
        table = table.assign(**_from_diagnosis(adata, diagnosis, names))
    table.loc[(table["flaw"] == "") & (sizes < MIN_CELLS), "flaw"] = (
        "It has too few cells to judge."
    )
    one_population = diagnosis is not None and diagnosis.one_population
    return Candidates(table, np.eye(len(names), dtype=bool), clusters.communities, one_population)


def tree_candidates(adata: AnnDataLike, tree: StoredTree, diagnosis: Diagnosis) -> Candidates:
    """Take the lineages, types and subtypes. Cells that are all three stand once, as a type."""
    stored, columns = tree.table, level_columns(tree.key)
    level, parent = stored["level"].to_numpy(dtype=object), stored["parent"].to_numpy()
    is_type, n_children = level == "middle", np.bincount(parent + 1, minlength=len(level) + 1)[1:]
    types = cluster_candidates(adata, tree.key, read_column(adata, tree.key), diagnosis).table
    types = (
        types.set_index("label").loc[stored["label"][is_type]].assign(row=np.flatnonzero(is_type))
    )

    genes = list_genes(with_symbols(adata, tree.genes, tree.params, None), stored.index)[
        "first_genes"
    ]
    table = stored[["label", "size", "parent", "closest", "score"]].assign(
        column=[columns[own] for own in level],
        level=level,
        genes=np.array(genes, dtype=object),
        verdict=stored["verdict"].astype(object).fillna(""),
        driven_by=stored["driven_by"].astype(object),
        is_stage=False,
        part_of="",
        flaw=stored["verdict"].astype(object).map(FLAW_OF_VERDICT).fillna(""),
    )
    for name in ("genes", "is_stage", "flaw"):
        table.loc[is_type, name] = types[name].to_numpy()
    nearest = _related(diagnosis.table).reindex(types.index)
    table.loc[is_type, "closest"] = types["row"].reindex(nearest, fill_value=-1).to_numpy()
    table.loc[level == "coarse", "closest"] = -1
    for row in np.flatnonzero(level == "fine"):
        table.loc[row, "is_stage"] = table.loc[parent[row], "is_stage"]
        table.loc[row, "flaw"] = table.loc[row, "flaw"] or table.loc[parent[row], "flaw"]

    is_kept = is_type | np.where(level == "fine", n_children[parent] > 1, n_children > 1)
    new_row = np.append(np.where(is_kept, np.cumsum(is_kept) - 1, -1), -1)
    table = table.assign(parent=new_row[parent], closest=new_row[table["closest"]])
    fine = read_column(adata, columns["fine"])
    leaf = np.append(text_index(stored["label"][level == "fine"]).get_indexer(fine.names), -1)
    leaves = replace(fine.communities, community=leaf[fine.communities.community])
    holds = tree.holds.toarray()[is_kept] > 0
    return Candidates(table[is_kept].reset_index(drop=True), holds, leaves, len(holds) == 1)


def _related(diagnosis: pd.DataFrame) -> pd.Series:
    """Give each cluster's closest, unless even that lies on the far side of the cells' centre."""
    return diagnosis["closest"].astype(object).mask(diagnosis["similarity"] < 0)


def _from_diagnosis(adata: AnnDataLike, diagnosis: Diagnosis, names: pd.Index) -> dict[str, Any]:
    own = diagnosis.table.loc[names]
    flaw = own["verdict"].astype(object).map(FLAW_OF_VERDICT).fillna("")
    is_blend = (flaw == "") & own["first_parent"].notna()
    # Of clusters that nothing tells apart, the best stands for all.
    best = own.sort_values("rank").reset_index().groupby("merged", observed=True)["cluster"].first()
    best = best.reindex(own["merged"]).to_numpy(dtype=object)
    genes = pd.Series(dtype=object)
    if diagnosis.markers is not None:
        markers = with_symbols(adata, diagnosis.markers, diagnosis.params, None)
        genes = markers["gene"].groupby(level=0).agg(", ".join)
    return {
        "verdict": own["verdict"].to_numpy(dtype=object),
        "score": own["score"].to_numpy(),
        "closest": names.get_indexer(_related(own)),
        "genes": genes.reindex(names, fill_value="").to_numpy(dtype=object),
        "is_stage": own["continuum"].notna().to_numpy(),
        "part_of": np.where(own["verdict"].isin(["fragment", "batch"]) & (best != names), best, ""),
        "flaw": flaw.mask(
            is_blend, "It has the genes of two other types, as doublets do."
        ).to_numpy(),
    }
