"""Groups of cells as sums, and the probability that two of them are the same population."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse, special

from crank._core.compute import Array, divide

#: The log odds of "same" are a weighted sum of 1, log coupling and log(1 - similarity).
WEIGHTS = (-0.3, 0.7, -2.0)
GRAPH_ONLY_WEIGHTS = (2.0, 1.5)
#: Groups nearer to the centre than this share of the variance have no direction to speak of.
CENTRE = 0.1
#: Directions closer than this are alike, and the graph alone decides.
ALIKE = 0.01
#: The coupling that twins would have if their batches mixed: that of two halves.
TWIN_COUPLING = 0.6
#: A batch moves each type in its own way too. The shift that all types share has to explain
#: this much of the squared distance between twins.
TWIN_EXPLAINED = 0.15
#: Any group is taken to leak at least this share, so that a few edges never make a bond.
LEAST_LEAK = 0.03


class Evidence(NamedTuple):
    """What speaks for pairs of groups being one population."""

    probability: Array
    #: The weight between the two, as a share of the weight that leaves them.
    coupling: Array
    #: NaN without an embedding.
    similarity: Array
    #: Whether the batches, and not the cells, are what keeps the two apart.
    across_batches: Array


@dataclass(frozen=True)
class Groups:
    """Sums over groups of cells. Those of a union are the sums of its parts'."""

    #: Groups by batches: the number of cells.
    counts: Array
    volume: Array
    #: Groups by groups: the weight between them, and 0 within.
    flows: Array
    #: The sums of the centred coordinates, without their batches' shifts; and of those shifts.
    position: Array | None = None
    shift: Array | None = None
    variance: float = 0.0

    @property
    def sizes(self) -> Array:
        """The number of cells."""
        return self.counts.sum(axis=1)

    @property
    def mix(self) -> Array:
        """Each group's share of cells from each batch."""
        return divide(self.counts, self.sizes[:, None])

    @property
    def centroids(self) -> Array:
        """The mean position."""
        return divide(self.position, self.sizes[:, None])

    def united(self, union: Array) -> Self:
        """Add up the groups that share a number in `union`."""
        member = membership(union)
        sums = {
            name: member @ values
            for name in ("counts", "volume", "position", "shift")
            if (values := getattr(self, name)) is not None
        }
        flows = member @ (member @ self.flows).T
        np.fill_diagonal(flows, 0)
        return replace(self, flows=flows, **sums)

    def evidence(self, rows: slice | Array = slice(None)) -> Evidence:
        """Set some groups beside all groups."""
        leaving = self.flows.sum(axis=1) + LEAST_LEAK * self.volume
        coupling = divide(self.flows[rows], np.sqrt(np.outer(leaving[rows], leaving)))
        across = np.zeros(coupling.shape, dtype=bool)
        if self.position is None:
            probability = same_population(coupling, None)
            return Evidence(probability, coupling, np.full(coupling.shape, np.nan), across)
        centroids = self.centroids
        alike = similarity(centroids[rows], centroids, self.variance)
        if self.shift is not None:
            as_given = centroids + divide(self.shift, self.sizes[:, None])
            before, after = (distances(at[rows], at) for at in (as_given, centroids))
            across = after < (1 - TWIN_EXPLAINED) * before
            across &= batch_overlap(self.mix[rows], self.mix) < 0.5
        assumed = np.where(across, np.maximum(coupling, TWIN_COUPLING), coupling)
        probability = same_population(assumed, alike)
        return Evidence(probability, coupling, alike, across)


def membership(union: Array) -> sparse.csr_array:
    """Give the unions by groups matrix of ones."""
    return sparse.csr_array((np.ones(len(union)), (union, np.arange(len(union)))))


def same_population(coupling: Array, alike: Array | None) -> Array:
    """Give the probability that two groups are the same population."""
    log_coupling = np.log(np.maximum(coupling, 1e-300))
    if alike is None:
        return special.expit(GRAPH_ONLY_WEIGHTS[0] + GRAPH_ONLY_WEIGHTS[1] * log_coupling)
    log_unlike = np.log(np.maximum(1 - alike, ALIKE))
    return special.expit(WEIGHTS[0] + WEIGHTS[1] * log_coupling + WEIGHTS[2] * log_unlike)


def similarity(first: Array, second: Array, variance: float) -> Array:
    """Give the cosines of centroids, seen from a point a little off the centre of the cells."""
    off = CENTRE * variance / 2
    lengths = (np.sqrt((centroids**2).sum(axis=1) + off) for centroids in (first, second))
    return divide(first @ second.T + off, np.outer(*lengths))


def distances(first: Array, second: Array) -> Array:
    """Give the squared distances between two sets of points."""
    squares = (first**2).sum(axis=1)[:, None] + (second**2).sum(axis=1)
    return np.maximum(squares - 2 * first @ second.T, 0)


def batch_overlap(first: Array, second: Array) -> Array:
    """Give the share of their batch mixes that two sets of groups have in common."""
    return np.array([np.minimum(mix, second).sum(axis=1) for mix in first])
