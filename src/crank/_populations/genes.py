"""Ask whether some gene is on in one group of cells, and off in another.

A gene's *on-off score* between two groups is d² / m, where d is the difference of its mean log
expression and m the larger mean. That is the difference, times the share of the higher level
that the other group lacks, so a gene that is high on both sides scores little.

The *gene contrast* is the mean score of each side's two best genes. Each d is first shrunk by two
standard errors, and all values are in units of a gene that is fully on.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, pairwise
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse, special

from crank._compute import MOST, TINY, Array, divide, with_values
from crank._gene_lists import GENE_LISTS, UNLISTED
from crank._populations.cells import Term, indicator, sum_terms

N_STANDARD_ERRORS = 2
N_DECIDING_GENES = 2
#: A gene that stays below this level in every group cannot add to any contrast.
MIN_LEVEL = 0.015
#: The sums of groups by genes stay about this many, as far as the next two numbers allow.
MAX_SUMS = 2**21
MIN_GENES_SUMMED = 4000
MIN_GENES_PER_GROUP = 5
#: Up to this many sums, it is quicker to make them all before choosing the genes.
MAX_UNSELECTED_SUMS = 2**23
#: A gene is only named if this share of the cells on its side have it.
MIN_DETECTED = 0.1
#: A gene is off on one side if that has up to this share of the other's cells, and of its level.
NEARLY_NONE = 0.1
#: Of pairs of groups that do not differ, this share has some gene that seems to surely differ.
FALSE_GENE_RATE = 0.001
#: The weight of a second score that only orders the ties of a first.
TIE_BREAK = 1e-3
#: The effect of a gene that is constant on both sides.
MAX_EFFECT = 10
#: The variance of a gene that was measured in none of the cells, so that no difference is sure.
UNKNOWN_VARIANCE = 1e6


class Profile(NamedTuple):
    """The genes of one group, each array of shape (n_genes,); or of several, with a row each."""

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

    def each(self, groups: Array | slice = slice(None)) -> Profile:
        """Describe some groups, with a row each."""
        return _profile(*(array[groups] for array in self.sums.values()))

    def union(self, groups: Array | list[int] | slice) -> Profile:
        """Describe some groups taken together."""
        return _profile(*(array[groups].sum(axis=0) for array in self.sums.values()))

    def united(self, labels: Array) -> Self:
        """Add up the groups that share a label."""
        by_label = indicator(labels, labels.max() + 1).astype(np.float32)
        return replace(self, **{name: by_label @ array for name, array in self.sums.items()})

    def beside_the_rest(self, sets: Sequence[Sequence[int]]) -> Iterator[Self]:
        """Yield two rows for each of some sets of groups: its own sums, and the other sets'."""
        everyone = list(chain.from_iterable(sets))
        totals = {name: sums[everyone].sum(axis=0, dtype=float) for name, sums in self.sums.items()}
        for groups in sets:
            pairs: dict[str, Any] = {}
            for name, sums in self.sums.items():
                inside = sums[list(groups)].sum(axis=0)
                pairs[name] = np.array([inside, np.maximum(totals[name] - inside, 0)], np.float32)
            yield replace(self, **pairs)

    def most_varying(self, n_genes: int) -> Self:
        """Keep the deciding genes whose variance lies most between the groups."""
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

    def unions(self, sets: Sequence[Sequence[int]]) -> Profile:
        """Describe several sets of a few groups, with a row each."""
        is_member = np.zeros((len(sets), len(self.weights)), dtype=np.float32)
        rows = [row for row, groups in enumerate(sets) for _ in groups]
        is_member[rows, list(chain.from_iterable(sets))] = 1
        return self.weighted(is_member)

    def weighted(self, factors: Array) -> Profile:
        """Describe mixtures of the groups, from a (n_mixtures, n_groups) matrix of factors."""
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
        """Give a matrix like `values` that is 1 where a cell has a gene."""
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


def decide(lists: Array) -> Array:
    """Tell from the numbers of their lists which genes can tell two groups apart."""
    return np.array([*(listed.decides for listed in GENE_LISTS.values()), True])[lists]


def on_off_scores(first: Profile, second: Profile, explained: Array | float = 0.0) -> Array:
    """Score each gene: positive if it is higher in `first`, and negative if in `second`.

    `explained` is a difference, first less second, that is expected for other reasons, such as
    the batches. It can make a score smaller, but never larger.
    """
    difference = first.mean - second.mean
    direction = np.sign(difference)
    error = np.sqrt(first.variance / first.n_cells + second.variance / second.n_cells)
    sure = np.abs(difference) - np.maximum(direction * explained, 0) - N_STANDARD_ERRORS * error
    higher_mean = np.maximum(np.maximum(first.mean, second.mean), TINY)
    return direction * np.maximum(sure, 0) ** 2 / higher_mean


