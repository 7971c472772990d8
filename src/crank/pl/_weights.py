from itertools import cycle

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from crank._anndata.stored_ranking import open_ranking
from crank.pl import _canvas as canvas
from crank.pl._colors import SAFE


def weights(
    adata: AnnData, *, key: str = "crank", ax: Axes | None = None, show: bool | None = None
) -> Axes | None:
    """Plot each metric's importance along the ranking.

    A metric weighs most where it agrees with the others about the best clusters. There is one
    point per bag of ranks, set slightly apart so that equal weights stay visible.

    Parameters
    ----------
    adata, key, ax, show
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
    >>> ax = crank.pl.weights(adata, show=False)
    """
    stored = open_ranking(adata, key)
    log_weights = np.log(stored.weights)
    n_bags, n_metrics = log_weights.shape
    bag_size = stored.n_ranked / n_bags
    centres = 0.5 + (np.arange(n_bags) + 0.5) * bag_size
    dodges = (np.arange(n_metrics) - (n_metrics - 1) / 2) * 0.3 * bag_size / n_metrics

    ax = canvas.axes(ax, 4.2 + canvas.text_width(log_weights), 2.8)
    entries = []
    for name, dodge, color, marker in zip(log_weights, dodges, cycle(SAFE), cycle("osD^vPX")):
        style: canvas.Style = {"color": color, "marker": marker, "markersize": 4, "linestyle": "-"}
        markevery = max(1, n_bags // 15)
        ax.plot(centres + dodge, log_weights[name], lw=1, markevery=markevery, label=name, **style)
        entries.append((name, style))
    canvas.side_legend(ax, entries)
    ax.set_xlim(0.5, stored.n_ranked + 0.5)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set_ylim(bottom=-0.02 * max(1, log_weights.max(axis=None)))
    ax.set_xlabel("rank by the metric", fontsize=canvas.FONT_SIZE)
    ax.set_ylabel("importance (log Bayes factor)", fontsize=canvas.FONT_SIZE)
    return canvas.finish(ax, show)
