"""The rows of the page's table: a tree's levels, or one clustering under its proposed unions."""

from dataclasses import dataclass, field
from functools import cached_property

import pandas as pd

from crank._input.labels import as_clusters, text_column
from crank._input.tree import Tree, depth_first, take_rows
from crank._report.content import Record
from crank._verdicts import ARTEFACTS

NOUNS = {"coarse": "lineage", "fine": "subtype", "union": "union"}


@dataclass(eq=False)
class Row:
    """One row of a tree, with all that the page says of it."""

    id: int
    #: One of the levels of a tree, or "union" or "cluster".
    level: str
    #: As it stands in a file of decisions.
    label: str
    size: int
    leaves: range
    parent: "Row | None"
    children: list["Row"] = field(default_factory=list)

    rank: int | None = None
    verdict: str | None = None
    remark: str | None = None
    #: Its rows of the diagnosis and of the stored tree, if it has them.
    diagnosis: Record | None = None
    tree: Record | None = None
    #: Its markers, and the genes of both sides against its siblings.
    genes: list[Record] = field(default_factory=list)
    siblings: list[Record] = field(default_factory=list)
    #: The parts that it was made from, and their joins.
    origins: list[Record] = field(default_factory=list)
    joins: list[Record] = field(default_factory=list)
    #: For a piece of one of the user's clusters, the size of that cluster.
    of_cluster: int | None = None
    #: The samples that it is seen in, and its share from each batch.
    samples: str | None = None
    mix: list[float] = field(default_factory=list)
    #: What the conditions did to it, and the sentence for a row that is one state of a type.
    findings: list[Record] = field(default_factory=list)
    state_of: str | None = None
    suggestion: Record | None = None
    offers: list[str] = field(default_factory=list)
    #: What was decided on it, and what its cells are called from earlier clusterings.
    decision: Record | None = None
    earlier: str = ""
    called_before: dict[str, float] = field(default_factory=dict)

    @property
    def shown(self) -> str:
        """Its label below its parent."""
        if self.level == "cluster" and self.parent is not None and self.parent.level == "fine":
            return self.label.removesuffix(f" in {self.parent.label}")
        return self.label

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
    """A tree as the page lays it out."""

    tree: Tree

    @cached_property
    def rows(self) -> list[Row]:
        """All rows, each after its parent, so that the leaves of any row follow each other."""
        rows: list[Row] = []
        for number, group in enumerate(self.tree.table.itertuples()):
            leaves = self.tree.leaves_of(number)
            parent = rows[group.parent] if group.parent >= 0 else None
            span = range(leaves.min(), leaves.max() + 1)
            rows.append(Row(number, group.level, group.label, int(group.size), span, parent))
            if parent is not None:
                parent.children.append(rows[-1])
        return rows

    @property
    def base(self) -> str:
        """The level that was diagnosed."""
        return "middle" if "middle" in self.tree.levels else "cluster"

    @cached_property
    def cuts(self) -> list[list[Row]]:
        """Lists of rows that each hold all the cells, from the broadest to the leaves."""
        return [[self.rows[row] for row in cut] for cut in self.tree.cuts]

    @cached_property
    def diagnosed(self) -> dict[str, Row]:
        """The rows of that level, by their labels."""
        return {row.label: row for row in self.rows if row.level == self.base}


def under_unions(flat: Tree, diagnosis: pd.DataFrame) -> Tree:
    """Put the clusters that `merge` would join under their union, where the best of them stands."""
    clusters = flat.levels["middle"]
    # An artefact stands alone, whatever was stored.
    union = diagnosis["merged"].astype(object).mask(diagnosis["verdict"].isin(ARTEFACTS))
    union = union.where(union.duplicated(keep=False))
    unions = as_clusters(
        text_column(union[clusters.names]).take(clusters.communities.community, allow_fill=True)
    )
    rank = pd.Series(range(len(union)), union.index)
    of_unions = {
        "level": "union",
        "label": unions.names,
        "size": unions.communities.sizes,
        "parent": -1,
    }
    of_clusters = flat.table.assign(
        level="cluster", parent=unions.names.get_indexer(union[clusters.names])
    )
    table = pd.concat([pd.DataFrame(of_unions), of_clusters], ignore_index=True)
    ranks = [*rank.groupby(union).min()[unions.names], *rank[clusters.names]]
    table = take_rows(
        table, depth_first(table["parent"], pd.Series(ranks).sort_values(kind="stable").index)
    )
    return Tree.of(flat.key, {"union": unions, "cluster": clusters}, table)
