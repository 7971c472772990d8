"""Plots of what was merged and what was split."""

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes

from crank._expression.gene_names import with_symbols
from crank._expression.markers import list_genes
from crank._refine.merges import open_merge, split_table
from crank._refine.verdicts import VERDICT_COLORS
from crank.pl import _canvas as canvas
from crank.pl._colors import cluster_colors, faint, ink

#: As a share of the axis.
MIN_STEP = 0.012


def merges(
    adata: AnnData,
    *,
    key: str | None = None,
    gene_symbols: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Plot the merges as a tree, each beside the genes that differ most across it.

    The further right a merge, the less sure it is. If its genes are those of two types that you
    know, lower `eagerness`.

    Parameters
    ----------
    adata
        An object whose clusters :func:`crank.tl.merge` or :func:`crank.tl.refine` has merged.
    key, gene_symbols
        As in :func:`crank.get.merges`.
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
    >>> crank.tl.merge(adata, "louvain")
    >>> ax = crank.pl.merges(adata, show=False)
    """
    stored = open_merge(adata, key)
    table, names, sizes = stored.table, stored.parts.index, stored.parts["size"]
    pairs = stored.stored_merges[["first_part", "second_part"]].to_numpy().tolist()
    genes = list_genes(with_symbols(adata, stored.genes, stored.params, gene_symbols), table.index)
    # Each merge puts its second side below its first, so it has the gap between them to itself.
    leaves, below_gap = [[cluster] for cluster in range(len(names))], []
    for first, second in pairs:
        below_gap.append(leaves[second][0])
        leaves[first], leaves[second] = leaves[first] + leaves[second], []
    order = [cluster for tree in sorted(leaves, key=len, reverse=True) for cluster in tree]
    row = np.argsort(order)

    labels, sides = list(names[order]), list(genes.values())
    widths = [canvas.text_width([*side, "higher above"]) + 0.25 for side in sides]
    width = 3.6 + canvas.text_width(labels) + (0 if stored.genes.empty else sum(widths))
    ax = canvas.axes(ax, width, max(canvas.rows_height(len(names)), 1.9))
    size = canvas.label_rows(ax, labels)
    threshold = min(1 - stored.params["eagerness"], 0.95)
    # The leaves stand a little before 100%, so that the surest merges show too.
    start, end = 1 + 0.06 * (1 - threshold), threshold - 0.04 * (1 - threshold)
    x, y = np.full(len(names), start), row.astype(float)
    for (first, second), below, join in zip(pairs, below_gap, table.itertuples(), strict=True):
        # A union is no surer than its parts. Where it is as sure, it stands just beyond them.
        at = min(join.probability, min(x[first], x[second]) - MIN_STEP * (1 - threshold))
        gap = row[below] - 0.5
        color = VERDICT_COLORS["batch"] if join.across_batches else ink()
        ax.plot([x[first], at, at, x[second]], y[[first, first, second, second]], color=color, lw=1)
        ax.plot([at, end], [gap, gap], color=faint(), lw=0.7, linestyle=":", zorder=0)
        ax.plot(at, gap, "o", color=color, markersize=3)
        x[first], y[first] = at, gap
    sources = pd.Index(stored.parts["source"])
    colors = cluster_colors(adata, stored.params["groupby"], sources.unique())[sources].tolist()
    area = size**2 * (0.25 + sizes / sizes.max())
    ax.scatter(
        np.full(len(names), start), row, area, colors, edgecolors=ink(), linewidths=0.3, zorder=3
    )

    if not stored.genes.empty:
        offset, gaps = size, row[below_gap] - 0.5
        for title, side, inches in zip(
            ("higher above", "higher below"), sides, widths, strict=True
        ):
            canvas.side_column(ax, title, side, offset=offset, size=size, rows=gaps)
            offset += 72 * inches * size / canvas.DESIGN_SIZE
    if table.empty:
        ax.set_title("no clusters were merged", fontsize=size, loc="left")
    elif table["across_batches"].any():
        ax.set_title("orange: across batches", fontsize=size, loc="left")
    ax.set_xlim(start + 0.04 * (1 - threshold), min(end, x.min() - MIN_STEP * (1 - threshold)))
    ax.set_xticks([tick for tick in ax.get_xticks() if end <= round(tick, 9) <= 1])
    ax.xaxis.set_major_formatter(lambda probability, _: f"{probability:.0%}")
    ax.set_xlabel("probability of being one population", fontsize=canvas.font_size())
    ax.set_ylabel(stored.params["groupby"], fontsize=canvas.font_size(), **canvas.PLAIN)
    ax.spines["left"].set_visible(False)
    return canvas.finish(ax, show)


def splits(
    adata: AnnData,
    *,
    key: str | None = None,
    gene_symbols: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Plot the subclusters of each cluster that was split, with their sizes and their genes.

    Parameters
    ----------
    adata
        An object whose clusters :func:`crank.tl.refine` has refined.
    key, gene_symbols
        As in :func:`crank.get.splits`.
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
    >>> adata.obs["coarse"] = adata.obs["bulk_labels"].str.contains("Mono|Dendritic")
    >>> crank.tl.refine(adata, "coarse")
    >>> ax = crank.pl.splits(adata, show=False)
    """
    stored = open_merge(adata, key, tools=("refine",))
    table, column = split_table(adata, stored, gene_symbols), stored.params["groupby"]
    if table.empty:
        ax = canvas.axes(ax, 3.0, 0.8)
        ax.text(0, 0.5, "no clusters were split", fontsize=canvas.font_size(), color=ink())
        ax.set_axis_off()
        return canvas.finish(ax, show)

    labels = list(table.index)
    genes = [
        f"{row.genes} (cell cycle)" if row.cell_cycle else row.genes for row in table.itertuples()
    ]
    unions = ["" if row.in_cluster == row.Index else row.in_cluster for row in table.itertuples()]
    texts = {
        "cells": [f"{size:,}" for size in table["size"]],
        "higher than in the other subclusters": genes,
        "then merged into": unions,
    }
    texts = {title: lines for title, lines in texts.items() if any(lines)}
    widths = [canvas.text_width([title, *lines]) * 1.1 + 0.2 for title, lines in texts.items()]
    ax = canvas.axes(
        ax, 2.6 + canvas.text_width(labels) + sum(widths), canvas.rows_height(len(table))
    )
    size = canvas.label_rows(ax, labels)

    sources = pd.Index(table["cluster"], dtype=object)
    refined = pd.Index(table["in_cluster"], dtype=object)
    colors = cluster_colors(adata, stored.key, refined.unique())[refined].tolist()
    ax.barh(
        np.arange(len(table)), table["size"], 0.72, color=colors, edgecolor=ink(), linewidth=0.3
    )
    for last_part in np.flatnonzero(sources[1:] != sources[:-1]):
        ax.axhline(last_part + 0.5, color=faint(), linewidth=0.8)
    offset = size
    for (title, lines), inches in zip(texts.items(), widths, strict=True):
        canvas.side_column(ax, title, lines, offset=offset, size=size)
        offset += 72 * inches * size / canvas.DESIGN_SIZE
    ax.set_xlabel("cells", fontsize=canvas.font_size())
    ax.set_ylabel(f"subclusters of {column}", fontsize=canvas.font_size(), **canvas.PLAIN)
    return canvas.finish(ax, show)
