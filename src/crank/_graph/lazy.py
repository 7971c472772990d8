"""A graph that stays on disk: a dask array of rows, whose chunks are read again in each pass."""

import pickle
import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np
from scipy import sparse

from crank._graph.blocks import Block, cut_blocks, stack_blocks

R = TypeVar("R")
Results = list[tuple[slice, Any]]

SMALL_CHUNK_ENTRIES = 2**18
BYTES_LEFT_FREE = 2**30
#: Each task has a fixed cost, so it stacks a 128th of the copies, within these numbers of bytes.
BYTES_PER_TASK = (2**12, 2**22)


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
        """Give the graph whose blocks are `function(block, *shared)`, computed in each pass."""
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
