"""Find marker genes in `X`, a layer or `raw`."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from crank._core.metrics.markers import find_markers
from crank._input.labels import NamedCommunities, text_index
from crank._messages import listing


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
    if not (sparse.issparse(matrix) or isinstance(matrix, np.ndarray)):
        raise NotImplementedError(
            "Markers cannot be found out of core. Leave out the metric 'markers', or load the "
            "expression first with `adata.to_memory()`."
        )
    return matrix, text_index(holder.var_names)


def marker_table(
    adata: Any, source: dict[str, Any], named: NamedCommunities, n_jobs: int
) -> pd.DataFrame:
    """List each cluster's best genes, in the clusters' own order and best first within each.

    Names can repeat, so each gene also has its `position`.
    """
    matrix, genes = read_expression(adata, source)
    markers = find_markers(matrix, named.communities, n_jobs)
    index = named.names.repeat(markers.genes.shape[1])
    names = pd.Series(genes[markers.genes.ravel()], index=index, dtype=object)
    return names.to_frame("gene").assign(
        auroc=markers.auroc.ravel(), position=markers.genes.ravel()
    )
