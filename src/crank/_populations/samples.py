"""Sum the genes by group and sample, and find the samples in which a group is another kind of cell.

Integration can press one patient's tumour and another's epithelium into one cluster. The graph
then shows nothing, but the genes were not corrected, and still tell the two apart.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from crank._compute import MOST, Array, divide
from crank._gene_lists import UNLISTED
from crank._graph.communities import Communities
from crank._populations.batches import MIN_CELLS_TO_BE_SEEN
from crank._populations.cells import MIN_CELLS, MIN_CELLS_PER_MEAN, sum_terms
from crank._populations.genes import (
    N_DECIDING_GENES,
    NEARLY_NONE,
    GeneSums,
    Profile,
    Subsample,
    best_genes,
    on_off_scores,
)

#: Only the genes that this share of some group's cells have are summed, within this many sums.
MIN_SHARE_TO_SUM, MAX_SUMS_BY_SAMPLE = 0.05, 2**25
#: A group's samples are halved, and the halves compared, by this many genes.
N_SORTING_GENES = 200
#: With this share of its cells in such samples, a group is no one population.
MIN_STRANGE_SHARE = 0.2


@dataclass(frozen=True)
class SampleSums:
    """Sums over the sampled cells of each group in each sample."""

    #: The same genes by group alone.
    genes: GeneSums
    #: (n_groups, n_samples, n_genes)
    values: Array
    # Each of shape (n_groups, n_samples).
    weights: Array
    squared_weights: Array

    @classmethod
    def of(
        cls, subsample: Subsample, genes: GeneSums, groups: Communities, sample: Array, n_jobs: int
    ) -> Self:
        """Take the `genes` that were summed by `groups`. Each cell has its `sample`, or -1."""
        n_samples = sample.max() + 1
        group, sample = groups.community[subsample.cells], sample[subsample.cells]
        shape = len(genes.weights), n_samples
        commonness = genes.each().detected.max(axis=0)
        commonness *= (commonness >= MIN_SHARE_TO_SUM) & ~genes.unmeasured.any(axis=0)
        genes = genes.only(np.sort(best_genes(commonness, MAX_SUMS_BY_SAMPLE // math.prod(shape))))

        both = np.where((group >= 0) & (sample >= 0), group * n_samples + sample, -1)
        (sums,) = sum_terms(
            subsample.values,
            [np.asarray],
            both,
            math.prod(shape),
            subsample.weights,
            n_jobs,
            genes.positions,
        )
        weights, squared_weights = (
            np.bincount(both + 1, subsample.weights**power, math.prod(shape) + 1)[1:].reshape(shape)
            for power in (1, 2)
        )
        return cls(genes, sums.reshape(*shape, len(genes.positions)), weights, squared_weights)

    def by_sample(self, groups: Array) -> tuple[Array, Array]:
        """Give some groups' (n_samples, n_genes) means, and how many cells' worth each rests on."""
        weights = self.weights[groups].sum(axis=0)
        means = self.values[groups].sum(axis=0) / np.maximum(weights, 1, dtype=np.float32)[:, None]
        return means, divide(weights**2, self.squared_weights[groups].sum(axis=0))


class Strangers(NamedTuple):
    """The samples in which a group's cells are another kind than in the others."""

    #: (n_samples,): the side with fewer of the cells.
    is_stranger: Array
    #: The positions of the genes of the other samples, and of theirs.
    usual_genes: Array
    their_genes: Array


def find_strangers(
    sums: SampleSums, groups: Array, distinct: float, is_compared: Array | bool = True
) -> Strangers | None:
    """Halve the samples of some groups, and see whether each half has a gene that the other lacks.

    The two genes need a mean on-off score of `distinct`.

    What the same samples do to all other groups is a batch effect, and is taken off. Genes of a
    state, such as the interferon response, do not count.
    """
    means, n_cells = sums.by_sample(groups)
    samples = np.flatnonzero((n_cells >= MIN_CELLS_PER_MEAN) & is_compared)
    if len(samples) < 2:
        return None
    means, n_cells = means[samples], n_cells[samples]
    ranges = divide(np.ptp(means, axis=0) ** 2, means.max(axis=0)) * (sums.genes.lists == UNLISTED)
    genes = best_genes(ranges * (ranges >= distinct / 2), N_SORTING_GENES)
    if len(genes) < 2:
        return None

    means, variance = means[:, genes], sums.genes.union(groups).variance[genes]
    is_second = _halve(means, n_cells)
    first, second = (
        Profile(np.average(means[side], 0, n_cells[side]), variance, variance, n_cells[side].sum())
        for side in (~is_second, is_second)
    )
    is_off = np.minimum(first.mean, second.mean) <= NEARLY_NONE * np.maximum(
        first.mean, second.mean
    )
    if second.n_cells < MIN_CELLS or not _are_two_kinds(
        on_off_scores(first, second) * is_off, distinct
    ):
        return None
    explained = _difference_elsewhere(sums, groups, samples[~is_second], samples[is_second], genes)
    scores = on_off_scores(first, second, explained) * is_off
    if not _are_two_kinds(scores, distinct):
        return None
    usual, theirs = (genes[best_genes(own, N_DECIDING_GENES)] for own in (scores, -scores))
    is_stranger = np.isin(np.arange(sums.weights.shape[1]), samples[is_second])
    return Strangers(is_stranger, sums.genes.positions[usual], sums.genes.positions[theirs])


def is_pressed(counts: Array, is_stranger: Array) -> bool:
    """Tell from a group's cells in each sample whether the strangers are too many to overlook."""
    leaves_one = np.count_nonzero(counts[~is_stranger] >= MIN_CELLS_TO_BE_SEEN) == 1
    return bool(leaves_one or counts[is_stranger].sum() >= MIN_STRANGE_SHARE * counts.sum())


def _are_two_kinds(scores: Array, distinct: float) -> bool:
    """Ask for genes on each side, since a response only adds some."""
    best = np.array([scores.max(), -scores.min()])
    return bool(best.mean() >= distinct and best.min() >= distinct / 2)


def _halve(means: Array, n_cells: Array) -> Array:
    """Cut the samples along their main axis where that explains most. Mark the smaller half."""
    centred = means - np.average(means, axis=0, weights=n_cells)
    axis = np.linalg.svd(centred * np.sqrt(n_cells)[:, None], full_matrices=False)[2][0]
    order = np.argsort(place := centred @ axis)
    n_before = np.cumsum(n_cells[order])[:-1]
    explained = np.cumsum((n_cells * place)[order])[:-1] ** 2 / (
        n_before * (n_cells.sum() - n_before)
    )
    is_before = np.isin(np.arange(len(means)), order[: explained.argmax() + 1])
    return is_before if n_cells[is_before].sum() < MOST * n_cells.sum() else ~is_before


def _difference_elsewhere(
    sums: SampleSums, groups: Array, first: Array, second: Array, genes: Array
) -> Array:
    """Give the first samples' means less the second's, in the median of the other groups."""
    others = np.setdiff1d(np.arange(len(sums.weights)), groups)
    n_first, n_second = (sums.weights[np.ix_(others, own)].sum(axis=1) for own in (first, second))
    of_first, of_second = (
        sums.values[np.ix_(others, own, genes)].sum(axis=1) for own in (first, second)
    )
    differences = divide(of_first, n_first[:, None]) - divide(of_second, n_second[:, None])
    is_in_both = np.minimum(n_first, n_second) >= MIN_CELLS_PER_MEAN
    return np.median(differences[is_in_both], axis=0) if is_in_both.any() else np.zeros(len(genes))
