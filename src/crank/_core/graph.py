"""A graph as a sequence of row blocks, in memory or on disk. Formulas see one block at a time."""

import pickle
import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import groupby, pairwise
from pathlib import Path
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import numpy as np
from scipy import sparse

from crank._compute import Array, entry_rows, summed_copy, thread_map

R = TypeVar("R")
#: A block is a 64th of the graph, within these numbers of entries. That keeps its working
#: arrays small beside the graph. The threads play no part, so sums do not depend on them.
BLOCK_ENTRIES = (2**16, 2**19)

Results = list[tuple[slice, Any]]
SMALL_CHUNK_ENTRIES = 2**18
BYTES_LEFT_FREE = 2**30
#: Each task has a fixed cost, so it stacks a 128th of the copies, within these numbers of bytes.
BYTES_PER_TASK = (2**12, 2**22)


class Block(NamedTuple):
    """Consecutive rows of a CSR matrix: entry i is an edge from a row u to v = `indices[i]`."""

    rows: slice
    n_nodes: int
    indptr: Array
    indices: Array
    weights: Array
    #: Which entries join two members of one community, once marked. True if all others are 0.
    inside: Any = None

    def sources(self) -> Array:
        """Return the row u of each entry."""
        return self.at_u(np.arange(self.rows.start, self.rows.stop, dtype=self.indices.dtype))

    def at_u(self, per_row: Array) -> Array:
        """Repeat a value per row for each entry of that row."""
        return np.repeat(per_row, np.diff(self.indptr))

    def at_v(self, per_node: Array) -> Array:
        """Look up a value per node for the column v of each entry."""
        return per_node.take(self.indices)

    def sum(self, per_entry: Array) -> Array:
        """Add up each row's entries."""
        sums, filled = np.zeros(len(self.indptr) - 1), np.diff(self.indptr) > 0
        sums[filled] = np.add.reduceat(per_entry, self.indptr[:-1][filled], dtype=np.float64)
        return sums

    def inside_weights(self, precision: Any) -> Array:
        """Return the weights, with 0 for the edges that leave their community."""
        weights = self.weights if self.inside is True else self.weights * self.inside
        return weights.astype(precision, copy=False)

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
        """Return the graph whose blocks are `function(block, *shared)`."""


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
        """Return the graph whose blocks are `function(block, *shared)`, computed once."""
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
    """Return the graph if it is in memory. A lazy graph is refused, and never loaded silently."""
    if not isinstance(graph, MemoryGraph):
        raise NotImplementedError("This needs the whole graph in memory. Load it first.")
    return graph


@dataclass(frozen=True)
class LazyGraph:
    """A dask array chunked by rows. dask schedules the tasks, and repeats those that it loses."""

    array: Any
    weighted: bool = True
    n_jobs: int = 1
    progress: Callable[[int], Any] = int
    #: A folder for copies of small chunks, which anndata reads far slower than we use them.
    scratch: Path | None = None
    #: The transforms, each a function and its further arguments.
    steps: tuple[tuple[Any, ...], ...] = ()

    def transform(self, function: Callable[..., Block], *shared: Any) -> Self:
        """Return the graph whose blocks are `function(block, *shared)`, computed in each pass."""
        return replace(self, steps=(*self.steps, (function, *shared)))

    def map(self, function: Callable[..., R], *shared: Any) -> Iterator[tuple[slice, R]]:
        """Yield each block's rows and `function(block, *shared)`, in order."""
        import dask

        # As a node of the task graph, the shared vectors survive the loss of a worker.
        steps = dask.delayed(_Steps([*self.steps, (function, *shared)]), traverse=False)
        # The vectors have to travel, so dask's advice against large task graphs is no help.
        # Before distributed is imported, undoing this setting would delete all its defaults.
        quiet = {"distributed.admin.large-graph-warning-threshold": "1 PB"}
        with dask.config.set(quiet if "distributed" in sys.modules else {}):
            chunks = dask.compute(*self._tasks(steps), num_workers=self.n_jobs)
        self.progress(self.array.shape[0])
        return (result for results in chunks for result in results)

    def _tasks(self, steps: Any) -> Iterator[Any]:
        from dask import delayed

        n_rows = np.array(self.array.chunks[0])
        chunks = self.array.to_delayed().ravel()[n_rows > 0]
        starts = (n_rows.cumsum() - n_rows)[n_rows > 0].tolist()
        copies = [self.scratch and self.scratch / str(start) for start in starts]
        sizes = np.array([copy.stat().st_size if copy and copy.exists() else 0 for copy in copies])
        step = np.clip(sizes.sum() // 128, *BYTES_PER_TASK)
        keys = list(zip(sizes > 0, sizes.cumsum() // step, strict=True))
        for (copied, _), run in groupby(range(len(keys)), keys.__getitem__):
            if copied:
                yield delayed(_from_copies)(tuple(copies[i] for i in run), steps)
            else:
                yield from (
                    delayed(_from_chunk)(chunks[i], starts[i], copies[i], steps) for i in run
                )


@dataclass
class _Steps:
    calls: list[tuple[Any, ...]]

    def apply(self, value: Any) -> Any:
        for function, *shared in self.calls:
            value = function(value, *shared)
        return value


def _from_chunk(chunk: Any, start: int, copy: Path | None, steps: _Steps) -> Results:
    matrix = chunk.tocsr() if sparse.issparse(chunk) else sparse.csr_array(chunk)
    blocks = cut_blocks(matrix, start)
    with suppress(OSError):  # without a copy, the chunk is read from its source again
        small = matrix.nnz < SMALL_CHUNK_ENTRIES
        if copy and small and shutil.disk_usage(copy.parent).free > BYTES_LEFT_FREE:
            copy.with_suffix(".part").write_bytes(pickle.dumps(blocks))
            copy.with_suffix(".part").replace(copy)
    return [(block.rows, steps.apply(block)) for block in blocks]


def _from_copies(copies: tuple[Path, ...], steps: _Steps) -> Results:
    block = stack_blocks([block for copy in copies for block in pickle.loads(copy.read_bytes())])
    return [(block.rows, steps.apply(block))]
