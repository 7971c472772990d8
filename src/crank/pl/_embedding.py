import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes

from crank._read.basis import central_point
from crank._store.diagnosis import open_any_ranking
from crank._words import MAX_UNION_LENGTH, shortened
from crank.pl import _canvas as canvas
from crank.pl._colors import INK
from crank.pl._map import Map, pick_extremes

#: From a cluster to its badge, in points.
REACH = 22
BADGE_LETTERS = 13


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
            fill, ink = (INK, "white") if best else ("white", INK)
            ax.annotate(
                _badge(pick.label),
                tuple(centre),
                (REACH * np.cos(angle), REACH * np.sin(angle)),
                textcoords="offset points",
                ha="center",
                va="center",
                color=ink,
                fontsize=canvas.FONT_SIZE - 1,
                bbox={"boxstyle": "round,pad=0.25", "facecolor": fill, "edgecolor": INK, "lw": 0.5},
                **canvas.PLAIN,
                arrowprops={"arrowstyle": "-", "color": INK, "lw": 0.5, "shrinkA": 0, "shrinkB": 0},
            )
    canvas.side_legend(ax, entries)
    ax.set_xlabel(f"{cells.name} 1", fontsize=canvas.FONT_SIZE, **canvas.PLAIN)
    ax.set_ylabel(f"{cells.name} 2", fontsize=canvas.FONT_SIZE, **canvas.PLAIN)
    return canvas.finish(ax, show)


def _badge(label: str) -> str:
    """Cut a long name too, which would hide its neighbours. The legend has it whole."""
    text = shortened(label)
    return text if len(text) <= MAX_UNION_LENGTH else f"{text[:BADGE_LETTERS]}…"
