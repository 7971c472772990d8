"""Write a copy of a store with a result in it, without reading its matrices."""

import os
import shutil
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import anndata as ad
import h5py


def write_copy(source: Path, target: Path, adata: Any, key: str) -> None:
    """Copy a store, and write an object's `obs` and one entry of its `uns` into the copy."""
    draft = target.with_name(f".{target.name}.{os.getpid()}.part")
    try:
        (shutil.copytree if source.is_dir() else shutil.copyfile)(source, draft)
        with _open_for_writing(draft) as root:
            ad.io.write_elem(root, "obs", adata.obs)
            if "uns" not in root:
                ad.io.write_elem(root, "uns", {})
            ad.io.write_elem(root["uns"], key, adata.uns[key])
        draft.replace(target)
    finally:
        if draft.is_dir():
            shutil.rmtree(draft)
        draft.unlink(missing_ok=True)


@contextmanager
def _open_for_writing(path: Path) -> Iterator[Any]:
    if not path.is_dir():
        with h5py.File(path, "r+") as file:
            yield file
        return
    import zarr

    # A summary of the metadata would go on describing the original.
    (path / ".zmetadata").unlink(missing_ok=True)
    has_summaries = int(zarr.__version__.split(".")[0]) >= 3
    root = zarr.open_group(
        path, mode="r+", **({"use_consolidated": False} if has_summaries else {})
    )
    yield root
    with warnings.catch_warnings(action="ignore"):  # that summaries are not yet part of the format
        zarr.consolidate_metadata(root.store)
