"""The groups that compete for the shortlist, and what their diagnosis says of them."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from crank._compute import NEARLY_ALL, Array, divide, indicator, squared_distances
from crank._core.communities import cross_counts, members_by
from crank._differential.design import Design
from crank._expression.gene_names import with_symbols
from crank._expression.markers import list_genes
from crank._expression.sums import MIN_CELLS, GeneSums
from crank._io.objects import read_column
from crank._io.ownership import level_columns
from crank._messages import and_list
from crank._names.suggestions import MIN_CHILD_SHARE
from crank._refine.levels import LEVELS
from crank._refine.nesting import Tree
from crank._refine.stored_tree import level_of
from crank._view import View

EXCLUSION_OF_VERDICT = {
    "low quality": "Its cells look damaged or contaminated.",
    "doublets": "Its cells look like doublets.",
}
TOO_SMALL = "It has too few cells to judge."
#: Beside its informed `score`, a group has its markers; whether it is a stage of a continuum; what
#: drives its difference; the cluster that it is a part of; the reason that keeps it off any list;
#: and the states that it is the union of.
UNJUDGED = {
    **dict.fromkeys(["verdict", "genes", "driven_by", "part_of", "exclusion", "states"], ""),
    "is_stage": False,
}

N_MATCHING_GENES = 500
ONE_STATE = "It is one state of the type"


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
        table["exclusion"] = table["verdict"].map(EXCLUSION_OF_VERDICT).fillna("")
    table = table.astype(
        dict.fromkeys(["genes", "verdict", "exclusion", "states", "part_of"], object)
    )
    types = np.flatnonzero(table["level"] == "middle")
    if view.diagnosis is not None:
        for name, values in _diagnosed(view).loc[table["label"][types]].items():
            table.loc[types, name] = values.to_numpy()
    is_tiny = (table["exclusion"] == "") & (table["size"] < MIN_CELLS)
    table.loc[is_tiny, "exclusion"] = TOO_SMALL
    for row in types.tolist():  # what holds for a type holds for any group within it
        is_within = tree.overlaps([row]) & (table["size"] <= table["size"][row])
        table.loc[is_within, "is_stage"] = table["is_stage"][row]
        table.loc[is_within & (table["exclusion"] == ""), "exclusion"] = table["exclusion"][row]

    level, asked = table["level"], level_of(view.column, tree.key)
    has_siblings = table["parent"].duplicated(keep=False)
    is_divided = table.index.isin(table["parent"][has_siblings])
    competes = level == asked
    if asked == "middle":
        competes |= ((level == "fine") & has_siblings) | ((level == "coarse") & is_divided)
    return replace(tree, table=table).only(np.flatnonzero(competes))


def with_clusters(view: View, candidates: Tree) -> Tree:
    """Let the user's own clusters compete too, where `refine` has merged or split them."""
    if "cluster" not in view.tree.levels or view.column != view.tree.key:
        return candidates
    clusters, labels = read_column(view.adata, column := view.tree.params["groupby"])
    has_leaf = cross_counts(clusters, candidates.leaves).toarray() > 0
    return with_groups(candidates, has_leaf, labels, column=column, level="cluster")[0]


def with_groups(groups: Tree, has_leaf: Array, labels: Any, **columns: str) -> tuple[Tree, Array]:
    """Return the tree with some disjoint groups added, and their rows. Existing ones are reused.

    An added group takes its verdict and name from the type that has most of its cells. Its parent
    is the smallest group that has nearly all of them.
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
    added["exclusion"] = added["exclusion"].mask(added["size"] < MIN_CELLS, TOO_SMALL)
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
    """List each group's children that hold a substantial share of its cells."""
    sizes, parent = groups.table["size"].to_numpy(), groups.table["parent"].to_numpy()
    is_main = groups.table["level"].isin(LEVELS) & (sizes >= MIN_CHILD_SHARE * sizes[parent])
    return members_by(np.where(is_main, parent, -1), len(sizes))


def _diagnosed(view: View) -> pd.DataFrame:
    """Return the columns that a diagnosis has for the types, by their labels."""
    assert view.diagnosis is not None
    diagnosis, table = view.diagnosis, view.diagnosis.table
    verdict = table["verdict"].astype(object)
    exclusion = verdict.map(EXCLUSION_OF_VERDICT).fillna("").astype(object)
    exclusion[(exclusion == "") & table["first_parent"].notna()] = (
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
        exclusion=exclusion,
        genes=genes.reindex(table.index, fill_value=""),
        is_stage=table["continuum"].notna(),
        part_of=best.where(verdict.isin(["fragment", "batch"]) & (best != table.index), ""),
    )


