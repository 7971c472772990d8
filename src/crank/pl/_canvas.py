"""What every plot does the same way: its axes, its rows of text, and showing."""

import math
import textwrap
from collections.abc import Iterable
from itertools import count, pairwise
from typing import Any, TypeAlias, TypeVar

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import scanpy as sc
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D
from matplotlib.textpath import TextToPath

from crank._core.options import check_whole
from crank.pl._colors import ink

T = TypeVar("T")
Style: TypeAlias = dict[str, Any]
#: Plots are laid out in inches for text of this many points, and are then scaled to the font size.
DESIGN_SIZE = 8.0
#: Labels are shown as typed, even with dollar signs or TeX turned on.
PLAIN: Style = {"parse_math": False, "usetex": False}
NO_LINE: Style = {"linestyle": "none"}


def font_size() -> float:
    """Return the size of a plot's text: matplotlib's "small", which scanpy's `fontsize` sets."""
    return FontProperties(size="small").get_size_in_points()


def is_rasterized() -> bool:
    """Tell whether cells are drawn as an image, as scanpy's `vector_friendly` asks."""
    # scanpy has no public way to read this setting, and moves it in 1.13.
    moved = getattr(getattr(sc.pl, "legacy", None), "mpl_settings", None)
    return bool(getattr(moved, "VECTOR_FRIENDLY", getattr(sc.settings, "_vector_friendly", False)))


def figure(width: float, height: float) -> Figure:
    """Make a figure of this size in inches at `DESIGN_SIZE`."""
    scale = font_size() / DESIGN_SIZE
    return plt.figure(figsize=(scale * width, scale * height), layout="constrained")


def axes(ax: Axes | None, width: float, height: float) -> Axes:
    """Use the given axes, or make a figure of this size in inches."""
    if ax is None:
        ax = figure(width, height).add_subplot()
    ax.grid(visible=False)
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize=font_size())
    return ax


def grid(ax: Axes | None, n_rows: int, n_columns: int, size: tuple[float, float]) -> np.ndarray:
    """Divide the given axes into panels, or make a figure of this size for them."""
    if ax is None:
        return figure(*size).subplots(n_rows, n_columns, squeeze=False)
    ax.set_axis_off()
    panels = np.empty((n_rows, n_columns), dtype=object)
    for row, column in np.ndindex(panels.shape):
        corner = (column / n_columns, 1 - (row + 1) / n_rows)
        panels[row, column] = ax.inset_axes((*corner, 0.75 / n_columns, 0.68 / n_rows))
    return panels


def columns(ax: Axes | None, widths: list[float], size: tuple[float, float]) -> np.ndarray:
    """Do as `grid`, for one row of panels with these relative widths."""
    if ax is None:
        return figure(*size).subplots(1, len(widths), squeeze=False, width_ratios=widths)[0]
    ax.set_axis_off()
    edges = np.cumsum([0, *widths]) / sum(widths)
    bounds = [(left, 0, 0.92 * (right - left), 1) for left, right in pairwise(edges)]
    return np.array([ax.inset_axes(place) for place in bounds])


def finish(drawn: T, show: bool | None) -> T | None:
    """Show the figure, or else return what was drawn, as scanpy does."""
    if sc.settings.autoshow if show is None else show:
        plt.show()
        return None
    return drawn


def check_count(name: str, value: Any) -> int:
    """Check a number of things to draw."""
    check_whole(name, value, minimum=1)
    return int(value)


def ends(table: pd.DataFrame, n_best: int | None, n_worst: int | None) -> tuple[pd.DataFrame, int]:
    """Keep the best and the worst rows, or else all. Also count the best, if rows lie between."""
    if n_best is None and n_worst is None:
        return table, 0
    first = 0 if n_best is None else check_count("n_clusters", n_best)
    last = 0 if n_worst is None else check_count("n_worst", n_worst)
    if first + last >= len(table):
        return table, 0
    kept = table.iloc[[*range(first), *range(len(table) - last, len(table))]]
    return kept, first if last else 0


