"""A temporary copy of row blocks on local disk, for graphs whose own chunks are slow to read.

anndata spends milliseconds on each of its 1,000-row chunks, and a ranking reads them all in
every pass. From the copy, a pass costs little more than the kernel.
"""

import shutil
import tempfile
from contextlib import suppress
from pathlib import Path

import numpy as np

from crank._core.graph.blocks import Block

MEMORY_FILE_SYSTEMS = ("tmpfs", "ramfs")


def make_folder(n_bytes: int) -> Path | None:
    """Make a folder where dask keeps temporary files, unless that is memory or short of room."""
    import dask

    try:
        import psutil

        parent = Path(dask.config.get("temporary-directory", None) or tempfile.gettempdir())
        mounts = [
            m
            for m in psutil.disk_partitions(all=True)
            if parent.resolve().is_relative_to(m.mountpoint)
        ]
        own = max(reversed(mounts), key=lambda mount: len(mount.mountpoint), default=None)
        if (
            own is None
            or own.fstype in MEMORY_FILE_SYSTEMS
            or shutil.disk_usage(parent).free < 2 * n_bytes
        ):
            return None
        return Path(tempfile.mkdtemp(prefix="crank-", dir=parent))
    except (ImportError, OSError):
        return None


def save(block: Block, path: Path) -> None:
    """Keep a block. If the disk fills up, it will be read from its source again."""
    draft = path.with_suffix(".part")
    with suppress(OSError):
        with draft.open("wb") as file:
            for array in (block.indptr, block.indices, block.weights):
                np.save(file, array)
        draft.replace(path)
    draft.unlink(missing_ok=True)


def load(path: Path, start: int) -> Block:
    """Read a block that was kept."""
    with path.open("rb") as file:
        return Block(start, np.load(file), np.load(file), np.load(file))
