"""A graph that stays on disk: a dask array of row blocks, mapped with the same kernels."""

import shutil
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple, Self, TypeVar
from weakref import finalize

import numpy as np
from scipy import sparse

from crank._core.graph import scratch
from crank._core.graph.blocks import BLOCK_ENTRIES, Block, cut_block, ignore_progress, summed_copy

R = TypeVar("R")

#: Tasks run in waves, so that few results wait in memory and a failure repeats little.
WAVES = 16
ATTEMPTS = 3
#: From this many chunks a task, reading them costs far more than reading a scratch copy.
CHUNKS_WORTH_A_COPY = 8


class Task(NamedTuple):
    """Consecutive chunks that together make one block."""

    rows: slice
    chunks: slice


@dataclass(frozen=True)
class LazyGraph:
    """A dask array chunked by rows, on the active client or else the default scheduler."""

    array: Any
    weighted: bool = True
    n_jobs: int = 1
    progress: Callable[[int], Any] = ignore_progress
    sum_duplicates: bool = False
    _on_workers: dict[int, Any] = field(default_factory=dict, init=False, repr=False)

    @property
    def n_nodes(self) -> int:
        """The number of rows."""
        return self.array.shape[0]

    def deduplicated(self) -> Self:
        """Return the graph with repeated entries summed."""
        return replace(self, sum_duplicates=True)

    def map(self, function: Callable[..., R], *shared: Any) -> Iterator[tuple[slice, R]]:
        """Yield each block's rows and `function(block, *shared)`, in order."""
        client = _active_client()
        n_threads = sum(client.nthreads().values()) if client else self.n_jobs
        step = max(4 * n_threads, len(self._tasks) // WAVES, 1)
        for first in range(0, len(self._tasks), step):
            wave = self._tasks[first : first + step]
            results = self._compute(wave, function, shared, client)
            for (rows, _), result in zip(wave, results, strict=True):
                self.progress(rows.stop - rows.start)
                yield rows, result

    @cached_property
    def _tasks(self) -> list[Task]:
        """Join small chunks into blocks of the usual size, judging their size by the first."""
        sample = self.array.blocks[0].compute()
        task_rows = max(1, BLOCK_ENTRIES * sample.shape[0] // max(sample.size, sample.shape[0], 1))
        tasks, row, chunk = [], 0, 0
        for last, end in enumerate(np.cumsum(self.array.chunks[0]).tolist(), start=1):
            if end - row >= task_rows or row < end == self.n_nodes:
                tasks.append(Task(slice(row, end), slice(chunk, last)))
                row, chunk = end, last
        return tasks

    @cached_property
    def _scratch(self) -> Path | None:
        """A folder for copies of the blocks, which lasts as long as this object."""
        if self.array.numblocks[0] < CHUNKS_WORTH_A_COPY * len(self._tasks):
            return None
        folder = scratch.make_folder(n_bytes=12 * BLOCK_ENTRIES * len(self._tasks))
        if folder is not None:
            finalize(self, shutil.rmtree, folder, ignore_errors=True)
        return folder

    def _compute(
        self,
        wave: Sequence[Task],
        function: Callable[..., R],
        shared: Sequence[Any],
        client: Any,
        attempts: int = ATTEMPTS,
    ) -> Sequence[R]:
        import dask

        # A cluster's workers need not share a disk.
        blocks = self._blocks(wave, None if client else self._scratch)
        try:
            arguments = [self._share(value, client) for value in shared]
            run = dask.delayed(function, pure=False)
            results = [run(block, *arguments) for block in blocks]
            return dask.compute(*results, **({} if client else {"num_workers": self.n_jobs}))
        except (CancelledError, OSError):
            # dask recomputes lost chunks, but not scattered vectors lost with their worker.
            if client is None or attempts == 1:
                raise
            self._on_workers.clear()
            return self._compute(wave, function, shared, client, attempts - 1)

    def _blocks(self, wave: Sequence[Task], folder: Path | None) -> list[Any]:
        """Describe to dask where each block comes from."""
        import dask

        starts = [task.rows.start for task in wave]
        paths = [folder and folder / str(start) for start in starts]
        if all(path and path.exists() for path in paths):
            return list(map(dask.delayed(scratch.load, pure=False), paths, starts))
        first = wave[0].chunks.start
        chunks = self.array.blocks[first : wave[-1].chunks.stop].to_delayed().ravel()
        groups = [list(chunks[own.start - first : own.stop - first]) for _, own in wave]
        join = partial(_join, weighted=self.weighted, sum_duplicates=self.sum_duplicates)
        return list(map(dask.delayed(join, pure=False), groups, starts, paths))

    def _share(self, value: Any, client: Any) -> Any:
        """Send an array to each worker once, and keep it there for as long as it lives here."""
        import dask

        if client is None or not isinstance(value, np.ndarray):
            return dask.delayed(value, traverse=False, pure=False)
        if id(value) not in self._on_workers:
            self._on_workers[id(value)] = client.scatter(value, broadcast=True, hash=False)
            finalize(value, self._on_workers.pop, id(value), None)
        return self._on_workers[id(value)]


def _active_client() -> Any:
    if "distributed" not in sys.modules:
        return None
    import distributed

    try:
        return distributed.get_client()
    except ValueError:
        return None


def _join(
    chunks: list[Any], start: int, copy: Path | None, *, weighted: bool, sum_duplicates: bool
) -> Block:
    parts = [c.tocsr() if sparse.issparse(c) else sparse.csr_array(c) for c in chunks]
    matrix = parts[0] if len(parts) == 1 else sparse.vstack(parts, format="csr")
    if sum_duplicates:
        matrix = summed_copy(matrix)
    block = cut_block(matrix, slice(0, matrix.shape[0]), start=start, weighted=weighted)
    if copy is not None:
        scratch.save(block, copy)
    return block
