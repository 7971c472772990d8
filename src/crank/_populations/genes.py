"""Per-cluster sums of expression, and the genes that set groups of clusters apart."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from crank._core.compute import Array, divide, summed_copy
from crank._core.graph.communities import Communities
from crank._populations.tiles import Tile, Tiles, dense, sum_by, take_rows, thinned

#: A gene is a cluster's own if it lies this many standard deviations above the next cluster's
#: level, this many standard errors, and at least at twice that level.
OWN_EFFECT, OWN_ERRORS = 1.0, 4.0
#: A smaller cluster's level is too noisy to deny another cluster a gene.
LEAST_CELLS = 10
AUROC_VALUES = 2**25


class Profile(NamedTuple):
    """The mean and variance of each gene in some cells, and the share of cells that have it."""

    mean: Array
    variance: Array
    detected: Array


@dataclass(frozen=True)
class GeneSums:
    """Clusters by genes: the sums of the values, of their squares, and of those above 0."""

    sums: Array
    sizes: Array

    def profile(self, clusters: Array | list[int]) -> Profile:
        """Describe the union of some clusters."""
        return _profile(self.sums[:, clusters].sum(axis=1), self.sizes[clusters].sum())

    @property
    def each(self) -> Profile:
        """Every cluster's profile, one a row."""
        return _profile(self.sums, self.sizes[:, None])

    @cached_property
    def zero(self) -> Array:
        """The level that stands for no expression, which is below 0 for scaled genes."""
        return np.minimum(divide(self.sums[0], self.sizes[:, None]).min(axis=0), 0)


def sum_genes(tiles: Tiles, clusters: Communities) -> GeneSums:
    """Sum the expression by cluster, in one pass."""
    groups, n_genes = clusters.indicator(), tiles.shape[1]
    # A first row takes the unlabelled cells.
    sums = np.zeros((3, 1 + clusters.count, n_genes))

    def of_tile(tile: Tile) -> tuple[Array | None, list[Array]]:
        if not sparse.issparse(tile.values):
            return None, [sum_by(groups, tile.rows, term) for term in _terms(tile.values)]
        # A sparse tile has far fewer entries than there are clusters times genes.
        values = summed_copy(tile.values)
        starts = (1 + clusters.community[tile.rows].astype(np.intp)) * n_genes + tile.columns.start
        return np.repeat(starts, np.diff(values.indptr)) + values.indices, _terms(values.data)

    for columns, (slots, terms) in tiles.map(of_tile):
        for total, term in zip(sums, terms, strict=True):
            if slots is None:
                total[1:, columns] += term
            else:
                np.add.at(total.ravel(), slots, term)
    return GeneSums(sums[:, 1:], clusters.sizes)


def _terms(values: Array) -> list[Array]:
    values = values.astype(np.float64, copy=False)
    return [values, values**2, (values > 0).astype(np.float64)]


def effect(first: Profile, second: Profile) -> Array:
    """Give Cohen's d. A gene that is constant on both sides gets at most 10."""
    difference = first.mean - second.mean
    spread = np.sqrt((first.variance + second.variance) / 2)
    return divide(difference, np.maximum(spread, np.abs(difference) / 10))


def specificity(own: Array, other: Array, zero: Array) -> Array:
    """Give the share of a level that another lacks: 0 for genes that are high everywhere."""
    return np.clip(divide(own - other, own - zero), 0, 1)


def best_genes(score: Array, count: int) -> Array:
    """Give the genes with the highest scores, best first, and none that scores 0."""
    best = np.argsort(-score.round(9), kind="stable")[:count]
    return best[score[best] > 0]


def higher_genes(first: Profile, second: Profile, zero: Array, count: int) -> Array:
    """Find the genes that are most clearly on in the first group and off in the second."""
    return best_genes(effect(first, second) * specificity(first.mean, second.mean, zero), count)


