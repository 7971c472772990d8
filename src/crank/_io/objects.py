"""Read the columns of an AnnData or MuData, which may be in memory, backed or lazy."""

import math
import re
from collections.abc import Callable, Iterable, Mapping, MutableMapping
from numbers import Real
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from crank._compute import Array
from crank._io.labels import (
    NamedCommunities,
    Nodes,
    holds_single_values,
    is_continuous,
    read_labels,
    text_column,
    text_index,
)
from crank._io.networks import is_a, read_memberships
from crank._messages import CALL, Call, argument, listing, warn

RNA = re.compile(r"(sc|sn)?rna(.?seq)?|gex|gene.?expression", re.IGNORECASE)

DEFAULT_COLUMNS = ("leiden", "louvain")
MAX_SHARE_WITHOUT_BATCH = 0.25

#: The hashes of 268 million cells can then be summed exactly.
HASH_BITS = 36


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


def cell_names(adata: AnnDataLike) -> pd.Index:
    """Return the names of the cells, even if a lazy object was opened without its index."""
    return adata.obs.true_index if _is_lazy_table(adata.obs) else adata.obs_names


def _is_lazy_table(table: Any) -> bool:
    return hasattr(type(table), "true_index")


def embeddings(adata: AnnDataLike) -> Mapping[str, Any]:
    """Return `obsm`.

    A MuData's has no masks, but its modalities' arrays under keys like 'rna:X_pca'. Those are NaN
    for the cells that a modality lacks.
    """
    modalities = getattr(adata, "mod", {})
    if not modalities:
        return adata.obsm
    found = {key: values for key, values in adata.obsm.items() if key not in modalities}
    # The RNA comes first, so that it wins a tie.
    for name in sorted(modalities, key=lambda name: not RNA.fullmatch(name)):
        modality = modalities[name]
        rows = rows_in(modality, adata) if len(modality.obsm) else None
        for key, values in modality.obsm.items():
            if isinstance(values, np.ndarray) and values.dtype.kind == "f" and values.ndim == 2:
                aligned = (
                    values if rows is None else np.where(rows[:, None] < 0, np.nan, values[rows])
                )
                found[f"{name}:{key}"] = aligned
    return found


def gene_holder(adata: AnnDataLike) -> Any:
    """Return the object that has the genes: the RNA modality of a MuData, or else itself."""
    modalities = getattr(adata, "mod", {})
    names = list(filter(RNA.fullmatch, modalities))
    return modalities[names[0]] if len(names) == 1 else adata


def rows_in(holder: Any, adata: AnnDataLike) -> Array | None:
    """Give each cell's row in the holder of its genes, or -1; or None if the rows are the same."""
    if holder is adata or holder.obs_names.equals(adata.obs_names):
        return None
    if not holder.obs_names.is_unique:
        raise ValueError(
            "A modality has other cells than the MuData, and their names repeat. Run "
            "`obs_names_make_unique` on the modalities."
        )
    return holder.obs_names.get_indexer(adata.obs_names)


def measure_names(adata: AnnDataLike) -> list[str]:
    """List the columns of `obs`, followed by those of the RNA modality of a MuData."""
    names = dict.fromkeys([*adata.obs.columns, *gene_holder(adata).obs.columns])
    return [name for name in names if isinstance(name, str)]


def measure_column(adata: AnnDataLike, name: str) -> pd.Series:
    """Read a column of `obs` or of the RNA modality, with NaN for the cells that the RNA lacks."""
    if name in adata.obs.columns:
        return obs_column(adata, name)
    holder = gene_holder(adata)
    column, rows = obs_column(holder, name), rows_in(holder, adata)
    return column if rows is None else column.set_axis(np.arange(len(column))).reindex(rows)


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
    """Return the cells as nodes. anndata names nameless cells by their row numbers, as text."""
    names = pd.Index(cell_names(adata))
    nameless = all(name == str(row) for row, name in enumerate(names))
    return Nodes(names, nameless=nameless, numbered=True)


def find_column(adata: AnnDataLike, groupby: str | None) -> str:
    """Name the column of cluster labels, or list the columns that could serve."""
    if groupby is not None and not isinstance(groupby, str):
        raise TypeError(f"Name one column of `obs`, rather than a {type(groupby).__name__}.")
    for name in DEFAULT_COLUMNS if groupby is None else [groupby]:
        if name in adata.obs.columns:
            return name
    _point_to_modality(adata, DEFAULT_COLUMNS if groupby is None else [groupby])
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


class ClusterColumn(NamedTuple):
    """Where the clusters are from, and what scanpy recorded when it made them."""

    name: str
    modularity: float | None
    resolution: float


def describe_column(adata: AnnDataLike, name: str) -> ClusterColumn:
    """Read what scanpy recorded when it made a column's clusters."""
    entry = adata.uns.get(name)
    if not isinstance(entry, Mapping) or "modularity" not in entry:
        return ClusterColumn(name, None, 1.0)
    entry = load(entry)
    modularity = as_number(entry["modularity"])
    resolution = as_number(entry.get("params", {}).get("resolution"))
    return ClusterColumn(name, modularity, 1.0 if resolution is None else resolution)


def check_column(adata: AnnDataLike, key: Any, given_as: str) -> None:
    """Refuse an argument that names no column of `obs`."""
    name = argument(given_as)
    if not isinstance(key, str):
        raise TypeError(f"{name} names one column of `obs`, and cannot be a {type(key).__name__}.")
    if key not in adata.obs.columns:
        _point_to_modality(adata, [key])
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


def _point_to_modality(adata: AnnDataLike, wanted: Iterable[str]) -> None:
    """Say how to reach a column that only a modality of a MuData has."""
    for name, modality in getattr(adata, "mod", {}).items():
        for column in (key.removeprefix(f"{name}:") for key in wanted):
            if column not in modality.obs.columns:
                continue
            pulled = f"{name}:{column}"
            pull = f"Run `mdata.pull_obs(columns=[{column!r}], mods=[{name!r}])`, and then pass"
            advice = "Pass" if pulled in adata.obs.columns else pull
            raise KeyError(
                f"The column {column!r} belongs to the modality {name!r}. {advice} {pulled!r}."
            )


def as_number(stored: Any) -> float | None:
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


def hash_marks(marks: Array) -> Array:
    """Return hashes that are short enough to be summed exactly."""
    return pd.util.hash_array(marks, categorize=False) >> np.uint64(64 - HASH_BITS)


def hash_names(adata: AnnDataLike) -> Array:
    """Return the hash of each cell's name."""
    return _hashed_names(adata) >> np.uint64(64 - HASH_BITS)


def marks_of_ids(ids: pd.Index) -> Array:
    """Return what `hash_names` gave for the cells that had these `cell_ids`."""
    return ids.to_numpy().view(np.uint64) >> np.uint64(64 - HASH_BITS)


def shuffle_cells(hashes: Array) -> Array:
    """List the cells in an order that looks random, and follows their names and not their rows."""
    return np.argsort(hashes, kind="stable")


def cell_ids(adata: AnnDataLike) -> pd.Index:
    """Return an integer id for each cell, from the hash of its name. Duplicate names count up."""
    ids = pd.Series(_hashed_names(adata).view(np.int64))
    return pd.Index(ids if ids.is_unique else ids + ids.groupby(ids).cumcount(), name="cell")


def _hashed_names(adata: AnnDataLike) -> Array:
    known = (CALL.get() or Call()).known
    if id(adata) not in known:
        names = text_index(cell_names(adata)).to_numpy()
        known[id(adata)] = adata, pd.util.hash_array(names, categorize=False)
    return known[id(adata)][1]
