"""Cells on an embedding, and the clusters to pick out among them."""

import re
from dataclasses import dataclass, replace
from itertools import cycle
from typing import Any, NamedTuple, Self

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection

from crank._palette import SAFE
from crank._read.basis import read_basis
from crank._read.lazy import AnnDataLike
from crank._store.ranking import StoredRanking, read_members
from crank.pl._canvas import check_count
from crank.pl._colors import FAINT, cluster_colors


@dataclass(frozen=True)
class Map:
    """The cells' coordinates, and the area of a cell's dot."""

    name: str
    xy: np.ndarray
    area: float

    @classmethod
    def read(cls, adata: AnnDataLike, basis: str | None) -> Self:
        """Find the coordinates in `obsm`."""
        key, xy = read_basis(adata, basis)
        return cls(re.sub("(?i)^x_", "", key), xy, float(np.clip(30_000 / len(xy), 0.3, 14)))

    def with_dots(self, factor: float, *, min_area: float) -> Self:
        """Change the area of the dots."""
        return replace(self, area=max(self.area * factor, min_area))

    def draw(self, ax: Axes, cells: Any, **style: Any) -> PathCollection:
        """Draw some cells, rasterised so that vector files stay small."""
        x, y = self.xy[cells].T
        return ax.scatter(x, y, s=self.area, linewidths=0, rasterized=True, **style)

    def draw_background(self, ax: Axes) -> None:
        """Draw all cells in grey, without scales."""
        self.draw(ax, slice(None), color=FAINT)
        ax.set(xticks=[], yticks=[])
        if self.name.lower() == "spatial":  # image coordinates
            ax.set_aspect("equal")
            ax.yaxis.set_inverted(True)


class Pick(NamedTuple):
    """A cluster from one end of the ranking."""

    label: str
    rank: int
    best: bool
    color: Any
    cells: np.ndarray

    @property
    def title(self) -> str:
        """The cluster's name and rank, which must not be mistaken for each other."""
        return f"{'cluster ' * self.label.isdigit()}{self.label} (rank {self.rank})"


def pick_extremes(adata: AnnDataLike, stored: StoredRanking, n_clusters: int) -> list[Pick]:
    """Take the best and the worst clusters, and none of them twice."""
    communities, names = read_members(adata, stored)
    sizes = dict(zip(names, communities.sizes, strict=True))
    ranks = stored.table["rank"][[sizes.get(label, 0) > 0 for label in stored.table.index]]
    n_best = min(check_count("n_clusters", n_clusters), (len(ranks) + 1) // 2)
    # A cluster that ties for last is not among the best, however few lie above it.
    if len(ranks) > 1:
        n_best = min(n_best, int((ranks < ranks.max()).sum()))
    n_worst = min(n_clusters, len(ranks) - n_best)
    ranks = ranks.iloc[[*range(n_best), *range(len(ranks) - n_worst, len(ranks))]]
    colors = cluster_colors(adata, stored.column, stored.table.index)
    # scanpy gives up on colours beyond about a hundred clusters.
    uniform = len(colors) > 1 and len(set(map(str, colors))) == 1
    palette = cycle(SAFE) if uniform else iter(colors[ranks.index])
    picks = []
    for place, (label, rank) in enumerate(ranks.items()):
        cells = communities.nodes[communities.community == names.get_loc(label)]
        picks.append(Pick(label, rank, place < n_best, next(palette), cells))
    return picks
