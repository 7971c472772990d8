import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes

from crank._expression.gene_names import GENE_LISTS, with_symbols
from crank._io.ownership import level_columns
from crank._messages import shortened
from crank._names.group_names import name_tree
from crank._refine.nesting import Tree
from crank._refine.stored_tree import tree_as_made
from crank._refine.verdicts import ARTEFACTS
from crank.pl import _canvas as canvas
from crank.pl._colors import cluster_colors, faint, ink, paper

#: The plot is a table, whose x axis counts inches.
BAR = 0.07
GAP = 0.1
MINUS = "\N{MINUS SIGN}"
LEGEND = f"genes: higher (or {MINUS} lower) than in its siblings; filled: a gap; open: a gradient"
TITLES = {"coarse": "lineage", "middle": "type", "fine": "subtype"}


def tree(
    adata: AnnData,
    *,
    key: str | None = None,
    n_genes: int = 3,
    gene_symbols: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Plot lineages, types and subtypes side by side, each with the genes that set it apart.

    A group's bar spans the groups within it. The bar is filled where a gap parts the group from
    its siblings, and open where a gradient does. After :func:`crank.tl.annotate`, groups have their
    names.

    Parameters
    ----------
    adata
        An object whose clusters :func:`crank.tl.refine` has refined.
    key, gene_symbols
        As in :func:`crank.get.tree`.
    n_genes
        The most genes to write beside a group.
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
    >>> crank.tl.refine(adata, "louvain")
    >>> ax = crank.pl.tree(adata, show=False)
    """
    canvas.check_count("n_genes", n_genes)
    stored = tree_as_made(adata, key)
    table = stored.table.assign(
        text=_group_texts(stored.table, name_tree(adata, stored)),
        genes=_gene_texts(adata, stored, gene_symbols, n_genes),
        color=_lineage_colors(adata, stored),
        top=stored.holds.argmax(axis=1) - 0.4,  # there is a row for each leaf
        height=stored.holds.sum(axis=1) - 0.2,
    )
    levels = {level: table[table["level"] == level] for level in TITLES}
    label_widths = [1.12 * canvas.text_width(level["text"]) + GAP for level in levels.values()]
    gene_widths = [canvas.text_width(level["genes"]) + 2 * GAP for level in levels.values()]
    widths = np.maximum(BAR + GAP / 2 + np.add(label_widths, gene_widths), 0.7)
    starts, width = np.cumsum([0, *widths[:-1]]), widths.sum() + 0.45

    n_rows = len(levels["fine"])
    ax = canvas.axes(ax, width + 0.1, canvas.rows_height(n_rows) - 0.15)
    size = canvas.row_font_size(ax, n_rows)
    text: canvas.Style = {"fontsize": size, "va": "center_baseline", "color": ink(), **canvas.PLAIN}
    for level, start, label_width in zip(levels.values(), starts, label_widths, strict=True):
        shown = level[level["text"] != ""]
        fills = shown["color"].where(shown["boundary"] != "gradient", paper()).tolist()
        style: canvas.Style = {"color": fills, "edgecolor": shown["color"].tolist(), "lw": 0.9}
        ax.bar(start, shown["height"], BAR, shown["top"], align="edge", clip_on=False, **style)
        for row in shown.itertuples():
            x, y = start + BAR + GAP / 2, row.top + row.height / 2
            ax.text(x, y, row.text, weight="bold", **text)
            ax.text(x + label_width, y, row.genes, style="italic", **text)
    for row, n_cells in enumerate(levels["fine"]["size"]):
        ax.text(width, row, f"{n_cells:,}", ha="right", **text)
    ax.hlines(levels["coarse"]["top"].iloc[1:] - 0.1, 0, width, faint(), linewidth=0.6)

    for x, title in zip([*starts, width], [*TITLES.values(), "cells"], strict=True):
        style = text | {"va": "bottom", "ha": "right" if title == "cells" else "left"}
        ax.annotate(title, (x, -0.5), (0, 3), textcoords="offset points", weight="bold", **style)
    ax.set(xlim=(0, width), ylim=(n_rows - 0.5, -0.5), xticks=[], yticks=[])
    ax.spines[:].set_visible(False)
    ax.set_xlabel(canvas.wrapped(LEGEND, width), fontsize=size - 1, loc="left")
    return canvas.finish(ax, show)


def _group_texts(table: pd.DataFrame, named: pd.DataFrame) -> list[str]:
    """Write each group's name, or else its label. A type without subtypes is not written twice."""
    is_only_child, texts = ~table["parent"].duplicated(keep=False), []
    for row, name, is_dropped in zip(
        table.itertuples(), named["name"], named["dropped"], strict=True
    ):
        label = shortened(row.label)
        is_own = pd.notna(name) and (row.level != "fine" or name != named["name"].iloc[row.parent])
        if row.level == "fine" and is_only_child[row.Index] and not is_own:
            texts.append("")
        else:
            texts.append(name if is_own else f"{label} (dropped)" if is_dropped else label)
    return texts


def _gene_texts(adata: AnnData, stored: Tree, symbols: str | None, n_genes: int) -> list[str]:
    """Write each group's genes and remark. Those of an only child stand with its parent."""
    assert stored.genes is not None
    genes, table = with_symbols(adata, stored.genes, stored.params, symbols), stored.table
    is_only_child = (table["parent"] >= 0) & ~table["parent"].duplicated(keep=False)
    list_of_title = {listed.title: name for name, listed in GENE_LISTS.items()}
    texts = []
    for row in table.itertuples():
        found = genes[genes.index == row.Index]
        higher, lower = (found["gene"][found["higher_in"] == side] for side in ("first", "second"))
        text = ", ".join(higher[:n_genes]) or ", ".join(MINUS + lower[:n_genes])
        remark = row.verdict if row.verdict in ARTEFACTS else list_of_title.get(row.driven_by)
        texts.append("" if is_only_child[row.Index] else f"{text} ({remark})" if remark else text)
    return texts


def _lineage_colors(adata: AnnData, stored: Tree) -> pd.Series:
    table, column = stored.table, level_columns(stored.key)["coarse"]
    lineage = table["label"].where(table["level"] == "coarse").ffill()
    return lineage.map(cluster_colors(adata, column, pd.Index(lineage.unique(), dtype=object)))
