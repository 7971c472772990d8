"""Find the expression in `X`, a layer or `raw`, and the names to show for its genes."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from crank._anndata.lazy import load
from crank._anndata.matrices import Matrix
from crank._core.metrics.markers import find_markers
from crank._input.labels import NamedCommunities, text_index
from crank._messages import argument, listing
from crank._pipeline.genes import Expression


def choose_source(adata: Any, layer: str | None, use_raw: bool | None) -> dict[str, Any]:
    """Decide which matrix to read as `sc.tl.rank_genes_groups` does: `raw`, if there is one."""
    has_raw = getattr(adata, "raw", None) is not None
    if use_raw and layer is not None:
        raise ValueError("Pass either `layer` or `use_raw=True`, not both.")
    if use_raw and not has_raw:
        raise ValueError("`use_raw=True`, but the object has no `.raw`. Pass `use_raw=False`.")
    if layer is None:
        return {"use_raw": has_raw if use_raw is None else bool(use_raw)}
    layers = getattr(adata, "layers", None) or {}
    if layer not in layers:
        named = listing(name for name in layers if name is not None)
        raise KeyError(f"`layers` has no {layer!r}. Pass one of its keys: {named}.")
    return {"use_raw": False, "layer": layer}


def read_expression(adata: Any, source: dict[str, Any]) -> tuple[Any, pd.Index]:
    """Give the matrix that `choose_source` chose, and its gene names."""
    holder = adata.raw if source["use_raw"] else adata
    matrix = adata.layers[source["layer"]] if "layer" in source else getattr(holder, "X", None)
    if matrix is None or matrix.shape[1] == 0:
        raise ValueError(
            "Markers need expression, but the object has no `X`. Pass a `layer`, or for a "
            "MuData one of its modalities."
        )
    return matrix, text_index(holder.var_names)


def open_expression(
    adata: Any, source: dict[str, Any], gene_symbols: str | None, n_jobs: int
) -> Expression:
    """Give the matrix that `choose_source` chose, to be read piece by piece."""
    matrix, genes = read_expression(adata, source)
    advice = "Choose another with `layer` or `use_raw`, or leave the genes out with `n_genes=0`."
    tiles = Matrix(matrix, "The expression matrix", advice, n_jobs)
    return Expression(tiles, genes, gene_names(adata, source, gene_symbols))


def has_expression(adata: Any, source: dict[str, Any]) -> bool:
    """Tell whether the chosen matrix is there, and has genes."""
    holder = adata.raw if source["use_raw"] else adata
    return "layer" in source or (getattr(holder, "X", None) is not None and holder.X.shape[1] > 0)


def gene_names(adata: Any, source: dict[str, Any], gene_symbols: str | None) -> pd.Index:
    """Give the name to show for each gene: its symbol, where it has one."""
    holder = adata.raw if source["use_raw"] else adata
    genes = text_index(holder.var_names)
    if gene_symbols is None:
        return genes
    if gene_symbols in holder.var.columns:
        symbols = load(holder.var[[gene_symbols]])[gene_symbols].to_numpy(dtype=object)
    elif gene_symbols in adata.var.columns and adata.var_names.is_unique:
        own = load(adata.var[[gene_symbols]])[gene_symbols].set_axis(text_index(adata.var_names))
        symbols = own.reindex(genes).to_numpy(dtype=object)
    else:
        raise KeyError(
            f"`var` has no column {gene_symbols!r} for {argument('gene_symbols')}. "
            f"Its columns: {listing(holder.var.columns)}."
        )
    return text_index(np.where(pd.Series(symbols).fillna("") == "", genes, symbols))


def with_symbols(
    adata: Any, table: pd.DataFrame, params: dict[str, Any], gene_symbols: str | None
) -> pd.DataFrame:
    """Show stored genes by their symbols: the given ones, or else those of the stored call."""
    stored_symbols = table.get("symbol", table["gene"]).to_numpy(dtype=object)
    shown = table.drop(columns=["position", "symbol"], errors="ignore")
    if gene_symbols is None or len(table) == 0:
        return shown.assign(gene=pd.Series(stored_symbols, shown.index, dtype=object))
    source = {"use_raw": params["use_raw"] and getattr(adata, "raw", None) is not None}
    genes, symbols = (gene_names(adata, source, column) for column in (None, gene_symbols))
    at = locate_genes(table, genes)
    names = np.where(at >= 0, symbols[at], table["gene"].to_numpy(dtype=object))
    return shown.assign(gene=pd.Series(names, shown.index, dtype=object))


def locate_genes(table: pd.DataFrame, genes: pd.Index) -> np.ndarray:
    """Find stored genes where they were, or else by a name that no other has; else -1."""
    names, position = table["gene"].to_numpy(dtype=object), table["position"].to_numpy()
    unique = np.flatnonzero(~genes.duplicated(keep=False))
    by_name = np.append(unique, -1)[genes[unique].get_indexer(names)]
    in_place = (position >= 0) & (genes[position.clip(0, len(genes) - 1)] == names)
    return np.where(in_place & (position < len(genes)), position, by_name)


def marker_table(
    adata: Any, source: dict[str, Any], named: NamedCommunities, n_jobs: int
) -> pd.DataFrame:
    """List each cluster's best genes, in the clusters' own order and best first within each.

    Names can repeat, so each gene also has its `position`.
    """
    matrix, genes = read_expression(adata, source)
    if not (sparse.issparse(matrix) or isinstance(matrix, np.ndarray)):
        raise NotImplementedError(
            "The metric 'markers' cannot run out of core. Leave it out, or load the expression "
            "first with `adata.to_memory()`."
        )
    markers = find_markers(matrix, named.communities, n_jobs)
    index = named.names.repeat(markers.genes.shape[1])
    names = pd.Series(genes[markers.genes.ravel()], index=index, dtype=object)
    return names.to_frame("gene").assign(
        auroc=markers.auroc.ravel(), position=markers.genes.ravel()
    )
