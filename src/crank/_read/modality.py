"""Find the part of an object that has the genes: itself, or the RNA of a MuData."""

import re
from typing import Any

import numpy as np
import pandas as pd

from crank._compute import Array
from crank._read.lazy import AnnDataLike, obs_column

RNA = re.compile(r"(sc|sn)?rna(.?seq)?|gex|gene.?expression", re.IGNORECASE)


def gene_holder(adata: AnnDataLike) -> Any:
    """Give the object whose `X`, `raw`, `layers` and `var` hold the genes."""
    modalities = getattr(adata, "mod", {})
    names = list(filter(RNA.fullmatch, modalities))
    return modalities[names[0]] if len(names) == 1 else adata


def rows_in(holder: Any, adata: AnnDataLike) -> Array | None:
    """Give each cell's row in the holder of its genes, or -1; or None if the rows are the same."""
    if holder is adata or holder.obs_names.equals(adata.obs_names):
        return None
    if not holder.obs_names.is_unique:
        raise ValueError(
            "The RNA has other cells than the MuData, and their names repeat. Run "
            "`obs_names_make_unique` on the modalities."
        )
    return holder.obs_names.get_indexer(adata.obs_names)


def measure_names(adata: AnnDataLike) -> list[str]:
    """List the columns of `obs`, and after them those that only the RNA has."""
    names = dict.fromkeys([*adata.obs.columns, *gene_holder(adata).obs.columns])
    return [name for name in names if isinstance(name, str)]


def measure_column(adata: AnnDataLike, name: str) -> pd.Series:
    """Read one of those columns. It is missing for the cells that the RNA lacks."""
    if name in adata.obs.columns:
        return obs_column(adata, name)
    holder = gene_holder(adata)
    column, rows = obs_column(holder, name), rows_in(holder, adata)
    return column if rows is None else column.set_axis(np.arange(len(column))).reindex(rows)
