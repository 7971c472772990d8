from anndata import AnnData
from matplotlib.axes import Axes

from crank._rank.evaluate import agreement_table
from crank._read.clusters import find_column, read_column
from crank._store.diagnosis import open_any_ranking
from crank._store.ranking import read_members
from crank.pl import _canvas as canvas
from crank.pl._colors import INK, cluster_colors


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
    ax.barh(rows, table["jaccard"], height=0.72, color=colors, edgecolor=INK, linewidth=0.3)
    canvas.side_column(ax, "best match", matches, offset=size, size=size)
    ax.set_xlim(0, 1)
    ax.set_xlabel(f"Jaccard index with {annotation}", fontsize=canvas.FONT_SIZE, **canvas.PLAIN)
    ax.set_ylabel("clusters, best rank first", fontsize=canvas.FONT_SIZE)
    ax.set_title(f"Spearman correlation {spearman:.2f}", fontsize=canvas.FONT_SIZE + 1)
    return canvas.finish(ax, show)
