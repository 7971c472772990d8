import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes

from crank._advice.gene_tables import marker_table
from crank._input.options import Options
from crank._rank.auroc import N_MARKERS
from crank._read.expression import Expression
from crank._read.gene_names import locate_genes
from crank._read.genes import auroc_marker_table, require_expression
from crank._read.settings import Settings
from crank._read.sources import Source
from crank._store.diagnosis import open_any_ranking
from crank._store.ranking import StoredRanking, read_members
from crank._view import View
from crank._words import count
from crank.pl import _canvas as canvas
from crank.pl._map import Map, pick_extremes

PANEL_INCHES = 1.45


def markers(
    adata: AnnData,
    basis: str | None = None,
    *,
    key: str = "crank",
    n_clusters: int = 3,
    n_genes: int = 3,
    layer: str | None = None,
    use_raw: bool | None = None,
    gene_symbols: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> np.ndarray | None:
    """Show the best and the worst clusters beside the expression of their marker genes.

    A real population has genes that light up there and nowhere else. Genes with an AUROC of
    0.5 or less are no markers, and are left out.

    Parameters
    ----------
    adata, key, ax, show
        As in :func:`crank.pl.ranking`.
    basis, n_clusters
        As in :func:`crank.pl.embedding`.
    n_genes
        How many genes to show per cluster, up to 5.
    layer, use_raw
        Where to read expression, as in :func:`crank.tl.prioritize`. The stored markers are
        used if they came from there; otherwise specific ones are found now, and not stored.
    gene_symbols
        A column of `var` with the names to show.

    Returns
    -------
    numpy.ndarray or None
        The grid of axes, a row per cluster, unless the figure was shown.

    Examples
    --------
    >>> import scanpy as sc
    >>> import crank
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> crank.tl.prioritize(adata, "louvain")
    >>> crank.pl.markers(adata, show=False).shape
    (6, 4)
    """
    stored = open_any_ranking(adata, key)
    picks = pick_extremes(adata, stored, n_clusters)
    cells = Map.read(adata, basis)
    if canvas.check_count("n_genes", n_genes) > N_MARKERS:
        raise ValueError(f"`n_genes` can be at most {N_MARKERS}, not {n_genes}.")
    if layer is None and use_raw is None:
        layer, use_raw = stored.params.get("layer"), stored.params.get("use_raw")
    gene_symbols = gene_symbols or stored.params.get("gene_symbols")
    asked = Settings(layer=layer, use_raw=use_raw, gene_symbols=gene_symbols)
    view = View(adata, stored.column, asked)
    expression = require_expression(view.expression)

    source, found = Source.of(expression.params), stored.markers
    if found is not None:  # a stored gene may have moved, be gone, or share its name
        is_shared = found["gene"].isin(expression.names[expression.names.duplicated()])
        position = locate_genes(found, expression.names)
        found = found.assign(position=np.where(is_shared, -1, position))
    if found is None or source != Source.of(stored.params) or (found["position"] < 0).any():
        found = _find_markers(adata, stored, source, expression, view.shuffled)
    found = found[found["auroc"].round(2) > 0.5].groupby(level=0, sort=False).head(n_genes)

    found = found[found.index.isin([pick.label for pick in picks])]
    positions = np.unique(found["position"])
    columns = expression.matrix.take_sparse_columns(positions)
    values = dict(zip(positions, columns.toarray().T, strict=True))

    titles = [f"{pick.title}\n{count(len(pick.cells), 'cell')}" for pick in picks]
    n_columns = 1 + min(n_genes, len(expression.names))
    width = 0.5 + canvas.text_width(titles) + 1.1 * PANEL_INCHES * n_columns
    panels = canvas.grid(ax, len(picks), n_columns, (width, PANEL_INCHES * len(picks)))
    cells = cells.with_dots(1 / 4, min_area=0.2)
    for row, pick, title in zip(panels, picks, titles, strict=True):
        genes = found[found.index == pick.label]
        for panel in row[: 1 + len(genes)]:
            cells.draw_background(panel)
            panel.spines[:].set_visible(False)
        for panel in row[1 + len(genes) :]:
            panel.set_axis_off()
        if genes.empty:
            row[1].text(0, 0.5, "no gene is higher here", fontsize=canvas.FONT_SIZE - 1)
        # A handful of cells would vanish at the size of the others.
        dots = cells.with_dots(1, min_area=1 + 40 / (3 + len(pick.cells)))
        dots.draw(row[0], pick.cells, color=pick.color)
        style = {"rotation": 0, "ha": "right", "va": "center", "fontsize": canvas.FONT_SIZE}
        row[0].set_ylabel(title, **style, **canvas.PLAIN)
        for panel, at, auroc in zip(row[1:], genes["position"], genes["auroc"], strict=False):
            _draw_gene(panel, cells, values[at])
            heading = f"{expression.symbols[at]}\nAUROC {auroc:.2f}"
            panel.set_title(heading, fontsize=canvas.FONT_SIZE - 1, pad=2, **canvas.PLAIN)
    return canvas.finish(panels, show)


def _find_markers(
    adata: AnnData,
    stored: StoredRanking,
    source: Source,
    expression: Expression,
    shuffled: np.ndarray,
) -> pd.DataFrame:
    named = read_members(adata, stored)
    if "obsm" in stored.params:  # communities that overlap have no rivals to be specific against
        return auroc_marker_table(adata, source, named, Options().n_threads)
    labels, n_clusters = named.communities.community, len(named.names)
    subsample = expression.subsample(labels, shuffled)
    genes = subsample.sum_by(labels[subsample.cells], n_clusters)
    return marker_table(expression, subsample, genes, named, np.arange(n_clusters), N_MARKERS)


def _draw_gene(ax: Axes, cells: Map, values: np.ndarray) -> None:
    # Highest last, so that they stay visible; cells at the minimum stay background.
    order = np.argsort(values)[np.count_nonzero(values == values.min()) :]
    top = np.quantile(values[order], 0.99) if len(order) else values.min() + 1
    points = cells.draw(ax, order, c=values[order], cmap="YlGnBu", vmin=values.min(), vmax=top)
    bar = ax.figure.colorbar(points, cax=ax.inset_axes((1.0, 0.05, 0.04, 0.35)))
    ends = [values.min(), top]
    bar.set_ticks(ends, labels=list(map(canvas.short_number, ends)))
    bar.ax.tick_params(labelsize=canvas.FONT_SIZE - 2, length=0, pad=1)
