"""Read a matrix of cells in chunks: in memory, backed or lazy, and dense or sparse."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from crank._compute import Array, indicator
from crank._io.networks import is_a
from crank._io.objects import load

CHUNK_VALUES = 2**21
#: The share of a sparse matrix that is taken to be stored, when its chunks are cut.
USUAL_DENSITY = 1 / 8
#: Up to this share of a file's rows, or this many, are fetched one by one rather than in chunks.
MAX_SCATTERED_SHARE = 0.02
MAX_SCATTERED_ROWS = 2000


@dataclass(frozen=True)
class Matrix:
    """A matrix with a row per cell."""

    source: Any
    #: How messages name it, and what they advise if it cannot be used.
    name: str = "The matrix"
    advice: str = ""
    #: Use only the first so many columns.
    n_columns: int | None = None
    #: Each cell's row in the source, if they differ. A cell with -1 has none, and reads as zeros.
    rows: Array | None = None
    #: Some rows of a source on disk that were read already, in ascending order, and their values.
    held: tuple[Array, sparse.csr_array] | None = None

    def __post_init__(self) -> None:
        if hasattr(self.source, "columns"):
            frame = load(self.source)
            if not all(map(pd.api.types.is_numeric_dtype, frame.dtypes)):
                raise TypeError(f"{self.name} has columns that are not numeric. {self.advice}")
            object.__setattr__(self, "source", frame.to_numpy(dtype=float, na_value=np.nan))
        shape = self.source.shape
        if len(shape) != 2 or shape[1] == 0 or self.source.dtype.kind not in "biuf":
            raise ValueError(f"{self.name} is not a matrix of numbers. {self.advice}")

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of cells and of columns."""
        n_cells, n_columns = self.source.shape
        return n_cells, min(n_columns, self.n_columns or n_columns)

    def take(self, cells: Array) -> Any:
        """Copy the rows of some cells, in the order given and in single precision."""
        rows = self.take_sparse(cells)
        return rows if self._is_sparse else rows.toarray()

    def take_sparse(
        self, cells: Array, convert: Callable[[Any], sparse.csr_array] = sparse.csr_array
    ) -> sparse.csr_array:
        """Do as `take`, converting a block at a time, so that dense rows are never held whole."""
        rows = cells if self.rows is None else self.rows[cells]
        if sparse.issparse(self.source) and (rows >= 0).all():
            return convert(self._single(_plain(self.source)[rows]))
        if self.held is not None and np.isin(rows, self.held[0]).all():
            return convert(self.held[1][np.searchsorted(self.held[0], rows)])
        ascending, place = np.unique(rows, return_inverse=True)
        blocks = [sparse.csr_array((int((ascending < 0).sum()), self.shape[1]), dtype=np.float32)]
        blocks += map(convert, map(self._single, self._blocks(ascending[ascending >= 0])))
        stacked = sparse.vstack(blocks, format="csr")
        del blocks
        return stacked[place]

    def take_sparse_columns(self, columns: Array) -> sparse.csc_array:
        """Read some columns, which have to be in ascending order, without making them dense."""
        if len(columns) == 0:
            return sparse.csc_array((self.shape[0] if self.rows is None else len(self.rows), 0))
        if self.rows is not None:
            whole = replace(self, rows=None).take_sparse_columns(columns)
            return sparse.csc_array(indicator(self.rows, whole.shape[0]).T @ whole)
        if self.in_memory:
            return sparse.csc_array(_widened(_plain(self.source)[:, columns]))
        blocks = []
        for rows, within in self._chunk_bounds():
            wanted = columns[(columns >= within.start) & (columns < within.stop)]
            if len(wanted):
                blocks.append(sparse.csr_array(self._read(rows, within)[:, wanted - within.start]))
        return (sparse.hstack if self._is_stored_by_column else sparse.vstack)(blocks, format="csc")

    def read_runs(self, n_values: int) -> Iterator[tuple[slice, Any]]:
        """Yield whole rows, about so many stored values at a time if the storage allows it."""
        whole = slice(0, self.shape[0]), slice(0, self.shape[1])
        for rows, columns in [whole] if self._is_stored_by_column else self._chunk_bounds(n_values):
            yield rows, self._read(rows, columns)

    def finite_runs(self) -> Iterator[tuple[slice, Any]]:
        """Yield all rows in short runs, and refuse missing values."""
        for rows, values in self.read_runs(CHUNK_VALUES):
            if not np.isfinite(values.data if sparse.issparse(values) else values).all():
                raise ValueError(f"{self.name} has missing or infinite values. {self.advice}")
            yield rows, values

    @property
    def in_memory(self) -> bool:
        """Whether it is a NumPy or SciPy array."""
        return isinstance(self.source, np.ndarray) or sparse.issparse(self.source)

    @property
    def is_lazy(self) -> bool:
        """Whether it is a dask array."""
        return is_a(self.source, "dask.array", "Array")

    @property
    def _is_stored_by_column(self) -> bool:
        if self.is_lazy:
            n_row_chunks, n_column_chunks = self.source.numblocks
            return n_row_chunks == 1 and n_column_chunks > 1
        return getattr(self.source, "format", None) == "csc"

    @property
    def _is_sparse(self) -> bool:
        if self.is_lazy:
            return sparse.issparse(self.source[:0, :0].compute())
        return hasattr(self.source, "format")

    def _single(self, rows: Any) -> Any:
        """Bring copied rows into single precision, without the columns that are not used."""
        if self.shape != self.source.shape:
            rows = rows[:, : self.shape[1]]
        if not sparse.issparse(rows):
            return rows.astype(np.float32, copy=False)
        rows = sparse.csr_array(rows, dtype=np.float32)
        rows.sum_duplicates()
        return rows

    def _blocks(self, ascending: Array) -> Iterator[Any]:
        """Yield some rows in blocks."""
        if self._is_stored_by_column:
            parts = [sparse.csr_array(self._read(*cut)[ascending]) for cut in self._chunk_bounds()]
            yield sparse.hstack(parts, format="csr")
            return
        are_few = len(ascending) <= max(MAX_SCATTERED_SHARE * self.shape[0], MAX_SCATTERED_ROWS)
        for rows, columns in self._chunk_bounds():
            wanted = ascending[slice(*np.searchsorted(ascending, [rows.start, rows.stop]))]
            if len(wanted) == 0:
                continue
            is_sparing = are_few and len(wanted) < rows.stop - rows.start and not self.is_lazy
            if self.in_memory:
                yield _plain(self.source)[wanted]
            elif is_sparing:
                yield _plain(self.source[wanted])
            else:
                yield self._read(rows, columns)[wanted - rows.start]

    def _chunk_bounds(self, n_values: int | None = None) -> list[tuple[slice, slice]]:
        """Cut by rows, unless the matrix is stored by columns; and never within a dask chunk."""
        axis = int(self._is_stored_by_column)
        length, breadth = self.shape[axis], self.shape[1 - axis]
        density = USUAL_DENSITY if hasattr(self.source, "format") else 1
        size = max(1, int((n_values or CHUNK_VALUES) / (breadth * density)))
        starts = np.arange(0, length, size)
        if self.is_lazy:
            dask_starts = np.cumsum([0, *self.source.chunks[axis]])
            starts = np.unique(dask_starts[np.searchsorted(dask_starts, starts, side="right") - 1])
        cuts = [slice(start, stop) for start, stop in pairwise([*starts.tolist(), length])]
        whole = slice(0, breadth)
        return [(whole, cut) if axis else (cut, whole) for cut in cuts]

    def _read(self, rows: slice, columns: slice) -> Any:
        whole_rows = columns == slice(0, self.source.shape[1])
        values = load(self.source[rows] if whole_rows else self.source[rows, columns])
        return sparse.csr_array(values) if sparse.issparse(values) else _widened(np.asarray(values))


def _widened(values: Any) -> Any:
    """SciPy has no sparse arrays of half precision."""
    return values.astype(np.float32) if values.dtype == np.float16 else values


def _plain(matrix: Any) -> Any:
    """View a matrix as a NumPy or SciPy array that can be indexed, and not as anndata's view."""
    if not sparse.issparse(matrix):
        return np.asarray(matrix)
    return sparse.csc_array(matrix) if matrix.format == "csc" else sparse.csr_array(matrix)
