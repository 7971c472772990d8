"""A matrix of cells that is read piece by piece, and the sums that one pass over it gives."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from scipy import sparse

from crank._core.compute import Array
from crank._core.graph.communities import Communities

R = TypeVar("R")


class Tile(NamedTuple):
    """A part of a matrix, as a NumPy array or a CSR array."""

    rows: slice
    columns: slice
    values: Any


class Tiles(Protocol):
    """A matrix with a row per cell, wherever it is kept."""

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of cells and of columns."""

    def column(self, position: int) -> Array:
        """Read one column."""

    def map(self, function: Callable[[Tile], R]) -> Iterator[tuple[slice, R]]:
        """Yield each tile's columns and `function(tile)`, in order."""


def dense(values: Any) -> Array:
    """Give any small matrix as a NumPy array."""
    return values.toarray() if sparse.issparse(values) else np.asarray(values)


def sum_by(groups: sparse.csr_array, rows: slice, values: Any) -> Array:
    """Sum some rows' values by group, given the cells by groups matrix of ones."""
    return dense(groups[rows].T @ values.astype(np.float64, copy=False))


def thinned(communities: Communities, most: int) -> Array:
    """Choose up to `most` members of each community, evenly spaced, in the order of their nodes."""
    chosen = [own[:: -(-len(own) // most)] for own in communities.groups() if len(own)]
    members = np.concatenate(chosen)
    return members[np.argsort(communities.nodes[members], kind="stable")]


def take_rows(tile: Tile, cells: Array) -> tuple[slice, Any]:
    """Give where a tile's rows lie among some ascending cells, and the values of those cells."""
    at = slice(*np.searchsorted(cells, [tile.rows.start, tile.rows.stop]))
    return at, tile.values[cells[at] - tile.rows.start]
