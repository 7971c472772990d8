"""Say what groups are called, from the names that their cells have."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from crank._compute import MOST
from crank._graph.communities import Communities
from crank._input.labels import as_objects, text_index
from crank._names.annotation import Annotation, default_annotation
from crank._names.decided import open_round
from crank._names.naming import Names, renamed
from crank._names.rounds import BLANK, NO_CALL, add_round
from crank._populations.cells import MIN_CELLS, indicator
from crank._read.clusters import read_texts
from crank._read.lazy import AnnDataLike
from crank._store.ownership import level_columns
from crank._store.tree import StoredTree


def decisions_on(
    adata: AnnDataLike, annotation: Annotation, column: str
) -> tuple[pd.DataFrame, Annotation]:
    """Give the decisions on a column or its tree, by level and label; and the other rounds."""
    rounds, place = add_round(annotation.rounds, open_round(adata, column), annotation.ids, NO_CALL)
    finest, broadest = annotation.edits(adata)
    table = rounds[place].table
    for field in ("name", "broader_name"):
        table[field] = renamed(table[field].to_numpy(), broadest.new_names | finest.new_names)
    table = table.set_index(["level", table.index])[list(BLANK)]
    others = replace(annotation, rounds=[*rounds[:place], *rounds[place + 1 :]])
    return table[~table.index.duplicated()], others


def name_groups(names: Names, leaves: Communities, holds: sparse.csr_array) -> list[list[str]]:
    """List the names that each group has as a whole, from the finest.

    `holds` says which `leaves` each group is made of. It has a name if most cells of each leaf do.
    """
    layers = [
        np.where(names.is_named, own, "")
        for own in (names.finest, *names.layers[::-1], names.broadest)
    ]
    codes, found = pd.factorize(np.concatenate(layers))
    cells = np.tile(np.arange(leaves.n_nodes), len(layers))
    has_name = (
        sparse.csr_array((np.ones(len(cells)), (cells, codes)), (leaves.n_nodes, len(found))) > 0
    )
    counts = (indicator(leaves.community, leaves.count) @ has_name).toarray()

    # A leaf that was dropped has no say, and a tiny one only among its like.
    n_kept = leaves.sum(~names.is_dropped)
    is_kept, lacks = n_kept > MOST * leaves.sizes, counts <= MOST * n_kept[:, None]
    has_large = holds @ (is_kept & (n_kept >= MIN_CELLS)) > 0
    has_say = holds.toarray() * is_kept * ((n_kept >= MIN_CELLS) | ~has_large[:, None])
    is_whole = (has_say @ lacks == 0) & has_say.any(axis=1, keepdims=True) & (found != "")
    finest_first = np.argsort(counts.sum(axis=0), kind="stable")
    return [list(found[finest_first][own]) for own in is_whole[:, finest_first]]


def name_tree(adata: AnnDataLike, tree: StoredTree) -> pd.DataFrame:
    """Give each row of a tree its `name` and `note`, and tell whether it was `dropped`."""
    table, fine_column = tree.table, level_columns(tree.key)["fine"]
    named = pd.DataFrame({"name": None, "note": "", "dropped": False}, table.index)
    annotation = default_annotation(adata)
    if annotation is None or not {tree.key, fine_column} <= set(adata.obs.columns):
        return named

    labels = text_index(table["label"][table["level"] == "fine"])
    leaf = labels.get_indexer(pd.Index(as_objects(read_texts(adata, fine_column)), dtype=object))
    leaves, names = Communities(len(leaf), len(labels), leaf), annotation.current(adata)
    keys = pd.MultiIndex.from_frame(table[["level", "label"]].astype(object))
    decided = decisions_on(adata, annotation, tree.key)[0][["name", "note"]].reindex(
        keys, fill_value=""
    )
    candidates = zip(
        name_groups(names, leaves, tree.holds), decided["name"], table["level"], strict=True
    )
    named["name"] = np.array([_choose(*own) for own in candidates], dtype=object)
    named["note"] = decided["note"].to_numpy()
    named["dropped"] = tree.holds @ leaves.sum(names.is_dropped) > MOST * (
        tree.holds @ leaves.sizes
    )
    return named


def _choose(candidates: list[str], decided: str, level: str) -> str | None:
    if decided in candidates:
        return decided
    return candidates[-1 if level == "coarse" else 0] if candidates else None