def switched_genes(first: Profile, second: Profile, explained: Array | float = 0.0) -> Array:
    """Find the genes that are in most cells of one side, and in nearly none of the other."""

    def only_in(on: Profile, off: Profile, expected: Array | float) -> Array:
        is_off = (off.detected <= NEARLY_NONE * on.detected) & (off.mean <= NEARLY_NONE * on.mean)
        if not (is_off & (on.detected > MOST)).any():  # as for nearly all pairs
            return np.full(is_off.shape, False)
        unexplained = 1 - np.clip(divide(expected, on.mean - off.mean), 0, 1)
        error = np.sqrt(on.detected * (1 - on.detected) / on.n_cells)
        is_on = unexplained * on.detected - N_STANDARD_ERRORS * error > MOST
        return is_on & is_off & surely_differ(on, off)

    return only_in(first, second, explained) | only_in(second, first, -explained)


def has_true_switch(genes: GeneSums, first: Profile, second: Profile, explained: Array) -> Array:
    """Tell for pairs of groups whether a gene is switched, beyond what a clustering could gather.

    In noise, Leiden can gather the cells that have one count of a rare gene. So the cells have to
    have more than that, or else a second gene in common that the other side mostly lacks.
    """
    switched = switched_genes(first, second, explained) & genes.decides
    has_switch = np.full(len(switched), False)
    for on, off in ((first, second), (second, first)) if switched.any() else ():
        is_on = switched & (on.mean > off.mean)
        is_strong = is_on & (on.mean >= genes.over_one_count * on.detected)
        is_shared = (on.detected > MOST) & (off.detected < MOST * on.detected)
        is_shared &= surely_differ(on, off) & genes.decides
        has_switch |= is_strong.any(axis=1) | (is_on.any(axis=1) & (is_shared.sum(axis=1) > 1))
    return has_switch


def contrast_of(scores: Array) -> Array:
    """Average the best on-off scores of both sides. The last axis runs over the genes."""
    # The zeros stand in where a side has too few genes.
    zeros = np.zeros((*scores.shape[:-1], 2 * N_DECIDING_GENES), scores.dtype)
    ascending = np.sort(np.concatenate([scores, zeros], axis=-1), axis=-1)
    first_side = ascending[..., -N_DECIDING_GENES:].mean(axis=-1)
    second_side = -ascending[..., :N_DECIDING_GENES].mean(axis=-1)
    return (first_side + second_side) / 2


def higher_genes(first: Profile, second: Profile, n_genes: int) -> Array:
    """Find the genes that are most clearly on in the first group and off in the second."""
    sure = np.maximum(on_off_scores(first, second), 0)
    # Where no gene is surely higher, the same score without the standard errors breaks the tie.
    difference = np.maximum(first.mean - second.mean, 0)
    apparent = divide(difference**2, first.mean)
    return best_genes((sure + TIE_BREAK * apparent) * (first.detected >= MIN_DETECTED), n_genes)


def surely_differ(first: Profile, second: Profile) -> Array:
    """Find the genes whose difference is too large to turn up by chance among so many."""
    separate = first.variance / first.n_cells + second.variance / second.n_cells
    # A small group can lack a gene by chance, and then shows no variance of its own.
    n_cells = first.n_cells + second.n_cells
    pooled = (first.n_cells * first.variance + second.n_cells * second.variance) / n_cells
    variance = np.maximum(separate, pooled * n_cells / (first.n_cells * second.n_cells))
    n_errors = -special.ndtri(FALSE_GENE_RATE / 2 / max(first.mean.shape[-1], 1))
    return np.abs(first.mean - second.mean) > n_errors * np.sqrt(variance)


def best_genes(scores: Array, n_genes: int) -> Array:
    """Give the genes with the highest scores, best first, and none that scores 0."""
    scoring = np.flatnonzero(scores > 0)
    if len(scoring) > n_genes > 0:  # sorting all would take most of the time
        scoring = scoring[scores[scoring] >= np.partition(scores, -n_genes)[-n_genes]]
    return scoring[np.argsort(-scores[scoring], kind="stable")[:n_genes]]


def cohens_d(first: Profile, second: Profile) -> Array:
    """Give the difference in standard deviations."""
    difference = first.mean - second.mean
    spread = np.sqrt((first.variance + second.variance) / 2)
    return divide(difference, np.maximum(spread, np.abs(difference) / MAX_EFFECT))


def _genes_that_matter(means: Array | sparse.csr_array, eligible: Array) -> Array:
    """Choose the genes to sum, from their (n_groups, n_genes) means.

    Hundreds of small groups would each bring their own noise. Then every group names its most
    specific genes in turn, until there are enough.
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
) -> Profile:
    all_cells = weights[..., None]
    measured = np.maximum(all_cells - unmeasured, TINY)
    mean = values / measured
    variance = np.maximum(squares / measured - mean**2, 0)
    if unmeasured.shape[-1] > 1:
        variance[measured < 1] = UNKNOWN_VARIANCE
    # Kish's effective sample size, since the sampled cells have unequal weights.
    n_cells = np.maximum(all_cells * measured / np.maximum(squared_weights[..., None], TINY), 1)
    return Profile(mean, variance, np.minimum(detected / measured, 1), n_cells)
