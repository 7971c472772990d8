import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes

from crank._io.ownership import verdict_column
from crank._messages import number
from crank._palette import BATCH_COLORS
from crank._refine.stored_diagnosis import batch_counts, batch_shares, open_diagnosis
from crank._refine.verdicts import VERDICT_COLORS
from crank.pl import _canvas as canvas
from crank.pl._colors import ALERT, faint, ink, own_colors

#: The plot is a table, whose x axis counts inches.
PANEL = 1.2
GAP = 0.25


def diagnosis(
    adata: AnnData,
    *,
    key: str = "crank_diagnosis",
    n_clusters: int | None = None,
    n_worst: int | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Plot each cluster's verdict, in the diagnosis's order, beside its batch mix and its quality.

    For each measure of quality, a dot is the cluster's median and a line its middle half. The
    grey tick is the median of the other cells in the same batches.

    Parameters
    ----------
    adata
        An object that :func:`crank.tl.diagnose` has diagnosed.
    key, n_clusters, n_worst, ax, show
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
    >>> crank.tl.diagnose(adata, "louvain", batch_key="phase")
    >>> ax = crank.pl.diagnosis(adata, show=False)
    """
    stored = open_diagnosis(adata, key)
    table, n_above = canvas.ends(stored.table, n_clusters, n_worst)
    labels, rows = list(table.index), np.arange(len(table))
    verdicts = [
        row.verdict + ("" if pd.isna(row.partner) else f", like {row.partner}")
        for row in table.itertuples()
    ]
    measures = (
        [] if stored.quality is None else list(stored.quality.groupby("column", observed=True))
    )
    mix = None
    if stored.batches is not None:
        mix = batch_shares(batch_counts(stored.batches), len(BATCH_COLORS) - 1)
    titles = [name for name, _ in measures]
    if mix:
        titles.insert(0, stored.params["batch_key"])
    cells_at = canvas.text_width(verdicts) + 0.85
    panel_widths = [max(PANEL, canvas.text_width([title])) + GAP for title in titles]
    starts = cells_at + GAP + np.cumsum([0, *panel_widths])

    legend = canvas.text_width(map(str, mix[1].index)) + 0.8 if mix else 0
    width = 0.7 + canvas.text_width(labels) + starts[-1] + legend
    ax = canvas.axes(ax, width, max(canvas.rows_height(len(table)), 2.2))
    size = canvas.label_rows(ax, labels)
    text: canvas.Style = {"fontsize": size, "va": "center_baseline", "color": ink(), **canvas.PLAIN}
    of_verdicts = own_colors(adata, verdict_column(key), VERDICT_COLORS)
    colors = [of_verdicts[verdict] for verdict in table["verdict"]]
    ax.scatter(np.full(len(table), 0.08), rows, 0.6 * size**2, colors, linewidths=0)
    for row, (verdict, n_cells) in enumerate(zip(verdicts, table["size"], strict=True)):
        ax.text(0.2, row, verdict, **text)
        ax.text(cells_at, row, f"{n_cells:,}", ha="right", **text)
    if mix:
        batch_key = stored.params["batch_key"]
        of_batches = own_colors(
            adata, batch_key, dict(zip(mix[1].index, BATCH_COLORS, strict=False))
        )
        _draw_batches(ax, mix[0].loc[labels], mix[1], of_batches, starts[0], batch_key)
    ticks: dict[float, str] = {}
    for (_, measure), start in zip(measures, starts[1:] if mix else starts, strict=False):
        ticks |= _draw_quality(ax, measure.loc[labels], start)

    at = ax.get_xaxis_transform()
    for x, title in zip([0.2, cells_at, *starts], ["verdict", "cells", *titles], strict=False):
        style: canvas.Style = text | {"va": "bottom", "ha": "right" if x == cells_at else "left"}
        ax.annotate(title, (x, 1), (0, 3), at, textcoords="offset points", weight="bold", **style)
    ax.set_xticks(list(ticks), list(ticks.values()), fontsize=size - 2)
    ax.set_xlim(0, starts[-1])
    ax.spines[:].set_visible(False)
    if stored.unchecked:
        caption = canvas.wrapped(f"not checked: {', '.join(stored.unchecked)}", starts[-1])
        ax.set_xlabel(caption, fontsize=size - 1, loc="left")
    canvas.rows_label(
        ax, stored.params["groupby"], len(table), len(stored.table), "\nby the diagnosis"
    )
    canvas.mark_gap(ax, n_above)
    return canvas.finish(ax, show)


def _draw_batches(
    ax: Axes,
    shares: pd.DataFrame,
    overall: pd.Series,
    colors: dict[str, str],
    start: float,
    title: str,
) -> None:
    left, entries = np.full(len(shares), start), [(f"{title}, of all cells", dict[str, object]())]
    for (name, share), of_all, color in zip(shares.items(), overall, colors.values(), strict=True):
        ax.barh(range(len(shares)), PANEL * share, 0.72, left, color=color, label=name)
        left = left + PANEL * share.to_numpy()
        entries.append((f"{name} ({of_all:.0%})", {"color": color, "marker": "s"}))
    canvas.side_legend(ax, entries)


def _draw_quality(ax: Axes, measure: pd.DataFrame, start: float) -> dict[float, str]:
    """Draw one measure, and give the ticks at the ends of its scale."""
    values = measure[["lower", "median", "upper", "elsewhere"]]
    lowest, highest = min(values.min(axis=None), 0), values.max(axis=None)
    places = start + PANEL * (values - lowest) / (highest - lowest or 1)
    lower, median, upper, elsewhere = places.to_numpy().T
    rows = np.arange(len(measure))
    colors = [ALERT if extreme else ink() for extreme in measure["extreme"]]
    ax.hlines(rows, start, start + PANEL, faint(), linewidth=0.4)
    ax.vlines(elsewhere, rows - 0.5, rows + 0.5, ink(0.4), linewidth=0.8)
    ax.hlines(rows, lower, upper, colors, linewidth=1.2)
    ax.scatter(median, rows, 14, colors, linewidths=0, zorder=3)
    return {start: number(lowest), start + PANEL: number(highest)}
