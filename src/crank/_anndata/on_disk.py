"""Open just the labels and the graphs of an h5ad file or zarr store, and never `X`."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import anndata as ad
import h5py
import pandas as pd

from crank._anndata.clusters import DEFAULT_COLUMNS
from crank._messages import warn

STREAM_ABOVE_BYTES = 2**28
BYTES_PER_ENTRY = 8
CHUNK_ENTRIES = 2**21
INSTALL_DASK = "Install crank's extra for it, from its folder: pip install '.[dask]'."


@dataclass(frozen=True)
class Store:
    """The parts of an AnnData that ranking reads."""

    obs: pd.DataFrame
    obsp: Mapping[str, Any]
    uns: dict[str, Any]


def is_store(path: Path) -> bool:
    """Tell AnnData's formats from text."""
    return path.is_dir() or path.suffix in (".h5ad", ".h5mu") or h5py.is_hdf5(path)


@contextmanager
def open_store(path: Path, *, groupby: str | None, stream: bool | None) -> Iterator[Store]:
    """Open a store. With `stream=None`, only large graphs are left on disk."""
    if stream and find_spec("dask") is None:
        raise ImportError(f"Streaming needs dask. {INSTALL_DASK}")
    with _open_group(path) as root:
        if "obs" not in root or "_index" not in root["obs"].attrs:
            raise ValueError(
                f"{path} has no `obs` in AnnData's current format. Write it again with anndata."
            )
        graphs = _Graphs(root.get("obsp", {}), stream)
        yield Store(
            _read_labels(root["obs"], groupby), graphs, _read_neighbors(root.get("uns", {}))
        )


def _open_group(path: Path) -> Any:
    import zarr

    try:
        return nullcontext(zarr.open_group(path, mode="r")) if path.is_dir() else h5py.File(path)
    except (OSError, ValueError) as error:
        message = f"{path} cannot be opened as an h5ad file or zarr store ({error}). Is it whole?"
        raise ValueError(message) from error


def _read_labels(obs: Any, groupby: str | None) -> pd.DataFrame:
    for name in DEFAULT_COLUMNS if groupby is None else [groupby]:
        # Before anndata 0.8, a column's categories were stored apart from it.
        if name in list(obs.attrs["column-order"]) and "encoding-type" in obs[name].attrs:
            return pd.DataFrame({name: ad.io.read_elem(obs[name])}, copy=False)
    return ad.io.read_elem(obs)  # also for the error that lists the columns


def _read_neighbors(uns: Any) -> dict[str, Any]:
    return {
        name: ad.io.read_elem(uns[name])
        for name in uns
        if name == "neighbors" or (hasattr(uns[name], "keys") and "connectivities_key" in uns[name])
    }


class _Graphs(Mapping[str, Any]):
    """`obsp`, read on demand."""

    def __init__(self, group: Any, stream: bool | None) -> None:
        self._group, self._stream = group, stream

    def __iter__(self) -> Iterator[str]:
        return iter(self._group)

    def __len__(self) -> int:
        return len(self._group)

    def __contains__(self, key: object) -> bool:
        return key in self._group

    def __getitem__(self, key: str) -> Any:
        element = self._group[key]
        dense = element.attrs.get("encoding-type") == "array"
        n_nodes = int(element.shape[0] if dense else element.attrs["shape"][0])
        n_entries = n_nodes**2 if dense else element["data"].shape[0]
        stream = self._stream
        if stream is None and n_entries * BYTES_PER_ENTRY > STREAM_ABOVE_BYTES:
            stream = find_spec("dask") is not None
            if not stream:
                warn(f"Loading a large graph whole, as streaming needs dask. {INSTALL_DASK}")
        if not stream:
            return ad.io.read_elem(element)
        step = min(max(1, CHUNK_ENTRIES * n_nodes // max(n_entries, 1)), n_nodes)
        by_column = element.attrs["encoding-type"] == "csc_matrix"
        chunks = (n_nodes, step) if by_column else (step, n_nodes)
        return ad.experimental.read_elem_lazy(element, chunks=chunks)
