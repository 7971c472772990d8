"""Find subtypes: cells that belong together, but whose genes differ beyond noise.

Genes that vary together pass the guard against noise however faint they are, as along any
gradient. So some genes also have to reach a contrast, though a lower one than between types.

The sets were chosen on the same cells, so no ordinary test is valid. But there is a ceiling that
no choice of sides can pass. With n cells and p independent genes, a random split gives the genes a
summed R² of p/n. No axis at all gives more than (√(p/n) + 1)², the edge of the Marchenko-Pastur
law, and by Gordon's inequality no split into two sides more than (√(p/n) + √(2/π))².
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from itertools import compress, product
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse, special

from crank._compute import Array, divide, squared_distances, with_values
from crank._core.communities import members_by
from crank._expression.contrast import (
    NO_DIFFERENCE,
    Difference,
    contrast_of,
    find_difference,
    on_off_scores,
    switched_genes,
)
from crank._expression.sums import MIN_SHARED_CELLS, GeneSums, Subsample, best_genes
from crank._expression.units import MAX_PANEL_SIZE
from crank._refine.splitting import Part, Strata
from crank._refine.tuning import Tuning, are_linked

MAX_CELLS_A_SIDE = 1000
#: So many of each side's best genes are compared again, within batches and beyond depth.
N_RECHECKED_GENES = 50

#: A gene of fewer cells, or of a smaller share of the smaller side, is too spiky for the law.
MIN_CELLS_WITH_GENE = 5
MIN_SHARE_WITH_GENE = 0.05
#: A gene is constant if its variance is below this share of its squared mean.
CONSTANT_VARIANCE = 1e-4


@dataclass(frozen=True)
class Comparer:
    """Sampled cells in numbered groups, any two sets of which can be compared."""

    subsample: Subsample
    genes: GeneSums
    #: The subsample's rows of each group, and the batch of each of all cells.
    rows: list[Array]
    batch: Array | None

    @classmethod
    def of(cls, subsample: Subsample, genes: GeneSums, labels: Array, batch: Array | None) -> Self:
        """Take the `genes` that were summed by the `labels` of the sampled cells."""
        rows = members_by(labels, len(genes.weights))
        return cls(subsample, genes, rows, batch)

    def differ(
        self, first: Part, second: Part, min_contrast: float, *, picked: bool = False
    ) -> bool:
        """Tell whether two sets of groups differ enough to be subtypes.

        A pair that was `picked` as the most unlike of many has to pass a higher ceiling of noise,
        unless it holds most of the cells. That corrects for the selection.
        """
        profiles = self.genes.union(list(first)), self.genes.union(list(second))
        scores = on_off_scores(*profiles) * self.genes.decides
        if contrast_of(scores) < min_contrast:
            return False
        cells, is_first, batch = self._sides(first, second)
        share = self.genes.weights[[*first, *second]].sum() / self.genes.weights.sum()
        if not beyond_noise(cells, is_first, batch, share if picked and share < 0.5 else 1) > 1:
            return False
        best = np.r_[best_genes(scores, N_RECHECKED_GENES), best_genes(-scores, N_RECHECKED_GENES)]
        strata = Strata.of(cells, is_first.astype(int), batch, self.genes.positions[best])
        return bool(contrast_of(strata.scores(*strata.matched((0,), [(1,)])))[0] >= min_contrast)

    def beyond_noise(self, first: Part, second: Part) -> float:
        """Return how far two sets of groups differ beyond noise."""
        return beyond_noise(*self._sides(first, second))

    def _sides(self, first: Part, second: Part) -> tuple[Subsample, Array, Array | None]:
        # The rows are in shuffled order, so the first ones will do.
        one, other = (
            np.sort(np.concatenate([self.rows[group] for group in side]))[:MAX_CELLS_A_SIDE]
            for side in (first, second)
        )
        cells = self.subsample.rows(np.append(one, other))
        is_first = np.arange(len(one) + len(other)) < len(one)
        return cells, is_first, None if self.batch is None else self.batch[cells.cells]


def find_subtypes(
    comparer: Comparer, cluster: Array, places: Array | None, tuning: Tuning
) -> list[Part]:
    """Merge one population's subclusters until all that are left differ.

    Each subcluster has the user's `cluster`, and its mean place in the embedding, if there is one.
    A border that the user drew needs less contrast to stay than a new one does.
    """
    if places is None:
        places = comparer.genes.each().mean[:, comparer.genes.decides].astype(float)
    weights = np.maximum(comparer.genes.weights, 1, dtype=float)
    differ_within = partial(comparer.differ, min_contrast=tuning.new_subtype_contrast)
    units = []
    for number in np.unique(cluster):
        subclusters: list[Part] = [
            (subcluster,) for subcluster in np.flatnonzero(cluster == number).tolist()
        ]
        units += _merge_nearest(subclusters, differ_within, places, weights)

    differ = cache(partial(comparer.differ, min_contrast=tuning.subtype_contrast))

    def must_stay_apart(first: Part, second: Part) -> bool:
        # Whatever has merged two units since must not bridge them.
        pairs = product(*([unit for unit in units if unit[0] in side] for side in (first, second)))
        return differ(first, second) or any(differ(*pair, picked=True) for pair in pairs)

    return _merge_nearest(units, must_stay_apart, places, weights)


def _merge_nearest(
    parts: list[Part], differ: Callable[[Part, Part], bool], places: Array, weights: Array
) -> list[Part]:
    """Go through the pairs in the order of Ward's linkage, and merge those that do not differ."""
    parts = list(parts)
    members = np.array([weights * np.isin(np.arange(len(weights)), part) for part in parts])
    sizes = members.sum(axis=1)
    distance = squared_distances(members @ places / sizes[:, None])
    cost = distance * np.outer(sizes, sizes) / np.add.outer(sizes, sizes)
    is_left, is_open = np.full(len(parts), True), ~np.eye(len(parts), dtype=bool)

    while is_open.any():
        kept, gone = np.unravel_index(np.where(is_open, cost, np.inf).argmin(), cost.shape)
        is_open[kept, gone] = is_open[gone, kept] = False
        if differ(parts[kept], parts[gone]):
            continue
        parts[kept] += parts[gone]
        # The formula of Lance and Williams.
        summed = (sizes[kept] + sizes) * cost[kept] + (sizes[gone] + sizes) * cost[gone]
        sizes[kept] += sizes[gone]
        cost[kept] = cost[:, kept] = (summed - sizes * cost[kept, gone]) / (sizes[kept] + sizes)
        is_left[gone] = is_open[gone] = is_open[:, gone] = False
        is_open[kept] = is_open[:, kept] = is_left
        is_open[kept, kept] = False
    return list(compress(parts, is_left))


