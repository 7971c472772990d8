import textwrap
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes

from crank._io.labels import text_index
from crank._messages import count, shortened
from crank._shortlist.making import Shortlist
from crank._shortlist.stored import (
    Strip,
    effect_text,
    finding_strips,
    listed_strips,
    open_shortlist,
    partners,
)
from crank._shortlist.tables import TOO_FEW_CELLS, change_table, find_group, response_table
from crank.pl import _canvas as canvas
from crank.pl._colors import cluster_colors, default_palette, faint, ink

#: Inches for a line of text, for the tallest row, and for the strip of dots.
LINE_HEIGHT = 0.15
MAX_ROW_HEIGHT = 2.0
STRIP_WIDTH = 2.6
LINE_LENGTH = 64


def shortlist(
    adata: AnnData,
    *,
    key: str = "crank_shortlist",
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Plot a line for each listed group, with a dot for each sample in each condition.

    A dot is the group's share of that sample's cells. For a response it is the level of the gene
    that changed most. Each line has its own scale, and a grey line joins the samples of one donor.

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
    texts = [
        textwrap.fill(row.reason, LINE_LENGTH) + f"\n{effect_text(row)}"
        for row in table.itertuples()
    ]
    return canvas.finish(_draw(ax, adata, stored, listed_strips(stored), titles, texts), show)


def response(
    adata: AnnData,
    group: Any,
    *,
    key: str = "crank_shortlist",
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Plot the genes that changed most in a group, with a dot for each sample.

    A grey line joins the samples of one donor, so you can see whether all donors agree.

    Parameters
    ----------
    adata, key, ax, show
        As in :func:`crank.pl.shortlist`, after a comparison of conditions.
    group
        The group's label, or your name for it.

    Returns
    -------
    matplotlib.axes.Axes or None
        The axes, unless the figure was shown.

    Examples
    --------
    >>> import scanpy as sc
    >>> import crank
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> adata.obs["dividing"] = adata.obs["phase"] != "G1"
    >>> crank.tl.shortlist(adata, "louvain", condition_key="dividing")
    >>> ax = crank.pl.response(adata, "0", show=False)
    """
    stored = open_shortlist(adata, key)
    row = find_group(stored.table, group)
    genes = response_table(stored.table, stored.findings, row)
    genes = genes.drop_duplicates(["condition", "gene"]).set_index(["condition", "gene"])
    findings = change_table(stored.table, stored.findings).query("row == @row & measure == 'genes'")
    if findings.empty:
        raise ValueError(f"The genes of group {group!r} were not compared. {TOO_FEW_CELLS}")
    strips, titles, texts = [], [], []
    for finding in findings.itertuples():
        for name, strip in finding_strips(stored, finding).items():
            gene = genes.loc[finding.condition, name]
            proof = "no replicates" if pd.isna(gene.q_value) else f"q = {gene.q_value:.2g}"
            strips.append(strip)
            titles.append(name)
            texts.append(f"{finding.condition}: {effect_text(gene)}\n{proof}")
    ax = _draw(ax, adata, stored, strips, titles, texts)
    heading = _title(next(stored.table.iloc[[row]].assign(change=None).itertuples())).split("\n")[0]
    ax.set_xlabel(
        f"The genes of {heading}", fontsize=canvas.font_size(), loc="left", **canvas.PLAIN
    )
    return canvas.finish(ax, show)


def _draw(
    ax: Axes | None,
    adata: AnnData,
    stored: Shortlist,
    strips: list[Strip],
    titles: list[str],
    texts: list[str],
) -> Axes:
    """Draw a row for each strip. Each sample has a height of its own, so no dot hides another."""
    conditions, n_samples = stored.samples["condition"].cat, len(stored.samples)
    n_lines = max(text.count("\n") + 1 for text in [*titles, *texts])
    height = max(LINE_HEIGHT * (n_lines + 1), min(0.3 + 0.05 * n_samples, MAX_ROW_HEIGHT))
    width = STRIP_WIDTH + canvas.text_width(titles) + canvas.text_width(texts) + 0.8
    ax = canvas.axes(ax, width, 0.5 + height * len(strips))
    colors, slot = condition_colors(adata, stored).to_numpy(), 0.62 / n_samples
    area = np.clip(72 * height * slot, 2, 4.5) ** 2
    for row, strip in enumerate(strips):
        y = row - 0.42 + slot * (np.arange(n_samples) + 0.5)
        for samples in partners(stored.samples):
            ax.plot(strip.places[samples], y[samples], color=faint(), linewidth=0.6, zorder=0)
        ax.scatter(strip.places, y, area, colors[conditions.codes], linewidths=0, clip_on=False)
        ax.hlines(row + 0.24, 0, 1, faint(), linewidth=0.8)
        style: canvas.Style = {"fontsize": canvas.font_size() - 1.5, "color": ink(), **canvas.PLAIN}
        below = {"left": strip.lowest, "center": strip.shown, "right": strip.highest}
        for place, (side, text) in enumerate(below.items()):
            ax.text(place / 2, row + 0.27, text, ha=side, va="top", **style)
    canvas.label_rows(ax, titles)
    canvas.side_column(ax, "", texts, offset=12, size=canvas.font_size())
    ax.set(xlim=(-0.03, 1.03), xticks=[])
    ax.spines[:].set_visible(False)
    if "condition_key" in stored.params:
        dots = [{"color": color, "marker": "o", "markersize": 4} for color in colors]
        above = {"loc": "lower left", "bbox_to_anchor": (0, 1), "ncols": len(dots)}
        canvas.side_legend(ax, list(zip(conditions.categories, dots, strict=True)), **above)
    return ax


def condition_colors(adata: AnnData, stored: Shortlist) -> pd.Series:
    """Return the colour of each condition, which is scanpy's unless it is a half of a trend."""
    conditions = text_index(stored.samples["condition"].cat.categories)
    column = stored.params.get("condition_key")
    if column is not None and f"{column}_colors" in adata.uns and "value" not in stored.samples:
        return cluster_colors(adata, column, conditions)
    return pd.Series(default_palette(len(conditions)), conditions, dtype=object)


def _title(row: Any) -> str:
    heading = shortened(row.label) if pd.isna(row.name) else f"{row.name} ({shortened(row.label)})"
    change, genes = "" if pd.isna(row.change) else f": {row.change}", row.genes.split(", ")[:3]
    return "\n".join(filter(None, [heading + change, ", ".join(genes), count(row.size, "cell")]))