def mark_gap(ax: Axes, n_above: int) -> None:
    """Draw a line where rows are left out."""
    if n_above:
        ax.axhline(n_above - 0.5, color=ink(), linewidth=0.8, linestyle="--")


def rows_label(ax: Axes, column: str, n_shown: int, n_all: int, order: str = "") -> None:
    """Say what the rows are, and whose `order` they are in if it is not the ranking's."""
    some = f", {n_shown} of {n_all}" if n_shown < n_all else ""
    ax.set_ylabel(f"{column}{some}, best first{order}", fontsize=font_size(), **PLAIN)


def text_width(labels: Iterable[str]) -> float:
    """Measure the longest label, in inches."""
    font, ruler = FontProperties(size=DESIGN_SIZE), TextToPath()
    longest = sorted((line for label in labels for line in label.splitlines()), key=len)[-5:]
    widths = [ruler.get_text_width_height_descent(line, font, False)[0] for line in longest]
    return max(widths, default=0) / 72


def wrapped(text: str, inches: float) -> str:
    """Break a text into lines that fit a width."""
    n_letters = len(text) * inches / max(text_width([text]), 1e-9)
    return textwrap.fill(text, max(int(0.95 * n_letters), 10))


def short_number(value: float) -> str:
    """Write a number in about four characters."""
    if math.isnan(value):
        return "n/a"
    if abs(value) < 10:
        return f"{value:.2f}"
    return f"{value:.0f}" if abs(value) < 1e5 else f"{value:.0e}"


def rows_height(n_rows: int) -> float:
    """Return a figure's height for rows of text, in inches."""
    return 0.9 + n_rows * (0.22 if n_rows <= 40 else 0.14)


def row_font_size(ax: Axes, n_rows: int) -> float:
    """Shrink the font where the user's axes are too small for the rows."""
    points = ax.get_window_extent().height * 72 / ax.figure.dpi
    return min(font_size(), 1.05 * points / n_rows)


def label_rows(ax: Axes, labels: list[str]) -> float:
    """Put clusters down the y axis, first on top, and return the font size that fits."""
    size = row_font_size(ax, len(labels))
    ax.set_yticks(range(len(labels)), labels, fontsize=size, **PLAIN)
    ax.set_ylim(len(labels) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)
    return size


def side_column(
    ax: Axes,
    title: str,
    texts: Iterable[str],
    *,
    offset: float,
    size: float,
    rows: Iterable[float] | None = None,
    **style: Any,
) -> None:
    """Write a column of text, `offset` points to the right of the axes."""
    style = {"textcoords": "offset points", "fontsize": size, "color": ink(), **PLAIN, **style}
    for row, text in zip(count() if rows is None else rows, texts, strict=False):
        if text:
            at = ax.get_yaxis_transform()
            ax.annotate(text, (1, row), (offset, 0), xycoords=at, va="center", **style)
    if title:
        ax.annotate(title, (1, 1), (offset, 3), xycoords=ax.transAxes, weight="bold", **style)


def side_legend(ax: Axes, entries: list[tuple[str, Style]], **place: Any) -> None:
    """Put a legend to the right, or in another `place`. An entry without a style is a heading."""
    handles = [Line2D([], [], **(NO_LINE | style)) for _, style in entries]
    legend = ax.legend(
        handles,
        ["label"] * len(entries),  # set below, since matplotlib hides some labels as private
        frameon=False,
        fontsize=font_size(),
        **(place or {"loc": "upper left", "bbox_to_anchor": (1.01, 1)}),
    )
    legend.get_title().set(fontsize=font_size(), **PLAIN)
    for text, (label, style) in zip(legend.get_texts(), entries, strict=True):
        text.set(text=label, weight="normal" if style else "bold", **PLAIN)
