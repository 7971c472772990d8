"""Load the small parts of an object that `read_lazy` left on disk."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from crank._input.graphs import is_a


def load(value: Any) -> Any:
    """Bring an entry of `uns` or `obsm` into memory."""
    if isinstance(value, pd.DataFrame):
        return value
    if hasattr(value, "to_memory"):
        return value.to_memory()
    if isinstance(value, Mapping):
        return {key: load(item) for key, item in value.items()}
    return value.compute() if is_a(value, "dask.array", "Array") else value


def obs_column(adata: Any, name: str) -> pd.Series:
    """Read one column of `obs`."""
    return adata.obs[name] if isinstance(adata.obs, pd.DataFrame) else load(adata.obs[[name]])[name]
