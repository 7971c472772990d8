"""Groups of cells as sums, and the one rule that says whether two are the same population.

Two groups may be merged only if neither genes nor a gap tell them apart. Among those that may,
a logistic model gives the probability that they are one population.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse, special

from crank._compute import TINY, Array, dense, divide, indicator
from crank._expression.contrast import contrast_of, has_true_switch, on_off_scores
from crank._expression.sums import GeneSums
from crank._refine.tuning import TUNING, Tuning, are_linked

#: MNN pairs have less than this share of their batch mixes in common.
MAX_MNN_OVERLAP = 0.5
#: Genes are compared for as many pairs at once as fit into this many values.
VALUES_AT_ONCE = 2**18

#: A coordinate is constant if its variance is below this share of its squared mean.
ROUNDING = 1e-12


class BatchShifts(NamedTuple):
    """The additive effect of each batch, with a row per column of `Groups.batch_counts`."""

    coordinates: Array
    genes: Array


class Offsets(NamedTuple):
    """The batch effects on paired groups, with a row per pair."""

    #: The coordinates of each side, and the genes of the first less those of the second.
    first: Array | float = 0.0
    second: Array | float = 0.0
    genes: Array | float = 0.0


@dataclass(frozen=True)
class Groups:
    """Sums over groups of cells. Those of a union are the sums of its parts'."""

    #: (n_groups, n_batches + 1): numbers of cells. The last column is for those without a batch.
    batch_counts: Array
    #: (n_groups,): the weight of all edges at the group's cells.
    volume: Array
    #: (n_groups,): the weight of those that go to other groups.
    outflow: Array
    #: (n_groups, n_groups): the weight between groups, and 0 within.
    flows: Array
    #: (n_groups, n_groups): pairs that must not be merged, whatever the evidence.
    barred: Array
    #: (n_groups, n_dimensions), and the cells' variance in those coordinates.
    coordinates: Array | None = None
    variance: float = 0.0
    genes: GeneSums | None = None
    #: Whether the genes are too few for their silence to count. They can still forbid a merge.
    lacks_genes: bool = False
    shifts: BatchShifts | None = None
    #: (n_groups, n_groups): pairs whose gap may be the work of genes that decide nothing.
    excused: Array | None = None
    tuning: Tuning = TUNING

    @property
    def count(self) -> int:
        """The number of groups."""
        return len(self.volume)

    @property
    def sizes(self) -> Array:
        """The numbers of cells."""
        return self.batch_counts.sum(axis=1)

    def batch_mix(self, groups: Array | slice = slice(None)) -> Array:
        """Give each group's share of cells from each batch, among the cells that have one."""
        return cell_shares(self.batch_counts[groups, :-1])

    def centroids(self, groups: Array | slice = slice(None), *, shifted: bool = False) -> Array:
        """Return mean coordinates: with the batches' shifts taken out, or else still `shifted`."""
        assert self.coordinates is not None
        counts, sums = self.batch_counts[groups], self.coordinates[groups]
        if not shifted and self.shifts is not None:
            sums = sums - counts @ self.shifts.coordinates
        return divide(sums, counts.sum(axis=1, keepdims=True))

    def offsets(self, first: Array, second: Array) -> Offsets:
        """Return the batch effects on pairs of groups."""
        if self.shifts is None:
            return Offsets()
        one, other = (cell_shares(self.batch_counts[side]) for side in (first, second))
        coordinates, genes = self.shifts
        return Offsets(one @ coordinates, other @ coordinates, (one - other).astype("f4") @ genes)

    def united(self, labels: Array) -> Self:
        """Add up the groups that share a label."""
        by_label = indicator(labels, labels.max() + 1)
        flows = by_label @ (by_label @ self.flows).T
        np.fill_diagonal(flows, 0)
        return replace(
            self,
            batch_counts=by_label @ self.batch_counts,
            volume=by_label @ self.volume,
            outflow=flows.sum(axis=1),
            flows=flows,
            barred=by_label @ (by_label @ self.barred).T > 0,
            excused=None if self.excused is None else by_label @ (by_label @ self.excused).T > 0,
            coordinates=None if self.coordinates is None else by_label @ self.coordinates,
            genes=None if self.genes is None else self.genes.united(labels),
        )

    def absorb(self, kept: int, gone: int) -> None:
        """Add one group to another in place, and leave it empty."""
        self.outflow[kept] -= 2 * self.flows[kept, gone]
        sums = [self.batch_counts, self.volume, self.outflow]
        sums += [self.flows, self.flows.T, self.barred, self.barred.T]
        if self.excused is not None:
            sums += [self.excused, self.excused.T]
        if self.coordinates is not None:
            sums.append(self.coordinates)
        if self.genes is not None:
            sums += self.genes.sums.values()
        for array in sums:
            array[kept] += array[gone]
            array[gone] = 0
        self.flows[kept, kept] = 0

    def linked_to(self, group: int) -> Array:
        """List the groups that are linked to this one, or parted from it only by nuisance genes."""
        gap = self.tuning.gap_share
        is_linked = are_linked(self.flows[group], self.volume[group], self.volume, gap)
        if self.excused is not None:
            is_linked |= self.excused[group] & (np.arange(self.count) != group)
        return np.flatnonzero(is_linked)


