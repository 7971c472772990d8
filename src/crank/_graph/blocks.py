"""A graph as a sequence of row blocks, which is all that a formula ever sees."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import numpy as np
from scipy import sparse

from crank._compute import Array, entry_rows, summed_copy, thread_map

R = TypeVar("R")

#: A block is a 64th of the graph, within these numbers of entries. That keeps its working
#: arrays small beside the graph. The threads play no part, so sums do not depend on them.
BLOCK_ENTRIES = (2**16, 2**19)


class Block(NamedTuple):
    """Consecutive rows of a CSR matrix: entry i is an edge from a row u to v = `indices[i]`."""

    rows: slice
    n_nodes: int
    indptr: Array
    indices: Array
    weights: Array
    #: Which entries join two members of one community, once scanned.
    inside: Any = None

    def sources(self) -> Array:
        """Give each entry its u."""
        return self.at_u(np.arange(self.rows.start, self.rows.stop, dtype=self.indices.dtype))

    def at_u(self, per_row: Array) -> Array:
        """Give each entry the value of its row."""
        return np.repeat(per_row, np.diff(self.indptr))

    def at_v(self, per_node: Array) -> Array:
        """Give each entry the value of its column."""
        return per_node.take(self.indices)

    def sum(self, per_entry: Array) -> Array:
        """Add up each row's entries."""
        sums, filled = np.zeros(len(self.indptr) - 1), np.diff(self.indptr) > 0
        sums[filled] = np.add.reduceat(per_entry, self.indptr[:-1][filled], dtype=np.float64)
        return sums

    def inside_weights(self, precision: Any) -> Array:
        """Give the inside edges their weight, and all other entries 0."""
        return (self.weights * self.inside).astype(precision, copy=False)

    def matrix(self, per_entry: Array) -> sparse.csr_array:
        """View values as a sparse matrix. SciPy's constructor would copy the indices."""
        matrix = sparse.csr_array((len(self.indptr) - 1, self.n_nodes))
        matrix.data, matrix.indices, matrix.indptr = per_entry, self.indices, self.indptr
        return matrix


def cut_blocks(matrix: Any, start: int = 0) -> list[Block]:
    """View a CSR matrix, whose first row is node `start`, as blocks."""
    indptr, (n_rows, n_nodes) = matrix.indptr, matrix.shape
    if (np.diff(indptr) < 0).any() or indptr[-1] > min(len(matrix.indices), len(matrix.data)):
        raise ValueError("The graph's `indptr` does not fit its entries. Rebuild the matrix.")
    step = np.clip(indptr[-1] // 64, *BLOCK_ENTRIES)
    marks = np.arange(indptr[0], indptr[-1], step).astype(indptr.dtype)
    blocks = []
    for first, last in pairwise(np.unique([0, *np.searchsorted(indptr, marks), n_rows]).tolist()):
        entries, rows = slice(indptr[first], indptr[last]), slice(start + first, start + last)
        offsets = (indptr[first : last + 1] - indptr[first]).astype(matrix.indices.dtype)
        blocks.append(Block(rows, n_nodes, offsets, matrix.indices[entries], matrix.data[entries]))
    return blocks


def stack_blocks(blocks: list[Block]) -> Block:
    """Make one block of consecutive ones."""
    indices = np.concatenate([block.indices for block in blocks])
    weights = np.concatenate([block.weights for block in blocks])
    lengths = np.concatenate([[0], *(np.diff(block.indptr) for block in blocks)])
    rows = slice(blocks[0].rows.start, blocks[-1].rows.stop)
    return Block(rows, blocks[0].n_nodes, lengths.cumsum(dtype=indices.dtype), indices, weights)


class Graph(Protocol):
    """A square matrix that can be read one block at a time."""

    @property
    def weighted(self) -> bool:
        """Whether its weights count."""

    def map(self, function: Callable[..., R], *shared: Any) -> Iterator[tuple[slice, R]]:
        """Yield each block's rows and `function(block, *shared)`, in order."""

    def transform(self, function: Callable[..., Block], *shared: Any) -> Self:
        """Give the graph whose blocks are `function(block, *shared)`."""


@dataclass(frozen=True)
class MemoryGraph:
    """A CSR matrix, read in place by a pool of threads and never modified."""

    matrix: Any
    weighted: bool = True
    n_jobs: int = 1
    progress: Callable[[int], Any] = int
    transformed: list[Block] | None = None

    def map(self, function: Callable[..., R], *shared: Any) -> Iterator[tuple[slice, R]]:
        """Yield each block's rows and `function(block, *shared)`, in order."""
        blocks = self.transformed or cut_blocks(self.matrix)
        results = thread_map(lambda block: function(block, *shared), blocks, self.n_jobs)
        for block, result in zip(blocks, results, strict=True):
            self.progress(block.rows.stop - block.rows.start)
            yield block.rows, result

    def transform(self, function: Callable[..., Block], *shared: Any) -> Self:
        """Give the graph whose blocks are `function(block, *shared)`, computed once."""
        blocks = replace(self, progress=int).map(function, *shared)
        return replace(self, transformed=[block for _, block in blocks])

    def edges(self) -> sparse.csr_array:
        """Copy the edges proper: canonical, without self loops or explicit zeros."""
        edges = summed_copy(self.matrix)
        edges.data[edges.indices == entry_rows(edges)] = 0
        edges.eliminate_zeros()
        if not self.weighted:
            edges.data[:] = 1
        return edges


def map_rows(graph: Graph, function: Callable[..., Array], *shared: Any) -> Array:
    """Collect one value per node."""
    return np.concatenate([values for _, values in graph.map(function, *shared)])


def in_memory(graph: Graph) -> MemoryGraph:
    """Narrow to a graph that allows random access, rather than load one silently."""
    if not isinstance(graph, MemoryGraph):
        raise NotImplementedError("This needs the whole graph in memory. Load it first.")
    return graph
