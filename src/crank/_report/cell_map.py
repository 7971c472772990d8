"""The map of the cells: thinned points, and small bins over which genes and quality are averaged.

The page never gets a single cell's expression. Each point only knows its bin.
"""

import base64
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from crank._compute import Array, divide
from crank._populations.cells import MIN_CELLS_PER_MEAN, dense, indicator
from crank._read.basis import central_point

MAX_POINTS = 60_000
#: A cluster keeps this many points however small its share, so that rare types stay visible.
MIN_POINTS_PER_CLUSTER = 300
COORDINATE_SPAN = 2**16 - 1
NO_BIN = 2**16 - 1
#: A mean is stored as one byte. The last value stands for a missing one.
N_LEVELS, NO_LEVEL = 254, 255


class Bins(NamedTuple):
    """Small patches of the map, each within one cluster."""

    #: (n_sampled,): the bin of each sampled cell, or -1.
    of_sampled: Array
    #: (n_bins, 2) and (n_bins,).
    centres: Array
    cluster: Array


def choose_points(xy: Array, groups: list[Array]) -> list[Array]:
    """Thin each group of cells. The groups come in shuffled order, so their first cells will do."""
    has_place = ~np.isnan(xy[:, 0])
    min_points = min(MIN_POINTS_PER_CLUSTER, 4 * MAX_POINTS // len(groups))
    placed = [cells[has_place[cells]] for cells in groups]
    return [
        cells[: max(min_points, len(cells) * MAX_POINTS // has_place.sum())] for cells in placed
    ]


def pack_points(xy: Array, chosen: list[Array], *, flip: bool) -> dict[str, Any]:
    """Give the chosen points group by group, as 16-bit integers from the top left corner."""
    points = xy[np.concatenate(chosen)] * [1, 1 if flip else -1]
    points -= points.min(axis=0)
    points = (points * (COORDINATE_SPAN / (points.max() or 1))).round()  # one scale for both axes
    sizes = [len(cells) for cells in chosen]
    centres = [central_point(group) for group in np.split(points, np.cumsum(sizes)[:-1])]
    return {
        "xy": pack(points, "<u2"),
        "sizes": sizes,
        "extent": points.max(axis=0).tolist(),
        "centres": [None if centre is None else centre.tolist() for centre in centres],
        "shown": len(points),
        "total": int((~np.isnan(xy[:, 0])).sum()),
    }


def find_bins(xy: Array, group: Array, max_bins: int) -> Bins:
    """Cut each group of sampled cells into bins of about equal numbers."""
    has_place = ~np.isnan(xy[:, 0])
    max_cells = max(2 * MIN_CELLS_PER_MEAN - 1, 2 * has_place.sum() // max_bins)
    of_sampled = np.full(len(xy), -1)
    centres: list[Array] = []
    clusters = []
    for number in np.unique(group):
        waiting = [np.flatnonzero((group == number) & has_place)]
        while waiting:
            rows = waiting.pop()
            if len(rows) > max_cells:  # halve it across its longer side
                axis = np.ptp(xy[rows], axis=0).argmax()
                waiting += np.array_split(rows[np.argsort(xy[rows, axis], kind="stable")], 2)
            elif len(rows) >= MIN_CELLS_PER_MEAN:
                of_sampled[rows] = len(centres)
                centres.append(xy[rows].mean(axis=0))
                clusters.append(number)
    return Bins(of_sampled, np.reshape(centres, (-1, 2)), np.array(clusters, dtype=int))


def bins_of_points(xy: Array, chosen: list[Array], bins: Bins) -> Array:
    """Put each chosen point into the nearest bin of its own group."""
    found = []
    for number, cells in enumerate(chosen):
        in_cluster = np.flatnonzero(bins.cluster == number)
        if len(in_cluster) and len(cells):
            found.append(in_cluster[KDTree(bins.centres[in_cluster]).query(xy[cells])[1]])
        else:
            found.append(np.full(len(cells), NO_BIN))
    return np.concatenate(found)


def group_means(values: Any, group: Array, n_groups: int) -> Array:
    """Average the rows by group, without missing values. A mean over too few cells is NaN."""
    by_group = indicator(group, n_groups)
    if sparse.issparse(values):
        sums, counts = dense(by_group @ values), by_group.sum(axis=1)[:, None]
    else:
        sums, counts = by_group @ np.nan_to_num(values), by_group @ np.isfinite(values)
    return divide(sums, counts * (counts >= MIN_CELLS_PER_MEAN), np.nan)


def as_levels(means: Array, low: Array, high: Array) -> Array:
    """Scale each column of means from `low` to `high` into one byte."""
    levels = np.clip(divide(means - low, high - low), 0, 1) * N_LEVELS
    return np.where(np.isnan(means), NO_LEVEL, levels.round())


def pack(values: Array, dtype: str) -> str:
    """Write an array as text that the page's script can decode."""
    return base64.b64encode(np.ascontiguousarray(values, dtype=dtype).tobytes()).decode()
