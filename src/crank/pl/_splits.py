import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes

from crank._store.merge import open_merge, split_table
from crank.pl import _canvas as canvas
from crank.pl._colors import FAINT, INK, cluster_colors


def splits(
    adata: AnnData,
    *,
    key: str | None = None,
    gene_symbols: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Plot the parts of each cluster that was split, with their sizes and their genes.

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
        ax.text(0, 0.5, "no clusters were split", fontsize=canvas.FONT_SIZE, color=INK)
        ax.set_axis_off()
        return canvas.finish(ax, show)

    labels = list(table.index)
    genes = [
        f"{row.genes} (cell cycle)" if row.cell_cycle else row.genes for row in table.itertuples()
    ]
    unions = ["" if row.in_cluster == row.Index else row.in_cluster for row in table.itertuples()]
    texts = {
        "cells": [f"{size:,}" for size in table["size"]],
        "higher than in the other parts": genes,
        "then joined into": unions,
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
    ax.barh(np.arange(len(table)), table["size"], 0.72, color=colors, edgecolor=INK, linewidth=0.3)
    for last_part in np.flatnonzero(sources[1:] != sources[:-1]):
        ax.axhline(last_part + 0.5, color=FAINT, linewidth=0.8)
    offset = size
    for (title, lines), inches in zip(texts.items(), widths, strict=True):
        canvas.side_column(ax, title, lines, offset=offset, size=size)
        offset += 72 * inches * size / canvas.FONT_SIZE
    ax.set_xlabel("cells", fontsize=canvas.FONT_SIZE)
    ax.set_ylabel(f"parts of {column}", fontsize=canvas.FONT_SIZE, **canvas.PLAIN)
    return canvas.finish(ax, show)
