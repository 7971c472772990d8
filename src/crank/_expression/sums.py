"""Sum the expression of a subsample of the cells by group, and by group and sample."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, pairwise
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
from scipy import sparse

from crank._compute import TINY, Array, divide, indicator, thread_map, with_values
from crank._core.communities import Communities, Pairs
from crank._expression.gene_names import UNLISTED, decide

#: A function of a sparse matrix's entries that leaves 0 at 0.
Term: TypeAlias = Callable[[Array], Array]
#: Fewer cells than this are too few to judge, or to be split off.
MIN_CELLS = 10
#: No mean over fewer cells is shown, or taken as a gene's highest.
MIN_CELLS_PER_MEAN = 5
#: Two sides can be compared within batches if they have this many cells' worth in common.
MIN_SHARED_CELLS = MIN_CELLS / 2
#: However many groups share a subsample, each may have this many cells in it.
MIN_SAMPLED_PER_GROUP = 15
BLOCK_ENTRIES = 2**21

#: A gene that stays below this level in every group cannot add to any contrast.
MIN_LEVEL = 0.015
#: The sums of groups by genes stay about this many, as far as the next two numbers allow.
MAX_SUMS = 2**21
MIN_GENES_SUMMED = 4000
MIN_GENES_PER_GROUP = 5
#: Up to this many sums, it is quicker to make them all before choosing the genes.
MAX_UNSELECTED_SUMS = 2**23
#: The variance of a gene that was measured in none of the cells, so that no difference is sure.
UNKNOWN_VARIANCE = 1e6


def sum_terms(
    values: sparse.csr_array,
    terms: list[Term],
    labels: Array,
    n_groups: int,
    weights: Array,
    n_jobs: int = 1,
    positions: Array | None = None,
) -> Array:
    """Return `indicator(labels, n_groups, weights) @ term(values)` for each term, as dense arrays.

    With `positions`, only those columns are summed.
    """

    def of_block(rows: Array) -> tuple[Array, Array]:
        block = values[rows] if positions is None else values[rows][:, positions]
        return sum_block(block, terms, labels[rows], weights[rows])

    # With the rows in the order of their labels, a block's few sums stay in the processor's cache.
    rows = Communities(len(labels), n_groups, np.where(weights > 0, labels, -1)).by_community()
    blocks = np.array_split(rows, 1 + values.nnz // BLOCK_ENTRIES)
    n_columns = values.shape[1] if positions is None else len(positions)
    sums = np.zeros((len(terms), n_groups, n_columns), np.float32)
    for groups, of_groups in thread_map(of_block, blocks, n_jobs):
        for place, group in enumerate(groups):
            sums[:, group] += of_groups[:, place]
    return sums


def sum_block(
    block: sparse.csr_array, terms: list[Term], labels: Array, weights: Array
) -> tuple[Array, Array]:
    """Return the labels that a few rows have, and the (n_terms, n_labels, n_columns) sums by those.

    Each label gets columns of its own, which makes this a product with a vector. That is over
    three times as fast as the product of two sparse matrices.
    """
    groups, place = np.unique(labels, return_inverse=True)
    n_rows, n_columns = block.shape
    columns = np.repeat((place * n_columns).astype(block.indices.dtype), np.diff(block.indptr))
    columns += block.indices
    sums = np.empty((len(terms), len(groups) * n_columns), np.float32)
    for of_term, term in zip(sums, terms, strict=True):
        parts = term(block.data).astype(np.float32, copy=False), columns, block.indptr
        of_term[:] = sparse.csc_array(parts, (len(of_term), n_rows)) @ weights.astype(np.float32)
    return groups, sums.reshape(len(terms), len(groups), n_columns)


def subsample_cells(labels: Array, shuffled: Array, n_cells: int) -> tuple[Array, Array]:
    """Return a stratified subsample of about `n_cells` cells, and their sampling weights.

    Each label gets an equal quota as far as its size allows, and takes its first cells in
    `shuffled`. A weight is the number of cells that a sampled cell stands for.
    """
    if len(shuffled) == 0:
        return shuffled, np.empty(0)
    group = labels[shuffled].astype(np.intp) + 1  # unlabelled cells are a group too
    sizes = np.bincount(group)
    quota = max(_even_quota(sizes, n_cells), MIN_SAMPLED_PER_GROUP)

    by_group = np.argsort(group, kind="stable")
    group_start = np.cumsum(sizes) - sizes
    place_in_group = np.arange(len(group)) - np.repeat(group_start, sizes)
    chosen = np.sort(by_group[place_in_group < quota])

    weight_of_group = np.maximum(sizes / quota, 1)
    return shuffled[chosen], weight_of_group[group[chosen]]


def _even_quota(sizes: Array, total: int) -> int:
    """Find the most cells per group for which all groups together stay within a total."""
    ascending = np.sort(sizes)
    taken_by_smaller = np.cumsum(ascending) - ascending
    n_remaining = np.arange(len(ascending), 0, -1)
    return int(((total - taken_by_smaller) // n_remaining).max())


class GeneProfile(NamedTuple):
    """Each gene's mean, variance and detection rate, in one group or with a row per group."""

    mean: Array
    variance: Array
    #: The share of the cells that have the gene.
    detected: Array
    #: How many cells' worth of evidence the means rest on: a number, or a column.
    n_cells: Array


