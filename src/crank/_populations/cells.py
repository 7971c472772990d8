"""Matrices with a row per cell, and samples of cells that do not depend on the cells' order."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from scipy import sparse

from crank._core.compute import Array

R = TypeVar("R")

#: Fewer cells than this are too few to judge, or to be split off.
MIN_CELLS = 10
#: However many groups share a sample, each may have this many cells in it.
MIN_SAMPLED_PER_GROUP = 15


class Chunk(NamedTuple):
    """A part of a matrix, as a NumPy array or a CSR array."""

    rows: slice
    columns: slice
    values: Any


class CellMatrix(Protocol):
    """A matrix with a row per cell, in memory or on disk."""

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of cells and of columns."""

    def map(self, function: Callable[[Chunk], R]) -> Iterator[R]:
        """Yield `function(chunk)` for each chunk, in order."""

    def take(self, cells: Array) -> Any:
        """Read the rows of some cells, in the order given."""

    def take_sparse(
        self, cells: Array, convert: Callable[[Any], sparse.csr_array] = ...
    ) -> sparse.csr_array:
        """Do as `take`, converting a block at a time, so that dense rows are never held whole."""

    def take_columns(self, columns: Array) -> Array:
        """Read a few columns."""


def dense(values: Any) -> Array:
    """Give any small matrix as a NumPy array."""
    return values.toarray() if sparse.issparse(values) else np.asarray(values)


def indicator(labels: Array, n_groups: int, weights: Array | None = None) -> sparse.csr_array:
    """Build the (n_groups, len(labels)) matrix that sums by label. Label -1 is in no group."""
    labelled = np.flatnonzero(labels >= 0)
    values = np.ones(len(labelled)) if weights is None else weights[labelled]
    return sparse.csr_array((values, (labels[labelled], labelled)), (n_groups, len(labels)))


def sample_cells(labels: Array, shuffled: Array, n_cells: int) -> tuple[Array, Array]:
    """Choose about `n_cells` cells, as evenly over the labels as their sizes allow.

    Each label takes its first cells in `shuffled`, which lists the cells that may be chosen.
    Also give each chosen cell its weight: the number of cells that it stands for.
    """
    if len(shuffled) == 0:
        return shuffled, np.empty(0)
    group = labels[shuffled].astype(np.intp) + 1  # unlabelled cells are a group too
    sizes = np.bincount(group)
    quota = max(_even_quota(sizes, n_cells), MIN_SAMPLED_PER_GROUP)

    by_group = np.argsort(group, kind="stable")
    group_start = np.cumsum(sizes) - sizes
    place_in_group = np.arange(len(group)) - np.repeat(group_start, sizes)
    chosen = np.sort(by_group[place_in_group < quota])

    weight_of_group = np.maximum(sizes / quota, 1)
    return shuffled[chosen], weight_of_group[group[chosen]]


def _even_quota(sizes: Array, total: int) -> int:
    """Find the most cells per group for which all groups together stay within a total."""
    ascending = np.sort(sizes)
    taken_by_smaller = np.cumsum(ascending) - ascending
    n_remaining = np.arange(len(ascending), 0, -1)
    return int(((total - taken_by_smaller) // n_remaining).max())