def beside_rivals(genes: GeneSums, kin: Array) -> Iterator[tuple[Profile, Profile | None]]:
    """Yield each cluster's profile, and for each gene that of the highest cluster not its kin."""
    each, columns = genes.each, np.arange(genes.sums.shape[2])
    level = np.where(genes.sizes[:, None] >= LEAST_CELLS, each.mean, -np.inf)
    highest = level.argmax(axis=0)
    next_highest = np.where(kin[:, None] == kin[highest], -np.inf, level).argmax(axis=0)
    for c, own in enumerate(map(Profile._make, zip(*each, strict=True))):
        rival = np.where(kin[highest] == kin[c], next_highest, highest)
        has_rivals = ((kin != kin[c]) & (genes.sizes >= LEAST_CELLS)).any()
        yield own, Profile(*(values[rival, columns] for values in each)) if has_rivals else None


def marker_genes(genes: GeneSums, population: Array, count: int) -> list[Array]:
    """Find each cluster's markers: high against all other cells, and low in other populations."""
    total, markers = genes.sums.sum(axis=1), []
    for c, (own, rival) in enumerate(beside_rivals(genes, population)):
        rest = _profile(total - genes.sums[:, c], genes.sizes.sum() - genes.sizes[c])
        elsewhere = (rest.mean + np.minimum((rival or rest).mean, own.mean)) / 2
        score = np.maximum(effect(own, rest), 0) * specificity(own.mean, elsewhere, genes.zero)
        markers.append(best_genes(score * (len(genes.sizes) > 1), count))
    return markers


def count_own_genes(genes: GeneSums, kin: Array, eligible: Array) -> Array:
    """Count the eligible genes that each cluster has well above all others but its `kin`."""
    counts = np.zeros(len(genes.sizes), dtype=np.int64)
    for c, (own, rival) in enumerate(beside_rivals(genes, kin)):
        if rival is not None:
            clear = own.mean - rival.mean > OWN_ERRORS * np.sqrt(own.variance / genes.sizes[c])
            clear &= effect(own, rival) >= OWN_EFFECT
            clear &= specificity(own.mean, rival.mean, genes.zero) >= 0.5
            counts[c] = (clear & eligible).sum()
    return counts


def marker_aurocs(tiles: Tiles, clusters: Communities, markers: list[Array]) -> Array:
    """Give each marker's AUROC against the other clusters. Large data is thinned for this."""
    wanted = np.unique(np.concatenate(markers))
    most = max(100, AUROC_VALUES // (max(sum(map(len, markers)), 1) * clusters.count))
    cells = thinned(clusters, most)
    labels = clusters.community[cells]
    weight = (clusters.sizes / np.bincount(labels))[labels]

    def of_tile(tile: Tile) -> tuple[slice, slice, Array]:
        rows, own = take_rows(tile, cells)
        columns = slice(*np.searchsorted(wanted, [tile.columns.start, tile.columns.stop]))
        return rows, columns, dense(own[:, wanted[columns] - tile.columns.start])

    values = np.empty((len(cells), len(wanted)), dtype=np.float32, order="F")
    for _, (rows, columns, part) in tiles.map(of_tile):
        values[rows, columns] = part
    return np.array(
        [
            _auroc(values[:, column], weight * (labels == c), weight * (labels != c))
            for c, genes in enumerate(markers)
            for column in np.searchsorted(wanted, genes)
        ]
    )


def _auroc(values: Array, inside: Array, outside: Array) -> float:
    """Give the AUROC between two weightings of the cells. The zeros are one tie, and not sorted."""
    present = np.flatnonzero(values)
    level = np.unique(np.append(values[present], 0), return_inverse=True)[1]
    own, others = (
        np.bincount(level, np.append(w[present], w.sum() - w[present].sum())) / w.sum()
        for w in (inside, outside)
    )
    return own @ (np.cumsum(others) - others / 2)


def _profile(sums: Array, size: Array) -> Profile:
    mean, square, detected = divide(sums, size)
    return Profile(mean, np.maximum(square - mean**2, 0), detected)
