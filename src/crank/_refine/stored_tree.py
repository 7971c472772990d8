"""Store the three levels of `refine`, and open them under the names that they have now."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from crank._compute import NEARLY_ALL, Array
from crank._core.communities import Communities, pair_labels
from crank._expression.gene_names import with_symbols
from crank._expression.markers import list_genes
from crank._io import entries
from crank._io.entries import judged_column
from crank._io.labels import NamedCommunities, as_clusters, text_column, text_index
from crank._io.objects import AnnDataLike, read_column, read_texts
from crank._io.ownership import level_columns
from crank._io.staleness import fingerprints
from crank._messages import notice
from crank._refine.dataset import Dataset
from crank._refine.defaults import maker_of
from crank._refine.levels import LEVELS, Refinement
from crank._refine.merges import Splits
from crank._refine.nesting import Tree
from crank._refine.stored import StoredGroups, only_key, open_groups


def tree_entry(
    dataset: Dataset,
    refinement: Refinement,
    splits: Splits,
    tree: dict[str, pd.DataFrame],
    labels: dict[str, pd.Categorical],
) -> dict[str, Any]:
    """Return the parts of a result of `refine` that are about its splits and its levels."""
    parts = {"n_cells": refinement.partition.parts.sizes, "merged": refinement.merged}
    entry = tree | {
        "parts": pd.DataFrame(parts, np.arange(len(refinement.merged))),
        "splits": splits.table,
        "split_genes": splits.genes,
    }
    for level, part in entries.FINGERPRINTS_OF.items():
        entry[part] = fingerprints(dataset.cell_hashes, as_clusters(labels[level]))
    return entry


def tree_as_made(adata: AnnDataLike, key: str | None) -> Tree:
    """Return all groups that `refine` made, under their current labels. Refuse changed clusters."""
    stored = open_groups(adata, only_key(adata, ("refine",)) if key is None else key, "refine")
    if "tree" not in stored.entry:
        raise KeyError(
            f"`uns[{stored.key!r}]` is from an earlier crank, without levels. "
            "Run `crank.tl.refine` again."
        )
    clusters = stored.clusters()
    fine = text_column([None] * adata.obs.shape[0])
    if stored.columns["fine"] in adata.obs.columns:
        fine = read_texts(adata, stored.columns["fine"])
    tree = Tree.of(stored.key, {"fine": as_clusters(fine)}, _relabelled(stored))
    return _with_stored(tree, stored.entry, clusters)


def tree_key(adata: AnnDataLike, column: str) -> str | None:
    """Return the key of the tree that a column is a level of."""
    key = maker_of(adata, column)
    return key if key is not None and "tree" in adata.uns[key] else None


def level_of(column: str, key: str) -> str:
    """Name the level that a column is in the tree of this key."""
    return next(level for level, name in level_columns(key).items() if name == column)


def nest_columns(adata: AnnDataLike, column: str) -> Tree:
    """Nest the columns of `obs` that a column is a level of, without opening any result."""
    if (key := tree_key(adata, column)) is not None:
        with suppress(ValueError):
            return Tree.nest(key, read_levels(adata, key))
    return Tree.nest(column, {"middle": read_column(adata, column)})


def current_tree(adata: AnnDataLike, column: str) -> Tree:
    """Return the groups that the cells are in now, with the evidence of `refine` if that holds."""
    if (key := tree_key(adata, column)) is not None:
        stored = open_groups(adata, key, "refine")
        if stored.levels_hold:
            tree = Tree.nest(key, read_levels(adata, key), _relabelled(stored))
            return _with_stored(tree, stored.entry, text_index(stored.entry["cells"].index))
        notice(
            f"the cells or clusters have changed since `crank.tl.refine`, so `obs[{column!r}]` is "
            "taken without its levels. Refine again for those."
        )
    return Tree.nest(column, {"middle": read_column(adata, column)})


def tree_table(adata: AnnDataLike, stored: Tree, gene_symbols: str | None) -> pd.DataFrame:
    """Return the tree as users see it."""
    assert stored.genes is not None
    assert stored.members is not None
    table, labels = stored.table, np.array([*stored.table["label"], None], dtype=object)
    genes = list_genes(with_symbols(adata, stored.genes, stored.params, gene_symbols), table.index)

    counts, of_main = source_counts(stored)
    names = stored.members.groupby("source")["cluster"].first().to_numpy()
    is_joined = counts.max(axis=1) < NEARLY_ALL * counts.sum(axis=1)
    shown = table.assign(
        parent=text_column(labels[table["parent"]]),
        closest=text_column(table["closest"]),
        clusters=[", ".join(names[n_cells > 0]) for n_cells in counts],
        origin=np.select([is_joined, of_main >= NEARLY_ALL], ["joined", "cluster"], "inside"),
        genes=genes["first_genes"],
        lacks=genes["second_genes"],
    )
    first = ["level", "parent", "rank", "size", "clusters", "verdict", "genes", "lacks"]
    further = ["driven_by", "closest", "beyond_noise", "boundary", "n_samples", "origin"]
    return shown[first + further].set_axis(text_index(table["label"]).rename("group"))


def source_counts(tree: Tree) -> tuple[Array, Array]:
    """Count each group's cells from each of the user's clusters.

    Also return its main one's share.
    """
    assert tree.members is not None
    of_fine = tree.members.pivot_table("n_cells", "row", "source", "sum", fill_value=0)
    counts = of_fine.reindex(tree.table["stored"], fill_value=0).to_numpy(copy=True)
    for row, parent in list(enumerate(tree.table["parent"]))[::-1]:
        counts[parent] += counts[row] * (parent >= 0)
    return counts, counts.max(axis=1) / of_fine.sum().to_numpy()[counts.argmax(axis=1)]


def read_levels(adata: AnnDataLike, key: str) -> dict[str, NamedCommunities]:
    """Read the three columns as they are now, and below them any of the user's clusters."""
    columns = level_columns(key)
    if gone := [column for column in columns.values() if column not in adata.obs.columns]:
        raise ValueError(f"`obs[{gone[0]!r}]` is gone. Run `crank.tl.refine` again.")
    levels = {level: read_column(adata, column) for level, column in columns.items()}
    if (source := judged_column(adata, key)) not in adata.obs.columns:
        return levels

    fine, clusters = levels["fine"], read_column(adata, source)
    part, group, cluster = pair_labels(fine.communities.community, clusters.communities.community)
    labels = map("{} in {}".format, clusters.names[cluster], fine.names[group])
    names = text_index(list(labels)).rename("cluster")
    return levels | {"cluster": NamedCommunities(Communities(len(part), len(names), part), names)}


def _relabelled(stored: StoredGroups) -> pd.DataFrame:
    """Give the stored rows their current labels, also where they refer to each other."""
    table = stored.entry["tree"]
    labels = np.array([*table["label"], None], dtype=object)
    for level in LEVELS:
        rows = np.flatnonzero(table["level"] == level)
        labels[rows] = stored.current_labels(level, text_index(labels[rows]))
    texts = {"label": labels[:-1], **{name: labels[table[name]] for name in ("closest", "carries")}}
    return table.assign(**pd.DataFrame(texts, table.index, dtype=object), stored=table.index)


def _with_stored(tree: Tree, entry: dict[str, Any], clusters: pd.Index) -> Tree:
    members = entry["members"].assign(cluster=clusters[entry["members"]["source"]].to_numpy())
    return replace(tree, params=entry["params"], genes=entry["tree_genes"], members=members)
