"""Read a matrix of cells piece by piece: in memory, backed or lazy, and dense or sparse."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

from crank._anndata.lazy import load
from crank._core.compute import thread_map
from crank._input.graphs import is_a
from crank._populations.tiles import Tile

R = TypeVar("R")

TILE_VALUES = 2**21
#: The share of a sparse matrix that is taken to be stored, when its tiles are cut.
USUAL_DENSITY = 1 / 4


@dataclass(frozen=True)
class Matrix:
    """A matrix with a row per cell, which must be finite."""

    source: Any
    #: How messages name it, and what they advise if it has missing values.
    name: str
    advice: str
    n_jobs: int = 1
    n_columns: int | None = None

    def __post_init__(self) -> None:
        if hasattr(self.source, "columns"):
            frame = load(self.source)
            if not all(map(pd.api.types.is_numeric_dtype, frame.dtypes)):
                raise TypeError(f"{self.name} has columns that are not numeric. {self.advice}")
            object.__setattr__(self, "source", frame.to_numpy(dtype=float, na_value=np.nan))
        if (
            len(self.source.shape) != 2
            or self.source.shape[1] == 0
            or self.source.dtype.kind not in "biuf"
        ):
            raise ValueError(f"{self.name} is not a matrix of numbers. {self.advice}")

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of cells and of columns."""
        n_cells, n_columns = self.source.shape
        return n_cells, min(n_columns, self.n_columns or n_columns)

    def map(self, function: Callable[[Tile], R]) -> Iterator[tuple[slice, R]]:
        """Yield each tile's columns and `function(tile)`, in order."""

        def run(cut: tuple[slice, slice]) -> tuple[slice, R]:
            return cut[1], function(Tile(*cut, self._read(*cut)))

        # dask has threads of its own, and files are read by one thread at a time.
        in_memory = isinstance(self.source, np.ndarray) or sparse.issparse(self.source)
        return thread_map(run, self._cuts(), self.n_jobs if in_memory else 1)

    def column(self, position: int) -> np.ndarray:
        """Read one column."""
        values = load(self.source[:, position : position + 1])
        return np.asarray(values.toarray() if sparse.issparse(values) else values, float).ravel()

    def _cuts(self) -> list[tuple[slice, slice]]:
        """Cut by rows, unless the matrix is stored by columns; and never within a dask chunk."""
        source, lazy = self.source, is_a(self.source, "dask.array", "Array")
        form = getattr(source, "format", None)
        by_columns = source.numblocks[0] == 1 < source.numblocks[1] if lazy else form == "csc"
        length, breadth = self.shape[::-1] if by_columns else self.shape
        step = max(1, int(TILE_VALUES / (breadth * (USUAL_DENSITY if form else 1))))
        bounds = np.arange(0, length, step)
        if lazy:
            starts = np.cumsum([0, *source.chunks[by_columns]])
            bounds = np.unique(starts[np.searchsorted(starts, bounds, side="right") - 1])
        cuts = [(slice(*ends), slice(0, breadth)) for ends in pairwise([*bounds.tolist(), length])]
        return [(whole, part) for part, whole in cuts] if by_columns else cuts

    def _read(self, rows: slice, columns: slice) -> Any:
        whole_rows = columns == slice(0, self.source.shape[1])
        values = load(self.source[rows] if whole_rows else self.source[rows, columns])
        values = sparse.csr_array(values) if sparse.issparse(values) else np.asarray(values)
        if not np.isfinite(values.data if sparse.issparse(values) else values).all():
            raise ValueError(f"{self.name} has missing or infinite values. {self.advice}")
        return values