@dataclass(frozen=True)
class GeneSums:
    """Weighted sums over groups of sampled cells. Those of a union are the sums of its parts'."""

    #: (n_genes,): each gene's column in the user's matrix, and the number of its list.
    positions: Array
    lists: Array
    # Each of shape (n_groups, n_genes).
    values: Array
    squares: Array
    detected: Array
    # Each of shape (n_groups,).
    weights: Array
    squared_weights: Array
    #: The weight of the cells whose batch lacks each gene; one column of zeros if no batch does.
    unmeasured: Array
    #: The level half way from one count to two at the usual depth, or 0 if these are no counts.
    over_one_count: float = 0.0

    @property
    def sums(self) -> dict[str, Array]:
        """The arrays that have a row per group."""
        names = ("values", "squares", "detected", "weights", "squared_weights", "unmeasured")
        return {name: getattr(self, name) for name in names}

    @property
    def decides(self) -> Array:
        """Which genes can tell two groups apart."""
        return decide(self.lists)

    def each(self, groups: Array | slice = slice(None)) -> GeneProfile:
        """Return the profiles of some groups, with a row each."""
        return _profile(*(array[groups] for array in self.sums.values()))

    def union(self, groups: Array | list[int] | slice) -> GeneProfile:
        """Return the profile of the union of some groups."""
        return _profile(*(array[groups].sum(axis=0) for array in self.sums.values()))

    def united(self, labels: Array) -> Self:
        """Add up the groups that share a label."""
        by_label = indicator(labels, labels.max() + 1).astype(np.float32)
        return replace(self, **{name: by_label @ array for name, array in self.sums.items()})

    def beside_the_rest(self, sets: Sequence[Sequence[int]]) -> Iterator[Self]:
        """Yield the sums of each set of groups and of the rest, for a one-versus-rest contrast."""
        everyone = list(chain.from_iterable(sets))
        totals = {name: sums[everyone].sum(axis=0, dtype=float) for name, sums in self.sums.items()}
        for groups in sets:
            pairs: dict[str, Any] = {}
            for name, sums in self.sums.items():
                inside = sums[list(groups)].sum(axis=0)
                pairs[name] = np.array([inside, np.maximum(totals[name] - inside, 0)], np.float32)
            yield replace(self, **pairs)

    def most_varying(self, n_genes: int) -> Self:
        """Keep the informative genes with the highest ratio of between-group to total variance."""
        overall = self.union(slice(None))
        # Not `@`, whose own threads would compete with those that call this.
        between = (self.weights[:, None] * (self.each().mean - overall.mean) ** 2).sum(axis=0)
        return self.only(
            np.sort(best_genes(divide(between, overall.variance) * self.decides, n_genes))
        )

    def only(self, kept: Array) -> Self:
        """Keep some of the genes."""
        return replace(
            self,
            positions=self.positions[kept],
            lists=self.lists[kept],
            values=self.values[:, kept],
            squares=self.squares[:, kept],
            detected=self.detected[:, kept],
            unmeasured=self.unmeasured[:, kept if self.unmeasured.shape[1] > 1 else [0]],
        )

    def unions(self, sets: Sequence[Sequence[int]]) -> GeneProfile:
        """Return the profiles of several unions of groups, with a row each."""
        is_member = np.zeros((len(sets), len(self.weights)), dtype=np.float32)
        rows = [row for row, groups in enumerate(sets) for _ in groups]
        is_member[rows, list(chain.from_iterable(sets))] = 1
        return self.weighted(is_member)

    def weighted(self, factors: Array) -> GeneProfile:
        """Return the profiles of weighted mixtures, from an (n_mixtures, n_groups) matrix."""
        sums = {name: factors @ array for name, array in self.sums.items()}
        return _profile(**sums | {"squared_weights": factors**2 @ self.squared_weights})


