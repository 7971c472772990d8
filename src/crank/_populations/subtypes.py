"""Find subtypes: cells that belong together, but whose genes differ beyond noise.

Genes that vary together pass the guard against noise however faint they are, as along any
gradient. So some genes also have to reach a contrast, though a lower one than between types.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from itertools import compress, product
from typing import Self

import numpy as np

from crank._compute import MOST, Array
from crank._graph.communities import members_by
from crank._populations.embedding import squared_distances
from crank._populations.genes import GeneSums, Subsample, best_genes, contrast_of, on_off_scores
from crank._populations.noise import beyond_noise
from crank._populations.strata import Part, Strata
from crank._populations.tuning import Tuning

MAX_CELLS_A_SIDE = 1000
#: So many of each side's best genes are compared again, within batches and beyond depth.
N_RECHECKED_GENES = 50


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
        """Tell whether two sets of groups are at least subtypes.

        A pair that is `picked` from among all the groups for being unlike has a higher ceiling,
        unless it holds most of the cells, and so left little to pick.
        """
        profiles = self.genes.union(list(first)), self.genes.union(list(second))
        scores = on_off_scores(*profiles) * self.genes.decides
        if contrast_of(scores) < min_contrast:
            return False
        cells, is_first, batch = self._sides(first, second)
        share = self.genes.weights[[*first, *second]].sum() / self.genes.weights.sum()
        if not beyond_noise(cells, is_first, batch, share if picked and share < MOST else 1) > 1:
            return False
        best = np.r_[best_genes(scores, N_RECHECKED_GENES), best_genes(-scores, N_RECHECKED_GENES)]
        strata = Strata.of(cells, is_first.astype(int), batch, self.genes.positions[best])
        return bool(contrast_of(strata.scores(*strata.matched((0,), [(1,)])))[0] >= min_contrast)

    def beyond_noise(self, first: Part, second: Part) -> float:
        """Give how far two sets of groups differ beyond noise."""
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
    """Join one population's pieces until all that are left differ.

    Each piece has the user's `cluster`, and its mean place in the embedding, if there is one.
    A border that the user drew needs less contrast to stay than a new one does.
    """
    if places is None:
        places = comparer.genes.each().mean[:, comparer.genes.decides].astype(float)
    weights = np.maximum(comparer.genes.weights, 1, dtype=float)
    differ_within = partial(comparer.differ, min_contrast=tuning.new_subtype_contrast)
    units = []
    for number in np.unique(cluster):
        pieces: list[Part] = [(piece,) for piece in np.flatnonzero(cluster == number).tolist()]
        units += _join_nearest(pieces, differ_within, places, weights)

    differ = cache(partial(comparer.differ, min_contrast=tuning.subtype_contrast))

    def must_stay_apart(first: Part, second: Part) -> bool:
        # Whatever has joined two units since must not bridge them.
        pairs = product(*([unit for unit in units if unit[0] in side] for side in (first, second)))
        return differ(first, second) or any(differ(*pair, picked=True) for pair in pairs)

    return _join_nearest(units, must_stay_apart, places, weights)


def _join_nearest(
    parts: list[Part], differ: Callable[[Part, Part], bool], places: Array, weights: Array
) -> list[Part]:
    """Go through the pairs in the order of Ward's linkage, and join those that do not differ."""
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
