"""Gather what the page's script draws: the map, with its colourings."""

import colorsys
import re
from typing import Any

import numpy as np

from crank._compute import Array
from crank._graph.communities import members_by
from crank._populations.cells import subsample_cells
from crank._read.clusters import colored_labels
from crank._read.expression import N_SAMPLED_CELLS
from crank._read.lazy import AnnDataLike, load
from crank._report import cell_map
from crank._view import View

MAX_BINS, MIN_BINS = 2000, 600
#: The bytes for the genes that the page names, in all bins. Any others show their groups' means.
GENE_BYTES = 1_000_000
HEX_COLOR = re.compile(r"#[0-9a-fA-F]{6}([0-9a-fA-F]{2})?")
GOLDEN_TURN = 0.381966


def map_data(
    xy: Array, place: Array, view: View, genes: Array, *, flip: bool
) -> tuple[dict[str, Any], Array]:
    """Give the points with the means of `genes` and quality in their bins, and their cells."""
    dataset, subsample, shuffled = view.dataset, view.subsample, view.shuffled
    n_groups = place.max() + 2
    group = np.where(place < 0, n_groups - 1, place)  # unlabelled cells come last
    in_order = members_by(group[shuffled], n_groups)
    chosen = cell_map.choose_points(xy, [shuffled[rows] for rows in in_order])
    data = cell_map.pack_points(xy, chosen, flip=flip)
    data.update(quality=[], genes=None)
    if dataset is None:
        return data, np.concatenate(chosen)

    cells = subsample.cells if subsample else subsample_cells(place, shuffled, N_SAMPLED_CELLS)[0]
    max_bins = np.clip(GENE_BYTES // max(len(genes), 1), MIN_BINS, MAX_BINS)
    bins = cell_map.find_bins(xy[cells], group[cells], max_bins)
    n_bins = len(bins.cluster)
    if n_bins == 0:
        return data, np.concatenate(chosen)
    data["bins"] = cell_map.pack(cell_map.bins_of_points(xy, chosen, bins), "<u2")

    for name, column in dataset.quality.items():
        means = cell_map.group_means(column.values[cells, None], bins.of_sampled, n_bins)
        if np.isfinite(means).any():
            low, high = np.nanquantile(means, [0, 0.99])
            levels = cell_map.pack(cell_map.as_levels(means, low, high), "u1")
            data["quality"].append({"name": name, "levels": levels, "low": low, "high": high})
    genes = genes[: GENE_BYTES // n_bins]
    if view.expression is not None and len(genes):
        values = view.expression.as_given(cells)[:, genes]
        means = cell_map.group_means(values, bins.of_sampled, n_bins)
        low, high = means.min(axis=0, initial=0), means.max(axis=0)
        data["genes"] = {
            "levels": cell_map.pack(cell_map.as_levels(means, low, high).T, "u1"),
            "low": low.round(2).tolist(),
            "high": high.round(2).tolist(),
        }
    return data, np.concatenate(chosen)


def row_colors(
    adata: AnnDataLike, column: str | None, labels: list[str], first_turn: int
) -> list[str]:
    """Give scanpy's colours for a column if the object has them, and else some that differ."""
    stored = list(load(adata.uns.get(f"{column}_colors", [])))
    if len(set(stored)) > 1 and all(HEX_COLOR.fullmatch(str(color)) for color in stored):
        assert column is not None
        names = colored_labels(adata, column)
        if len(stored) >= len(names) and set(labels) <= set(names):
            return [str(stored[place]) for place in names.get_indexer(labels)]
    return [_turned_color(turn) for turn in range(first_turn, first_turn + len(labels))]


def _turned_color(turn: int) -> str:
    rgb = colorsys.hls_to_rgb((0.58 + turn * GOLDEN_TURN) % 1, (0.42, 0.6, 0.32)[turn % 3], 0.68)
    return "#" + "".join(f"{round(255 * part):02x}" for part in rgb)
