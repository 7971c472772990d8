"""Write a copy of a store with a result in it, without reading its matrices."""

import shutil
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path
from typing import Any

import anndata as ad
import h5py

from crank._files import replacing
from crank._read.lazy import AnnDataLike


def write_copy(
    source: Path, target: Path, adata: AnnDataLike, key: str, columns: list[str]
) -> None:
    """Copy a store, and write some columns of `obs` and one entry of `uns` into the copy."""

    def write_result(root: Any) -> None:
        if "obs" in root and root["obs"].attrs.get("encoding-version") == "0.2.0":
            for name in columns:
                ad.io.write_elem(root["obs"], name, adata.obs[name].array)
            order = [*root["obs"].attrs["column-order"], *columns]
            root["obs"].attrs["column-order"] = list(dict.fromkeys(map(str, order)))
        else:
            ad.io.write_elem(root, "obs", adata.obs[columns] if "obs" not in root else adata.obs)
        if "uns" not in root:
            ad.io.write_elem(root, "uns", {})
        ad.io.write_elem(root["uns"], key, adata.uns[key])
        for name in {f"{column}_colors" for column in columns} & set(root["uns"]):
            del root["uns"][name]

    with replacing(target, like=source) as draft:
        if source.is_dir():
            _copy_folder(source, draft)
        else:
            shutil.copyfile(source, draft)
            _reserve_room(draft, write_result)
        with _open_for_writing(draft) as root:
            write_result(root)


def _copy_folder(source: Path, target: Path) -> None:
    """Copy without the permissions, or the copy of a read-only store could not be written to."""
    target.mkdir()
    for path in source.iterdir():
        (_copy_folder if path.is_dir() else shutil.copyfile)(path, target / path.name)


def _reserve_room(path: Path, write: Callable[[Any], None]) -> None:
    """Run out of space here, if at all, since HDF5 cannot recover from that. It trims the rest."""
    with h5py.File(trial := BytesIO(), "w") as root:
        write(root)
    with path.open("ab") as file:
        file.write(bytes(2 * trial.getbuffer().nbytes))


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
