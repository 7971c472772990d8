from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from crank._io.objects import read_column
from crank._rank.comparison import open_comparison
from crank.pl import _canvas as canvas
from crank.pl._colors import ALERT, GRADES, ink, paper

CROSSING: canvas.Style = {"color": "#CC79A7", "alpha": 0.55}
#: A flow between branches is drawn if it holds this share of the cluster at either end.
MIN_FLOW = 0.1
RING: canvas.Style = {"color": ALERT, "marker": "o", "fillstyle": "none", "linestyle": "none"}


def resolutions(
    adata: AnnData, *, key: str = "crank_compare", ax: Axes | None = None, show: bool | None = None
) -> Axes | None:
    """Plot the tree of clusters across clusterings, to see which splits are real.

    A node's colour and shape give the cluster's separation from everything else, and its area
    grows with its cells. The line to its parent gives its separation from its siblings. Bands
    show the cells that come from other branches, as wide as they are many.

    Parameters
    ----------
    ax, show
        As in :func:`crank.pl.ranking`.
    adata
        An object whose clusterings :func:`crank.tl.compare` has compared.
    key
        The `key_added` of that call.

    Returns
    -------
    matplotlib.axes.Axes or None
        The axes, unless the figure was shown.

    Examples
    --------
    >>> import scanpy as sc
    >>> import crank
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> crank.tl.compare(adata, ["bulk_labels", "louvain"])
    >>> ax = crank.pl.resolutions(adata, show=False)
    """
    entry = open_comparison(adata, key)
    table, summary = entry["table"], entry["summary"]
    x = table["groupby"].cat.codes.to_numpy().astype(int)
    # A cluster is known by its clustering and its label. Its parent is one clustering before.
    clusters = pd.MultiIndex.from_arrays([x, table["cluster"].astype(object)])
    parent = clusters.get_indexer(
        pd.MultiIndex.from_arrays([x - 1, table["parent"].astype(object)])
    )
    y = _heights(parent, table["size"].to_numpy())
    n_rows, labels = round(y.max()) + 1, table["cluster"].tolist()
    headings = [
        f"{name}\n{row.n_clusters:.0f} clusters\n{row.cells_distinct:.0%} of cells distinct"
        for name, row in summary.iterrows()
    ]
    label_width = canvas.text_width(labels) + 0.2
    column_width = max(label_width + 0.7, canvas.text_width(headings) + 0.2)
    height = max(canvas.rows_height(n_rows), 2.8)
    ax = canvas.axes(ax, 1.9 + column_width * len(summary), height)
    size = canvas.row_font_size(ax, n_rows)

    splits = table["split"].astype(object).fillna("only child").to_numpy()
    # A line starts after its parent's own label, and fans out after the longest.
    label_ends = x + np.array([canvas.text_width([label]) + 0.2 for label in labels]) / column_width
    fans = x + label_width / column_width
    for split, style in _split_styles().items():
        children = np.flatnonzero((splits == split) & (parent >= 0))
        paths = [
            [(fans[up], y[up]), (x[child] - 0.08, y[child]), (x[child], y[child])]
            for child, up in zip(children, parent[children], strict=True)
        ]
        ax.add_collection(LineCollection(paths, zorder=1, label=f"split: {split}", **style))
    flows = [(up, down, n) for up, down, n in _flows(adata, table) if parent[down] != up]
    for up, down, n_cells in flows:
        path = np.array([(fans[up], y[up]), (x[down] - 0.04, y[down])])
        width = 0.8 + 7 * n_cells / table["size"].max()
        ax.plot(*path.T, linewidth=width, zorder=0, label=f"{n_cells} cells", **CROSSING)
        style = {"color": "#B5568C", "fontsize": size - 2, "ha": "center", "va": "center"}
        across, down_to = [0.6, 0.4] @ path
        ax.text(across, down_to, f"{n_cells:,}", bbox={"fc": paper(), "lw": 0, "pad": 0.3}, **style)
    parents = np.unique([*parent[parent >= 0], *(up for up, *_ in flows)]).astype(int)
    ax.hlines(y[parents], label_ends[parents], fans[parents], **_split_styles()["only child"])
    area = size**2 * (0.2 + 1.1 * table["size"] / table["size"].max())
    for grade, (color, marker) in GRADES.items():
        graded = (table["separation"] == grade).to_numpy()
        ax.scatter(
            x[graded], y[graded], area[graded], color=color, marker=marker, lw=0, label=grade
        )
    mergers = table["suspected_merger"].to_numpy()
    ax.plot(x[mergers], y[mergers], markersize=1.45 * size, label="merger?", **RING)
    for at, label in zip(np.c_[x, y], labels, strict=True):
        style = {"textcoords": "offset points", "va": "center_baseline", **canvas.PLAIN}
        ax.annotate(label, at, (size, 0), fontsize=size - 1, color=ink(), **style)

    ax.xaxis.tick_top()
    ax.set_xticks(range(len(summary)), headings, ha="left", **canvas.PLAIN)
    ax.set(xlim=(-0.15, len(summary) - 0.1), ylim=(n_rows - 0.3, -0.7), yticks=[])
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    entries: list[tuple[str, canvas.Style]] = [("cluster", {})]
    entries += [(grade, {"color": c, "marker": m}) for grade, (c, m) in GRADES.items()]
    if mergers.any():
        entries.append(("merger?", RING))
    entries += [("split", {}), *_split_styles().items()]
    if flows:
        entries.append(("cells that cross", CROSSING | {"linestyle": "-", "linewidth": 3}))
    canvas.side_legend(ax, entries)
    return canvas.finish(ax, show)


def _flows(adata: AnnData, table: pd.DataFrame) -> Iterator[tuple[int, int, int]]:
    """Yield the rows of two clusters in successive clusterings, and how many cells they share."""
    pairs = zip(table["groupby"], table["cluster"], strict=True)
    rows = {pair: row for row, pair in enumerate(pairs)}
    sizes = table["size"].to_numpy()
    for columns in pairwise(table["groupby"].cat.categories):
        if set(columns) <= set(adata.obs.columns):
            coarse, fine = (read_column(adata, column) for column in columns)
            shared = (coarse.communities.membership().T @ fine.communities.membership()).tocoo()
            for first, second, n_cells in zip(shared.row, shared.col, shared.data, strict=True):
                up = rows[columns[0], coarse.names[first]]
                down = rows[columns[1], fine.names[second]]
                if n_cells >= MIN_FLOW * min(sizes[up], sizes[down]):
                    yield up, down, int(n_cells)


def _heights(parent: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Give each leaf a row, larger branches first, and centre each parent on its children."""
    children = defaultdict(list)
    for node in np.argsort(-size, kind="stable"):
        children[parent[node]].append(node)
    y, rows = np.empty(len(parent)), iter(range(len(parent)))

    def place(node: int) -> float:
        below = [place(child) for child in children[node]]
        y[node] = (below[0] + below[-1]) / 2 if below else next(rows)
        return y[node]

    for root in children[-1]:
        place(root)
    return y


def _split_styles() -> dict[str, canvas.Style]:
    return {
        "distinct": {"color": ink(), "linewidth": 1.5, "linestyle": "-"},
        "borderline": {"color": ink(0.55), "linewidth": 0.9, "linestyle": "--"},
        "diffuse": {"color": ink(0.55), "linewidth": 1.0, "linestyle": ":"},
        "only child": {"color": ink(0.3), "linewidth": 0.8, "linestyle": "-"},
    }
