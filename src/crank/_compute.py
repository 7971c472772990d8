"""Threads, and the small array helpers that every stage shares."""

import sys
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from importlib import import_module
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from threadpoolctl import ThreadpoolController

Array: TypeAlias = NDArray[Any]
T = TypeVar("T")
R = TypeVar("R")
#: Values this close, relatively, differ only by the order in which they were summed.
TIE = 1e-11
#: Stands in for zero in a denominator.
TINY = 1e-12
#: A share from this one on counts as nearly all.
NEARLY_ALL = 0.9
#: The false discovery rate below which a result is significant.
MAX_Q = 0.05


def thread_map(function: Callable[[T], R], items: Sequence[T], n_jobs: int) -> Iterator[R]:
    """Map in threads, in order, holding only a few results at a time."""
    if n_jobs == 1 or len(items) <= 1:
        yield from map(function, items)
        return
    # BLAS would start threads of its own within each of these, which only compete with them.
    with _native_threads().limit(limits=1, user_api="blas"), ThreadPoolExecutor(n_jobs) as pool:
        running: deque[Future[R]] = deque()
        for item in items:
            running.append(pool.submit(function, item))
            if len(running) > 2 * n_jobs:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()


@contextmanager
def limited_threads(n_jobs: int) -> Iterator[None]:
    """Let BLAS and dask's local scheduler use at most so many threads."""
    with ExitStack() as limits:
        blas = _native_threads().select(user_api="blas")
        if any(library["num_threads"] > n_jobs for library in blas.info()):
            limits.enter_context(blas.limit(limits=n_jobs))
        if "dask" in sys.modules:
            limits.enter_context(sys.modules["dask"].config.set(num_workers=n_jobs))
        yield


@cache
def _native_threads() -> ThreadpoolController:
    """Find the libraries of NumPy and SciPy, which takes a few milliseconds."""
    import_module("scipy.linalg")
    return ThreadpoolController()


def divide(numerator: Any, denominator: Any, otherwise: float = 0.0) -> Array:
    """Divide, giving `otherwise` where the denominator is not positive."""
    out = np.full(np.broadcast(numerator, denominator).shape, otherwise)
    return np.divide(numerator, denominator, out=out, where=np.greater(denominator, 0))


def entry_rows(matrix: sparse.csr_array) -> Array:
    """Return the row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0], dtype=np.int32), np.diff(matrix.indptr))


def with_values(matrix: sparse.csr_array, values: Array) -> sparse.csr_array:
    """Return a matrix that has other values in the same places."""
    return sparse.csr_array((values, matrix.indices, matrix.indptr), matrix.shape)


def row_maxima(matrix: sparse.csr_array) -> Array:
    """Give each row's largest entry."""
    return matrix.max(axis=1).toarray().ravel()


def summed_copy(matrix: Any) -> sparse.csr_array:
    """Copy a CSR matrix into canonical form, widening first so that sums cannot overflow."""
    parts = (matrix.data.astype(np.float64), matrix.indices.copy(), matrix.indptr.copy())
    copy = sparse.csr_array(parts, shape=matrix.shape)
    copy.sum_duplicates()
    return copy


def q_values(p: Array, n_tests: int | None = None) -> Array:
    """Return the false discovery rates of Benjamini and Hochberg.

    Missing p-values were not tried. Any of `n_tests` beyond those given had a p-value of 1.
    """
    tried = np.flatnonzero(~np.isnan(p))
    order = tried[np.argsort(p[tried])]
    adjusted = p[order] * (n_tests or len(order)) / np.arange(1, len(order) + 1)
    q = np.full(len(p), np.nan)
    q[order] = np.minimum(np.minimum.accumulate(adjusted[::-1])[::-1], 1)
    return q


def dense(values: Any) -> Array:
    """Return any small matrix as a NumPy array."""
    return values.toarray() if sparse.issparse(values) else np.asarray(values)


def indicator(labels: Array, n_groups: int, weights: Array | None = None) -> sparse.csr_array:
    """Build the (n_groups, len(labels)) matrix that sums by label. Label -1 is in no group."""
    labelled = np.flatnonzero(labels >= 0)
    values = np.ones(len(labelled)) if weights is None else weights[labelled]
    return sparse.csr_array((values, (labels[labelled], labelled)), (n_groups, len(labels)))


def squared_distances(points: Array) -> Array:
    """Return the (n_points, n_points) squared distances."""
    squares = (points**2).sum(axis=1)
    return np.maximum(squares[:, None] + squares - 2 * points @ points.T, 0)


def without_missing(values: Any) -> Any:
    """Replace NaN and infinite values by 0, in place."""
    stored = values.data if sparse.issparse(values) else values
    if not (is_finite := np.isfinite(stored)).all():
        stored[~is_finite] = 0
    return values
