"""Ask whether some gene is on in one group of cells, and off in another.

A gene's *on-off score* between two groups is d² / m, where d is the difference of its mean log
expression and m the larger mean. That is the difference, times the share of the higher level
that the other group lacks, so a gene that is high on both sides scores little.

The *gene contrast* is the mean score of each side's two best genes. Each d is first shrunk by two
standard errors, and all values are in units of a gene that is fully on.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from crank._compute import TINY, Array, divide
from crank._expression.gene_names import UNLISTED, decide
from crank._expression.sums import GeneProfile, GeneSums, best_genes

N_STANDARD_ERRORS = 2
N_DECIDING_GENES = 2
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

#: A list drives a difference if it has most of the score of one side's so many best genes.
N_DRIVING_GENES = 3
_NONE = np.empty(0, dtype=int)


def on_off_scores(first: GeneProfile, second: GeneProfile, explained: Array | float = 0.0) -> Array:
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


def switched_genes(
    first: GeneProfile, second: GeneProfile, explained: Array | float = 0.0
) -> Array:
    """Mark the on-off genes: detected in most cells of one side and almost none of the other."""

    def only_in(on: GeneProfile, off: GeneProfile, expected: Array | float) -> Array:
        is_off = (off.detected <= NEARLY_NONE * on.detected) & (off.mean <= NEARLY_NONE * on.mean)
        if not (is_off & (on.detected > 0.5)).any():  # as for nearly all pairs
            return np.full(is_off.shape, False)
        unexplained = 1 - np.clip(divide(expected, on.mean - off.mean), 0, 1)
        error = np.sqrt(on.detected * (1 - on.detected) / on.n_cells)
        is_on = unexplained * on.detected - N_STANDARD_ERRORS * error > 0.5
        return is_on & is_off & surely_differ(on, off)

    return only_in(first, second, explained) | only_in(second, first, -explained)


def has_true_switch(
    genes: GeneSums, first: GeneProfile, second: GeneProfile, explained: Array
) -> Array:
    """Tell for each pair of groups whether it has an on-off gene that noise cannot explain.

    In noise, Leiden can gather the cells that have one count of a rare gene. So the cells need a
    higher count, or a second gene in common that the other side mostly lacks.
    """
    switched = switched_genes(first, second, explained) & genes.decides
    has_switch = np.full(len(switched), False)
    for on, off in ((first, second), (second, first)) if switched.any() else ():
        is_on = switched & (on.mean > off.mean)
        is_strong = is_on & (on.mean >= genes.over_one_count * on.detected)
        is_shared = (on.detected > 0.5) & (off.detected < 0.5 * on.detected)
        is_shared &= surely_differ(on, off) & genes.decides
        has_switch |= is_strong.any(axis=1) | (is_on.any(axis=1) & (is_shared.sum(axis=1) > 1))
    return has_switch


def contrast_of(scores: Array) -> Array:
    """Return the gene contrast: the mean of each side's best on-off scores, along the last axis."""
    # The zeros stand in where a side has too few genes.
    zeros = np.zeros((*scores.shape[:-1], 2 * N_DECIDING_GENES), scores.dtype)
    ascending = np.sort(np.concatenate([scores, zeros], axis=-1), axis=-1)
    first_side = ascending[..., -N_DECIDING_GENES:].mean(axis=-1)
    second_side = -ascending[..., :N_DECIDING_GENES].mean(axis=-1)
    return (first_side + second_side) / 2


def higher_genes(first: GeneProfile, second: GeneProfile, n_genes: int) -> Array:
    """Find the genes that are most clearly on in the first group and off in the second."""
    sure = np.maximum(on_off_scores(first, second), 0)
    # Where no gene is surely higher, the same score without the standard errors breaks the tie.
    difference = np.maximum(first.mean - second.mean, 0)
    apparent = divide(difference**2, first.mean)
    return best_genes((sure + TIE_BREAK * apparent) * (first.detected >= MIN_DETECTED), n_genes)


