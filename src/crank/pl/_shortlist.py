import textwrap
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from crank._palette import SAFE
from crank._shortlist.stored import open_shortlist
from crank._shortlist.strips import strips
from crank._words import count
from crank.pl import _canvas as canvas
from crank.pl._colors import FAINT, INK

#: Inches for a group's row, and for the strip of dots.
ROW_HEIGHT, STRIP_WIDTH = 0.78, 2.4
LINE_LENGTH, MAX_LABEL_LENGTH, MAX_PARTS = 64, 30, 4


def shortlist(
    adata: AnnData,
    *,
    key: str = "crank_shortlist",
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Plot a line for each listed group, with a dot for each sample in each condition.

    A dot is the group's share of that sample's cells. For a response it is the mean of the gene
    that changed most. Each line has its own scale, which starts at zero.

    Parameters
    ----------
    adata
        An object on which :func:`crank.tl.shortlist` was run.
    key
        The `key_added` of that call.
    ax, show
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
    >>> crank.tl.shortlist(adata, "louvain")
    >>> ax = crank.pl.shortlist(adata, show=False)
    """
    stored = open_shortlist(adata, key)
    table = stored.table[stored.table["listed"]]
    if table.empty:
        raise ValueError(
            "No group is listed. `crank.get.shortlist(adata, all_groups=True)` says why."
        )
    titles = [_title(row) for row in table.itertuples()]
    texts = [textwrap.fill(row.reason, LINE_LENGTH) for row in table.itertuples()]
    width = STRIP_WIDTH + canvas.text_width(titles) + canvas.text_width(texts) + 0.6
    ax = canvas.axes(ax, width, 0.5 + ROW_HEIGHT * len(table))

    conditions = stored.samples["condition"].cat
    n_conditions, offsets = len(conditions.categories), conditions.codes.to_numpy()
    colors = np.resize(SAFE, n_conditions)
    for row, strip in enumerate(strips(stored)):
        y = row - 0.35 + 0.5 * (offsets + 0.5) / n_conditions
        ax.scatter(strip.places, y, 18, colors[offsets], alpha=0.75, linewidths=0, clip_on=False)
        ax.hlines(row + 0.2, 0, 1, FAINT, linewidth=0.8)
        for x, text, side in (
            (0, "0", "left"),
            (0.5, strip.shown, "center"),
            (1, strip.highest, "right"),
        ):
            style: canvas.Style = {"fontsize": canvas.FONT_SIZE - 1.5, "color": INK, **canvas.PLAIN}
            ax.text(x, row + 0.24, text, ha=side, va="top", **style)
    canvas.label_rows(ax, titles)
    canvas.side_column(ax, "", texts, offset=12, size=canvas.FONT_SIZE)
    ax.set(xlim=(-0.03, 1.03), xticks=[])
    ax.spines[:].set_visible(False)
    if "condition_key" in stored.params:
        handles = [
            Line2D([], [], color=color, marker="o", markersize=4, **canvas.NO_LINE)
            for color in colors
        ]
        legend = ax.legend(
            handles,
            ["label"] * n_conditions,
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=n_conditions,
            frameon=False,
            fontsize=canvas.FONT_SIZE,
        )
        for entry, name in zip(legend.get_texts(), conditions.categories, strict=True):
            entry.set(text=name, **canvas.PLAIN)
    return canvas.finish(ax, show)


def _title(row: Any) -> str:
    is_long_union = row.label.count("+") > MAX_PARTS and len(row.label) > MAX_LABEL_LENGTH
    label = f"{row.label[:MAX_LABEL_LENGTH]}…" if is_long_union else row.label
    heading = label if pd.isna(row.name) else f"{row.name} ({label})"
    lines = [
        heading + ("" if pd.isna(row.change) else f": {row.change}"),
        ", ".join(row.genes.split(", ")[:3]),
    ]
    return "\n".join([*filter(None, lines), count(row.size, "cell")])
