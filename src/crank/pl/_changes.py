"""Plot a whole experiment, and the differential expression of one group."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import ScaledTranslation

from crank._compute import MAX_Q
from crank._messages import listing, notice
from crank._shortlist.overview import (
    Overview,
    choose_condition,
    describe_comparison,
    find_genes,
    make_overview,
)
from crank._shortlist.responses import REMARKS, Remark
from crank._shortlist.stored import open_shortlist
from crank._shortlist.tables import TOO_FEW_CELLS, find_group, heading, response_table
from crank.pl import _canvas as canvas
from crank.pl._colors import ink, paper

UP, DOWN = "#CA3B33", "#2F7AB9"
#: In inches.
FOREST_WIDTH = 1.6
BARS_WIDTH = 1.5
GENE_WIDTH = 0.135
MIN_HEATMAP_WIDTH = 1.6  # or the headings of its two blocks would touch
N_LABELS_A_SIDE = 10
#: The legend's words and the marker for each remark on a significant gene.
MARKS = {
    REMARKS[Remark.SMALL]: ("small change", "o"),
    REMARKS[Remark.ONE_SAMPLE]: ("one outlying sample", "s"),
    REMARKS[Remark.AMBIENT]: ("may be ambient RNA", "D"),
    REMARKS[Remark.SUBTYPES]: ("may be a shift of subtypes", "^"),
    REMARKS[Remark.NUISANCE]: ("follows donor or handling", "v"),
    REMARKS[Remark.ONE_CONDITION]: ("absent from one condition", "P"),
}


def changes(
    adata: AnnData,
    *,
    genes: Iterable[str] | None = None,
    groups: Iterable[Any] | None = None,
    condition: Any = None,
    key: str = "crank_shortlist",
    ax: Axes | None = None,
    show: bool | None = None,
) -> np.ndarray | None:
    """Plot the differential abundance and expression of every type.

    The first panel is a forest plot of abundance, with 95% intervals. The second counts the genes
    with a q-value under 0.05, in pale bars if the group as a whole is not significant. The third is
    a heatmap of the leading genes: first those that change in several types, and then those that
    are significant in only one. A dot marks a q-value under 0.05, and grey a gene that was not
    tested in that type.

    Parameters
    ----------
    adata, key, ax, show
        As in :func:`crank.pl.shortlist`, after a comparison of conditions.
    genes
        The genes of the heatmap, in this order.
    groups
        The labels or names of the rows, of any level and in this order. By default they are all
        types, and those with the most significant genes come first.
    condition
        The condition to show, if several were compared with the reference. By default the first.

    Returns
    -------
    numpy.ndarray or None
        The panels, unless the figure was shown.

    Examples
    --------
    >>> import scanpy as sc
    >>> import crank
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> adata.obs["donor"] = [f"d{cell % 6}" for cell in range(adata.n_obs)]
    >>> adata.obs["dividing"] = adata.obs["phase"] != "G1"
    >>> crank.tl.shortlist(adata, "louvain", condition_key="dividing", sample_key="donor")
    >>> panels = crank.pl.changes(adata, genes=["CD3D", "NKG7"], show=False)
    """
    stored = open_shortlist(adata, key)
    overview = make_overview(stored, choose_condition(stored, condition), groups, genes)
    headings, symbols = list(overview.rows["heading"]), list(overview.effects.columns)
    widths = [FOREST_WIDTH]
    if overview.rows["n_up"].notna().any():
        widths.append(BARS_WIDTH)
    if symbols:
        widths.append(max(GENE_WIDTH * len(symbols), MIN_HEATMAP_WIDTH))
    width = sum(widths) + canvas.text_width(headings) + 0.5 + 0.7 * bool(symbols)
    width = max(width, canvas.text_width([overview.title]) + canvas.text_width(headings) + 0.6)
    height = canvas.rows_height(len(headings)) + max(canvas.text_width(symbols), 0.2) + 0.2
    panels = canvas.columns(ax, widths, (width, height))
    for panel in panels:
        canvas.axes(panel, 0, 0)
        panel.set(ylim=(len(headings) - 0.5, -0.5), yticks=[])

    _draw_forest(panels[0], overview)
    canvas.label_rows(panels[0], headings)
    if overview.rows["n_up"].notna().any():
        _draw_bars(panels[1], overview.rows)
    if symbols:
        _draw_heatmap(panels[-1], overview)
    above = (0, 2.2 * canvas.font_size())
    title: canvas.Style = {"weight": "bold", "textcoords": "offset points", **_text_style()}
    text = panels[0].annotate(overview.title, (0, 1), above, "axes fraction", **title)
    text.set_in_layout(False)  # or the first panel would be made as wide as the title
    panels[0].set_title("\nAbundance", linespacing=1.9, **_text_style())
    return canvas.finish(panels, show)


def volcano(
    adata: AnnData,
    group: Any,
    *,
    genes: Iterable[str] | None = None,
    condition: Any = None,
    key: str = "crank_shortlist",
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Draw a volcano plot of one group's differential expression.

    Genes with a q-value under 0.05 are coloured. Those that have a `remark` in
    :func:`crank.get.responses` are hollow, with a shape for each remark.

    Parameters
    ----------
    adata, key, ax, show, condition
        As in :func:`crank.pl.changes`.
    group
        The group's label, or your name for it.
    genes
        The genes to label. By default they are the ten most significant on each side.

    Returns
    -------
    matplotlib.axes.Axes or None
        The axes, unless the figure was shown.

    Examples
    --------
    >>> import scanpy as sc
    >>> import crank
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> adata.obs["donor"] = [f"d{cell % 6}" for cell in range(adata.n_obs)]
    >>> adata.obs["dividing"] = adata.obs["phase"] != "G1"
    >>> crank.tl.shortlist(adata, "louvain", condition_key="dividing", sample_key="donor")
    >>> ax = crank.pl.volcano(adata, "0", show=False)
    """
    stored = open_shortlist(adata, key)
    row, condition = find_group(stored.table, group), choose_condition(stored, condition)
    table = response_table(stored.table, stored.findings, row)
    table = table[(table["condition"] == condition) & table["effect"].notna()]
    if table.empty:
        raise ValueError(f"The genes of group {group!r} were not compared. {TOO_FEW_CELLS}")
    if table["p_value"].isna().all():
        raise ValueError(
            "A volcano plot needs p-values, and those need replicates. For the fold changes alone, "
            "use `crank.pl.changes` or `crank.pl.response`."
        )
    table = table.assign(
        height=-np.log10(table["p_value"].clip(lower=1e-300)),
        color=np.where(table["effect"] > 0, UP, DOWN),
    )
    is_significant = table["q_value"] < MAX_Q
    significant, others = table[is_significant], table[~is_significant]
    if genes is None:
        by_remark = significant.sort_values("remark", key=lambda text: text != "", kind="stable")
        labelled = by_remark.groupby("color").head(N_LABELS_A_SIDE)
    else:
        wanted = find_genes(stored, genes)
        labelled = table[table["gene"].isin(wanted)]
        if untested := sorted(set(wanted) - set(labelled["gene"])):
            notice(f"these genes were not tested in this group: {listing(untested)}")

    n_lines = labelled["color"].value_counts().max() if len(labelled) else 0
    title = heading(next(stored.table.iloc[[row]].itertuples()))
    title += f"\n{describe_comparison(stored, condition)}"
    ax = canvas.axes(ax, max(6, canvas.text_width([title]) + 2.2), max(3.6, 1 + 0.15 * n_lines))
    dots: canvas.Style = {"rasterized": canvas.is_rasterized(), "clip_on": False}
    ax.scatter(others["effect"], others["height"], 4, ink(0.25), linewidths=0, **dots)
    plain = significant[significant["remark"] == ""]
    ax.scatter(plain["effect"], plain["height"], 9, list(plain["color"]), linewidths=0, **dots)
    n_up = int((significant["effect"] > 0).sum())
    legend: list[tuple[str, canvas.Style]] = [
        (f"{n_up:,} up, q < {MAX_Q}", {"color": UP, "marker": "o", "markersize": 4}),
        (f"{len(significant) - n_up:,} down", {"color": DOWN, "marker": "o", "markersize": 4}),
    ]
    for remark, (words, marker) in MARKS.items():
        if len(some := significant[significant["remark"] == remark]):
            hollow: canvas.Style = {
                "facecolors": "none",
                "edgecolors": list(some["color"]),
                "linewidths": 0.6,
            }
            ax.scatter(some["effect"], some["height"], 12, marker=marker, **hollow, **dots)
            style = {"color": ink(), "marker": marker, "markersize": 4, "fillstyle": "none"}
            legend.append((words, style))
    canvas.side_legend(ax, legend)

    # The labels get margins of their own, in which they cover no point.
    reach = table["effect"].abs().max() * (1.1 + 0.9 * canvas.text_width(labelled["gene"]))
    ax.set(xlim=(-reach, reach), ylim=(0, 1.03 * table["height"].max()))
    _label_in_margins(ax, labelled)
    ax.set_xlabel(table["unit"].iloc[0], **_text_style())
    ax.set_ylabel("\N{MINUS SIGN}log10 p-value", **_text_style())
    ax.set_title(title, **_text_style())
    return canvas.finish(ax, show)