def surely_differ(first: GeneProfile, second: GeneProfile) -> Array:
    """Mark the genes that differ significantly, by a z-test with Bonferroni's correction."""
    separate = first.variance / first.n_cells + second.variance / second.n_cells
    # A small group can lack a gene by chance, and then shows no variance of its own.
    n_cells = first.n_cells + second.n_cells
    pooled = (first.n_cells * first.variance + second.n_cells * second.variance) / n_cells
    variance = np.maximum(separate, pooled * n_cells / (first.n_cells * second.n_cells))
    n_errors = -special.ndtri(FALSE_GENE_RATE / 2 / max(first.mean.shape[-1], 1))
    return np.abs(first.mean - second.mean) > n_errors * np.sqrt(variance)


def cohens_d(first: GeneProfile, second: GeneProfile) -> Array:
    """Return the difference in standard deviations."""
    difference = first.mean - second.mean
    spread = np.sqrt((first.variance + second.variance) / 2)
    return divide(difference, np.maximum(spread, np.abs(difference) / MAX_EFFECT))


class Genes(NamedTuple):
    """The genes that are most clearly higher on each of two sides, the first side's first."""

    position: Array
    #: 0 or 1.
    side: Array
    effect: Array
    first_detected: Array
    second_detected: Array


class Difference(NamedTuple):
    """How two sides differ."""

    #: The best genes, even if chance could have given them. These are for tables of evidence.
    genes: Genes
    #: The positions of each side's best genes among those that surely differ. Only these are named.
    sure: tuple[Array, Array]
    #: The number of the list that drives the difference, and the positions of its best genes.
    driver: int
    driving: Array

    @property
    def is_driven_on_first_side(self) -> bool:
        """Whether the genes of the list that drives it are higher on the first side."""
        return bool(np.isin(self.driving, self.sure[0]).any())

    def only_sure(self) -> "Difference":
        """Keep only those of the best genes that surely differ."""
        is_sure = np.isin(self.genes.position, np.concatenate(self.sure))
        return self._replace(genes=Genes(*(values[is_sure] for values in self.genes)))


NO_DIFFERENCE = Difference(Genes(_NONE, _NONE, *np.empty((3, 0))), (_NONE, _NONE), UNLISTED, _NONE)


def find_difference(
    genes: GeneSums, first: list[int], second: list[int], n_genes: int, distinct: float
) -> Difference:
    """Return the genes that differ between two sets of groups.

    From a gene contrast of `distinct` on, the two count as different types.
    """
    one, other = genes.union(first), genes.union(second)
    by_side = [higher_genes(one, other, n_genes), higher_genes(other, one, n_genes)]
    chosen = np.concatenate(by_side)
    best = Genes(
        position=genes.positions[chosen],
        side=np.repeat([0, 1], [len(found) for found in by_side]),
        effect=cohens_d(one, other)[chosen],
        first_detected=one.detected[chosen],
        second_detected=other.detected[chosen],
    )
    scores = on_off_scores(one, other)
    is_type = contrast_of(scores * genes.decides) >= distinct
    scores *= surely_differ(one, other) & (np.maximum(one.detected, other.detected) >= MIN_DETECTED)
    higher, lower = (genes.positions[best_genes(signed, n_genes)] for signed in (scores, -scores))
    driver, driving = _find_driver(scores, genes.lists)
    # Plasma cells have more antibody than B cells, but that is not all that they differ in.
    if is_type and not decide(np.array(driver)):
        driver, driving = UNLISTED, driving[:0]
    return Difference(best, (higher, lower), driver, genes.positions[driving])


def _find_driver(scores: Array, lists: Array) -> tuple[int, Array]:
    for side in (scores, -scores):
        best = best_genes(side, N_DRIVING_GENES)
        if len(best) == 0 or side[best[0]] < 0.5 * np.abs(scores).max():
            continue
        by_list = np.bincount(lists[best] + 1, side[best])
        driver = int(by_list.argmax()) - 1
        if driver != UNLISTED and by_list.max() > 0.5 * by_list.sum():
            return driver, best[lists[best] == driver]
    return UNLISTED, np.empty(0, dtype=int)
