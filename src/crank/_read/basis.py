"""Find two coordinates to draw the cells at."""

import numpy as np
from scipy import sparse

from crank._messages import argument, listing, warn
from crank._read.lazy import AnnDataLike, load

USUAL_BASES = ("umap", "tsne", "spatial", "pca")


def find_basis(adata: AnnDataLike, basis: str | None) -> str | None:
    """Find a key in `obsm`, with or without `X_`, and in any letter case."""
    for name in USUAL_BASES if basis is None else [basis]:
        for wanted in (name, f"X_{name}"):
            if wanted in adata.obsm:
                return wanted
        bare = name.lower().removeprefix("x_")
        keys = [key for key in adata.obsm if key.lower().removeprefix("x_") == bare]
        if len(keys) > 1:
            warn(f"`obsm` has {listing(keys)}, and the first is drawn. Pass `basis` to choose.")
        if keys:
            return keys[0]
    return None


def read_basis(adata: AnnDataLike, basis: str | None) -> tuple[str, np.ndarray]:
    """Give the key and the coordinates, which are NaN for cells that lack either of them."""
    if (key := find_basis(adata, basis)) is None:
        raise KeyError(
            f"`obsm` has no embedding {listing(USUAL_BASES if basis is None else [basis])}. Run "
            f"`sc.tl.umap`, or pass one of its keys as {argument('basis')}: {listing(adata.obsm)}."
        )
    matrix = adata.obsm[key]
    if len(matrix.shape) != 2 or matrix.shape[1] < 2:
        raise ValueError(f"`obsm[{key!r}]` has fewer than two columns. Pass another basis.")
    xy = (
        load(matrix).to_numpy(na_value=np.nan)[:, :2]
        if hasattr(matrix, "columns")
        else load(matrix[:, :2])
    )
    xy = np.array(xy.toarray() if sparse.issparse(xy) else xy, dtype=float)
    xy[~np.isfinite(xy).all(axis=1)] = np.nan
    return key, xy


def central_point(points: np.ndarray) -> np.ndarray | None:
    """Find a central cell, since the median of a cluster in two parts may lie between them."""
    points = points[~np.isnan(points[:, 0])]
    if len(points) == 0:
        return None
    return points[np.abs(points - np.median(points, axis=0)).sum(axis=1).argmin()]