def beyond_noise(
    cells: Subsample, is_first: Array, batch: Array | None, share: float = 1.0
) -> float:
    """Return 0 for a random split and 1 at the ceiling of pure noise, beyond depth and batch.

    `is_first` and `batch` have an entry for each of the `cells`. The result is NaN if the sides
    cannot be compared, because depth and batches leave too few cells that could be on either.
    If the two are the most unlike of many, they were picked as this `share` of all their cells.
    """
    n_cells, detected = len(is_first), cells.detected()
    # In a panel, the number of markers that a cell has is its type rather than its depth.
    is_panel = cells.values.shape[1] <= MAX_PANEL_SIZE
    n_detected = np.zeros(n_cells) if is_panel else detected @ cells.eligible.astype(np.float32)
    side = _unexplained(is_first, n_detected, batch)
    if side @ side < MIN_SHARED_CELLS:
        return np.nan
    side /= np.linalg.norm(side)

    n_smaller = min(is_first.sum(), n_cells - is_first.sum())
    min_cells = max(MIN_CELLS_WITH_GENE, MIN_SHARE_WITH_GENE * n_smaller)
    is_counted = cells.deciding & (np.ones(n_cells, np.float32) @ detected >= min_cells)
    explained, by_chance = _summed_r_squared(cells.values, side, is_counted)
    ceiling = (np.sqrt(by_chance) + _mean_of_extremes(share)) ** 2
    return float((explained - by_chance) / (ceiling - by_chance))


