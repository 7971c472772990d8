from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes

from crank._compute import MAX_Q, Array
from crank._io.labels import text_index
from crank._messages import count
from crank._shortlist.export import gene_levels, sum_groups
from crank._shortlist.making import Shortlist
from crank._shortlist.order import CHANGE_WORDS, DOUBTS
from crank._shortlist.overview import find_genes
from crank._shortlist.stored import (
    effect_text,
    finding_levels,
    listed_strips,
    open_shortlist,
    partners,
)
from crank._shortlist.tables import TOO_FEW_CELLS, change_table, find_group, heading, response_table
from crank.pl import _canvas as canvas
from crank.pl._colors import cluster_colors, default_palette, faint, ink

#: In inches: the strip of dots, and the lane of one condition in it.
STRIP_WIDTH = 2.8
LANE_HEIGHT = 0.2


def shortlist(
    adata: AnnData,
    *,
    key: str = "crank_shortlist",
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Plot a line for each listed group, with a dot for each sample in each condition.

    A dot is the group's proportion of that sample's cells, or for differential expression the level
    of the gene that changed most. A bar marks the median, and a grey line joins the samples of one
    donor. With conditions, each line has its own scale. :func:`crank.get.shortlist` has the
    reasons.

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
    strips, rows = listed_strips(stored), list(table.itertuples())
    titles = [_title(row) for row in rows]
    texts = [_result(row) if "condition_key" in stored.params else row.verdict for row in rows]
    ax = _draw(ax, adata, stored, [strip.places for strip in strips], titles, texts, margin=0.3)
    style: canvas.Style = {"fontsize": canvas.font_size() - 1.5, "color": ink(), **canvas.PLAIN}
    for row, strip in enumerate(strips):
        ax.hlines(row + 0.22, 0, 1, faint(), linewidth=0.8)
        below = {"left": strip.lowest, "center": strip.shown, "right": strip.highest}
        for place, (side, text) in enumerate(below.items()):
            ax.text(place / 2, row + 0.25, text, ha=side, va="top", **style)
    ax.set(xlim=(-0.03, 1.03), xticks=[])
    ax.spines[:].set_visible(False)
    return canvas.finish(ax, show)


def response(
    adata: AnnData,
    group: Any,
    *,
    genes: Iterable[str] | None = None,
    key: str = "crank_shortlist",
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Plot the genes that changed most in a group, with a dot for each sample.

    A bar marks the median, and a grey line joins the samples of one donor, so you can see whether
    all donors agree. Counts per million are on a logarithmic axis.

    Parameters
    ----------
    adata, key, ax, show
        As in :func:`crank.pl.shortlist`, after a comparison of conditions.
    group
        The group's label, or your name for it.
    genes
        The genes to draw, for which the expression is read again. By default they are the leading
        ones in both directions.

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
    tests = response_table(stored.table, stored.findings, row)
    tests = tests.drop_duplicates(["condition", "gene"]).set_index(["condition", "gene"])
    findings = change_table(stored.table, stored.findings).query("row == @row & measure == 'genes'")
    if findings.empty:
        raise ValueError(f"The genes of group {group!r} were not compared. {TOO_FEW_CELLS}")
    summed = None if genes is None else sum_groups(adata, key)
    values, titles, texts = [], [], []
    for finding in findings.itertuples():
        if summed is None:
            levels = finding_levels(stored, finding)
            order = (
                tests.loc[finding.condition].loc[list(levels), "effect"].sort_values().index[::-1]
            )
            levels = {name: levels[name] for name in order}
        else:
            levels = gene_levels(summed, stored, finding, find_genes(stored, genes))
        for name, of_samples in levels.items():
            values.append(of_samples)
            titles.append(name if len(findings) == 1 else f"{name}\n{finding.condition}")
            texts.append(_result(tests.loc[finding.condition, name]))
    title = heading(next(stored.table.iloc[[row]].itertuples()))
    ax = _draw(ax, adata, stored, values, titles, texts, margin=0.15, caption=title)
    ax.hlines(np.arange(1, len(values)) - 0.5, 0, 1, faint(), transform=ax.get_yaxis_transform())
    are_counts = findings["unit"].iloc[0].startswith("log2")
    if are_counts:
        # The axis is linear below the lowest level, so that zeros have a place on it.
        every = np.concatenate(values)
        lowest = 10 ** np.floor(np.log10(every[every > 0].min(initial=1e6)))
        ax.set_xscale("symlog", linthresh=lowest, linscale=0.4)
        ax.xaxis.set_major_formatter("{x:,.7g}")
        start = -0.3 * lowest if (every == 0).any() else lowest
        ax.set_xlim(start, 1.3 * np.nanmax(every, initial=lowest))
    ax.spines["left"].set_visible(False)
    label = f"{'normalised CPM' if are_counts else 'mean'} in\n{title}"
    ax.set_xlabel(label, fontsize=canvas.font_size(), **canvas.PLAIN)
    return canvas.finish(ax, show)


def _draw(
    ax: Axes | None,
    adata: AnnData,
    stored: Shortlist,
    values: list[Array],
    titles: list[str],
    texts: list[str],
    margin: float,
    caption: str = "",
) -> Axes:
    """Draw a row of dots for each array of values, with a lane and a median for each condition.

    The `margin` is the share of a row that stays free below its dots. The figure is made wide
    enough for a `caption`.
    """
    conditions = stored.samples["condition"].cat
    lane, n_lanes = conditions.codes.to_numpy(), len(conditions.categories)
    n_lines = max(text.count("\n") + 1 for text in [*titles, *texts])
    height = max(LANE_HEIGHT * n_lanes / (0.95 - margin), 0.15 * (n_lines + 1))
    width = max(STRIP_WIDTH, canvas.text_width([caption])) + 0.8
    width += canvas.text_width(titles) + canvas.text_width(texts)
    ax = canvas.axes(ax, width, 0.8 + height * len(values))
    colors, lane_height = condition_colors(adata, stored).to_numpy(), (0.95 - margin) / n_lanes
    # Each sample has a height of its own in its lane, so that equal values do not hide each other.
    in_lane = stored.samples.groupby(lane).cumcount().to_numpy()
    offset = lane_height * (lane + 0.2 + 0.6 * (in_lane + 0.5) / np.bincount(lane)[lane]) - 0.45
    area = 18 if np.bincount(lane).max() <= 20 else 9
    for row, x in enumerate(values):
        y = row + offset
        for samples in partners(stored.samples):
            ax.plot(x[samples], y[samples], color=faint(), linewidth=0.6, zorder=0)
        ax.scatter(x, y, area, colors[lane], linewidths=0, alpha=0.85, clip_on=False)
        medians = pd.Series(x).groupby(lane).median()[np.bincount(lane) > 1]
        tops = row - 0.45 + lane_height * medians.index
        ax.vlines(medians, tops + 0.1 * lane_height, tops + 0.9 * lane_height, ink(), linewidth=1.2)
    canvas.label_rows(ax, titles)
    canvas.side_column(ax, "", texts, offset=12, size=canvas.font_size())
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
    change = "" if pd.isna(row.change) else f": {CHANGE_WORDS[row.change]}"
    genes = row.genes.split(", ")[:3]
    lines = [heading(row) + change, ", ".join(genes), count(row.size, "cell")]
    return "\n".join(filter(None, lines))


def _result(found: Any) -> str:
    """Write the effect and the q-value of a group's or a gene's row."""
    if pd.isna(found.effect):
        return "not tested"
    test = "no replicates" if pd.isna(found.q_value) else f"q = {found.q_value:.2g}"
    if found.q_value >= MAX_Q:
        test += ", not significant"
    if getattr(found, "verdict", "") in DOUBTS:
        test += f"\nverdict: {found.verdict}"
    effect = effect_text(found).replace(": ", ":\n", 1)
    return f"{effect}\n{test}".strip()
