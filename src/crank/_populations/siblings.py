"""Set each group of a tree beside its siblings."""

from typing import NamedTuple

import numpy as np

from crank._compute import Array
from crank._populations.differences import NO_DIFFERENCE, Difference, find_difference
from crank._populations.embedding import squared_distances
from crank._populations.genes import switched_genes
from crank._populations.strata import Part
from crank._populations.subtypes import Comparer
from crank._populations.tuning import Tuning, are_linked


class Beside(NamedTuple):
    """What sets one group apart. Without genes, only the gap is known."""

    #: Whether a gap parts it from all its siblings.
    has_gap: bool
    #: It, as the first side, against all its siblings together.
    difference: Difference = NO_DIFFERENCE
    #: The place of the sibling that is most like it.
    closest: int = -1


def compare_siblings(
    siblings: list[Part],
    flows: Array,
    volume: Array,
    comparer: Comparer | None,
    n_genes: int,
    tuning: Tuning,
) -> list[Beside]:
    """Compare two or more sets of the groups that `flows`, `volume` and `comparer` describe."""
    members = np.array([np.isin(np.arange(len(volume)), parts) for parts in siblings], dtype=float)
    volume = members @ volume
    is_linked = are_linked(members @ flows @ members.T, volume[:, None], volume, tuning.gap_share)
    np.fill_diagonal(is_linked, False)
    if comparer is None:
        return list(map(Beside, (~is_linked.any(axis=1)).tolist()))

    genes = comparer.genes
    # A few stray cells can link two islands. Along a gradient, neighbours share their genes.
    for pair in np.argwhere(np.triu(is_linked)):
        first, second = (genes.union(list(siblings[place])) for place in pair)
        is_higher = (first.mean > second.mean)[switched_genes(first, second) & genes.decides]
        is_linked[pair, pair[::-1]] = is_higher.all() or not is_higher.any()
    has_gap = (~is_linked.any(axis=1)).tolist()
    distance = squared_distances(genes.unions(siblings).mean[:, genes.decides])
    np.fill_diagonal(distance, np.inf)
    differences = (
        find_difference(pair, [0], [1], n_genes, tuning.distinct_contrast)
        for pair in genes.beside_the_rest(siblings)
    )
    return list(map(Beside, has_gap, differences, distance.argmin(axis=1).tolist()))
