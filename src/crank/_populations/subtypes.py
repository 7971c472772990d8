"""Find subtypes: cells that belong together, but whose genes differ beyond noise.

Genes that vary together pass the guard against noise however faint they are, as along any
gradient. So some genes also have to reach a contrast, though a lower one than between types.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from crank._core.compute import Array
from crank._core.graph.communities import Communities
from crank._populations.genes import GeneSample, GeneSums, best_genes, contrast_of, on_off_scores
from crank._populations.noise import beyond_noise
from crank._populations.strata import Part, Strata

MAX_CELLS_A_SIDE = 1000
#: So many of each side's best genes are compared again, within batches and beyond depth.
N_RECHECKED_GENES = 50


@dataclass(frozen=True)
class Comparer:
    """Sampled cells in numbered groups, any two sets of which can be compared."""

    sample: GeneSample
    genes: GeneSums
    #: The sample's rows of each group, and the batch of each of all cells.
    rows: list[Array]
    batch: Array | None

    @classmethod
    def of(cls, sample: GeneSample, genes: GeneSums, labels: Array, batch: Array | None) -> Self:
        """Take the `genes` that were summed by the `labels` of the sampled cells."""
        rows = Communities(len(labels), len(genes.weights), labels).groups()
        return cls(sample, genes, rows, batch)

    def differ(self, first: Part, second: Part, min_contrast: float) -> bool:
        """Tell whether two sets of groups are at least subtypes."""
        profiles = self.genes.union(list(first)), self.genes.union(list(second))
        scores = on_off_scores(*profiles) * self.genes.decides
        if contrast_of(scores) < min_contrast:
            return False
        cells, is_first, batch = self._sides(first, second)
        if not beyond_noise(cells, is_first, batch) > 1:
            return False
        best = np.concatenate([best_genes(own, N_RECHECKED_GENES) for own in (scores, -scores)])
        strata = Strata.of(cells, is_first.astype(int), batch, self.genes.positions[best])
        return bool(contrast_of(strata.scores(*strata.matched((0,), [(1,)])))[0] >= min_contrast)

    def beyond_noise(self, first: Part, second: Part) -> float:
        """Give how far two sets of groups differ beyond noise."""
        return beyond_noise(*self._sides(first, second))

    def _sides(self, first: Part, second: Part) -> tuple[GeneSample, Array, Array | None]:
        # The rows are in shuffled order, so the first ones will do.
        one, other = (
            np.sort(np.concatenate([self.rows[group] for group in side]))[:MAX_CELLS_A_SIDE]
            for side in (first, second)
        )
        cells = self.sample.rows(np.append(one, other))
        is_first = np.arange(len(one) + len(other)) < len(one)
        return cells, is_first, None if self.batch is None else self.batch[cells.cells]
