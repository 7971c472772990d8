"""Sum the genes by group and sample, and find the samples in which a group is another kind of cell.

Integration can press one patient's tumour and another's epithelium into one cluster. The graph
then shows nothing, but the genes were not corrected, and still tell the two apart.
"""

from typing import NamedTuple

import numpy as np

from crank._compute import Array, divide
from crank._core.communities import pair_labels
from crank._expression.contrast import N_DECIDING_GENES, NEARLY_NONE, on_off_scores
from crank._expression.gene_names import UNLISTED
from crank._expression.sums import (
    MIN_CELLS,
    MIN_CELLS_PER_MEAN,
    GeneProfile,
    GeneSums,
    SampleSums,
    Subsample,
    best_genes,
    sum_terms,
)
from crank._refine.merging import MIN_CELLS_TO_BE_SEEN

#: Only the genes that this share of some group's cells have are summed, within this many sums.
MIN_SHARE_TO_SUM = 0.05
MAX_SUMS_BY_SAMPLE = 2**25
#: A group's samples are halved, and the halves compared, by this many genes.
N_SORTING_GENES = 200
#: With this share of its cells in such samples, a group is no one population.
MIN_OUTLYING_SHARE = 0.2


class OutlyingSamples(NamedTuple):
    """The samples in which a group's cells are another kind than in the others."""

    #: Those of the side with fewer of the cells.
    samples: Array
    #: The positions of the genes of the other samples, and of theirs.
    usual_genes: Array
    their_genes: Array

    def are_many(self, counts: Array) -> bool:
        """Tell whether these samples hold much of the group, or leave it only one other sample."""
        leaves_one = np.count_nonzero(np.delete(counts, self.samples) >= MIN_CELLS_TO_BE_SEEN) == 1
        return bool(leaves_one or counts[self.samples].sum() >= MIN_OUTLYING_SHARE * counts.sum())


class SampleComparer(NamedTuple):
    """The same genes of the sampled cells, by group and sample, and by group alone."""

    sums: SampleSums
    genes: GeneSums

    @classmethod
    def of(
        cls, cells: Subsample, genes: GeneSums, group: Array, sample: Array, n_jobs: int
    ) -> "SampleComparer":
        """Take the `genes` that were summed by `group`. Each cell also has its `sample`, or -1."""
        commonness = genes.each().detected.max(axis=0)
        commonness *= (commonness >= MIN_SHARE_TO_SUM) & ~genes.unmeasured.any(axis=0)
        n_genes = MAX_SUMS_BY_SAMPLE // (len(genes.weights) * (int(sample.max()) + 1))
        genes = genes.only(np.sort(best_genes(commonness, n_genes)))
        pairs = pair_labels(group[cells.cells], sample[cells.cells])
        by_pair = pairs.of_cell, len(pairs.first), cells.weights
        (values,) = sum_terms(cells.values, [np.asarray], *by_pair, n_jobs, genes.positions)
        return cls(SampleSums.of(pairs, cells.weights, values), genes)

    def find_outlying(
        self, groups: Array, distinct: float, samples: Array | None = None
    ) -> OutlyingSamples | None:
        """Return any samples in which a group is another cell type than in the rest.

        The samples are split along their first principal component, and each side needs an on-off
        gene. The two genes need a mean on-off score of `distinct`, after the batch effect that the
        other groups show is subtracted. Genes of a state, such as the interferon response, do not
        count.
        """
        samples = np.arange(self.sums.sample.max(initial=0) + 1) if samples is None else samples
        place = self.sums.places(groups, samples)
        sums, weights = self.sums.add_up(place, len(samples))
        squared_weights = np.bincount(place + 1, self.sums.squared_weights, len(samples) + 1)[1:]
        n_cells = divide(weights**2, squared_weights)
        if len(kept := np.flatnonzero(n_cells >= MIN_CELLS_PER_MEAN)) < 2:
            return None
        samples, n_cells = samples[kept], n_cells[kept]
        means = sums[kept] / weights[kept, None].astype(np.float32)
        ranges = divide(np.ptp(means, axis=0) ** 2, means.max(axis=0))
        ranges *= (self.genes.lists == UNLISTED) & (ranges >= distinct / 2)
        if len(genes := best_genes(ranges, N_SORTING_GENES)) < 2:
            return None

        means, variance = means[:, genes], self.genes.union(groups).variance[genes]
        is_second = _halve(means, n_cells)
        first, second = (
            GeneProfile(
                np.average(means[at], 0, n_cells[at]), variance, variance, n_cells[at].sum()
            )
            for at in (~is_second, is_second)
        )
        lower, higher = np.sort([first.mean, second.mean], axis=0)
        is_off = lower <= NEARLY_NONE * higher
        scores = on_off_scores(first, second) * is_off
        if second.n_cells < MIN_CELLS or not _are_two_kinds(scores, distinct):
            return None
        explained = self._difference_elsewhere(groups, samples, is_second, genes)
        scores = on_off_scores(first, second, explained) * is_off
        if not _are_two_kinds(scores, distinct):
            return None
        usual, theirs = (genes[best_genes(side, N_DECIDING_GENES)] for side in (scores, -scores))
        return OutlyingSamples(
            samples[is_second], *(self.genes.positions[at] for at in (usual, theirs))
        )

    def _difference_elsewhere(
        self, groups: Array, samples: Array, is_second: Array, genes: Array
    ) -> Array | float:
        """Return the first samples' means less the second's, in the median of the other groups."""
        n_groups = len(self.genes.weights)
        place = self.sums.places(np.setdiff1d(np.arange(n_groups), groups), samples)
        labels = np.where(place >= 0, 2 * self.sums.group + is_second[place], -1)
        sums, weights = self.sums.add_up(labels, 2 * n_groups, genes)
        means = divide(sums, weights[:, None])
        is_in_both = weights.reshape(-1, 2).min(axis=1) >= MIN_CELLS_PER_MEAN
        differences = (means[::2] - means[1::2])[is_in_both]
        return np.median(differences, axis=0) if is_in_both.any() else 0.0


def _are_two_kinds(scores: Array, distinct: float) -> bool:
    """Tell whether both sides have a gene of their own. A response only adds genes on one side."""
    best = np.array([scores.max(), -scores.min()])
    return bool(best.mean() >= distinct and best.min() >= distinct / 2)


def _halve(means: Array, n_cells: Array) -> Array:
    """Split the samples along their first principal component, and mark the smaller side."""
    centred = means - np.average(means, axis=0, weights=n_cells)
    axis = np.linalg.svd(centred * np.sqrt(n_cells)[:, None], full_matrices=False)[2][0]
    order = np.argsort(place := centred @ axis)
    n_before = np.cumsum(n_cells[order])[:-1]
    sum_before = np.cumsum((n_cells * place)[order])[:-1]
    explained = sum_before**2 / (n_before * (n_cells.sum() - n_before))
    is_before = np.isin(np.arange(len(means)), order[: explained.argmax() + 1])
    return is_before if n_cells[is_before].sum() < 0.5 * n_cells.sum() else ~is_before
