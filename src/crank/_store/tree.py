"""Store the three levels of `refine`, and open them under the names that they have now."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from crank._advice.gene_tables import list_genes
from crank._advice.levels import LEVELS
from crank._advice.refining import Refinement
from crank._advice.splitting import Splits
from crank._advice.tree import Tree
from crank._graph.communities import Communities
from crank._input.labels import NamedCommunities, as_clusters, text_column, text_index
from crank._messages import notice, silenced
from crank._populations.pieces import Pieces
from crank._read.clusters import read_column
from crank._read.dataset import Dataset
from crank._read.gene_names import with_symbols
from crank._read.lazy import AnnDataLike
from crank._store import entries
from crank._store.default_column import maker_of
from crank._store.entries import judged_column
from crank._store.fingerprint import fingerprints, follow_by_names, with_dropped
from crank._store.merge import current_labels, only_key
from crank._store.ownership import level_columns


@dataclass(frozen=True)
class StoredTree(Tree):
    """A tree with its groups' current labels, and the current `cluster` of each of its members."""

    key: str
    params: dict[str, Any]


def tree_entry(
    dataset: Dataset,
    refinement: Refinement,
    splits: Splits,
    tree: Tree,
    labels: dict[str, pd.Categorical],
) -> dict[str, Any]:
    """Give the parts of a result of `refine` that are about its splits and its levels."""
    parts = {"n_cells": refinement.partition.parts.sizes, "merged": refinement.merged}
    entry = {
        "parts": pd.DataFrame(parts, np.arange(len(refinement.merged))),
        "splits": splits.table,
        "split_genes": splits.genes,
        "tree": tree.table,
        "tree_genes": tree.genes,
        "members": tree.members,
    }
    for level, part in entries.FINGERPRINTS_OF.items():
        entry[part] = fingerprints(dataset.cell_hashes, as_clusters(labels[level]))
    return entry


def open_tree(adata: AnnDataLike, key: str | None) -> StoredTree:
    """Follow renamed groups; refuse a tree whose clusters have changed."""
    key = only_key(adata, ("refine",)) if key is None else key
    entry = entries.read(adata, key, "refine")
    if "tree" not in entry:
        raise KeyError(
            f"`uns[{key!r}]` is from an earlier crank, without levels. Run `crank.tl.refine` again."
        )
    names = follow_by_names(adata, entry, "refine")
    clusters = with_dropped(names, text_index(entry["cells"].index))

    table, members = entry["tree"], entry["members"]
    labels = table["label"].to_numpy(dtype=object, copy=True)
    for level, column in level_columns(key).items():
        is_own = (table["level"] == level).to_numpy()
        then = entry[entries.FINGERPRINTS_OF[level]]
        labels[is_own] = current_labels(adata, column, then, entry["n_obs"], labels[is_own])
    return StoredTree(
        key=key,
        params=entry["params"],
        table=table.assign(label=pd.Series(labels, table.index, dtype=object)),
        genes=entry["tree_genes"],
        members=members.assign(cluster=clusters[members["source"]].to_numpy()),
    )


def tree_table(adata: AnnDataLike, stored: StoredTree, gene_symbols: str | None) -> pd.DataFrame:
    """Give the tree as users see it."""
    table, labels = stored.table, np.array([*stored.table["label"], None], dtype=object)
    genes = list_genes(with_symbols(adata, stored.genes, stored.params, gene_symbols), table.index)

    clusters: list[dict[str, None]] = [{} for _ in table.index]
    for row, cluster in stored.members.sort_values("source")[["row", "cluster"]].to_numpy():
        while row >= 0:
            clusters[row][cluster] = None
            row = table["parent"].iloc[row]

    shown = table.assign(
        parent=text_column(labels[table["parent"]]),
        closest=text_column(labels[table["closest"]]),
        clusters=[", ".join(own) for own in clusters],
        genes=genes["first_genes"],
        lacks=genes["second_genes"],
    )
    first = ["level", "parent", "rank", "size", "clusters", "verdict", "genes", "lacks"]
    further = ["driven_by", "closest", "beyond_noise", "boundary", "n_samples"]
    return shown[first + further].set_axis(text_index(table["label"]).rename("group"))


def read_levels(adata: AnnDataLike, key: str) -> dict[str, NamedCommunities]:
    """Read the three columns as they are now, and below them any of the user's clusters."""
    columns = level_columns(key)
    if gone := [column for column in columns.values() if column not in adata.obs.columns]:
        raise ValueError(f"`obs[{gone[0]!r}]` is gone. Run `crank.tl.refine` again.")
    levels = {level: read_column(adata, column) for level, column in columns.items()}
    if (source := judged_column(adata, key)) not in adata.obs.columns:
        return levels

    fine, clusters = levels["fine"], read_column(adata, source)
    labels = np.where(fine.communities.community >= 0, clusters.communities.community, -1)
    shares = Pieces.between(fine.communities, labels)
    cluster = np.zeros(len(shares.cluster), dtype=int)
    cluster[shares.of_cell[labels >= 0]] = labels[labels >= 0]
    pairs = zip(clusters.names[cluster], fine.names[shares.cluster], strict=True)
    names = text_index([f"{own} in {group}" for own, group in pairs]).rename("cluster")
    return levels | {
        "cluster": NamedCommunities(Communities(len(labels), len(names), shares.of_cell), names)
    }


def fitting_tree(adata: AnnDataLike, column: str) -> StoredTree | None:
    """Open the tree that a column is a level of, if it still describes these cells."""
    key = maker_of(adata, column)
    if key is None or "tree" not in adata.uns[key]:
        return None
    with suppress(ValueError), silenced():
        tree, groups = open_tree(adata, key), read_levels(adata, key)
        stored = {(row.level, row.label): row.size for row in tree.table.itertuples()}
        now = {
            (level, label): size
            for level in LEVELS
            for label, size in zip(
                groups[level].names, groups[level].communities.sizes, strict=True
            )
        }
        if stored == now:
            return tree
    notice(
        f"the cells or clusters have changed since `crank.tl.refine`, so `obs[{column!r}]` is "
        "taken without its levels. Refine again for those."
    )
    return None
