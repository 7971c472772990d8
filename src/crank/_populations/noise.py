"""Tell how far two sets of cells differ beyond what noise could give.

The sets were chosen on the same cells, so no ordinary test is valid. But there is a ceiling that
no choice of sides can pass. With n cells and p independent genes, a random split gives the genes a
summed R² of p/n. No axis at all gives more than (√(p/n) + 1)², the edge of the Marchenko-Pastur
law, and by Gordon's inequality no split into two sides more than (√(p/n) + √(2/π))².
"""

import numpy as np
from scipy import sparse, special

from crank._compute import Array, divide, with_values
from crank._populations.cells import MIN_SHARED_CELLS
from crank._populations.genes import Subsample
from crank._populations.units import MAX_PANEL_SIZE

#: A gene of fewer cells, or of a smaller share of the smaller side, is too spiky for the law.
MIN_CELLS_WITH_GENE, MIN_SHARE_WITH_GENE = 5, 0.05
#: A gene is constant if its variance is below this share of its squared mean.
ROUNDING = 1e-4


def beyond_noise(
    cells: Subsample, is_first: Array, batch: Array | None, share: float = 1.0
) -> float:
    """Give 0 for a random split and 1 at the ceiling of pure noise, beyond depth and batch.

    `is_first` and `batch` have an entry for each of the `cells`. The result is NaN if the sides
    cannot be compared, because depth and batches leave too few cells that could be on either.
    If the two are the most unlike of many, they were picked as this `share` of all their cells.
    """
    n_cells, detected = len(is_first), cells.detected()
    # In a panel, the number of markers that a cell has is its type rather than its depth.
    is_panel = cells.values.shape[1] <= MAX_PANEL_SIZE
    n_detected = np.zeros(n_cells) if is_panel else detected @ cells.eligible.astype(np.float32)
    side = _unexplained(is_first, n_detected, batch)
    if side @ side < MIN_SHARED_CELLS:
        return np.nan
    side /= np.linalg.norm(side)

    n_smaller = min(is_first.sum(), n_cells - is_first.sum())
    min_cells = max(MIN_CELLS_WITH_GENE, MIN_SHARE_WITH_GENE * n_smaller)
    is_counted = cells.deciding & (np.ones(n_cells, np.float32) @ detected >= min_cells)
    explained, by_chance = _summed_r_squared(cells.values, side, is_counted)
    ceiling = (np.sqrt(by_chance) + _mean_of_extremes(share)) ** 2
    return float((explained - by_chance) / (ceiling - by_chance))


def _mean_of_extremes(share: float) -> float:
    """Give the mean size of the most extreme of some normal values. For all of them, √(2/π)."""
    return np.sqrt(2 / np.pi) * np.exp(-(special.ndtri(share / 2) ** 2) / 2) / share


def _unexplained(is_first: Array, n_detected: Array, batch: Array | None) -> Array:
    """Take the batches, the logarithm of the genes detected, and its square out of the side."""
    batch = np.zeros(len(is_first), dtype=int) if batch is None else batch + 1

    def within_batches(values: Array) -> Array:
        return values - divide(np.bincount(batch, values), np.bincount(batch))[batch]

    side, depth = within_batches(is_first.astype(float)), np.log1p(n_detected, dtype=float)
    depth -= np.median(depth)
    covariates = np.column_stack([within_batches(depth), within_batches(depth**2)])
    return side - covariates @ np.linalg.lstsq(covariates, side, rcond=None)[0]


def _summed_r_squared(
    values: sparse.csr_array, side: Array, is_counted: Array
) -> tuple[float, float]:
    """Sum some genes' R² with a side of mean 0 and length 1. Also give what chance would."""
    n_cells, side = len(side), side.astype(np.float32)
    squares = with_values(values, values.data**2)
    evenly = np.full(n_cells, 1 / n_cells, dtype=np.float32)
    mean = evenly @ values
    variance = evenly @ squares - mean**2
    is_counted = is_counted & (variance > ROUNDING * mean**2)
    weight = divide(is_counted, n_cells * variance)

    # Chance gives more than p/n where the side rests on the cells that vary most.
    variance_at_side = side**2 @ squares - 2 * mean * (side**2 @ values) + mean**2
    by_chance = max((weight * variance_at_side).sum(), is_counted.sum() / n_cells)
    return (weight * (side @ values) ** 2).sum(), by_chance