def find_states(view: View, design: Design, is_usable: Array) -> list[tuple[int, int]]:
    """Pair rows of the tree: one that the reference has to itself, and one of a condition's own.

    Types are matched first, and then the smaller groups that are left. Only the leaves that
    are marked `is_usable` can be in a pair.
    """
    tree, subsample = view.tree, view.subsample
    pairs: list[tuple[int, int]] = []
    for comparison in design.comparisons:
        side = np.full(len(design.samples) + 1, -1)
        side[comparison.samples] = comparison.is_treated
        leaf, side = tree.leaves.community, side[design.of_cell]
        both = np.where(side >= 0, 2 * leaf + side, -1)
        of_leaves = np.bincount(both + 1, minlength=2 * tree.leaves.count + 1)[1:]
        counts = tree.holds @ of_leaves.reshape(-1, 2)
        shares = counts / np.bincount(side + 1)[1:]
        is_owned = shares >= NEARLY_ALL * shares.sum(axis=1, keepdims=True)
        is_owned &= (counts >= MIN_CELLS) & (tree.holds @ ~is_usable == 0)[:, None]
        if subsample is None or not is_owned.any(axis=0).all():
            continue
        genes = subsample.sum_by(
            both[subsample.cells], 2 * tree.leaves.count, n_jobs=view.options.n_threads
        )
        genes = genes.most_varying(N_MATCHING_GENES)
        found: list[tuple[int, int]] = []
        is_there = (counts >= MIN_CELLS) & ~is_owned[:, ::-1]
        for cut in tree.cuts[len(tree.cuts) > 1 :]:
            for pair in _match(tree, genes, cut[is_there[cut, 0]], cut[is_there[cut, 1]]):
                is_free = not tree.overlaps(list(pair))[np.ravel(found).astype(int)].any()
                found += [pair] * int(is_free and is_owned[pair, (0, 1)].all())
        pairs += found
    return pairs


def _match(tree: Tree, genes: GeneSums, *of_sides: Array) -> list[tuple[int, int]]:
    """Return the mutual nearest neighbours between the groups of two conditions.

    All groups of a side take part, so that a type which both sides have is matched with itself.
    """
    first, second = (
        genes.unions([2 * tree.leaves_of(row) + side for row in rows]).mean
        for side, rows in enumerate(of_sides)
    )
    if min(len(first), len(second)) < 2:
        # In a culture of one type, that type is whatever the other side has.
        is_shared = np.isin(of_sides[0], of_sides[1]).any()
        return [] if is_shared else list(itertools.product(*of_sides))
    # What the condition does to all types is taken off, as the shift of a batch would be.
    first, second = first - first.mean(axis=0), second - second.mean(axis=0)
    distance = squared_distances(np.vstack([first, second]))[: len(first), len(first) :]
    nearest = distance.argmin(axis=1)
    is_mutual = distance.argmin(axis=0)[nearest] == np.arange(len(first))
    lengths = np.linalg.norm(first, axis=1) * np.linalg.norm(second[nearest], axis=1)
    is_alike = divide((first * second[nearest]).sum(axis=1), lengths) > 0.5
    is_pair = is_mutual & is_alike
    return list(zip(of_sides[0][is_pair], of_sides[1][nearest][is_pair], strict=True))


def with_states(view: View, candidates: Tree, pairs: list[tuple[int, int]], column: str) -> Tree:
    """Let each union of states compete in the place of its parts, under a label in `column`."""
    if not pairs:
        return candidates
    tree = view.tree
    pair_of_row = indicator(np.arange(len(pairs)).repeat(2), len(pairs)).T
    links = tree.holds.T @ indicator(np.ravel(pairs), len(tree.table)) @ pair_of_row
    _, union_of_pair = connected_components(links.T @ links)
    for union in np.unique(union_of_pair):
        states = np.array(pairs)[union_of_pair == union]
        rows = list(dict.fromkeys(states.ravel()))
        is_leaf = tree.holds[rows].sum(axis=0) > 0
        labels = [
            group.label.rpartition(" in ")[0] if group.level == "cluster" else group.label
            for group in tree.table.iloc[rows].itertuples()
        ]
        label = " / ".join(tree.table["label"][rows])
        added = is_leaf[None], [label]
        candidates, (row,) = with_groups(candidates, *added, column=column, level="states")
        table = candidates.table.copy()
        within = candidates.holds @ (is_leaf * tree.leaves.sizes) > 0.5 * table["size"]
        first, second = (tree.holds[side].sum(axis=0) for side in states.T)
        has_both = (candidates.holds @ first > 0) & (candidates.holds @ second > 0)
        table.loc[within & ~has_both, "exclusion"] = (
            f"{ONE_STATE} {table['label'][row]}, which is tested as a whole."
        )
        table.loc[row, ["exclusion", "states"]] = "", and_list(labels)
        candidates = replace(candidates, table=table)
    return candidates
