"""Choose round thresholds for each gene, in the object's own units."""

import numpy as np

from crank._compute import TIE, Array
from crank._populations.cells import MIN_CELLS_PER_MEAN

N_THRESHOLDS = 24
ROUND_STEPS = np.array([1, 2, 2.5, 5, 10])
#: Counts are spread over orders of magnitude.
COUNT_THRESHOLDS = np.array(
    [0, 1, 2, 3, 5, 7, *np.outer([10, 100, 1000], [1, 1.5, 2, 3, 5, 7]).ravel()]
)


def choose_thresholds(values: Array, *, are_counts: bool) -> Array:
    """Give (n_genes, n_thresholds) even steps over the range of each row of `values`."""
    if are_counts:
        return np.tile(COUNT_THRESHOLDS, (len(values), 1))
    n_outliers = min(MIN_CELLS_PER_MEAN, values.shape[1] // 2) - 1
    ends = np.partition(values, [n_outliers, -1 - n_outliers], axis=1)
    low, high = ends[:, n_outliers].astype(float), ends[:, -1 - n_outliers].astype(float)
    least = np.where(high > low, high - low, 1) / N_THRESHOLDS
    power = 10 ** np.floor(np.log10(least))
    step = power * ROUND_STEPS[np.searchsorted(ROUND_STEPS, least / power - TIE)]
    first = np.ceil(low / step)
    return ((first[:, None] + np.arange(N_THRESHOLDS)) * step[:, None]).round(10) + 0.0


def bin_values(values: Array, thresholds: Array) -> Array:
    """Count the thresholds that each value is above. Both have a row per gene."""
    bins = np.zeros(values.shape, dtype=np.uint8)
    for row, levels, steps in zip(bins, values, thresholds, strict=True):
        cells = np.flatnonzero(levels > steps[0])
        row[cells] = np.searchsorted(steps, levels[cells])
    return bins
