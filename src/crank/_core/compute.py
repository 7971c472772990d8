"""Compilation, threads and the small array helpers that every stage shares."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")
R = TypeVar("R")

#: Values this close, relatively, differ only by the order in which they were summed.
TIE = 1e-11


def kernel(function: F, *, fastmath: bool | set[str] = False) -> F:
    """Compile a function that releases the GIL, cached wherever numba can write."""
    options = {"nogil": True, "error_model": "numpy", "fastmath": fastmath}
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # neither the install nor the user's cache folder is writable
        return cast(F, numba.njit(**options)(function))


def vector_kernel(function: F) -> F:
    """Compile a kernel whose sums may be reordered, so that its loops use SIMD."""
    return kernel(function, fastmath={"reassoc", "contract", "nsz"})


def available_cores() -> int:
    """Count the cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def thread_map(function: Callable[[T], R], items: Sequence[T], n_jobs: int) -> Iterator[R]:
    """Map in threads, in order, holding only a few results at a time."""
    if n_jobs == 1 or len(items) <= 1:
        yield from map(function, items)
        return
    with ThreadPoolExecutor(n_jobs) as pool:
        running: deque[Future[R]] = deque()
        for item in items:
            running.append(pool.submit(function, item))
            if len(running) > n_jobs:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()


def divide(numerator: Any, denominator: Any, otherwise: float = 0.0) -> Array:
    """Divide, giving `otherwise` where the denominator is not positive."""
    out = np.full(np.broadcast(numerator, denominator).shape, otherwise)
    return np.divide(numerator, denominator, out=out, where=np.greater(denominator, 0))
