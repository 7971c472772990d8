import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.transforms import ScaledTranslation

from crank._rank.prioritize import Prioritization
from crank.pl import _canvas as canvas
from crank.pl._colors import ALERT, GRADES, INK
from crank.pl._ranked import open_ranked


def ranking(
    adata: AnnData | Prioritization,
    *,
    key: str = "crank",
    n_clusters: int | None = None,
    n_worst: int | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Plot the clusters' scores, best first, beside their size, separation and nearest.

    Parameters
    ----------
    adata
        An object that :func:`crank.tl.prioritize` has ranked, or else one that
        :func:`crank.tl.diagnose` has. Or the result of :func:`crank.prioritize`.
    key
        The `key_added` of that call.
    n_clusters
        Show only this many of the best.
    n_worst
        Show only this many of the worst, or these too.
    ax
        The axes to draw on; by default a new figure that fits the labels.
    show
        Show the figure; by default as `sc.settings.autoshow` says.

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
    >>> ax = crank.pl.ranking(adata, show=False)
    """
    stored, colors = open_ranked(adata, key)
    table, n_above = canvas.ends(stored.table, n_clusters, n_worst)
    labels, rows = list(table.index), np.arange(len(table))
    nearest = table["nearest"].astype(object).fillna("").tolist()
    nearest_width = canvas.text_width([*nearest, "nearest"]) + 0.2

    width = 5.2 + canvas.text_width(labels) + nearest_width
    ax = canvas.axes(ax, width, max(canvas.rows_height(len(table)), 1.9))
    size = canvas.label_rows(ax, labels)
    ax.barh(
        rows, table["score"], height=0.72, color=list(colors[labels]), edgecolor=INK, linewidth=0.3
    )
    ax.set_xlim(0, 1)
    ax.set_xlabel("score, relative to the other clusters", fontsize=canvas.FONT_SIZE)
    canvas.rows_label(ax, stored.column, len(table), len(stored.table))
    canvas.mark_gap(ax, n_above)

    counts = [f"{n:,}" for n in table["size"]]
    offset = size * (1 + 0.65 * max(5, *map(len, counts)))
    unit = "nodes" if isinstance(adata, Prioritization) else "cells"
    canvas.side_column(ax, unit, counts, offset=offset, size=size, ha="right")
    shift = ScaledTranslation((offset + 1.6 * size) / 72, 0, ax.figure.dpi_scale_trans)
    for grade, (color, marker) in GRADES.items():
        graded = rows[table["separation"] == grade]
        at = ax.get_yaxis_transform() + shift
        style: canvas.Style = {"color": color, "markersize": 0.7 * size, "label": grade}
        if len(graded):
            ax.plot(np.ones(len(graded)), graded, marker, transform=at, clip_on=False, **style)
    canvas.side_column(ax, "separation", table["separation"], offset=offset + 2.5 * size, size=size)
    offset += 9.5 * size
    canvas.side_column(ax, "nearest", nearest, offset=offset, size=size)
    offset += 72 * nearest_width * size / canvas.FONT_SIZE
    flags = ["merger?" if flag else "" for flag in table.get("suspected_merger", [])]
    canvas.side_column(ax, "", flags, offset=offset, size=size, color=ALERT)
    return canvas.finish(ax, show)
