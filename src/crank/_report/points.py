"""Thin the cells of an embedding, and pack them for the page."""

import base64
from typing import Any

import numpy as np

from crank._anndata.basis import central_point
from crank._input.labels import NamedCommunities

MOST_POINTS = 60_000
#: A cluster keeps this many points however small its share, so that rare types stay visible.
LEAST_POINTS = 300
SPAN = 2**16 - 1


def pack_points(
    xy: np.ndarray, named: NamedCommunities, order: list[str], *, flip: bool
) -> dict[str, Any] | None:
    """Give the points of each cluster in `order`, and then of the unlabelled cells.

    Coordinates are 16-bit integers from the top left corner, on one scale for both axes.
    """
    known = ~np.isnan(xy[:, 0])
    if not known.any():
        return None
    members = dict(zip(named.names, named.communities.groups(), strict=True))
    groups = [*(members[name] for name in order), np.flatnonzero(named.communities.community < 0)]
    least, rng = min(LEAST_POINTS, 4 * MOST_POINTS // len(groups)), np.random.default_rng(0)
    chosen = []
    for cells in (cells[known[cells]] for cells in groups):
        count = max(least, len(cells) * MOST_POINTS // known.sum())
        chosen.append(cells if len(cells) <= count else rng.choice(cells, count, replace=False))

    points = xy[np.concatenate(chosen)] * [1, 1 if flip else -1]
    points -= points.min(axis=0)
    points = (points * (SPAN / (points.max() or 1))).round().astype("<u2")
    sizes = [len(cells) for cells in chosen]
    return {
        "xy": base64.b64encode(points.tobytes()).decode(),
        "sizes": sizes,
        "extent": points.max(axis=0).tolist(),
        "centres": [_centre(own) for own in np.split(points, np.cumsum(sizes))[: len(order)]],
        "shown": len(points),
        "total": int(known.sum()),
    }


def _centre(points: np.ndarray) -> list[int] | None:
    central = central_point(points.astype(float))
    return None if central is None else central.astype(int).tolist()
