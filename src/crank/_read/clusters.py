"""Find the clusters in `obs` or `obsm`, and the batches."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from crank._input.communities import read_memberships
from crank._input.labels import (
    NamedCommunities,
    holds_single_values,
    is_continuous,
    read_labels,
    text_column,
    text_index,
)
from crank._input.nodes import Nodes
from crank._messages import argument, listing, warn
from crank._read.dataset import ClusterColumn
from crank._read.lazy import AnnDataLike, load, obs_column

DEFAULT_COLUMNS = ("leiden", "louvain")
MAX_SHARE_WITHOUT_BATCH = 0.25


def check_adata(adata: AnnDataLike) -> None:
    """Accept whatever is built like an AnnData, such as a MuData, if it has cells."""
    if not all(hasattr(adata, part) for part in ("obs", "obsp", "uns")):
        raise TypeError(
            f"Expected an AnnData, not {type(adata).__name__}. For other graphs, use "
            "`crank.prioritize`."
        )
    if adata.obs.shape[0] == 0:
        raise ValueError("The object has no cells. Check the filter or subset that made it.")


def cell_nodes(adata: AnnDataLike) -> Nodes:
    """Give the cells as nodes. anndata names nameless cells by their row numbers, as text."""
    names = pd.Index(adata.obs_names)
    nameless = all(name == str(row) for row, name in enumerate(names))
    return Nodes(names, nameless=nameless, numbered=True)


def find_column(adata: AnnDataLike, groupby: str | None) -> str:
    """Name the column of cluster labels, or list the columns that could serve."""
    if groupby is not None and not isinstance(groupby, str):
        raise TypeError(f"Name one column of `obs`, rather than a {type(groupby).__name__}.")
    for name in DEFAULT_COLUMNS if groupby is None else [groupby]:
        if name in adata.obs.columns:
            return name
    usable = listing(c for c in adata.obs.columns if _could_be_labels(obs_column(adata, c)))
    if groupby is None:
        raise ValueError(
            "`obs` has no column 'leiden' or 'louvain'. Run `sc.tl.leiden`, or pass "
            f"{argument('groupby', python='groupby=')}. Columns that could serve: {usable}."
        )
    raise KeyError(f"`obs` has no column {groupby!r}. Columns that could serve: {usable}.")


def read_column(adata: AnnDataLike, name: str) -> NamedCommunities:
    """Read a column of labels, which are named by their text."""
    return _as_clusters(read_labels(obs_column(adata, name), f"`obs[{name!r}]`"))


def read_texts(adata: AnnDataLike, name: str) -> pd.Categorical:
    """Read any column as text, even one that holds no clusters any more."""
    column = obs_column(adata, name)
    values = pd.Categorical(column if holds_single_values(column) else column.map(str))
    texts = text_column(text_index(values.categories))
    return texts.take(values.codes, allow_fill=True)


def read_obsm(adata: AnnDataLike, key: str, threshold: float | None) -> NamedCommunities:
    """Read a cells by communities matrix of membership probabilities."""
    if key not in adata.obsm:
        raise KeyError(f"`obsm` has no {key!r}. Pass one of its keys: {listing(adata.obsm)}.")
    matrix = load(adata.obsm[key])
    if matrix.ndim != 2:
        raise ValueError(f"`obsm[{key!r}]` must be a matrix of cells by communities.")
    return _as_clusters(read_memberships(matrix, threshold))


def describe_column(adata: AnnDataLike, name: str) -> ClusterColumn:
    """Read what scanpy recorded when it made a column's clusters."""
    entry = adata.uns.get(name)
    if not isinstance(entry, Mapping) or "modularity" not in entry:
        return ClusterColumn(name, None, 1.0)
    entry = load(entry)
    modularity = _as_number(entry["modularity"])
    resolution = _as_number(entry.get("params", {}).get("resolution"))
    return ClusterColumn(name, modularity, 1.0 if resolution is None else resolution)


def check_column(adata: AnnDataLike, key: Any, given_as: str) -> None:
    """Refuse an argument that names no column of `obs`."""
    name = argument(given_as)
    if not isinstance(key, str):
        raise TypeError(f"{name} names one column of `obs`, and cannot be a {type(key).__name__}.")
    if key not in adata.obs.columns:
        raise KeyError(
            f"`obs` has no column {key!r} for {name}. It has {listing(adata.obs.columns)}."
        )


def read_batches(adata: AnnDataLike, key: str, given_as: str = "batch_key") -> NamedCommunities:
    """Read the column of samples or donors."""
    check_column(adata, key, given_as)
    name, batches = argument(given_as), read_column(adata, key)
    n_batches, n_cells = batches.communities.count, batches.communities.n_nodes
    n_missing = n_cells - batches.communities.sizes.sum()
    missing = f"{n_missing:,} of the cells have no batch in `obs[{key!r}]`."
    if n_missing > MAX_SHARE_WITHOUT_BATCH * n_cells:
        raise ValueError(f"{missing} Give them one, or pass another column as {name}.")
    if n_batches == 1:
        raise ValueError(
            f"`obs[{key!r}]` has only one batch, so there is nothing to compare. Leave out {name}."
        )
    if n_batches > n_cells / 2:
        raise ValueError(
            f"`obs[{key!r}]` has {n_batches:,} batches for {n_cells:,} cells, about a batch per "
            f"cell. Pass the column of samples or donors as {name}."
        )
    if n_missing:
        warn(f"{missing} They count for their clusters, but for no batch.")
    return batches


def _as_number(stored: Any) -> float | None:
    """Read a number, which R's writers store as an array of one."""
    value = np.ravel(stored)[0]
    return float(value) if isinstance(value, Real) and not math.isnan(value) else None


def _as_clusters(named: NamedCommunities) -> NamedCommunities:
    communities, names = named.as_text()
    return NamedCommunities(communities, names.rename("cluster"))


def _could_be_labels(values: pd.Series) -> bool:
    return (
        holds_single_values(values)
        and not is_continuous(values)
        and 1 < values.nunique() < len(values)
    )


def colored_labels(adata: AnnDataLike, name: str) -> pd.Index:
    """List a column's labels in the order that scanpy's colours for it follow."""
    values = obs_column(adata, name)
    is_categorical = isinstance(values.dtype, pd.CategoricalDtype)
    return text_index(values.cat.categories) if is_categorical else read_column(adata, name).names
