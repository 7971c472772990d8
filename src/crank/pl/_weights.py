import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes

from crank._rank.prioritize import Prioritization
from crank.pl import _canvas as canvas
from crank.pl._ranked import open_ranked

SHADES = ("#0072B2", "#7FB8D8", "#CFE3EF")


def weights(
    adata: AnnData | Prioritization,
    *,
    key: str = "crank",
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Plot how much say each metric has in the score.

    On the graph alone, a metric has most say where it agrees with the others about the best
    clusters, so there is a bar for its best, middle and last ranks. With an embedding the
    shares are fixed.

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
    stored, _ = open_ranked(adata, key)
    say, names = np.log(stored.weights.to_numpy()), list(map(str, stored.weights.columns))
    # Where no metric stands out, the score is their plain mean.
    say = say / say[0].sum() if say[0].sum() > 1e-9 else np.full(say.shape, 1 / len(names))
    bounds = np.arange(len(say) + 1) * stored.n_ranked // len(say)
    filled = np.flatnonzero(np.diff(bounds))
    bags = np.unique(filled[[0, len(filled) // 2, -1]])

    ax = canvas.axes(ax, 5 + canvas.text_width(names), 1 + (0.2 + 0.08 * len(bags)) * len(names))
    size, height = canvas.label_rows(ax, names), 0.8 / len(bags)
    entries: list[tuple[str, canvas.Style]] = [("for clusters that it ranks", {})]
    for place, (bag, color) in enumerate(zip(bags, SHADES, strict=False)):
        rows = np.arange(len(names)) - 0.4 + (place + 0.5) * height
        label = f"{bounds[bag] + 1} to {bounds[bag + 1]}"
        bars = ax.barh(rows, say[bag], height, color=color, label=label)
        ax.bar_label(bars, [f"{share:.0%}" for share in say[bag]], padding=2, fontsize=size - 2)
        entries.append((label, {"color": color, "marker": "s"}))
    if len(bags) > 1:
        canvas.side_legend(ax, entries)
    ax.margins(x=0.12)
    ax.xaxis.set_major_formatter(lambda share, _: f"{share:.0%}")
    ax.set_xlabel("the metric's share of the score", fontsize=canvas.FONT_SIZE)
    return canvas.finish(ax, show)