def similarity(first: Array, second: Array, offset: float) -> Array:
    """Return the cosine similarity of paired centroids, regularised by `offset` near the centre."""
    first_length = np.sqrt((first**2).sum(axis=-1) + offset)
    second_length = np.sqrt((second**2).sum(axis=-1) + offset)
    return divide((first * second).sum(axis=-1) + offset, first_length * second_length)


class Evidence(NamedTuple):
    """What speaks for pairs of groups being one population, each of shape (n_pairs,)."""

    probability: Array
    #: NaN without genes.
    gene_contrast: Array
    #: The weight between the two, as a share of the weight that leaves them.
    coupling: Array
    #: NaN without an embedding.
    similarity: Array
    #: Whether the two are from different batches, which may be all that keeps them apart.
    across_batches: Array
    #: Whether, at too low a contrast, a gene is in most cells of one and nearly none of the other.
    has_switch: Array
    #: Whether neither genes, a gap nor a bar forbid merging them.
    mergeable: Array


def judge_pairs(groups: Groups, first: Array, second: Array, *, mnn: bool = False) -> Evidence:
    """Return the evidence that each `first` group and its `second` are one population.

    With `mnn`, the pairs are mutual nearest neighbours across batches. A gap in the graph that the
    batches explain is then ignored, but the genes have to agree better.
    """
    n_genes = 1 if groups.genes is None else max(len(groups.genes.positions), 1)
    n_chunks = 1 + len(first) * n_genes // VALUES_AT_ONCE
    chunks = zip(np.array_split(first, n_chunks), np.array_split(second, n_chunks), strict=True)
    judged = [judge_moved(groups, *pairs, groups.offsets(*pairs), mnn=mnn) for pairs in chunks]
    return Evidence(*map(np.concatenate, zip(*judged, strict=True)))


def judge_moved(
    groups: Groups, first: Array, second: Array, offsets: Offsets, *, mnn: bool
) -> Evidence:
    """Do as `judge_pairs`, with the batch effects on each pair given."""
    tuning, flow = groups.tuning, groups.flows[first, second]
    outflow = np.maximum(groups.outflow, 0) + tuning.min_leak * groups.volume
    coupling = divide(flow, np.sqrt(outflow[first] * outflow[second]))
    is_linked = are_linked(flow, groups.volume[first], groups.volume[second], tuning.gap_share)

    alike = contrast = None
    has_switch = np.full(len(first), False)
    if groups.coordinates is not None:
        one = groups.centroids(first, shifted=True) - offsets.first
        other = groups.centroids(second, shifted=True) - offsets.second
        alike = similarity(one, other, tuning.centre_share * groups.variance)
    if (genes := groups.genes) is not None:
        scores = on_off_scores(genes.each(first), genes.each(second), offsets.genes) * genes.decides
        contrast = contrast_of(scores).astype(float)
        close = np.flatnonzero(contrast < tuning.distinct_contrast)
        explained = np.broadcast_to(offsets.genes, scores.shape)[close]
        sides = genes.each(first[close]), genes.each(second[close])
        has_switch[close] = has_true_switch(genes, *sides, explained)

    across_batches = _are_across_batches(groups, first, second, offsets)

    gap_is_excused = across_batches & mnn
    if groups.excused is not None:
        gap_is_excused |= groups.excused[first, second] & ~is_linked
    assumed_coupling = np.maximum(coupling, tuning.mnn_coupling * gap_is_excused)
    mergeable = (is_linked | gap_is_excused) & ~groups.barred[first, second] & ~has_switch
    if contrast is not None:
        is_strict = gap_is_excused | mnn
        mergeable &= contrast < np.where(
            is_strict, tuning.max_mnn_contrast, tuning.max_merge_contrast
        )
    probability = same_population(tuning, assumed_coupling, alike, contrast)
    if groups.lacks_genes:
        probability = np.minimum(
            probability, same_population(tuning, assumed_coupling, alike, None)
        )
    unknown = np.full(len(first), np.nan)
    return Evidence(
        probability=probability,
        gene_contrast=unknown if contrast is None else contrast,
        coupling=coupling,
        similarity=unknown if alike is None else alike,
        across_batches=across_batches,
        has_switch=has_switch,
        mergeable=mergeable,
    )