@dataclass(frozen=True)
class Subsample:
    """The expression of a subsample of the cells, in units of a gene that is fully on."""

    #: (n_sampled, n_genes), with all the genes of the user's matrix.
    values: sparse.csr_array
    #: (n_sampled,): each row's cell, and the number of cells that it stands for.
    cells: Array
    weights: Array
    #: (n_genes,): which genes count at all. Those of damage and of sex do not, for example.
    eligible: Array
    #: A cell has a gene if its value is above this.
    detection_limit: float
    #: The logarithm of counts that a value of 1 stands for, or None if the values are no such.
    log_counts_per_unit: float | None
    #: (n_genes,): the number of each gene's list, if any has one.
    lists: Array | None = None
    #: If some batches lack genes: the (n_batches, n_genes) mask of those, and each cell's batch.
    unmeasured: tuple[Array, Array] | None = None

    @property
    def deciding(self) -> Array:
        """Which genes can tell two groups apart."""
        return self.eligible if self.lists is None else self.eligible & decide(self.lists)

    def is_detected(self, values: Array) -> Array:
        """Mark the values with which a cell has a gene."""
        return values > self.detection_limit

    def detected(self) -> sparse.csr_array:
        """Return a matrix like `values` that is 1 where a cell has a gene."""
        return with_values(self.values, self.is_detected(self.values.data).astype(np.float32))

    def rows(self, rows: Array) -> Self:
        """Keep some of the cells."""
        return replace(
            self, values=self.values[rows], cells=self.cells[rows], weights=self.weights[rows]
        )

    def sum_by(
        self, labels: Array, n_groups: int, positions: Array | None = None, n_jobs: int = 1
    ) -> GeneSums:
        """Sum the rows by label: the genes at `positions`, or else all that can matter."""
        by_label = indicator(labels, n_groups, self.weights).astype(np.float32)
        weights, n_genes = by_label.sum(axis=1), self.values.shape[1]
        if positions is None and n_groups * n_genes > MAX_UNSELECTED_SUMS:
            shares = sparse.diags_array(divide(1, weights), dtype=np.float32) @ by_label
            positions = _genes_that_matter(shares @ self.values, self.eligible)
        terms: list[Term] = [np.asarray, np.square, self.is_detected]
        sums, squares, detected = sum_terms(
            self.values, terms, labels, n_groups, self.weights, n_jobs, positions
        )
        columns: Array | slice = slice(None)
        if positions is None:
            columns = positions = _genes_that_matter(divide(sums, weights[:, None]), self.eligible)
        unmeasured = np.zeros((n_groups, 1), dtype=np.float32)
        if self.unmeasured is not None:
            is_lacking, batch = self.unmeasured
            by_batch = indicator(batch[self.cells], len(is_lacking)).astype(np.float32)
            unmeasured = (by_label @ by_batch.T) @ is_lacking[:, positions]
        lists = np.full(n_genes, UNLISTED) if self.lists is None else self.lists
        return GeneSums(
            positions=positions,
            lists=lists[positions],
            values=sums[:, columns],
            squares=squares[:, columns],
            detected=detected[:, columns],
            weights=weights,
            squared_weights=by_label.power(2).sum(axis=1),
            unmeasured=unmeasured,
            over_one_count=np.log1p(1.5) / (self.log_counts_per_unit or np.inf),
        )