def _text_style() -> canvas.Style:
    return {"fontsize": canvas.font_size(), **canvas.PLAIN}


def _draw_forest(ax: Axes, overview: Overview) -> None:
    rows, y = overview.rows, np.arange(len(overview.rows))
    by_sign = np.where(rows["effect"] > 0, UP, DOWN)
    colors = np.where(rows["change"].notna(), by_sign, ink(0.5))
    ax.axvline(0, color=ink(0.4), linewidth=0.6, zorder=0)
    ax.hlines(y, rows["effect_low"], rows["effect_high"], list(colors), linewidth=1)
    fill = np.where(rows["change"].notna(), colors, paper())
    ax.scatter(rows["effect"], y, 16, list(fill), edgecolors=list(colors), linewidths=0.8, zorder=3)
    ax.set_xlim(-overview.abundance_limit, overview.abundance_limit)
    ax.spines["left"].set_visible(False)
    legend = f"filled: q < {MAX_Q}" if rows["effect_low"].notna().any() else "not tested"
    unit = canvas.wrapped(overview.abundance_unit, FOREST_WIDTH)
    ax.set_xlabel(f"{unit}\n({legend})", **_text_style())


def _draw_bars(ax: Axes, rows: pd.DataFrame) -> None:
    size = canvas.row_font_size(ax, len(rows)) - 1.5
    small: canvas.Style = {"fontsize": size, "va": "center", "textcoords": "offset points"}
    for y, row in enumerate(rows.itertuples()):
        if np.isnan(row.n_up):
            ax.annotate("not tested", (0, y), (2, 0), color=ink(0.5), **small)
        for n, color, side in (-row.n_down, DOWN, -1), (row.n_up, UP, 1):
            if abs(n) > 0:
                ax.barh(y, n, 0.7, color=color, alpha=1 if row.responds else 0.35, linewidth=0)
                align = "left" if side > 0 else "right"
                ax.annotate(f"{abs(n):,.0f}", (n, y), (2 * side, 0), ha=align, **small)
    reach = 1.7 * max(rows[["n_up", "n_down"]].max(axis=None), 1)
    ax.axvline(0, color=ink(0.4), linewidth=0.6)
    ax.set(xlim=(-reach, reach), xticks=[])
    ax.set_xticks([-reach / 2, reach / 2], ["down", "up"])
    ax.tick_params(axis="x", length=0)
    ax.spines["left"].set_visible(False)
    ax.set_title(f"Genes with q < {MAX_Q}", **_text_style())