def same_population(
    tuning: Tuning, coupling: Array, alike: Array | None, contrast: Array | None
) -> Array:
    """Return the probability that two groups have the same commonest cell type."""
    model = tuning.model(has_genes=contrast is not None, has_embedding=alike is not None)
    log_odds = model.constant + special.xlogy(model.coupling, coupling)
    if alike is not None:
        log_odds += model.dissimilarity * np.log(np.maximum(1 - alike, TINY))
    if contrast is not None:
        log_odds += model.gene_contrast * np.log(contrast + tuning.contrast_floor)
    return special.expit(log_odds)


def batch_overlap(first_mix: Array, second_mix: Array) -> Array:
    """Return the share of their batch mixes that paired groups have in common."""
    return np.minimum(first_mix, second_mix).sum(axis=-1)


def cell_shares(counts: Array) -> Array:
    """Divide each row of counts by its total."""
    return divide(counts, counts.sum(axis=1, keepdims=True))


def _are_across_batches(groups: Groups, first: Array, second: Array, offsets: Offsets) -> Array:
    """Find pairs from different batches, which may therefore be MNN pairs."""
    if groups.shifts is None or groups.coordinates is None:
        return np.zeros(len(first), dtype=bool)
    overlap = batch_overlap(groups.batch_mix(first), groups.batch_mix(second))
    if not groups.lacks_genes:
        return overlap < MAX_MNN_OVERLAP

    # Without genes to check them, MNN pairs have to be brought closer by the batches' shifts.
    step = groups.centroids(first, shifted=True) - groups.centroids(second, shifted=True)
    remaining_step = step - offsets.first + offsets.second
    remaining = divide((remaining_step**2).sum(axis=1), (step**2).sum(axis=1), 1.0)
    return (overlap < MAX_MNN_OVERLAP) & (remaining < 1 - groups.tuning.min_mnn_explained)


def sum_embedding(
    runs: Iterable[tuple[slice, Any]], groupings: list[sparse.csr_array]
) -> tuple[list[Array], float]:
    """Sum runs of rows by some (n_cells, n_groups) indicators. Also return the cells' variance.

    The coordinates are centred, and divided by the root of their spread. The first few axes hold
    most of the variance, and the later ones tell related types apart. This scaling is half way to
    giving all the same say.
    """
    groups = sparse.hstack(groupings, format="csr")
    sums = mean = mean_square = np.zeros(1)
    for rows, run in runs:
        values = run.astype(np.float64)
        sums = sums + dense(groups[rows].T @ values)
        mean = mean + values.sum(axis=0) / groups.shape[0]
        mean_square = mean_square + (values * values).sum(axis=0) / groups.shape[0]

    variances = mean_square - mean**2
    variances[variances <= ROUNDING * mean**2] = 0
    spread = np.sqrt(variances)
    centred = sums - np.outer(groups.sum(axis=0), mean)
    scaled = centred * divide(1, np.sqrt(spread))
    ends = np.cumsum([grouping.shape[1] for grouping in groupings])
    return np.split(scaled, ends[:-1]), float(spread.sum())


def explained_share(points: Array, genes: Array) -> float:
    """Return the share of some cells' variance in an embedding that a few genes explain."""
    points, genes = points - points.mean(axis=0), genes - genes.mean(axis=0)
    residuals = points - genes @ np.linalg.lstsq(genes, points, rcond=None)[0]
    unexplained = divide((residuals**2).sum(), (points**2).sum())
    # Each gene also explains one cell's worth by chance.
    n_cells, n_genes = genes.shape
    return float(1 - unexplained * n_cells / (n_cells - n_genes))


def halves_similarity(sums: Array, sizes: Array, offset: float) -> float:
    """Return the similarity of a cluster's two halves along its first principal component."""
    if len(sizes) < 2:
        return np.nan
    centred = sums / sizes[:, None] - sums.sum(axis=0) / sizes.sum()
    main_axis = np.linalg.svd(centred * np.sqrt(sizes)[:, None], full_matrices=False)[2][0]
    side = centred @ main_axis > 0
    if side.all() or not side.any():
        return 1.0
    first, second = (sums[half].sum(axis=0) / sizes[half].sum() for half in (side, ~side))
    return float(similarity(first, second, offset))
