"""Find a place for a lazy graph to keep copies of its small chunks."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from crank._core.graph.blocks import MemoryGraph
from crank._core.graph.lazy import LazyGraph


@contextmanager
def with_scratch(graph: MemoryGraph | LazyGraph) -> Iterator[MemoryGraph | LazyGraph]:
    """Lend a lazy graph a temporary folder, if that is a disk that all its tasks can reach."""
    if not isinstance(graph, LazyGraph) or (parent := _local_disk()) is None:
        yield graph
        return
    with tempfile.TemporaryDirectory(
        prefix="crank-", dir=parent, ignore_cleanup_errors=True
    ) as own:
        yield replace(graph, scratch=Path(own))


def _local_disk() -> Path | None:
    import dask

    # A cluster's workers need not share a disk.
    if dask.config.get("scheduler", None) not in (None, "threads", "sync", "synchronous"):
        return None
    try:
        import psutil
    except ImportError:
        return None
    parent = Path(dask.config.get("temporary-directory", None) or tempfile.gettempdir()).resolve()
    mounts = [m for m in psutil.disk_partitions(all=True) if parent.is_relative_to(m.mountpoint)]
    own = max(reversed(mounts), key=lambda mount: len(mount.mountpoint), default=None)
    return parent if own and own.fstype not in ("tmpfs", "ramfs") and parent.is_dir() else None
