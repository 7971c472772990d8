"""Plots of the best and the worst clusters on an embedding."""

import re
from dataclasses import dataclass, replace
from itertools import cycle
from typing import Any, NamedTuple, Self

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection

from crank._expression.gene_names import locate_genes
from crank._expression.markers import N_MARKERS
from crank._expression.reading import require_expression
from crank._expression.sources import Source
from crank._io.embedding import central_point, read_basis
from crank._io.objects import AnnDataLike
from crank._io.settings import Settings
from crank._messages import MAX_UNION_LENGTH, count, shortened
from crank._palette import SAFE
from crank._rank.stored import StoredRanking, read_members
from crank._refine.stored_diagnosis import open_any_ranking
from crank._view import find_ranking_markers, open_view
from crank.pl import _canvas as canvas
from crank.pl._canvas import check_count
from crank.pl._colors import cluster_colors, faint, ink, paper

#: From a cluster to its badge, in points.
REACH = 22
BADGE_LETTERS = 13

PANEL_INCHES = 1.45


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
        return cls(re.sub("(?i)(^|:)x_", r"\1", key), xy, float(np.clip(30_000 / len(xy), 0.3, 14)))

    def with_dots(self, factor: float, *, min_area: float) -> Self:
        """Change the area of the dots."""
        return replace(self, area=max(self.area * factor, min_area))

    def draw(self, ax: Axes, cells: Any, **style: Any) -> PathCollection:
        """Draw some cells."""
        x, y = self.xy[cells].T
        return ax.scatter(
            x, y, s=self.area, linewidths=0, rasterized=canvas.is_rasterized(), **style
        )

    def draw_background(self, ax: Axes) -> None:
        """Draw all cells in grey, without scales."""
        self.draw(ax, slice(None), color=faint())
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


