"""A graph as a sequence of CSR row blocks, which is all that a kernel ever sees."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import numpy as np
from scipy import sparse

from crank._core.compute import Array, kernel, thread_map

R = TypeVar("R")

#: Independent of the number of threads, so that sums are too.
BLOCK_ENTRIES = 2**20


class Block(NamedTuple):
    """Consecutive rows, which may still hold self loops and explicit zeros."""

    start: int
    indptr: Array
    indices: Array
    weights: Array


class Graph(Protocol):
    """A square matrix that can be read one row block at a time."""

    @property
    def n_nodes(self) -> int:
        """The number of rows."""

    def map(self, function: Callable[..., R], *shared: Any) -> Iterator[tuple[slice, R]]:
        """Yield each block's rows and `function(block, *shared)`, in order."""

    def deduplicated(self) -> Self:
        """Return the graph with repeated entries summed."""


def cut_block(matrix: Any, rows: slice, *, start: int, weighted: bool) -> Block:
    """View rows of a CSR matrix in the few dtypes that the kernels are compiled for."""
    bounds = matrix.indptr[rows.start : rows.stop + 1]
    entries = slice(int(bounds[0]), int(bounds[-1]))
    indptr = np.subtract(bounds, entries.start, dtype=np.int64, casting="unsafe")
    indices = np.ascontiguousarray(matrix.indices[entries])
    weights = np.ascontiguousarray(matrix.data[entries])
    if (bounds[1:] < bounds[:-1]).any() or not indptr[-1] == len(indices) == len(weights):
        raise ValueError("The graph's `indptr` does not fit its entries. Rebuild the matrix.")
    # Unsigned indices spare every look-up a test for negative positions.
    indices = indices.view(np.uint32) if indices.dtype == np.int32 else indices.astype(np.uint32)
    if weights.dtype != np.float32:
        weights = weights.astype(np.float64, copy=False)
    return Block(start, indptr, indices, weights if weighted else _unit_weights(weights))


@kernel
def _unit_weights(weights: Array) -> Array:
    out = np.empty_like(weights)
    for i in range(len(weights)):
        # Invalid weights pass through, to be reported by the scan.
        out[i] = 1 if 0 < weights[i] < np.inf else weights[i]
    return out


def summed_copy(matrix: Any) -> sparse.csr_array:
    """Copy a CSR matrix into canonical form, widening first so that sums cannot overflow."""
    parts = (matrix.data.astype(np.float64), matrix.indices.copy(), matrix.indptr.copy())
    copy = sparse.csr_array(parts, shape=matrix.shape)
    copy.sum_duplicates()
    return copy


def ignore_progress(n_rows: int) -> None:
    """Stand in for a progress bar."""


@dataclass(frozen=True)
class MemoryGraph:
    """A CSR matrix, read in place by a pool of threads and never modified."""

    matrix: Any
    weighted: bool = True
    n_jobs: int = 1
    progress: Callable[[int], Any] = ignore_progress

    @property
    def n_nodes(self) -> int:
        """The number of rows."""
        return self.matrix.shape[0]

    def map(self, function: Callable[..., R], *shared: Any) -> Iterator[tuple[slice, R]]:
        """Yield each block's rows and `function(block, *shared)`, in order."""

        def run(rows: slice) -> tuple[slice, R]:
            block = cut_block(self.matrix, rows, start=rows.start, weighted=self.weighted)
            return rows, function(block, *shared)

        indptr = self.matrix.indptr
        marks = np.arange(BLOCK_ENTRIES, indptr[-1], BLOCK_ENTRIES).astype(indptr.dtype)
        bounds = np.unique([0, *np.searchsorted(indptr, marks), self.n_nodes]).tolist()
        for rows, result in thread_map(run, [slice(*b) for b in pairwise(bounds)], self.n_jobs):
            self.progress(rows.stop - rows.start)
            yield rows, result

    def deduplicated(self) -> Self:
        """Return the graph with repeated entries summed."""
        return replace(self, matrix=summed_copy(self.matrix))

    def edges(self) -> sparse.csr_array:
        """Copy the edges proper: canonical, without self loops or explicit zeros."""
        edges = summed_copy(self.matrix)
        edges.data[edges.indices == entry_rows(edges)] = 0
        edges.eliminate_zeros()
        if not self.weighted:
            edges.data[:] = 1
        return edges


def entry_rows(matrix: sparse.csr_array) -> Array:
    """Give the row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0], dtype=np.int32), np.diff(matrix.indptr))


def in_memory(graph: Graph) -> MemoryGraph:
    """Narrow to a graph that allows random access, rather than load one silently."""
    if not isinstance(graph, MemoryGraph):
        raise NotImplementedError("This needs the whole graph in memory. Load it first.")
    return graph
