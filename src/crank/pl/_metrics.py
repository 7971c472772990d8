import numpy as np
from anndata import AnnData
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap

from crank._advice.ranking import MIN_BATCH_MIXING
from crank._rank.aggregation.positions import positions
from crank._rank.metrics.classic import higher_is_better
from crank._rank.metrics.cohesion import MERGER_BELOW
from crank._rank.prioritize import Prioritization
from crank.pl import _canvas as canvas
from crank.pl._colors import ALERT
from crank.pl._ranked import open_ranked

#: The metrics that cast no vote lower the score below these values.
LIMITS = {"cohesion": MERGER_BELOW, "batch_mixing": MIN_BATCH_MIXING}
#: Black numbers stay legible on all of these.
PALE_BLUES = ListedColormap(colormaps["Blues"](np.linspace(0, 0.65, 128)))


def metrics(
    adata: AnnData | Prioritization,
    *,
    key: str = "crank",
    n_clusters: int | None = None,
    n_worst: int | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Plot each cluster's metrics, in rank order, to see why it is where it is.

    The numbers are the metrics, and the shade is the cluster's position among all clusters.
    Cohesion and the mixing of batches cast no vote, so they are only marked where they lower
    the score.

    Parameters
    ----------
    adata, key, n_clusters, n_worst, ax, show
        As in :func:`crank.pl.ranking`.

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
    >>> ax = crank.pl.metrics(adata, show=False)
    """
    stored, colors = open_ranked(adata, key)
    table, names = stored.table, list(map(str, stored.params["metrics"]))
    values = table[names].to_numpy(dtype=float)
    # Values that print alike are shaded alike.
    printed = np.vectorize(lambda value: float(canvas.short_number(value).replace("n/a", "nan")))
    placed = positions(np.array(list(map(higher_is_better, names, printed(values).T)))).T
    placed[np.isnan(values) | ~np.isin(names, stored.weights.columns)] = np.nan
    table, n_above = canvas.ends(table, n_clusters, n_worst)
    labels, rows = list(table.index), stored.table.index.get_indexer(table.index)
    placed, values = placed[rows], values[rows]

    width = 1.7 + 0.55 * len(names) + canvas.text_width(labels)
    height = canvas.rows_height(len(table)) + 0.5 * canvas.text_width(names)
    ax = canvas.axes(ax, width, max(height, 2.2))
    size = canvas.label_rows(ax, labels)
    canvas.rows_label(ax, stored.column, len(table), len(stored.table))
    canvas.mark_gap(ax, n_above)
    image = ax.imshow(placed, cmap=PALE_BLUES, vmin=0, vmax=1, aspect="auto", interpolation="none")
    for (row, column), value in np.ndenumerate(values):
        low = names[column] not in stored.weights and value < LIMITS[names[column]]
        style: canvas.Style = {"color": ALERT, "weight": "bold"} if low else {"color": "black"}
        style |= {"ha": "center", "va": "center_baseline", "fontsize": size - 1}
        ax.text(column, row, canvas.short_number(value), **style)
    ax.barh(range(len(table)), 0.25, left=-0.85, height=0.8, color=list(colors[labels]))
    ax.set_xlim(-0.9, len(names) - 0.5)
    ax.xaxis.tick_top()
    slanted: canvas.Style = {"rotation": 35, "ha": "left", "rotation_mode": "anchor"}
    ax.set_xticks(range(len(names)), names, **slanted, **canvas.PLAIN)
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)

    share = min(1, 8 / len(table))
    bar = ax.figure.colorbar(image, cax=ax.inset_axes((1.04, 1 - share, 0.03, share)))
    bar.set_ticks([0, 1], labels=["worst", "best"], fontsize=canvas.FONT_SIZE)
    bar.set_label("position", fontsize=canvas.FONT_SIZE, labelpad=-12)
    return canvas.finish(ax, show)