def _draw_heatmap(ax: Axes, overview: Overview) -> None:
    effects, limit = overview.effects.to_numpy(dtype=float), overview.color_limit
    n_rows, n_genes = effects.shape
    edges = np.arange(n_genes + 1) - 0.5, np.arange(n_rows + 1) - 0.5
    colors = colormaps["RdBu_r"].with_extremes(bad="0.88")
    mesh = ax.pcolormesh(*edges, effects, cmap=colors, vmin=-limit, vmax=limit)
    y, x = np.nonzero(overview.is_significant.to_numpy())
    on_color = np.where(abs(effects[y, x]) > 0.6 * limit, "white", "black")
    ax.scatter(x, y, 3, list(on_color), linewidths=0)
    symbols = overview.effects.columns
    ax.set_xticks(range(n_genes), symbols, rotation=90, style="italic", **_text_style())
    ax.tick_params(length=0)
    ax.set_xlim(-0.5, n_genes - 0.5)
    ax.spines[:].set_visible(False)

    n_shared = overview.n_shared
    blocks = {"Genes": (0, n_genes)}
    if n_shared is not None:
        blocks = {"Shared": (0, n_shared), "In one type": (n_shared, n_genes)}
    for name, (start, end) in blocks.items():
        if end > start:
            middle = ((start + end) / 2 / n_genes, 1)
            place: canvas.Style = {"textcoords": "offset points", "ha": "center"}
            ax.annotate(name, middle, (0, 6), "axes fraction", **place, **_text_style())
        if 0 < start < n_genes:
            ax.axvline(start - 0.5, color=ink(), linewidth=1)

    scale = ax.inset_axes((1 + 0.6 / max(n_genes, 6), 0, 0.7 / max(n_genes, 6), min(8 / n_rows, 1)))
    bar = ax.figure.colorbar(mesh, cax=scale, ticks=MaxNLocator(4, symmetric=True), extend="both")
    bar.set_label(canvas.wrapped(overview.gene_unit, 1.3), **_text_style())
    scale.tick_params(labelsize=canvas.font_size())
    scale.grid(visible=False)


def _label_in_margins(ax: Axes, genes: pd.DataFrame) -> None:
    """Stack the labels from the two top corners, each with a line to its point."""
    size = canvas.font_size() - 1
    line = {"arrowstyle": "-", "color": ink(0.3), "linewidth": 0.4, "shrinkA": 0, "shrinkB": 1.5}
    for color, side in genes.groupby("color"):
        is_right = color == UP
        for number, gene in enumerate(side.sort_values("height", ascending=False).itertuples()):
            inches = 1.4 * size * (number + 0.5) / 72
            ax.annotate(
                gene.gene,
                (gene.effect, gene.height),
                (1 if is_right else 0.01, 1),
                textcoords=ax.transAxes + ScaledTranslation(0, -inches, ax.figure.dpi_scale_trans),
                ha="right" if is_right else "left",
                va="center",
                fontsize=size,
                style="italic",
                arrowprops=line | {"relpos": (0 if is_right else 1, 0.5)},
                **canvas.PLAIN,
            )