def best_genes(scores: Array, n_genes: int) -> Array:
    """Return the genes with the highest scores, best first, and none that scores 0."""
    scoring = np.flatnonzero(scores > 0)
    if len(scoring) > n_genes > 0:  # sorting all would take most of the time
        scoring = scoring[scores[scoring] >= np.partition(scores, -n_genes)[-n_genes]]
    return scoring[np.argsort(-scores[scoring], kind="stable")[:n_genes]]


def _genes_that_matter(means: Array | sparse.csr_array, eligible: Array) -> Array:
    """Select the genes to sum, from their (n_groups, n_genes) means.

    With hundreds of small groups nearly every gene is high somewhere by chance. The groups then
    contribute their most specific genes in turn, up to a limit.
    """
    n_groups, n_genes = means.shape
    high = np.flatnonzero(((means >= MIN_LEVEL).sum(axis=0) > 0) & eligible)
    max_genes = max(MAX_SUMS // n_groups, MIN_GENES_SUMMED)
    if len(high) <= max_genes:
        return high

    means = sparse.csr_array(means)
    is_high = (means.data >= MIN_LEVEL) & eligible[means.indices]
    overall = means.sum(axis=0) / n_groups
    best_turn = np.full(n_genes, n_genes)
    for start, stop in pairwise(means.indptr):
        entries = start + np.flatnonzero(is_high[start:stop])
        genes, level = means.indices[entries], means.data[entries]
        by_specificity = genes[np.argsort(-(np.maximum(level - overall[genes], 0) ** 2) / level)]
        best_turn[by_specificity] = np.minimum(best_turn[by_specificity], np.arange(len(genes)))
    n_turns = max(np.sort(best_turn)[max_genes], MIN_GENES_PER_GROUP)
    return np.flatnonzero(best_turn < n_turns)


def _profile(
    values: Array,
    squares: Array,
    detected: Array,
    weights: Array,
    squared_weights: Array,
    unmeasured: Array,
) -> GeneProfile:
    all_cells = weights[..., None]
    measured = np.maximum(all_cells - unmeasured, TINY)
    mean = values / measured
    variance = np.maximum(squares / measured - mean**2, 0)
    if unmeasured.shape[-1] > 1:
        variance[measured < 1] = UNKNOWN_VARIANCE
    # Kish's effective sample size, since the sampled cells have unequal weights.
    n_cells = np.maximum(all_cells * measured / np.maximum(squared_weights[..., None], TINY), 1)
    return GeneProfile(mean, variance, np.minimum(detected / measured, 1), n_cells)


@dataclass(frozen=True)
class SampleSums:
    """Genes summed over the cells that a group has in a sample, with a row for each such pair."""

    # Each of shape (n_rows,).
    group: Array
    sample: Array
    weights: Array
    squared_weights: Array
    #: (n_rows, n_genes)
    values: Array

    @classmethod
    def of(cls, pairs: Pairs, weights: Array, values: Array) -> Self:
        """Take the values that were summed by these pairs, with these weights of the cells."""
        total, squares = (np.bincount(pairs.of_cell + 1, weights**power)[1:] for power in (1, 2))
        return cls(pairs.first, pairs.second, total, squares, values)

    def places(self, groups: Array, samples: Array) -> Array:
        """Return the position of each row's sample among `samples`, or -1 outside `groups`."""
        place = np.full(max(samples.max(), self.sample.max(initial=0)) + 1, -1)
        place[samples] = np.arange(len(samples))
        return np.where(np.isin(self.group, groups), place[self.sample], -1)

    def add_up(self, labels: Array, n_labels: int, genes: Any = slice(None)) -> tuple[Array, Array]:
        """Add up the rows by label. Give the (n_labels, n_genes) sums, and their weights."""
        by_label = indicator(labels, n_labels)
        return by_label.astype(np.float32) @ self.values[:, genes], by_label @ self.weights
