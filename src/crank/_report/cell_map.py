"""The map of the cells: thinned points, and small bins over which genes and quality are averaged.

The page never gets a single cell's expression. Each point only knows its bin.
"""

import base64
import colorsys
import re
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from crank._compute import Array, dense, divide, indicator
from crank._core.communities import Communities, members_by
from crank._expression.contrast import MIN_DETECTED
from crank._expression.gene_names import searchable_symbols
from crank._expression.reading import N_SAMPLED_CELLS, Expression
from crank._expression.sums import MIN_CELLS_PER_MEAN, Subsample, subsample_cells, sum_terms
from crank._io.embedding import central_point
from crank._io.objects import AnnDataLike, colored_labels, load
from crank._report.content import GeneIndex
from crank._report.outline import Outline, Row
from crank._view import View

MAX_POINTS = 60_000
#: A cluster keeps this many points however small its share, so that rare types stay visible.
MIN_POINTS_PER_CLUSTER = 300
COORDINATE_SPAN = 2**16 - 1
NO_BIN = 2**16 - 1
#: A mean is stored as one byte. The last value stands for a missing one.
N_LEVELS = 254
NO_LEVEL = 255

MAX_BINS = 2000
MIN_BINS = 600
#: The bytes for the genes that the page names, in all bins. Any others show their groups' means.
GENE_BYTES = 1_000_000
HEX_COLOR = re.compile(r"#[0-9a-fA-F]{6}([0-9a-fA-F]{2})?")
GOLDEN_TURN = 0.381966

MAX_VALUES = 2_500_000
MAX_GROUPS = 500
#: One byte is for the share of cells with the gene, and one for its mean.
TOP = 255


class Bins(NamedTuple):
    """Small patches of the map, each within one cluster."""

    #: (n_sampled,): the bin of each sampled cell, or -1.
    of_sampled: Array
    #: (n_bins, 2) and (n_bins,).
    centres: Array
    cluster: Array


