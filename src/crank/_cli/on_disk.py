"""Open an h5ad file or zarr store, and read each of its parts only when it is asked for.

anndata's own ways fall short here. `backed="r"` is for h5ad alone, and loads every layer and graph
whole. `read_lazy` needs dask and xarray, which are extras. So a small stand-in hands each element
to anndata's reader for it.
"""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import cached_property, partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import anndata as ad
import h5py
import pandas as pd

from crank._io.objects import DEFAULT_COLUMNS
from crank._messages import warn

STREAM_ABOVE_BYTES = 2**28
BYTES_PER_ENTRY = 8
CHUNK_ENTRIES = 2**21
INSTALL_DASK = "Install crank's extra for it, from its folder: pip install '.[dask]'."


class _OnDemand(Mapping[str, Any]):
    """The elements of a group, each read when it is asked for."""

    def __init__(self, group: Any, read: Callable[[Any], Any]) -> None:
        self._group, self._read = group, read

    def __iter__(self) -> Iterator[str]:
        return iter(self._group)

    def __len__(self) -> int:
        return len(self._group)

    def __contains__(self, key: object) -> bool:
        return isinstance(key, str) and key in self._group

    def __getitem__(self, key: str) -> Any:
        return self._read(self._group[key])


@dataclass
class _Genes:
    """The genes of a store, or of its `raw`."""

    group: Any

    @cached_property
    def X(self) -> Any:
        return _read_rows(self.group["X"]) if "X" in self.group else None

    @cached_property
    def var(self) -> pd.DataFrame:
        return ad.io.read_elem(self.group["var"])

    @property
    def var_names(self) -> pd.Index:
        return self.var.index


class Store(_Genes):
    """Stands in for an AnnData. What is written to it never reaches the file."""

    is_view = False

    def __init__(self, root: Any, obs: pd.DataFrame, stream: bool | None) -> None:
        super().__init__(root)
        self.obs, self.uns = obs, _read_uns(root.get("uns", {}))
        self.obsp = _OnDemand(root.get("obsp", {}), partial(_read_graph, stream=stream))
        self.obsm = _OnDemand(root.get("obsm", {}), _read_rows)
        self.layers = _OnDemand(root.get("layers", {}), _read_rows)
        self.mod = _OnDemand(
            root.get("mod", {}), lambda group: Store(group, ad.io.read_elem(group["obs"]), stream)
        )
        self.raw = _Genes(root["raw"]) if hasattr(root.get("raw"), "keys") else None

    @property
    def obs_names(self) -> pd.Index:
        """The names of the cells."""
        return self.obs.index


@contextmanager
def open_store(
    path: Path, *, stream: bool | None, columns: Iterable[str | None] | None = None
) -> Iterator[Any]:
    """Open a store, with only some `columns` of `obs` if given; None is the default clustering.

    With `stream=None`, only large graphs are left on disk.
    """
    if stream and find_spec("dask") is None:
        raise ImportError(f"Streaming needs dask. {INSTALL_DASK}")
    with _open_group(path) as root:
        if "obs" not in root:
            raise ValueError(f"{path} has no `obs`, so it holds no AnnData. Check the file.")
        current = root["obs"].attrs.get("encoding-version") == "0.2.0"
        if current and "connectivities" not in root.get("uns", {}).get("neighbors", {}):
            yield Store(root, _read_obs(root["obs"], columns), stream)
            return
    if stream:
        warn(f"{path} has an old layout, so its graph cannot stream. Write it again with anndata.")
    # anndata alone knows all its old layouts. Its remarks on them are not about the ranking.
    with warnings.catch_warnings(action="ignore"):
        adata = ad.read_zarr(path) if path.is_dir() else _read_old_h5ad(path)
    try:
        yield adata
    finally:
        if adata.isbacked:
            adata.file.close()


def _open_group(path: Path) -> Any:
    import zarr

    try:
        return nullcontext(zarr.open_group(path, mode="r")) if path.is_dir() else h5py.File(path)
    except (OSError, ValueError) as error:
        message = f"{path} cannot be opened as an h5ad file or zarr store ({error}). Is it whole?"
        raise ValueError(message) from error


def _read_old_h5ad(path: Path) -> ad.AnnData:
    try:
        return ad.read_h5ad(path, backed="r")
    except Exception:  # some layouts open only as a whole, and fail in many ways otherwise
        return ad.read_h5ad(path)


def _read_obs(obs: Any, columns: Iterable[str | None] | None) -> pd.DataFrame:
    stored = list(obs.attrs["column-order"])
    default = next((name for name in DEFAULT_COLUMNS if name in stored), None)
    names = [name or default for name in columns or []]
    if not names or not set(names) <= set(stored):
        return ad.io.read_elem(obs)  # also for the error that lists the columns
    return pd.DataFrame({name: ad.io.read_elem(obs[name]) for name in names}, copy=False)


def _read_uns(uns: Any) -> dict[str, Any]:
    """Read what describes graphs, logarithms, clusterings, colours and crank's own results.

    The other entries stand as None, so that their keys count as taken.
    """
    telling = {"connectivities_key", "modularity", "format_version"}
    return dict.fromkeys(uns) | {
        name: ad.io.read_elem(uns[name])
        for name in uns
        if name in ("neighbors", "log1p")
        or name.endswith("_colors")
        or (hasattr(uns[name], "keys") and telling & set(uns[name]))
    }


def _read_rows(element: Any) -> Any:
    """Leave a matrix on disk, where it can be sliced."""
    kind = element.attrs.get("encoding-type")
    if kind in ("csr_matrix", "csc_matrix"):
        return ad.io.sparse_dataset(element)
    return element if kind == "array" else ad.io.read_elem(element)


def _read_graph(element: Any, *, stream: bool | None) -> Any:
    dense = element.attrs.get("encoding-type") == "array"
    if not dense and "shape" not in element.attrs:
        return ad.io.read_elem(element)
    n_nodes = int(element.shape[0] if dense else element.attrs["shape"][0])
    n_entries = n_nodes**2 if dense else element["data"].shape[0]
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
