"""Sum an embedding by group, and compare the groups' centroids."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import sparse

from crank._compute import Array, divide
from crank._populations.cells import dense

#: A coordinate is constant if its variance is below this share of its squared mean.
ROUNDING = 1e-12


def sum_embedding(
    runs: Iterable[tuple[slice, Any]], groupings: list[sparse.csr_array]
) -> tuple[list[Array], float]:
    """Sum runs of rows by some (n_cells, n_groups) indicators. Also give the cells' variance.

    The coordinates are centred, and divided by the root of their spread. The first few axes hold
    most of the variance, and the later ones tell related types apart. This scaling is half way to
    giving all the same say.
    """
    groups = sparse.hstack(groupings, format="csr")
    sums = mean = mean_square = np.zeros(1)
    for rows, run in runs:
        values = run.astype(np.float64)
        sums = sums + dense(groups[rows].T @ values)
        mean = mean + values.sum(axis=0) / groups.shape[0]
        mean_square = mean_square + (values * values).sum(axis=0) / groups.shape[0]

    variances = mean_square - mean**2
    variances[variances <= ROUNDING * mean**2] = 0
    spread = np.sqrt(variances)
    centred = sums - np.outer(groups.sum(axis=0), mean)
    scaled = centred * divide(1, np.sqrt(spread))
    ends = np.cumsum([grouping.shape[1] for grouping in groupings])
    return np.split(scaled, ends[:-1]), float(spread.sum())


def explained_share(points: Array, genes: Array) -> float:
    """Give the share of some cells' variance in an embedding that a few genes explain."""
    points, genes = points - points.mean(axis=0), genes - genes.mean(axis=0)
    residuals = points - genes @ np.linalg.lstsq(genes, points, rcond=None)[0]
    unexplained = divide((residuals**2).sum(), (points**2).sum())
    # Each gene also explains one cell's worth by chance.
    n_cells, n_genes = genes.shape
    return float(1 - unexplained * n_cells / (n_cells - n_genes))


def similarity(first: Array, second: Array, offset: float) -> Array:
    """Give the cosine of paired centroids, seen from a squared `offset` off the centre."""
    first_length = np.sqrt((first**2).sum(axis=-1) + offset)
    second_length = np.sqrt((second**2).sum(axis=-1) + offset)
    return divide((first * second).sum(axis=-1) + offset, first_length * second_length)


def squared_distances(points: Array) -> Array:
    """Give the (n_points, n_points) squared distances."""
    squares = (points**2).sum(axis=1)
    return np.maximum(squares[:, None] + squares - 2 * points @ points.T, 0)


def halves_similarity(sums: Array, sizes: Array, offset: float) -> float:
    """Sort a cluster's pieces into two halves along their main axis, and compare the halves."""
    if len(sizes) < 2:
        return np.nan
    centred = sums / sizes[:, None] - sums.sum(axis=0) / sizes.sum()
    main_axis = np.linalg.svd(centred * np.sqrt(sizes)[:, None], full_matrices=False)[2][0]
    side = centred @ main_axis > 0
    if side.all() or not side.any():
        return 1.0
    first, second = (sums[half].sum(axis=0) / sizes[half].sum() for half in (side, ~side))
    return float(similarity(first, second, offset))


def alignment(first: Any, second: Any) -> float:
    """Correlate the likeness of each pair of cells in one matrix with that in another."""

    def likeness(values: Any) -> Array:
        products = dense(values @ values.T).astype(np.float64)
        products -= products.mean(axis=0)
        products -= products.mean(axis=1, keepdims=True)
        return products[np.triu_indices(len(products), k=1)]

    one, other = likeness(first), likeness(second)
    return float(divide(one @ other, np.linalg.norm(one) * np.linalg.norm(other)))