def embedding(
    adata: AnnData,
    basis: str | None = None,
    *,
    key: str = "crank",
    n_clusters: int = 3,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Pick out the best and the worst clusters on an embedding, each marked with its name.

    Parameters
    ----------
    adata, key, ax, show
        As in :func:`crank.pl.ranking`.
    basis
        The coordinates in `obsm`, with or without `X_`. The default is the first there is of
        `'umap'`, `'tsne'`, `'spatial'` and `'pca'`.
    n_clusters
        How many clusters to take from each end of the ranking.

    Returns
    -------
    matplotlib.axes.Axes or None
        The axes, unless the figure was shown.

    Examples
    --------
    >>> import scanpy as sc
    >>> import crank
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> crank.tl.prioritize(adata, "louvain")
    >>> ax = crank.pl.embedding(adata, "umap", show=False)
    """
    picks = pick_extremes(adata, open_any_ranking(adata, key), n_clusters)
    cells = Map.read(adata, basis)

    ax = canvas.axes(ax, 4.9 + canvas.text_width(pick.title for pick in picks), 4)
    cells.draw_background(ax)
    entries: list[tuple[str, canvas.Style]] = []
    for heading, best, marker in (("best", True, "o"), ("worst", False, "X")):
        group = [pick for pick in picks if pick.best == best]
        if group:
            entries.append((heading, {}))
        for i, pick in enumerate(group):
            cells.with_dots(1, min_area=3).draw(
                ax, pick.cells, color=pick.color, marker=marker, label=pick.label
            )
            entries.append((pick.title, {"color": pick.color, "marker": marker}))
            if (centre := central_point(cells.xy[pick.cells])) is None:
                continue
            # Each badge points its own way, so that those of neighbouring clusters stay apart.
            angle = np.pi * ((i + 0.5) / len(group) + (0 if best else 1))
            fill, text_color = (ink(), paper()) if best else (paper(), ink())
            ax.annotate(
                _badge(pick.label),
                tuple(centre),
                (REACH * np.cos(angle), REACH * np.sin(angle)),
                textcoords="offset points",
                ha="center",
                va="center",
                color=text_color,
                fontsize=canvas.font_size() - 1,
                bbox={
                    "boxstyle": "round,pad=0.25",
                    "facecolor": fill,
                    "edgecolor": ink(),
                    "lw": 0.5,
                },
                **canvas.PLAIN,
                arrowprops={
                    "arrowstyle": "-",
                    "color": ink(),
                    "lw": 0.5,
                    "shrinkA": 0,
                    "shrinkB": 0,
                },
            )
    canvas.side_legend(ax, entries)
    ax.set_xlabel(f"{cells.name} 1", fontsize=canvas.font_size(), **canvas.PLAIN)
    ax.set_ylabel(f"{cells.name} 2", fontsize=canvas.font_size(), **canvas.PLAIN)
    return canvas.finish(ax, show)


def _badge(label: str) -> str:
    """Cut a long name too, which would hide its neighbours. The legend has it whole."""
    text = shortened(label)
    return text if len(text) <= MAX_UNION_LENGTH else f"{text[:BADGE_LETTERS]}…"


def markers(
    adata: AnnData,
    basis: str | None = None,
    *,
    key: str = "crank",
    n_clusters: int = 3,
    n_genes: int = 3,
    layer: str | None = None,
    use_raw: bool | None = None,
    gene_symbols: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> np.ndarray | None:
    """Show the best and the worst clusters beside the expression of their marker genes.

    A real population has genes that light up there and nowhere else. Genes with an AUROC of
    0.5 or less are no markers, and are left out.

    Parameters
    ----------
    adata, key, ax, show
        As in :func:`crank.pl.ranking`.
    basis, n_clusters
        As in :func:`crank.pl.embedding`.
    n_genes
        How many genes to show per cluster, up to 5.
    layer, use_raw
        Where to read expression, as in :func:`crank.tl.prioritize`. The stored markers are
        used if they came from there; otherwise specific ones are found now, and not stored.
    gene_symbols
        A column of `var` with the names to show.

    Returns
    -------
    numpy.ndarray or None
        The grid of axes, a row per cluster, unless the figure was shown.

    Examples
    --------
    >>> import scanpy as sc
    >>> import crank
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> crank.tl.prioritize(adata, "louvain")
    >>> crank.pl.markers(adata, show=False).shape
    (6, 4)
    """
    stored = open_any_ranking(adata, key)
    picks = pick_extremes(adata, stored, n_clusters)
    cells = Map.read(adata, basis)
    if canvas.check_count("n_genes", n_genes) > N_MARKERS:
        raise ValueError(f"`n_genes` can be at most {N_MARKERS}, not {n_genes}.")
    if layer is None and use_raw is None:
        layer, use_raw = stored.params.get("layer"), stored.params.get("use_raw")
    gene_symbols = gene_symbols or stored.params.get("gene_symbols")
    asked = Settings(groupby=stored.column, layer=layer, use_raw=use_raw, gene_symbols=gene_symbols)
    view = open_view(adata, asked)
    expression = require_expression(view.expression)

    source, found = Source.of(expression.params), stored.markers
    if found is not None:  # a stored gene may have moved, be gone, or share its name
        is_shared = found["gene"].isin(expression.names[expression.names.duplicated()])
        position = locate_genes(found, expression.names)
        found = found.assign(position=np.where(is_shared, -1, position))
    if found is None or source != Source.of(stored.params) or (found["position"] < 0).any():
        found = find_ranking_markers(adata, stored, expression, view.shuffled)
    found = found[found["auroc"].round(2) > 0.5].groupby(level=0, sort=False).head(n_genes)

    found = found[found.index.isin([pick.label for pick in picks])]
    positions = np.unique(found["position"])
    columns = expression.matrix.take_sparse_columns(positions)
    values = dict(zip(positions, columns.toarray().T, strict=True))

    titles = [f"{pick.title}\n{count(len(pick.cells), 'cell')}" for pick in picks]
    n_columns = 1 + min(n_genes, len(expression.names))
    width = 0.5 + canvas.text_width(titles) + 1.1 * PANEL_INCHES * n_columns
    panels = canvas.grid(ax, len(picks), n_columns, (width, PANEL_INCHES * len(picks)))
    cells = cells.with_dots(1 / 4, min_area=0.2)
    for row, pick, title in zip(panels, picks, titles, strict=True):
        genes = found[found.index == pick.label]
        for panel in row[: 1 + len(genes)]:
            cells.draw_background(panel)
            panel.spines[:].set_visible(False)
        for panel in row[1 + len(genes) :]:
            panel.set_axis_off()
        if genes.empty:
            row[1].text(0, 0.5, "no gene is higher here", fontsize=canvas.font_size() - 1)
        # A handful of cells would vanish at the size of the others.
        dots = cells.with_dots(1, min_area=1 + 40 / (3 + len(pick.cells)))
        dots.draw(row[0], pick.cells, color=pick.color)
        style = {"rotation": 0, "ha": "right", "va": "center", "fontsize": canvas.font_size()}
        row[0].set_ylabel(title, **style, **canvas.PLAIN)
        for panel, at, auroc in zip(row[1:], genes["position"], genes["auroc"], strict=False):
            _draw_gene(panel, cells, values[at])
            heading = f"{expression.symbols[at]}\nAUROC {auroc:.2f}"
            panel.set_title(heading, fontsize=canvas.font_size() - 1, pad=2, **canvas.PLAIN)
    return canvas.finish(panels, show)


def _draw_gene(ax: Axes, cells: Map, values: np.ndarray) -> None:
    # Highest last, so that they stay visible; cells at the minimum stay background.
    order = np.argsort(values)[np.count_nonzero(values == values.min()) :]
    top = np.quantile(values[order], 0.99) if len(order) else values.min() + 1
    points = cells.draw(ax, order, c=values[order], cmap="YlGnBu", vmin=values.min(), vmax=top)
    bar = ax.figure.colorbar(points, cax=ax.inset_axes((1.0, 0.05, 0.04, 0.35)))
    ends = [values.min(), top]
    bar.set_ticks(ends, labels=list(map(canvas.short_number, ends)))
    bar.ax.tick_params(labelsize=canvas.font_size() - 2, length=0, pad=1)
