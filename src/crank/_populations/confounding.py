"""Find the clusters whose halves are unlike, but share no batch in which to compare them.

Such a cluster is not split, since the batches could be the cause. But if the other clusters differ
by much less between the same batches, it cannot be passed as one population either.
"""

from typing import NamedTuple

import numpy as np

from crank._compute import Array, divide
from crank._populations.cells import indicator
from crank._populations.genes import N_DECIDING_GENES, Subsample, best_genes, contrast_of
from crank._populations.strata import Part, Strata


class Halves(NamedTuple):
    """A cluster's largest part, and the most unlike of those that share no batch with it."""

    strata: Strata
    #: Each of shape (1, n_strata), and 1 for the strata of that half.
    first: Array
    second: Array


def halves_by_batch(strata: Strata, parts: list[Part]) -> Halves | None:
    """Find two of a cluster's parts that cannot be compared within any batch."""
    members = strata.members(parts)
    largest = (members @ strata.genes.weights).argmax()
    strangers = members[~strata.matched(parts[largest], parts)[0].any(axis=1)]
    if len(strangers) == 0:
        return None
    first = members[[largest]]
    return Halves(strata, first, strangers[[contrast_of(strata.scores(first, strangers)).argmax()]])


def find_confounded(
    halves: dict[int, Halves], subsample: Subsample, cluster: Array, batch: Array, distinct: float
) -> dict[int, tuple[Array, Array]]:
    """Keep the halves that differ by more than their batches do elsewhere, and give their genes.

    `cluster` is that of each sampled cell, and `batch` that of each of all cells.
    """
    slots = np.column_stack([cluster + 1, batch[subsample.cells] + 1])
    found, stratum = np.unique(slots, axis=0, return_inverse=True)
    of_cluster, of_batch = found[:, 0] - 1, found[:, 1]
    means = subsample.means_by(stratum.ravel(), len(found)).tocsc()
    sizes = np.bincount(stratum.ravel(), subsample.weights)

    confounded = {}
    for number, (strata, first, second) in halves.items():
        others = np.where(of_cluster == number, -1, of_cluster)
        # Each batch is on the side of the half that has more of its cells.
        excess = (first - second)[0] * strata.genes.weights
        sides = np.sign(np.bincount(strata.batch, excess, of_batch.max() + 1))[of_batch]
        positions = strata.genes.positions
        explained = _within_clusters(others, sides, sizes) @ means[:, positions]
        (scores,) = strata.scores(first, second, explained)
        if contrast_of(scores) >= distinct:
            higher, lower = (best_genes(own, N_DECIDING_GENES) for own in (scores, -scores))
            confounded[number] = positions[higher], positions[lower]
    return confounded


def _within_clusters(cluster: Array, side: Array, sizes: Array) -> Array:
    """Weigh the strata's means so that they sum to side 1 less side -1, within clusters."""
    n_clusters = max(cluster.max(), 0) + 1
    first, second = (indicator(cluster, n_clusters, sizes * (side == own)) for own in (1, -1))
    n_first, n_second = first.sum(axis=1), second.sum(axis=1)
    evidence = divide(n_first * n_second, n_first + n_second)
    share = divide(evidence, evidence.sum())
    return divide(share, n_first) @ first - divide(share, n_second) @ second