def _mean_of_extremes(share: float) -> float:
    """Return the mean absolute value of the most extreme `share` of standard normal values."""
    return np.sqrt(2 / np.pi) * np.exp(-(special.ndtri(share / 2) ** 2) / 2) / share


def _unexplained(is_first: Array, n_detected: Array, batch: Array | None) -> Array:
    """Return the residuals of the sides, regressed on the batches and a quadratic in log depth."""
    batch = np.zeros(len(is_first), dtype=int) if batch is None else batch + 1

    def within_batches(values: Array) -> Array:
        return values - divide(np.bincount(batch, values), np.bincount(batch))[batch]

    side, depth = within_batches(is_first.astype(float)), np.log1p(n_detected, dtype=float)
    depth -= np.median(depth)
    covariates = np.column_stack([within_batches(depth), within_batches(depth**2)])
    return side - covariates @ np.linalg.lstsq(covariates, side, rcond=None)[0]


def _summed_r_squared(
    values: sparse.csr_array, side: Array, is_counted: Array
) -> tuple[float, float]:
    """Return some genes' summed R² with a centred unit vector, and its expectation by chance."""
    n_cells, side = len(side), side.astype(np.float32)
    squares = with_values(values, values.data**2)
    evenly = np.full(n_cells, 1 / n_cells, dtype=np.float32)
    mean = evenly @ values
    variance = evenly @ squares - mean**2
    is_counted = is_counted & (variance > CONSTANT_VARIANCE * mean**2)
    weight = divide(is_counted, n_cells * variance)

    # Chance gives more than p/n where the side rests on the cells that vary most.
    variance_at_side = side**2 @ squares - 2 * mean * (side**2 @ values) + mean**2
    by_chance = max((weight * variance_at_side).sum(), is_counted.sum() / n_cells)
    return (weight * (side @ values) ** 2).sum(), by_chance


class SiblingEvidence(NamedTuple):
    """What sets one group apart. Without genes, only the gap is known."""

    #: Whether a gap parts it from all its siblings.
    has_gap: bool
    #: It, as the first side, against all its siblings together.
    difference: Difference = NO_DIFFERENCE
    #: The place of the sibling that is most like it.
    closest: int = -1


def compare_siblings(
    siblings: list[Part],
    flows: Array,
    volume: Array,
    comparer: Comparer | None,
    n_genes: int,
    tuning: Tuning,
) -> list[SiblingEvidence]:
    """Return the genes, the gap and the closest sibling of each of two or more sets of groups."""
    members = np.array([np.isin(np.arange(len(volume)), parts) for parts in siblings], dtype=float)
    volume = members @ volume
    is_linked = are_linked(members @ flows @ members.T, volume[:, None], volume, tuning.gap_share)
    np.fill_diagonal(is_linked, False)
    if comparer is None:
        return list(map(SiblingEvidence, (~is_linked.any(axis=1)).tolist()))

    genes = comparer.genes
    # A few stray cells can link two islands. Along a gradient, neighbours share their genes.
    for pair in np.argwhere(np.triu(is_linked)):
        first, second = (genes.union(list(siblings[place])) for place in pair)
        is_higher = (first.mean > second.mean)[switched_genes(first, second) & genes.decides]
        is_linked[pair, pair[::-1]] = is_higher.all() or not is_higher.any()
    has_gap = (~is_linked.any(axis=1)).tolist()
    distance = squared_distances(genes.unions(siblings).mean[:, genes.decides])
    np.fill_diagonal(distance, np.inf)
    differences = (
        find_difference(pair, [0], [1], n_genes, tuning.distinct_contrast)
        for pair in genes.beside_the_rest(siblings)
    )
    return list(map(SiblingEvidence, has_gap, differences, distance.argmin(axis=1).tolist()))
