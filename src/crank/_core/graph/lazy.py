"""A graph that stays on disk: a dask array of row blocks, mapped with the same kernels."""

import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Self, TypeVar
from weakref import finalize

import numpy as np
from scipy import sparse

from crank._core.graph.blocks import cut_block, ignore_progress, summed_copy

R = TypeVar("R")

#: Smaller chunks are joined, because anndata's default of 1,000 rows is mostly overhead.
TASK_ROWS = 2**15
#: Tasks run in waves, so that few results wait in memory and a failure repeats little.
WAVES = 16
ATTEMPTS = 3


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
    def _tasks(self) -> list[tuple[slice, slice]]:
        """The rows and the chunks of each task."""
        tasks, row, chunk = [], 0, 0
        ends = np.cumsum(self.array.chunks[0]).tolist()
        for last, end in enumerate(ends, start=1):
            if end - row >= TASK_ROWS or row < end == self.n_nodes:
                tasks.append((slice(row, end), slice(chunk, last)))
                row, chunk = end, last
        return tasks

    def _compute(
        self,
        wave: Sequence[tuple[slice, slice]],
        function: Callable[..., R],
        shared: Sequence[Any],
        client: Any,
        attempts: int = ATTEMPTS,
    ) -> Sequence[R]:
        import dask

        first = wave[0][1].start
        chunks = self.array.blocks[first : wave[-1][1].stop].to_delayed().ravel()
        run = dask.delayed(partial(_run, function, self.weighted, self.sum_duplicates), pure=False)
        try:
            arguments = [self._share(value, client) for value in shared]
            tasks = [
                run(rows.start, list(chunks[own.start - first : own.stop - first]), *arguments)
                for rows, own in wave
            ]
            return dask.compute(*tasks, **({} if client else {"num_workers": self.n_jobs}))
        except (CancelledError, OSError):
            # dask recomputes lost chunks, but not scattered vectors lost with their worker.
            if client is None or attempts == 1:
                raise
            self._on_workers.clear()
            return self._compute(wave, function, shared, client, attempts - 1)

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


def _run(
    function: Callable[..., R],
    weighted: bool,
    sum_duplicates: bool,
    start: int,
    chunks: list[Any],
    *shared: Any,
) -> R:
    parts = [c.tocsr() if sparse.issparse(c) else sparse.csr_array(c) for c in chunks]
    matrix = parts[0] if len(parts) == 1 else sparse.vstack(parts, format="csr")
    if sum_duplicates:
        matrix = summed_copy(matrix)
    rows = slice(0, matrix.shape[0])
    return function(cut_block(matrix, rows, start=start, weighted=weighted), *shared)
