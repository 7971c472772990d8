"""Find the groups that are one type in two states, as treated cells are without integration."""

from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from crank._compute import MOST, NEARLY_ALL, Array, divide
from crank._input.tree import Tree
from crank._populations.cells import MIN_CELLS, indicator
from crank._populations.embedding import squared_distances
from crank._populations.genes import GeneSums
from crank._shortlist.candidates import with_groups
from crank._shortlist.design import Design
from crank._view import View
from crank._words import and_list

N_MATCHING_GENES = 500
ONE_STATE = "It is one state of the type"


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
    """Pair the groups of two sides that are each other's nearest, and that stand out alike.

    All groups of a side compete, so that a type which both sides have matches itself.
    """
    first, second = (
        genes.unions([2 * tree.leaves_of(row) + side for row in rows]).mean
        for side, rows in enumerate(of_sides)
    )
    if min(len(first), len(second)) < 2:
        return []
    # What the condition does to all types is taken off, as the shift of a batch would be.
    first, second = first - first.mean(axis=0), second - second.mean(axis=0)
    distance = squared_distances(np.vstack([first, second]))[: len(first), len(first) :]
    nearest = distance.argmin(axis=1)
    is_mutual = distance.argmin(axis=0)[nearest] == np.arange(len(first))
    lengths = np.linalg.norm(first, axis=1) * np.linalg.norm(second[nearest], axis=1)
    is_alike = divide((first * second[nearest]).sum(axis=1), lengths) > MOST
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
        within = candidates.holds @ (is_leaf * tree.leaves.sizes) > MOST * table["size"]
        first, second = (tree.holds[side].sum(axis=0) for side in states.T)
        has_both = (candidates.holds @ first > 0) & (candidates.holds @ second > 0)
        table.loc[within & ~has_both, "flaw"] = (
            f"{ONE_STATE} {table['label'][row]}, which is tested as a whole."
        )
        table.loc[row, ["flaw", "states"]] = "", and_list(labels)
        candidates = replace(candidates, table=table)
    return candidates
