"""Plots of a ranking."""

from typing import Any, NamedTuple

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
from crank._core.options import check_whole
from crank._io.labels import text_index
from crank._io.objects import find_column, read_column
from crank._messages import percent
from crank._rank.evaluate import agreement_table
from crank._rank.prioritize import Prioritization
from crank._rank.ranking import STABLE_SHARES
from crank._rank.stored import StoredRanking, read_members
from crank._refine.informed import MIN_BATCH_MIXING
from crank._refine.stored_diagnosis import open_any_ranking
from crank._view import ranking_markers
from crank.pl import _canvas as canvas
from crank.pl._colors import ALERT, GRADES, cluster_colors, ink

#: The metrics that cast no vote lower the score below these values.
LIMITS = {"cohesion": MERGER_BELOW, "batch_mixing": MIN_BATCH_MIXING}
#: Black numbers stay legible on all of these.
PALE_BLUES = ListedColormap(colormaps["Blues"](np.linspace(0, 0.65, 128)))

SHADES = ("#0072B2", "#7FB8D8", "#CFE3EF")


COLUMN_GAP = 0.18


class Column(NamedTuple):
    """A column of text beside the bars. Lengths are in inches."""

    title: str
    texts: list[str]
    style: canvas.Style
    indent: float = 0

    @property
    def width(self) -> float:
        """Its width, with the gap after it. Titles are bold, and so a little wider."""
        widest = max(1.15 * canvas.text_width([self.title]), canvas.text_width(self.texts))
        return self.indent + widest + COLUMN_GAP


def ranking(
    adata: AnnData | Prioritization,
    *,
    key: str = "crank",
    n_clusters: int | None = None,
    n_worst: int | None = None,
    n_genes: int = 3,
    gene_symbols: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Plot what each cluster is, how far it can be trusted, and why.

    Each row has a cluster's score, its marker genes, its size, its grade, the share of its edges
    that leave it (its conductance), and the cluster to which the largest part of those go. The
    legend says how often a cluster of each grade is stable when subsamples are clustered again.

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
    n_genes
        How many marker genes to write for each cluster, up to 5. With 0, no expression is read.
    gene_symbols
        A column of `var` with the names to show.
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
    check_whole("n_genes", n_genes, minimum=0)
    stored, colors = open_ranked(adata, key)
    table, n_above = canvas.ends(stored.table, n_clusters, n_worst)
    labels, rows = list(table.index), np.arange(len(table))
    of_cells = not isinstance(adata, Prioritization)
    is_merger = table.get("suspected_merger", np.full(len(table), False))
    columns = [
        Column(
            "marker genes",
            _marker_texts(adata, stored, labels, n_genes, gene_symbols),
            {"style": "italic"},
        ),
        Column(
            "cells" if of_cells else "nodes", [f"{n:,}" for n in table["size"]], {"ha": "right"}
        ),
        Column("separation", list(table["separation"]), {}, indent=0.14),
        Column("edges out", list(map(percent, table["conductance"])), {"ha": "right"}),
        Column("mainly to", table["nearest"].astype(object).fillna("").tolist(), {}),
        Column("", ["merger?" if flag else "" for flag in is_merger], {"color": ALERT}),
    ]
    columns = [column for column in columns if any(column.texts)]

    width = 2.6 + canvas.text_width(labels) + sum(column.width for column in columns)
    ax = canvas.axes(ax, width, max(canvas.rows_height(len(table)), 1.6) + 0.35 * of_cells)
    size = canvas.label_rows(ax, labels)
    ax.barh(rows, table["score"], 0.72, color=list(colors[labels]), edgecolor=ink(), linewidth=0.3)
    ax.set_xlim(0, 1)
    ax.set_xlabel("score, relative to the others", fontsize=canvas.font_size())
    canvas.rows_label(ax, stored.column, len(table), len(stored.table))
    canvas.mark_gap(ax, n_above)

    points_per_inch, left = 72 * size / canvas.DESIGN_SIZE, 0.15
    for column in columns:
        is_right = column.style.get("ha") == "right"
        start = left + (column.width - COLUMN_GAP if is_right else column.indent)
        offset = start * points_per_inch
        canvas.side_column(ax, column.title, column.texts, offset=offset, size=size, **column.style)
        if column.title == "separation":
            _draw_grades(ax, table["separation"], (left + 0.04) * points_per_inch, size)
        left += column.width
    if of_cells:  # the rates were measured on neighbour graphs of cells
        _stability_legend(ax)
    return canvas.finish(ax, show)


def _marker_texts(
    adata: Any, stored: StoredRanking, labels: list[str], n_genes: int, gene_symbols: str | None
) -> list[str]:
    """Return each cluster's best genes as one text, or nothing if there are no genes to read."""
    if n_genes == 0 or isinstance(adata, Prioritization) or stored.column not in adata.obs.columns:
        return []
    try:
        markers = ranking_markers(adata, stored, gene_symbols)
    except NotImplementedError:  # overlapping communities need the expression in memory
        return []
    if markers is None:
        return []
    genes = markers["gene"][markers["auroc"].round(2) > 0.5].groupby(level=0).agg(list)
    return [", ".join(genes.get(label, [])[:n_genes]) for label in labels]


def _draw_grades(ax: Axes, grades: pd.Series, offset: float, size: float) -> None:
    """Draw each row's symbol, `offset` points to the right of the axes."""
    at = ax.get_yaxis_transform() + ScaledTranslation(offset / 72, 0, ax.figure.dpi_scale_trans)
    for grade, (color, marker) in GRADES.items():
        if len(rows := np.flatnonzero(grades == grade)):
            style: canvas.Style = {"color": color, "markersize": 0.7 * size, "label": grade}
            ax.plot(np.ones(len(rows)), rows, marker, transform=at, clip_on=False, **style)


def _stability_legend(ax: Axes) -> None:
    """Say below the columns of text what each grade is worth."""
    entries: list[tuple[str, canvas.Style]] = [
        (f"{grade} {STABLE_SHARES[grade]:.0%}", {"color": color, "marker": marker})
        for grade, (color, marker) in GRADES.items()
    ]
    canvas.side_legend(
        ax,
        entries,
        title="Chance that such a cluster is stable in a bootstrap:",
        loc="upper left",
        bbox_to_anchor=(1.03, 0),
        ncols=3,
        alignment="left",
        columnspacing=0.8,
        handletextpad=0,
    )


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
