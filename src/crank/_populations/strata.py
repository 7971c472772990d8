"""Compare the pieces of a cluster like with like: at the same batch mix, and beyond depth."""

from dataclasses import dataclass
from typing import Self, TypeAlias

import numpy as np

from crank._compute import Array, divide
from crank._populations.cells import MIN_SHARED_CELLS, indicator
from crank._populations.genes import GeneSums, Subsample, on_off_scores

#: Some pieces of one cluster, by their numbers within it.
Part: TypeAlias = tuple[int, ...]

#: Shallow cells have more zeros, which lowers the mean of a logarithm but not that of the counts.
#: So a gene counts only if the one side has this many times the counts of the other.
MIN_FOLD = 2


@dataclass(frozen=True)
class Strata:
    """Sums over the cells of each piece in each batch. Comparing parts needs no more than these."""

    #: (n_strata,). Batches are numbered from 1, and 0 is for cells without one.
    piece: Array
    batch: Array
    genes: GeneSums
    #: (n_strata, n_genes): the sums of the normalised counts, if the values are their logarithms.
    counts: Array | None

    @classmethod
    def of(cls, cells: Subsample, piece: Array, batch: Array | None, positions: Array) -> Self:
        """Sum some genes of one cluster's sampled cells."""
        slots = np.zeros_like(piece) if batch is None else batch + 1
        found, stratum = np.unique(np.column_stack([piece, slots]), axis=0, return_inverse=True)
        stratum = stratum.ravel()
        counts = None
        if cells.log_counts_per_unit is not None:
            per_cell = (cells.values[:, positions] * cells.log_counts_per_unit).expm1()
            counts = (indicator(stratum, len(found), cells.weights) @ per_cell).toarray()
        return cls(found[:, 0], found[:, 1], cells.sum_by(stratum, len(found), positions), counts)

    def members(self, parts: list[Part]) -> Array:
        """Give the (n_parts, n_strata) matrix that is 1 where a stratum is in a part."""
        is_member = np.zeros((len(parts), self.piece.max() + 1), dtype=np.float32)
        for row, part in enumerate(parts):
            is_member[row, list(part)] = 1
        return is_member[:, self.piece]

    def matched(self, part: Part, others: list[Part]) -> tuple[Array, Array]:
        """Weigh the strata, so that a part and each of the others have the same mix of batches.

        Each result has shape (n_others, n_strata). A row is 0 where the two share no batch.
        """
        sides = np.stack([self.members([part] * len(others)), self.members(others)])
        by_batch = indicator(self.batch, self.batch.max() + 1, self.genes.weights).T
        n_cells = np.stack([side @ by_batch for side in sides])  # (2, n_others, n_batches + 1)
        shared = n_cells.min(axis=0)
        shared[:, 0] = 0
        shared[shared.sum(axis=1) < MIN_SHARED_CELLS] = 0
        factors = divide(shared, n_cells)
        # No batch explains what sets apart the cells that have none.
        lacks_batches = (n_cells[..., 0] > n_cells[..., 1:].sum(axis=-1)).any(axis=0)
        factors[:, lacks_batches] = 1
        first, second = sides * factors[..., self.batch].astype(np.float32)
        return first, second

    def scores(self, first: Array, second: Array, explained: Array | float = 0.0) -> Array:
        """Give the on-off scores between paired rows of weights, where depth cannot give them."""
        scores = on_off_scores(self.genes.weighted(first), self.genes.weighted(second), explained)
        if self.counts is None:
            return scores
        one, other = (
            divide(side @ self.counts, (side @ self.genes.weights)[:, None])
            for side in (first, second)
        )
        return scores * np.where(scores > 0, one >= MIN_FOLD * other, other >= MIN_FOLD * one)
