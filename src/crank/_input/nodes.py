"""The one rule for matching input to nodes: by name if both have names, else by position."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from crank._compute import Array
from crank._input.labels import text_index
from crank._messages import listing


def plain_index(values: Any) -> pd.Index:
    """Make an index in which tuples stay single names."""
    return pd.Index(list(values), tupleize_cols=False)


def is_default(labels: pd.Index) -> bool:
    """Tell whether labels are just 0 to n - 1, which pandas gives to whatever has none."""
    return labels.dtype.kind in "iu" and labels.equals(pd.RangeIndex(len(labels)))


@dataclass(frozen=True)
class Nodes:
    """The rows of a graph, or of anything else with a row per node."""

    names: pd.Index
    #: The names only stand in for real ones, as the row numbers of a matrix do.
    nameless: bool = False
    #: Row numbers name the nodes too, as igraph's vertex ids do.
    numbered: bool = False

    @classmethod
    def counted(cls, count: int) -> Self:
        """Give the rows of something without names."""
        return cls(pd.RangeIndex(count), nameless=True)

    def __len__(self) -> int:
        return len(self.names)

    def match(self, other: "Nodes", what: str) -> Array | None:
        """Find the node of each of the other's rows, or give None if row i is node i."""
        if not other.nameless:
            if other.names.equals(self.names):
                return None
            default = is_default(other.names)
            if (rows := self.find(other.names, exactly=default)) is not None:
                return rows
            if not (self.nameless or default):
                raise self._mismatch(other.names, what)
        if len(other) != len(self):
            raise ValueError(
                f"{what} has {len(other):,} rows, but there are {len(self):,} nodes. Give one row "
                "per node, in the graph's order, with missing values where needed."
            )
        return None

    def locate(self, wanted: pd.Index, what: str) -> Array:
        """Find nodes that come in no order of their own, and so can only go by name."""
        if (rows := self.find(wanted)) is None:
            raise self._mismatch(wanted, what)
        return rows

    def find(self, wanted: pd.Index, *, exactly: bool = False) -> Array | None:
        """Find all of the names: as they are, or else as text or row numbers, if those agree."""
        if self.names.has_duplicates:
            return None
        wanted = wanted.to_flat_index()
        if ((rows := self.names.to_flat_index().get_indexer(wanted)) >= 0).all():
            return rows
        readings = []
        if not (exactly or self.nameless or (texts := text_index(self.names)).has_duplicates):
            readings.append(texts.get_indexer(text_index(wanted)))
            if np.array_equal(readings[0], np.arange(len(self))):
                return readings[0]
        # Where some of the names are numbers, a number is only a row if all rows are there.
        unmistakable = (rows < 0).all() or len(wanted) == len(self)
        if self.numbered and not exactly and wanted.dtype.kind in "iu" and unmistakable:
            readings.append(pd.RangeIndex(len(self)).get_indexer(wanted))
        readings = [rows for rows in readings if (rows >= 0).all()]
        if len(readings) == 2 and not np.array_equal(*readings):
            raise ValueError(
                f"The numbers {listing(wanted, 3)} could be the nodes' names or their row "
                "numbers. Convert them to the names as text, or leave the labels out."
            )
        return readings[0] if readings else None

    def _mismatch(self, wanted: pd.Index, what: str) -> ValueError:
        if self.names.has_duplicates:
            return ValueError(
                f"{what} cannot be matched by name, as these names repeat: "
                f"{listing(self.names[self.names.duplicated()].unique())}. Make them unique."
            )
        unknown = wanted[~wanted.to_flat_index().isin(self.names.to_flat_index())].unique()
        return ValueError(
            f"{what} names nodes that the graph lacks: {listing(unknown)}. Correct the names, or "
            f"remove them; the graph's nodes look like {self.names[:3].tolist()}."
        )
