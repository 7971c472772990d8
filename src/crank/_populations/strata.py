"""Compare the pieces of a cluster like with like: at the same batch mix, and beyond depth."""

from dataclasses import dataclass
from typing import Self, TypeAlias

import numpy as np

from crank._compute import Array, divide
from crank._populations.cells import MIN_SHARED_CELLS, indicator, pair_labels
from crank._populations.genes import GeneSums, Subsample, on_off_scores
from crank._populations.samples import SampleSums

#: Some pieces of one cluster, by their numbers within it.
Part: TypeAlias = tuple[int, ...]

#: Shallow cells have more zeros, which lowers the mean of a logarithm but not that of the counts.
#: So a gene counts only if the one side has this many times the counts of the other.
MIN_FOLD = 2


@dataclass(frozen=True)
class Strata:
    """Sums over the cells of each piece in each batch. Comparing parts needs no more than these."""

    #: The normalised counts, or 0 unless the values are their logarithms. The groups are the
    #: pieces. Batches are numbered from 1, and 0 is for cells without one.
    counts: SampleSums
    #: The values themselves, with the same rows.
    genes: GeneSums

    @classmethod
    def of(cls, cells: Subsample, piece: Array, batch: Array | None, positions: Array) -> Self:
        """Sum some genes of one cluster's sampled cells."""
        pairs = pair_labels(piece, np.zeros_like(piece) if batch is None else batch + 1)
        stratum, n_strata = pairs.of_cell, len(pairs.first)
        per_cell = (cells.values[:, positions] * (cells.log_counts_per_unit or 0)).expm1()
        counts = (indicator(stratum, n_strata, cells.weights) @ per_cell).toarray()
        genes = cells.sum_by(stratum, n_strata, positions)
        return cls(SampleSums.of(pairs, cells.weights, counts), genes)

    def members(self, parts: list[Part]) -> Array:
        """Give the (n_parts, n_strata) matrix that is 1 where a stratum is in a part."""
        return np.array([np.isin(self.counts.group, part) for part in parts], dtype=np.float32)

    def matched(self, part: Part, others: list[Part]) -> tuple[Array, Array]:
        """Weigh the strata, so that a part and each of the others have the same mix of batches.

        Each result has shape (n_others, n_strata). A row is 0 where the two share no batch.
        """
        sides = np.stack([self.members([part] * len(others)), self.members(others)])
        batch = self.counts.sample
        by_batch = indicator(batch, batch.max() + 1, self.genes.weights).T
        n_cells = np.stack([side @ by_batch for side in sides])  # (2, n_others, n_batches + 1)
        shared = n_cells.min(axis=0)
        shared[:, 0] = 0
        shared[shared.sum(axis=1) < MIN_SHARED_CELLS] = 0
        factors = divide(shared, n_cells)
        # No batch explains what sets apart the cells that have none.
        lacks_batches = (n_cells[..., 0] > n_cells[..., 1:].sum(axis=-1)).any(axis=0)
        factors[:, lacks_batches] = 1
        first, second = sides * factors[..., batch].astype(np.float32)
        return first, second

    def scores(self, first: Array, second: Array, explained: Array | float = 0.0) -> Array:
        """Give the on-off scores between paired rows of weights, where depth cannot give them."""
        scores = on_off_scores(self.genes.weighted(first), self.genes.weighted(second), explained)
        one, other = (
            divide(side @ self.counts.values, (side @ self.counts.weights)[:, None])
            for side in (first, second)
        )
        return scores * np.where(scores > 0, one >= MIN_FOLD * other, other >= MIN_FOLD * one)
