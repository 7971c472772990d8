"""The genes between two sets of groups, and the list of genes that drives them, if one does."""

from typing import NamedTuple

import numpy as np

from crank._compute import MOST, Array
from crank._gene_lists import UNLISTED
from crank._populations.genes import (
    MIN_DETECTED,
    GeneSums,
    best_genes,
    cohens_d,
    contrast_of,
    decide,
    higher_genes,
    on_off_scores,
    surely_differ,
)

#: A list drives a difference if it has most of the score of one side's so many best genes.
N_DRIVING_GENES = 3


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


_NONE = np.empty(0, dtype=int)
NO_DIFFERENCE = Difference(Genes(_NONE, _NONE, *np.empty((3, 0))), (_NONE, _NONE), UNLISTED, _NONE)


def find_difference(
    genes: GeneSums, first: list[int], second: list[int], n_genes: int, distinct: float
) -> Difference:
    """Compare two sets of groups. `distinct` is the contrast that tells them apart."""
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
        if len(best) == 0 or side[best[0]] < MOST * np.abs(scores).max():
            continue
        by_list = np.bincount(lists[best] + 1, side[best])
        driver = int(by_list.argmax()) - 1
        if driver != UNLISTED and by_list.max() > MOST * by_list.sum():
            return driver, best[lists[best] == driver]
    return UNLISTED, np.empty(0, dtype=int)
