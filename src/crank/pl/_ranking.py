"""Plots of a ranking."""

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.transforms import ScaledTranslation

from crank._core.aggregation import positions
from crank._core.classic import higher_is_better
from crank._core.cohesion import MERGER_BELOW
from crank._io.labels import text_index
from crank._io.objects import find_column, read_column
from crank._rank.evaluate import agreement_table
from crank._rank.prioritize import Prioritization
from crank._rank.stored import StoredRanking, read_members
from crank._refine.informed import MIN_BATCH_MIXING
from crank._refine.stored_diagnosis import open_any_ranking
from crank.pl import _canvas as canvas
from crank.pl._colors import ALERT, GRADES, cluster_colors, ink

#: The metrics that cast no vote lower the score below these values.
LIMITS = {"cohesion": MERGER_BELOW, "batch_mixing": MIN_BATCH_MIXING}
#: Black numbers stay legible on all of these.
PALE_BLUES = ListedColormap(colormaps["Blues"](np.linspace(0, 0.65, 128)))

SHADES = ("#0072B2", "#7FB8D8", "#CFE3EF")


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
        rows,
        table["score"],
        height=0.72,
        color=list(colors[labels]),
        edgecolor=ink(),
        linewidth=0.3,
    )
    ax.set_xlim(0, 1)
    ax.set_xlabel("score, relative to the other clusters", fontsize=canvas.font_size())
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
    offset += 72 * nearest_width * size / canvas.DESIGN_SIZE
    flags = ["merger?" if flag else "" for flag in table.get("suspected_merger", [])]
    canvas.side_column(ax, "", flags, offset=offset, size=size, color=ALERT)
    return canvas.finish(ax, show)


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
        style: canvas.Style = (
            {"color": ALERT, "weight": "bold"}
            if low
            else {"color": ink() if np.isnan(placed[row, column]) else "black"}
        )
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
    bar.set_ticks([0, 1], labels=["worst", "best"], fontsize=canvas.font_size())
    bar.set_label("position", fontsize=canvas.font_size(), labelpad=-12)
    return canvas.finish(ax, show)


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
    ax.set_xlabel("the metric's share of the score", fontsize=canvas.font_size())
    return canvas.finish(ax, show)


def agreement(
    adata: AnnData,
    annotation: str,
    *,
    key: str = "crank",
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Plot how well each cluster matches a known label, in rank order.

    Under a perfect ranking the bars shrink from top to bottom. :func:`crank.evaluate` gives
    the numbers.

    Parameters
    ----------
    adata, key, ax, show
        As in :func:`crank.pl.ranking`.
    annotation
        The column of `obs` with the known labels.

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
    >>> ax = crank.pl.agreement(adata, "bulk_labels", show=False)
    """
    stored = open_any_ranking(adata, key)
    known = read_column(adata, find_column(adata, annotation))
    table, spearman = agreement_table(stored.table, read_members(adata, stored), known)
    labels, matches = list(table.index), table["match"].astype(object).fillna("").tolist()
    colors = cluster_colors(adata, stored.column, stored.table.index)[labels].tolist()

    width = 3.8 + canvas.text_width(labels) + canvas.text_width([*matches, "best match"])
    ax = canvas.axes(ax, width, canvas.rows_height(len(table)) + 0.2)
    size = canvas.label_rows(ax, labels)
    rows = range(len(table))
    ax.barh(rows, table["jaccard"], height=0.72, color=colors, edgecolor=ink(), linewidth=0.3)
    canvas.side_column(ax, "best match", matches, offset=size, size=size)
    ax.set_xlim(0, 1)
    ax.set_xlabel(f"Jaccard index with {annotation}", fontsize=canvas.font_size(), **canvas.PLAIN)
    ax.set_ylabel("clusters, best rank first", fontsize=canvas.font_size())
    ax.set_title(f"Spearman correlation {spearman:.2f}", fontsize=canvas.font_size() + 1)
    return canvas.finish(ax, show)


def open_ranked(source: Any, key: str) -> tuple[StoredRanking, pd.Series]:
    """Return the ranking with its labels as text, and each cluster's colour."""
    if isinstance(source, Prioritization):
        table = source.table.set_axis(text_index(source.table.index.to_flat_index()))
        table = table.assign(nearest=table["nearest"].astype(object).map(str, na_action="ignore"))
        names = table.index.to_series()
        stored = StoredRanking(
            table, source.weights, None, source.params, "community", len(table), names
        )
        colors = pd.Series("grey", table.index)
    else:
        stored = open_any_ranking(source, key)
        colors = cluster_colors(source, stored.column, stored.table.index)
    if set(colors) == {"grey"}:  # scanpy gives up on colours beyond about a hundred clusters
        colors = stored.table["separation"].astype(object).map(lambda grade: GRADES[grade][0])
    return stored, colors
