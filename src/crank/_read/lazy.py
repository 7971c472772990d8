"""What counts as an AnnData, and how to load the small parts that one has left on disk."""

from collections.abc import Callable, Mapping, MutableMapping
from typing import Any, Protocol

import pandas as pd

from crank._input.graphs import is_a


class AnnDataLike(Protocol):
    """An AnnData in memory, backed or lazy; a MuData; or the command's stand-in for a store."""

    #: A DataFrame, unless it is lazy.
    obs: Any
    obs_names: pd.Index
    obsm: Mapping[str, Any]
    obsp: Mapping[str, Any]
    uns: MutableMapping[str, Any]
    X: Any
    is_view: bool
    # These are used only on a real AnnData.
    file: Any
    copy: Callable[[], Any]


def load(value: Any) -> Any:
    """Bring an entry of `uns` or `obsm` into memory."""
    if isinstance(value, pd.DataFrame):
        return value
    if hasattr(value, "to_memory"):
        return value.to_memory()
    if isinstance(value, Mapping):
        return {key: load(item) for key, item in value.items()}
    return value.compute() if is_a(value, "dask.array", "Array") else value


def obs_column(adata: AnnDataLike, name: str) -> pd.Series:
    """Read one column of `obs`."""
    return adata.obs[name] if isinstance(adata.obs, pd.DataFrame) else load(adata.obs[[name]])[name]
