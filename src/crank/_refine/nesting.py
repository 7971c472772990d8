"""Nested groups of cells. A flat clustering is a tree of one level."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from crank._compute import Array, indicator
from crank._core.communities import Communities, cross_counts
from crank._io.labels import NamedCommunities, text_index


@dataclass(frozen=True)
class Tree:
    """Groups that are referred to by their rows. Each is made of *leaves*, which share no cell."""

    #: The column of the middle level, and the groups of each level from the broadest.
    key: str
    levels: dict[str, NamedCommunities]
    #: Each group below its `parent` (or -1), with its `level`, `label`, `size` and any evidence.
    table: pd.DataFrame
    #: (n_rows, n_leaves)
    holds: sparse.csr_array
    leaves: Communities
    #: What `refine` stored: its parameters, and the genes against the siblings of each `stored`
    #: row. The members are the `n_cells` that such a `row` has of each `cluster` of the user's.
    params: dict[str, Any] = field(default_factory=dict)
    genes: pd.DataFrame | None = None
    members: pd.DataFrame | None = None

    @classmethod
    def of(cls, key: str, levels: dict[str, NamedCommunities], table: pd.DataFrame) -> Self:
        """Take the rows of the last level as the leaves, and find their cells by their labels."""
        level, finest = list(levels.items())[-1]
        rows = np.flatnonzero(table["level"] == level)
        leaf = np.append(text_index(table["label"].iloc[rows]).get_indexer(finest.names), -1)
        leaves = replace(
            finest.communities, count=len(rows), community=leaf[finest.communities.community]
        )
        holds = indicator(rows, len(table))
        while ((rows := np.append(table["parent"], -1)[rows]) >= 0).any():
            holds += indicator(rows, len(table))
        return cls(key, levels, table, holds, leaves)

    @classmethod
    def nest(
        cls, key: str, levels: dict[str, NamedCommunities], evidence: pd.DataFrame | None = None
    ) -> Self:
        """Put each group below the one that has most of its cells, in the order of any evidence."""
        tables, above, n_rows = [], None, 0
        for level, (groups, labels) in levels.items():
            parent = -1
            if above is not None:
                parent = n_rows - above.count + cross_counts(groups, above).argmax(axis=1)
            columns = {"label": pd.Series(labels, dtype=object), "size": groups.sizes}
            tables.append(pd.DataFrame(columns).assign(level=level, parent=parent))
            above, n_rows = groups, n_rows + groups.count
        table = pd.concat(tables, ignore_index=True).astype({"level": object})
        order = table.index
        if evidence is not None:
            table = table.merge(evidence.drop(columns=["size", "parent"]), "left")
            order = table.sort_values("stored", kind="stable").index
        return cls.of(key, levels, take_rows(table, depth_first(table["parent"], order)))

    @property
    def cuts(self) -> list[Array]:
        """For each level, its rows together with the leaves that those do not cover."""
        is_at = [self.table["level"].to_numpy() == level for level in self.levels]
        return [np.flatnonzero(is_own | (is_at[-1] & ~self.overlaps(is_own))) for is_own in is_at]

    def leaves_of(self, row: int) -> Array:
        """List the leaves of a group."""
        return self.holds.indices[self.holds.indptr[row] : self.holds.indptr[row + 1]]

    def overlaps(self, rows: Array | list[int]) -> Array:
        """Mark the groups that have cells of some others."""
        return self.holds @ self.holds[rows].sum(axis=0) > 0

    def groups(self, rows: Array | list[int]) -> NamedCommunities:
        """Return a clustering of the cells by some rows that do not overlap."""
        of_leaf = np.append(np.arange(1, len(rows) + 1) @ self.holds[rows], 0).astype(np.int32) - 1
        groups = Communities(self.leaves.n_nodes, len(rows), of_leaf[self.leaves.community])
        return NamedCommunities(groups, text_index(self.table["label"].iloc[rows]))

    def only(self, rows: Array) -> Self:
        """Keep some groups."""
        return replace(self, table=take_rows(self.table, rows), holds=self.holds[rows])


def depth_first(parent: Iterable[int], order: Iterable[int]) -> list[int]:
    """List each row before its children, and siblings in the given order."""
    parents, children = list(parent), defaultdict(list)
    for row in order:
        children[parents[row]].append(row)

    def below(above: int) -> Iterator[int]:
        for row in children[above]:
            yield row
            yield from below(row)

    return list(below(-1))


def take_rows(table: pd.DataFrame, rows: Array | list[int], *links: str) -> pd.DataFrame:
    """Renumber some rows, also in `parent` and in any other columns that refer to rows."""
    new_row = np.full(len(table) + 1, -1)
    new_row[rows] = np.arange(len(rows))
    table = table.iloc[rows].set_axis(np.arange(len(rows)))
    return table.assign(**{link: new_row[table[link]] for link in ("parent", *links)})
