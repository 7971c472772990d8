"""A graph that stays on disk: a dask array of rows, with one task a chunk in each pass."""

import pickle
import shutil
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np
from scipy import sparse

from crank._core.graph.blocks import Block, cut_blocks

R = TypeVar("R")

SMALL_CHUNK_ENTRIES = 2**18
BYTES_LEFT_FREE = 2**30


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
        starts = np.cumsum([0, *self.array.chunks[0][:-1]]).tolist()
        tasks, run = [], dask.delayed(_run)
        for chunk, start in zip(self.array.to_delayed().ravel(), starts, strict=True):
            copy = self.scratch and self.scratch / str(start)
            tasks.append(run(None if copy and copy.exists() else chunk, start, copy, steps))
        # The vectors have to travel, so dask's advice against large task graphs is no help.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            chunks = dask.compute(*tasks, num_workers=self.n_jobs)
        self.progress(self.array.shape[0])
        return (result for results in chunks for result in results)


@dataclass
class _Steps:
    calls: list[tuple[Any, ...]]

    def apply(self, value: Any) -> Any:
        for function, *shared in self.calls:
            value = function(value, *shared)
        return value


def _run(chunk: Any, start: int, copy: Path | None, steps: _Steps) -> list[tuple[slice, Any]]:
    if chunk is None and copy is not None:
        blocks = pickle.loads(copy.read_bytes())
    else:
        matrix = chunk.tocsr() if sparse.issparse(chunk) else sparse.csr_array(chunk)
        blocks = cut_blocks(matrix, start)
        with suppress(OSError):  # without a copy, the chunk is read from its source again
            small = matrix.nnz < SMALL_CHUNK_ENTRIES
            if copy and small and shutil.disk_usage(copy.parent).free > BYTES_LEFT_FREE:
                copy.with_suffix(".part").write_bytes(pickle.dumps(blocks))
                copy.with_suffix(".part").replace(copy)
    return [(block.rows, steps.apply(block)) for block in blocks]
