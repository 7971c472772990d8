"""Gather what the page's script draws: the map with its colourings, and the dot plot."""

import colorsys
import re
from typing import Any

import numpy as np
from scipy.cluster import hierarchy

from crank._core.compute import Array, divide
from crank._core.graph.communities import Communities
from crank._pipeline.dataset import Dataset
from crank._pipeline.expression import N_SAMPLED_CELLS
from crank._populations.cells import sample_cells
from crank._populations.genes import GeneSample
from crank._report import cell_map

MAX_BINS, MIN_BINS = 2000, 600
#: The bytes for all genes in all bins, which is most of a large page.
GENE_BYTES = 3_000_000
MAX_DOT_PLOT_CLUSTERS = 200
HEX_COLOR = re.compile(r"#[0-9a-fA-F]{6}([0-9a-fA-F]{2})?")
GOLDEN_TURN = 0.381966


def max_mapped_genes(n_clusters: int) -> int:
    """Give the number of genes that the map has room for."""
    return GENE_BYTES // max(MIN_BINS, 2 * n_clusters)


def read_sample(dataset: Dataset | None, place: Array) -> GeneSample | None:
    """Read the genes of enough cells of each cluster. `place` is each cell's row in the table."""
    if dataset is None or dataset.expression is None:
        return None
    return dataset.expression.any_sample(place, dataset.shuffled)


def map_data(
    xy: Array,
    place: Array,
    shuffled: Array,
    dataset: Dataset | None,
    sample: GeneSample | None,
    genes: Array,
    *,
    flip: bool,
) -> tuple[dict[str, Any], Array]:
    """Give the points with the means of `genes` and quality in their bins, and their cells."""
    n_groups = place.max() + 2
    group = np.where(place < 0, n_groups - 1, place)  # unlabelled cells come last
    in_order = Communities(len(place), n_groups, group[shuffled]).groups()
    chosen = cell_map.choose_points(xy, [shuffled[rows] for rows in in_order])
    data = cell_map.pack_points(xy, chosen, flip=flip)
    data.update(quality=[], genes=None)
    if dataset is None:
        return data, np.concatenate(chosen)

    cells = sample_cells(place, shuffled, N_SAMPLED_CELLS)[0] if sample is None else sample.cells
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
    if sample is not None and dataset.expression is not None and len(genes):
        means = cell_map.group_means(sample.values[:, genes], bins.of_sampled, n_bins)
        high = means.max(axis=0)
        data["genes"] = {
            "levels": cell_map.pack(cell_map.as_levels(means, 0 * high, high).T, "u1"),
            "high": (high * dataset.expression.high_level).round(2).tolist(),
        }
    return data, np.concatenate(chosen)


def dot_plot_data(
    sample: GeneSample, place: Array, markers: list[list[int]], positions: Array
) -> dict[str, Any] | None:
    """Give each cluster's best genes in all clusters, with related clusters side by side.

    `markers` has the genes of each cluster, as their places in `positions`.
    """
    n_clusters = min(len(markers), MAX_DOT_PLOT_CLUSTERS)
    genes = list(dict.fromkeys(gene for own in markers[:n_clusters] for gene in own))
    if not genes:
        return None
    labels = place[sample.cells]
    labels = np.where(labels < n_clusters, labels, -1)
    values = sample.values[:, positions[genes]]
    # Each of shape (n_clusters, n_genes), and NaN for a cluster of very few cells.
    means = cell_map.group_means(values, labels, n_clusters)
    shares = cell_map.group_means((values > sample.detection_limit) * 1.0, labels, n_clusters)
    relative = divide(means, np.nan_to_num(means).max(axis=0))

    order = _related_order(np.nan_to_num(means))
    owner: dict[int, int] = {}  # each gene's row stands with the first cluster that it marks
    for cluster in order:
        for gene in markers[cluster]:
            owner.setdefault(gene, cluster)
    rows = np.ix_(order, [genes.index(gene) for gene in owner])
    zero, one = np.zeros(1), np.ones(1)
    return {
        "clusters": order,
        "genes": list(owner),
        "owners": list(owner.values()),
        "means": cell_map.pack(cell_map.as_levels(relative[rows], zero, one).T, "u1"),
        "shares": cell_map.pack(cell_map.as_levels(shares[rows], zero, one).T, "u1"),
    }


def cluster_colors(
    stored: list[Any], n_categories: int, category: Array, order: list[int]
) -> list[str]:
    """Give scanpy's colours if the object has them, and else some in which neighbours differ.

    `category` is each cluster's place among the column's categories.
    """
    are_usable = len(stored) >= n_categories and all(HEX_COLOR.fullmatch(str(c)) for c in stored)
    if are_usable and (category >= 0).all() and len(set(stored)) > 1:
        return [str(stored[place]) for place in category]
    colors = [""] * len(category)
    for turn, cluster in enumerate([*order, *range(len(order), len(category))]):
        lightness = (0.42, 0.6, 0.32)[turn % 3]
        rgb = colorsys.hls_to_rgb((0.58 + turn * GOLDEN_TURN) % 1, lightness, 0.68)
        colors[cluster] = "#" + "".join(f"{round(255 * part):02x}" for part in rgb)
    return colors


def _related_order(means: Array) -> list[int]:
    if len(means) < 3:
        return list(range(len(means)))
    tree = hierarchy.linkage(means, "average", optimal_ordering=True)
    return hierarchy.leaves_list(tree).tolist()