def choose_points(xy: Array, groups: list[Array]) -> list[Array]:
    """Thin each group of cells. The groups come in shuffled order, so their first cells will do."""
    has_place = ~np.isnan(xy[:, 0])
    min_points = min(MIN_POINTS_PER_CLUSTER, 4 * MAX_POINTS // len(groups))
    placed = [cells[has_place[cells]] for cells in groups]
    return [
        cells[: max(min_points, len(cells) * MAX_POINTS // has_place.sum())] for cells in placed
    ]


def pack_points(xy: Array, chosen: list[Array], *, flip: bool) -> dict[str, Any]:
    """Return the chosen points group by group, as 16-bit integers from the top left corner."""
    points = xy[np.concatenate(chosen)] * [1, 1 if flip else -1]
    points -= points.min(axis=0)
    points = (points * (COORDINATE_SPAN / (points.max() or 1))).round()  # one scale for both axes
    sizes = [len(cells) for cells in chosen]
    centres = [central_point(group) for group in np.split(points, np.cumsum(sizes)[:-1])]
    return {
        "xy": pack(points, "<u2"),
        "sizes": sizes,
        "extent": points.max(axis=0).tolist(),
        "centres": [None if centre is None else centre.tolist() for centre in centres],
        "shown": len(points),
        "total": int((~np.isnan(xy[:, 0])).sum()),
    }


def find_bins(xy: Array, group: Array, max_bins: int) -> Bins:
    """Cut each group of sampled cells into bins of about equal numbers."""
    has_place = ~np.isnan(xy[:, 0])
    max_cells = max(2 * MIN_CELLS_PER_MEAN - 1, 2 * has_place.sum() // max_bins)
    of_sampled = np.full(len(xy), -1)
    centres: list[Array] = []
    clusters = []
    for number in np.unique(group):
        waiting = [np.flatnonzero((group == number) & has_place)]
        while waiting:
            rows = waiting.pop()
            if len(rows) > max_cells:  # halve it across its longer side
                axis = np.ptp(xy[rows], axis=0).argmax()
                waiting += np.array_split(rows[np.argsort(xy[rows, axis], kind="stable")], 2)
            elif len(rows) >= MIN_CELLS_PER_MEAN:
                of_sampled[rows] = len(centres)
                centres.append(xy[rows].mean(axis=0))
                clusters.append(number)
    return Bins(of_sampled, np.reshape(centres, (-1, 2)), np.array(clusters, dtype=int))


def bins_of_points(xy: Array, chosen: list[Array], bins: Bins) -> Array:
    """Put each chosen point into the nearest bin of its own group."""
    found = []
    for number, cells in enumerate(chosen):
        in_cluster = np.flatnonzero(bins.cluster == number)
        if len(in_cluster) and len(cells):
            found.append(in_cluster[KDTree(bins.centres[in_cluster]).query(xy[cells])[1]])
        else:
            found.append(np.full(len(cells), NO_BIN))
    return np.concatenate(found)


def group_means(values: Any, group: Array, n_groups: int) -> Array:
    """Average the rows by group, without missing values. A mean over too few cells is NaN."""
    by_group = indicator(group, n_groups)
    if sparse.issparse(values):
        sums, counts = dense(by_group @ values), by_group.sum(axis=1)[:, None]
    else:
        sums, counts = by_group @ np.nan_to_num(values), by_group @ np.isfinite(values)
    return divide(sums, counts * (counts >= MIN_CELLS_PER_MEAN), np.nan)


def as_levels(means: Array, low: Array, high: Array) -> Array:
    """Scale each column of means from `low` to `high` into one byte."""
    levels = np.clip(divide(means - low, high - low), 0, 1) * N_LEVELS
    return np.where(np.isnan(means), NO_LEVEL, levels.round())


def pack(values: Array, dtype: str) -> str:
    """Write an array as text that the page's script can decode."""
    return base64.b64encode(np.ascontiguousarray(values, dtype=dtype).tobytes()).decode()


def map_data(
    xy: Array, place: Array, view: View, genes: Array, *, flip: bool
) -> tuple[dict[str, Any], Array]:
    """Return the points with the means of `genes` and quality in their bins, and their cells."""
    dataset, subsample, shuffled = view.dataset, view.subsample, view.shuffled
    n_groups = place.max() + 2
    group = np.where(place < 0, n_groups - 1, place)  # unlabelled cells come last
    in_order = members_by(group[shuffled], n_groups)
    chosen = choose_points(xy, [shuffled[rows] for rows in in_order])
    data = pack_points(xy, chosen, flip=flip)
    data.update(quality=[], genes=None)
    if dataset is None:
        return data, np.concatenate(chosen)

    cells = subsample.cells if subsample else subsample_cells(place, shuffled, N_SAMPLED_CELLS)[0]
    max_bins = np.clip(GENE_BYTES // max(len(genes), 1), MIN_BINS, MAX_BINS)
    bins = find_bins(xy[cells], group[cells], max_bins)
    n_bins = len(bins.cluster)
    if n_bins == 0:
        return data, np.concatenate(chosen)
    data["bins"] = pack(bins_of_points(xy, chosen, bins), "<u2")

    for name, column in dataset.quality.items():
        means = group_means(column.values[cells, None], bins.of_sampled, n_bins)
        if np.isfinite(means).any():
            low, high = np.nanquantile(means, [0, 0.99])
            levels = pack(as_levels(means, low, high), "u1")
            data["quality"].append({"name": name, "levels": levels, "low": low, "high": high})
    genes = genes[: GENE_BYTES // n_bins]
    if view.expression is not None and len(genes):
        values = view.expression.as_given(cells)[:, genes]
        means = group_means(values, bins.of_sampled, n_bins)
        low, high = means.min(axis=0, initial=0), means.max(axis=0)
        data["genes"] = {
            "levels": pack(as_levels(means, low, high).T, "u1"),
            "low": low.round(2).tolist(),
            "high": high.round(2).tolist(),
        }
    return data, np.concatenate(chosen)


def row_colors(
    adata: AnnDataLike, column: str | None, labels: list[str], first_turn: int
) -> list[str]:
    """Return scanpy's colours for a column if the object has them, and else some that differ."""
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


def gene_table(outline: Outline, view: View, index: GeneIndex) -> dict[str, Any] | None:
    """Return the genes of the `index`, and then all others that a tenth of some group has.

    The groups are the finest that there is room for. The page adds them up for the rows above.
    """
    expression, subsample = view.expression, view.subsample
    if expression is None or subsample is None:
        return None
    symbols = searchable_symbols(expression.var, expression.params.get("gene_symbols"))
    named, first_cut = np.array(list(index.numbers), dtype=int), list(outline.diagnosed.values())
    cuts = [cut for cut in reversed(outline.cuts) if len(cut) > len(first_cut)]
    for cut in [*(cut for cut in cuts if len(cut) <= MAX_GROUPS), first_cut[:MAX_GROUPS]]:
        rows, means, shares = _summarise(
            outline, cut, subsample, expression, view.options.n_threads
        )
        is_common = (shares >= MIN_DETECTED).any(axis=0) & expression.is_finite
        positions = np.append(named, np.setdiff1d(np.flatnonzero(is_common), named))
        if len(rows) * len(positions) <= MAX_VALUES:
            break
    n_rows = MAX_VALUES // max(len(positions), 1)
    rows, means, shares = rows[:n_rows], means[:n_rows, positions], shares[:n_rows, positions]

    lowest, highest = means.min(axis=0, initial=0), means.max(axis=0, initial=0)
    both = np.stack([shares, divide(means - lowest, highest - lowest)])
    return {
        "names": list(symbols[positions]),
        "rows": [row.id for row in rows],
        "lowest": lowest.round(2).tolist() if lowest.any() else [],
        "highest": highest.round(2).tolist(),
        "values": pack((TOP * both).round().T, "u1"),
    }


def _summarise(
    outline: Outline, rows: list[Row], subsample: Subsample, expression: Expression, n_jobs: int
) -> tuple[list[Row], Array, Array]:
    """Return the rows that have enough sampled cells, with the means and shares of all genes."""
    labels = outline.tree.groups([row.id for row in rows]).communities.community[subsample.cells]
    by_row = labels, len(rows), subsample.weights, n_jobs
    (sums,) = sum_terms(expression.as_given(subsample.cells), [np.asarray], *by_row)
    (detected,) = sum_terms(subsample.values, [subsample.is_detected], *by_row)
    groups = Communities(len(labels), len(rows), labels)
    kept = np.flatnonzero(groups.sizes >= MIN_CELLS_PER_MEAN)
    weights = groups.sum(subsample.weights)[kept, None]
    means, shares = sums[kept] / weights, detected[kept] / weights
    return [rows[place] for place in kept], means, np.minimum(shares, 1)
