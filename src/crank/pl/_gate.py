import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator

from crank._expression.reading import require_expression
from crank._expression.units import MIN_ZERO_SHARE
from crank._gates.finding import Step, gates_of, read_columns
from crank._io.settings import Settings
from crank._messages import percent
from crank._palette import SAFE
from crank._shortlist.stored import with_names
from crank._view import View, open_view
from crank.pl import _canvas as canvas
from crank.pl._colors import ALERT, ink

PANEL_SIZE = 2.9
MAX_POINTS = 20_000
#: The cells at a gene's lowest value are spread over a band below it, of this share of its range.
BAND = 0.18
OWN_COLOR = SAFE[0]


def gate(
    adata: AnnData,
    group: Any,
    groupby: str | None = None,
    *,
    genes: Iterable[str] | None = None,
    max_genes: int = 3,
    batch_key: str | None = None,
    layer: str | None = None,
    use_raw: bool | None = None,
    gene_symbols: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> np.ndarray | None:
    """Draw the steps of a group's gate, with two genes in each panel.

    Each panel has the cells that passed the panels before it. Cells that lack a gene are spread
    over a grey band, so that they can be seen. The purity and the yield are those of
    :func:`crank.get.gates`, measured on cells that did not help to choose the gate.

    Parameters
    ----------
    adata, groupby, genes, max_genes, batch_key, layer, use_raw, gene_symbols
        As in :func:`crank.get.gates`.
    group
        The group's label.
    ax, show
        As in :func:`crank.pl.ranking`.

    Returns
    -------
    numpy.ndarray or None
        The panels, unless the figure was shown.

    Examples
    --------
    >>> import scanpy as sc
    >>> import crank
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> panels = crank.pl.gate(adata, "CD19+ B", "bulk_labels", show=False)
    """
    asked = Settings(
        groupby=groupby,
        batch_key=batch_key,
        layer=layer,
        use_raw=use_raw,
        gene_symbols=gene_symbols,
    )
    view = open_view(adata, asked, labels=[group])
    (target,), (table, (steps,), view) = gates_of(view, [group], genes, max_genes)
    if not steps:
        raise ValueError(
            f"Group {target.label!r}: {table['remark'].iloc[0]} Try other `genes`, or a broader "
            "group."
        )

    values = read_columns(view, [clause.position for clause in steps])[1]
    is_own, is_left = target.is_own, require_expression(view.expression).has_genes
    n_panels, rng = math.ceil(len(steps) / 2), np.random.default_rng(0)
    title = _heading(view, target.label)
    width = max(PANEL_SIZE * n_panels, canvas.text_width([title]) + 1.6)
    (panels,) = canvas.grid(ax, 1, n_panels, (width, PANEL_SIZE + 0.5))
    for number, panel in enumerate(panels):
        canvas.axes(panel, 0, 0)
        new = steps[2 * number : 2 * number + 2]
        shown = new if len(new) == 2 or number == 0 else [*new, steps[0]]
        cells = view.shuffled[is_left[view.shuffled]][:MAX_POINTS]
        cells = cells[np.argsort(is_own[cells], kind="stable")]
        places = [
            _draw_axis(panel, side, clause, values[clause.position][cells], rng)
            for side, clause in zip("xy", shown, strict=False)
        ]
        if len(shown) == 1:  # with a single gene, the group stands above the rest
            places.append(is_own[cells] + rng.uniform(-0.4, 0.4, len(cells)))
            panel.set_yticks([0, 1], ["the rest", "the group"])
        colors = np.where(is_own[cells], OWN_COLOR, ink(0.3))
        panel.scatter(
            *places,
            s=np.clip(4000 / len(cells), 2, 12),
            c=colors,
            linewidths=0,
            rasterized=canvas.is_rasterized(),
        )
        _frame_gate(panel, shown)

        lines = [f"{title} (blue)"] if number == 0 else []
        lines.append(f"It is {percent(is_own[is_left].mean())} of these cells")
        for clause in new:
            is_left = is_left & clause.holds(values[clause.position])
        lines.append(" ".join(map(str, new)))
        if number == n_panels - 1 and pd.notna(purity := table["purity"].iloc[0]):
            lines.append(
                f"Whole gate: {percent(purity)} pure, {percent(table['yield'].iloc[0])} yield"
            )
        panel.set_title("\n".join(lines), fontsize=canvas.font_size(), loc="left", **canvas.PLAIN)
    return canvas.finish(panels, show)


def _heading(view: View, label: str) -> str:
    """Write a group's label with the user's name for it, or for the type that it is a part of."""
    groups = view.tree.table.assign(name=None)
    names, _ = with_names(view.adata, replace(view.tree, table=groups))
    name = names[groups["label"] == label].iloc[0]
    return label if pd.isna(name) or name == label else f"{name} ({label})"


def _draw_axis(
    ax: Axes, side: str, step: Step, values: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Label one gene's axis, and give the cells' places on it with any pile spread out."""
    axis, span = (ax.xaxis, ax.axvspan) if side == "x" else (ax.yaxis, ax.axhspan)
    axis.set_label_text(step.symbol, fontsize=canvas.font_size(), style="italic", **canvas.PLAIN)
    lowest, width = min(values.min(), step.threshold), BAND * (np.ptp(values) or 1)
    is_in_pile = values == lowest
    if is_in_pile.mean() < MIN_ZERO_SHARE:
        return values
    span(lowest - width, lowest, color=ink(0.06), zorder=0, linewidth=0)
    steps = np.array(MaxNLocator(5).tick_values(lowest, values.max()))
    ticks = steps[(steps > lowest + width / 2) & (steps <= values.max())]
    axis.set_ticks([lowest - width / 2, *ticks], ["none", *(f"{tick:g}" for tick in ticks)])
    return np.where(is_in_pile, lowest - width * rng.uniform(0.08, 0.92, len(values)), values)


def _frame_gate(ax: Axes, steps: list[Step]) -> None:
    """Draw the thresholds, and a frame around the cells that pass."""
    limits = [list(ax.get_xlim()), list(ax.get_ylim())]
    ax.set_autoscale_on(False)
    for clause, ends, line in zip(steps, limits, (ax.axvline, ax.axhline), strict=False):
        ends[0 if clause.is_present else 1] = clause.threshold
        line(clause.threshold, color=ink(), linewidth=0.6, linestyle=":")
    (left, right), (bottom, top) = limits
    frame = Rectangle((left, bottom), right - left, top - bottom, fill=False, clip_on=False)
    ax.add_patch(frame).set_edgecolor(ALERT)
