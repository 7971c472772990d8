"""Find the embedding, the batches and the quality columns."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from crank._anndata.clusters import read_column
from crank._anndata.expression import has_expression
from crank._anndata.lazy import load, obs_column
from crank._anndata.matrices import Matrix
from crank._anndata.neighbors import Neighbors
from crank._input.labels import NamedCommunities
from crank._messages import argument, listing, warn
from crank._pipeline.populations import Context
from crank._populations.quality import Role

#: As scanpy, Seurat and Bioconductor name them. Counts come before genes.
USUAL_QUALITY: dict[str, Role] = {
    r"total_counts|n_counts|nCount_(RNA|Spatial|originalexp)|nUMI|sum": "depth",
    r"n_genes_by_counts|n_genes|nFeature_(RNA|Spatial|originalexp)|nGene|detected": "depth",
    r"pct_counts_(mt|mito)|(percent|pct)[._](mt|mito)|subsets_(Mito|MT)_percent": "damage",
    r"doublet_scores?|scDblFinder[._]score|scrublet_score": "doublet score",
    r"predicted_doublets?|scDblFinder[._]class": "doublet call",
}
#: scanpy builds the graph on `X` itself up to this many genes.
FEW_GENES = 50


def read_context(
    adata: Any, neighbors: Neighbors, use_rep: str | None, batch_key: str | None, n_jobs: int
) -> Context:
    """Read the embedding and the batches that were asked for."""
    embedding = None if use_rep is None else _read_embedding(adata, neighbors, use_rep, n_jobs)
    return Context(embedding, None if batch_key is None else _read_batches(adata, batch_key))


def default_embedding(adata: Any, neighbors: Neighbors) -> str | None:
    """Name the embedding that the graph was built from, if it is still there."""
    built_with = neighbors.built_with
    if isinstance(recorded := _recorded(neighbors, "use_rep"), str):
        if recorded in adata.obsm or (recorded == "X" and _has_x(adata)):
            return recorded
        warn(
            f"The graph was built from `obsm[{recorded!r}]`, which is gone, so no embedding is "
            f"used. Pass another as {argument('use_rep')}."
        )
        return None
    from_scanpy = "n_neighbors" in built_with and not {"coord_type", "bbknn"} & set(built_with)
    without_pca = _recorded(neighbors, "n_pcs") == 0
    if from_scanpy and _has_x(adata) and (adata.X.shape[1] <= FEW_GENES or without_pca):
        return "X"
    return next((key for key in adata.obsm if key.lower() in ("x_pca", "pca")), None)


def read_quality(adata: Any, qc: Iterable[str] | None) -> dict[str, tuple[np.ndarray, Role]]:
    """Read the given quality columns, or else the usual ones that can be read."""
    columns = list(adata.obs.columns)
    if qc is None:
        names = [c for usual in USUAL_QUALITY for c in columns if re.fullmatch(usual, str(c), re.I)]
    else:
        names = [qc] if isinstance(qc, str) else list(qc or [])
    found = {}
    for name in names:
        if name not in columns:
            raise KeyError(
                f"`obs` has no column {name!r} for `qc`. Its columns: {listing(columns)}."
            )
        values, role = _as_quality(obs_column(adata, name), name)
        if values is not None:
            found[name] = (values, role)
        elif qc is None:
            warn(f"`obs[{name!r}]` holds no numbers, so it is not used as a measure of quality.")
        else:
            raise TypeError(f"`obs[{name!r}]` holds no numbers. Leave it out of `qc`.")
    return found


def _as_quality(column: pd.Series, name: str) -> tuple[np.ndarray | None, Role]:
    usual = (role for pattern, role in USUAL_QUALITY.items() if re.fullmatch(pattern, name, re.I))
    role: Role = next(usual, "other")
    about_doublets = re.search("doublet|dbl", name, re.I)
    if pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column):
        values = column.to_numpy(dtype=float, na_value=np.nan)
        role = "doublet score" if role == "other" and about_doublets else role
    else:
        codes, labels = pd.factorize(column)
        words = pd.Series([str(label).lower() for label in labels], dtype=object)
        words = words.replace({"true": "1", "doublet": "1", "false": "0", "singlet": "0"})
        values = np.append(pd.to_numeric(words, errors="coerce").to_numpy(float), np.nan)[codes]
        role = "doublet call" if role == "other" and about_doublets else role
    return values if np.isfinite(values).any() else None, role


def _read_embedding(adata: Any, neighbors: Neighbors, key: str, n_jobs: int) -> Matrix:
    advice = f"Pass another as {argument('use_rep')}, or leave out the cells that lack them."
    if not isinstance(key, str):
        raise TypeError(f"`use_rep` names a key of `obsm`, and cannot be a {type(key).__name__}.")
    if key == "X" and key not in adata.obsm and _has_x(adata):
        return Matrix(adata.X, "The embedding `X`", advice, n_jobs)
    if key not in adata.obsm:
        raise KeyError(
            f"`obsm` has no {key!r}. Pass one of its keys as {argument('use_rep')}: "
            f"{listing(adata.obsm)}."
        )
    n_pcs = _recorded(neighbors, "n_pcs")
    built_on_it = (_recorded(neighbors, "use_rep") or "X_pca") == key
    n_columns = int(n_pcs) if built_on_it and isinstance(n_pcs, int | np.integer) else None
    return Matrix(adata.obsm[key], f"The embedding `obsm[{key!r}]`", advice, n_jobs, n_columns)


def _read_batches(adata: Any, key: str) -> NamedCommunities:
    name = argument("batch_key")
    if not isinstance(key, str):
        raise TypeError(f"{name} names one column of `obs`, and cannot be a {type(key).__name__}.")
    if key not in adata.obs.columns:
        raise KeyError(
            f"`obs` has no column {key!r} for {name}. It has {listing(adata.obs.columns)}."
        )
    batches = read_column(adata, key)
    count, n_cells = batches.communities.count, batches.communities.n_nodes
    if n_missing := n_cells - batches.communities.sizes.sum():
        raise ValueError(
            f"{n_missing:,} of the cells have no batch in `obs[{key!r}]`. Give them one."
        )
    if count == 1:
        raise ValueError(
            f"`obs[{key!r}]` has only one batch, so nothing to compare. Leave out {name}."
        )
    if count > n_cells / 2:
        raise ValueError(
            f"`obs[{key!r}]` has {count:,} batches for {n_cells:,} cells, about a batch per cell. "
            f"Pass the column of samples or donors as {name}."
        )
    return batches


def _recorded(neighbors: Neighbors, name: str) -> Any:
    value = load(neighbors.built_with.get(name))
    return value.item() if isinstance(value, np.ndarray) and value.size == 1 else value


def _has_x(adata: Any) -> bool:
    return has_expression(adata, {"use_raw": False})
