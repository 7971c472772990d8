"""Set each cluster's quality beside that of the other cells."""

from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from crank._core.compute import Array, divide
from crank._core.graph.communities import Communities
from crank._populations.tiles import thinned

#: Depth is bad when low, damage and doublet scores when high, and anything else either way.
Role: TypeAlias = Literal["depth", "damage", "doublet score", "doublet call", "other"]

#: A median is extreme this many standard deviations out, as they are within clusters.
#: A depth must also be under half of the typical one, and damage or a score over twice.
EXTREME = 3.0
MOST_CELLS = 2000
MAD_TO_SD = 1.4826


class Quality(NamedTuple):
    """One measure of quality, per cluster."""

    role: Role
    #: The lower quartile, median and upper quartile; for doublet calls, the share called.
    quartiles: Array
    #: The median of the other cells, in the cluster's own batches.
    typical: Array
    extreme: Array

    @property
    def median(self) -> Array:
        """The middle quartile."""
        return self.quartiles[:, 1]


def judge_quality(values: Array, role: Role, clusters: Communities, batch: Array) -> Quality:
    """Find the clusters that are extreme in a measure. Missing values are left out."""
    known = Communities(
        len(values), clusters.count, np.where(np.isfinite(values), clusters.community, -1)
    )
    if role == "doublet call":
        called = known.sum(np.nan_to_num(values))
        share = divide(called, known.sizes, np.nan)
        others = divide(called.sum() - called, known.sizes.sum() - known.sizes, np.nan)
        return Quality(role, np.c_[share, share, share], others, share > 0.5)

    cells = thinned(known, MOST_CELLS)
    order = cells[np.argsort(values[cells], kind="stable")]
    values, labels, batch = values[order], known.community[order], batch[order]
    weight = divide(known.sizes, np.bincount(labels, minlength=known.count))[labels]
    quartiles, typical = np.full((known.count, 3), np.nan), np.full(known.count, np.nan)
    for c in np.flatnonzero(known.sizes):
        inside = labels == c
        quartiles[c] = np.quantile(values[inside], [0.25, 0.5, 0.75])
        # Batches differ in depth, so the other cells count as often as their batch does here.
        here, elsewhere = (np.bincount(batch, weight * side) for side in (inside, ~inside))
        alike = divide(here, elsewhere)[batch] * weight * ~inside
        typical[c] = _median(values, alike if alike.any() else weight * ~inside)

    scale = np.log1p if role == "depth" and values[0] >= 0 else np.asarray
    deviations = np.abs(scale(values) - scale(quartiles[:, 1])[labels])
    by_size = np.argsort(deviations)
    spread = MAD_TO_SD * _median(deviations[by_size], weight[by_size])
    median = quartiles[:, 1]
    extreme = np.abs(scale(median) - scale(typical)) > EXTREME * spread
    if role == "depth":
        extreme &= (median < typical / 2) if values[0] >= 0 else (median < typical)
    elif role != "other":
        extreme &= median > np.maximum(2 * typical, typical)
    return Quality(role, quartiles, typical, extreme)


def _median(ascending: Array, weight: Array) -> float:
    reached = np.cumsum(weight)
    return ascending[np.searchsorted(reached, reached[-1] / 2)] if reached[-1] else np.nan
