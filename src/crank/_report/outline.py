"""The rows of the page's table: a tree's levels, or one clustering under its proposed unions."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from crank._advice.tree import Tree
from crank._compute import Array
from crank._graph.communities import Communities
from crank._input.labels import NamedCommunities
from crank._populations.cells import cross_counts
from crank._verdicts import ARTEFACTS

NOUNS = {"coarse": "lineage", "fine": "subtype", "union": "union"}


@dataclass(eq=False)
class Row:
    """One group of cells. The rows without children are the *leaves*, which share no cell."""

    #: One of the levels of a tree, or "union" or "cluster".
    level: str
    #: As it stands in a file of decisions, and as it is shown.
    label: str
    shown: str
    parent: "Row | None" = None
    children: list["Row"] = field(default_factory=list)
    id: int = 0
    size: int = 0
    leaves: range = range(0)
    #: Its row of the stored tree, if it has one.
    stored: int | None = None
    #: What the template shows of it.
    content: dict[str, Any] = field(default_factory=dict)

    def add(self, level: str, label: str, shown: str | None = None) -> "Row":
        """Give it one more child."""
        self.children.append(Row(level, label, label if shown is None else shown, self))
        return self.children[-1]

    def walk(self) -> Iterator["Row"]:
        """Yield the row, and then all below it."""
        yield self
        for child in self.children:
            yield from child.walk()

    @property
    def noun(self) -> str:
        """What the page calls it."""
        return NOUNS.get(self.level, "cluster")

    @property
    def is_redundant(self) -> bool:
        """Whether it lies below the middle level, and has the same cells as its parent."""
        is_only_child = self.parent is not None and len(self.parent.children) == 1
        return is_only_child and self.level in ("fine", "cluster")

    @property
    def title(self) -> str:
        """The one label that the page has for its cells."""
        if self.parent is None or self.parent.level == "union":
            return self.label
        if self.is_redundant:
            return self.parent.title
        return f"{self.shown} in {self.parent.title}" if self.level == "cluster" else self.label

    @property
    def can_unfold(self) -> bool:
        """Whether there is any row to show below it."""
        return any(not child.is_redundant or child.can_unfold for child in self.children)

    @property
    def depth(self) -> int:
        """How many rows that are shown stand above it."""
        return 0 if self.parent is None else self.parent.depth + (not self.parent.is_redundant)


@dataclass(frozen=True)
class Outline:
    """All rows, each after its parent, so that the leaves of any row follow each other."""

    rows: list[Row]
    leaf: Communities
    #: Lists of rows that each hold all the cells, from the broadest to the leaves.
    cuts: list[list[Row]]
    #: The level that was diagnosed.
    base: str

    @cached_property
    def diagnosed(self) -> dict[str, Row]:
        """The rows of that level, by their labels."""
        return {row.label: row for row in self.rows if row.level == self.base}

    def groups(self, rows: list[Row]) -> NamedCommunities:
        """Give each cell its place among some rows that share no cell."""
        of_leaf = np.full(self.leaf.count + 1, -1, dtype=np.int32)  # the last is for no leaf
        for place, row in enumerate(rows):
            of_leaf[row.leaves] = place
        groups = Communities(self.leaf.n_nodes, len(rows), of_leaf[self.leaf.community])
        return NamedCommunities(groups, pd.RangeIndex(len(rows)))


def flat_outline(diagnosis: pd.DataFrame, clusters: NamedCommunities) -> Outline:
    """Put the clusters that `merge` would join under their union, where the best of them stands."""
    top: dict[tuple[str, bool], Row] = {}
    # An artefact stands alone, whatever was stored.
    unions = diagnosis["merged"].astype(object).mask(diagnosis["verdict"].isin(ARTEFACTS))
    is_joined = unions.duplicated(keep=False) & unions.notna()
    for label, union in unions.items():
        if is_joined[label]:
            top.setdefault((union, True), Row("union", union, union)).add("cluster", label)
        else:
            top[label, False] = Row("cluster", label, label)
    rows, leaf = _number(list(top.values()), clusters)
    return Outline(
        rows, leaf, [list(top.values()), [row for row in rows if not row.children]], "cluster"
    )


def tree_outline(tree: Tree, levels: dict[str, NamedCommunities]) -> Outline:
    """Nest the three levels as they were stored, with the user's clusters below."""
    of_stored: list[Row] = []
    for number, group in enumerate(tree.table.itertuples()):
        if group.parent < 0:
            of_stored.append(Row(group.level, group.label, group.label))
        else:
            of_stored.append(of_stored[group.parent].add(group.level, group.label))
        of_stored[-1].stored = number

    fine, leaves = levels["fine"], levels.get("cluster", levels["fine"])
    if leaves is not fine:
        row_of = {row.label: row for row in of_stored if row.level == "fine"}
        above = fine.names[cross_counts(leaves.communities, fine.communities).argmax(axis=1)]
        for label, group in zip(leaves.names, above, strict=True):
            row_of[group].add("cluster", label, label.removesuffix(f" in {group}"))
    rows, leaf = _number([row for row in of_stored if row.parent is None], leaves)
    cuts = [[row for row in rows if row.level == level] for level in levels]
    return Outline(rows, leaf, cuts, "middle")


def _number(top: list[Row], leaves: NamedCommunities) -> tuple[list[Row], Communities]:
    """Give the rows their numbers, leaves and sizes, and each cell its leaf."""
    rows = [row for own in top for row in own.walk()]
    in_order = pd.Index([row.label for row in rows if not row.children], dtype=object)
    of_cell: Array = np.append(in_order.get_indexer(leaves.names), -1)[leaves.communities.community]
    leaf, n_before = Communities(len(of_cell), len(in_order), of_cell), 0
    for number, row in enumerate(rows):
        n_leaves = sum(not own.children for own in row.walk())
        row.id, row.leaves = number, range(n_before, n_before + n_leaves)
        row.size = int(leaf.sizes[row.leaves].sum())
        n_before += not row.children
    return rows, leaf
