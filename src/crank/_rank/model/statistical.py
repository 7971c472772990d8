"""What crank asks of a user's statistical model, and how rewiring changes its answers."""

from typing import Protocol, runtime_checkable

import numpy as np

from crank._compute import Array


@runtime_checkable
class CommunityModel(Protocol):
    """A fitted statistical model, as in Supplementary Note 2.2 of the paper.

    Any object with these three methods will do. Nodes arrive as arrays of row numbers, and
    a community as its position among the communities given, such as its column in a matrix.

    Examples
    --------
    >>> import numpy as np
    >>> import crank
    >>> graph, _, factions = crank.datasets.karate()
    >>> class TwoRates:
    ...     def membership(self, community, u):
    ...         return np.full(len(u), 0.9)
    ...
    ...     def edge_probability(self, u, v):
    ...         return np.where(factions.to_numpy()[u] == factions.to_numpy()[v], 0.25, 0.04)
    ...
    ...     def community_edge_probability(self, community, u, v):
    ...         return np.full(len(u), 0.25)
    >>> len(crank.prioritize(graph, factions, model=TwoRates()).table)
    2
    """

    def membership(self, community: int, u: Array) -> Array:
        """Return p_C(u), the probability that each node belongs to the community."""

    def edge_probability(self, u: Array, v: Array) -> Array:
        """Return p(u, v), the probability of an edge from each `u[i]` to `v[i]`."""

    def community_edge_probability(self, community: int, u: Array, v: Array) -> Array:
        """Return p_C(u, v), the probability that the community creates each of those edges."""


def checked(probabilities: Array, like: Array, method: str) -> Array:
    """Make sure that a model's answer is one probability per question."""
    values = np.asarray(probabilities, dtype=np.float64)
    if values.shape != like.shape or not ((values >= 0) & (values <= 1)).all():
        raise ValueError(
            f"`model.{method}` must return one probability from 0 to 1 for each of the "
            f"{len(like)} nodes or pairs that it is given. Check its shape and range."
        )
    return values


def rewired_probability(p: Array, expected: Array, n_edges: float, alpha: float) -> Array:
    """Apply S-Eqs. 1 and 2, where `expected` is e_uv, a pair's edges in a random graph."""
    missed_by_all = (1 - np.minimum(expected / n_edges, 1)) ** (alpha * n_edges)
    return p * (1 - alpha) + (1 - p) * (1 - missed_by_all)
