"""The affiliation model of BigCLAM."""

from typing import Any

import numpy as np
from scipy import sparse

from crank._compute import Array


class AffiliationModel:
    """The affiliation model of BigCLAM, from its fitted matrix.

    Community `c` joins two nodes with probability `1 - exp(-F[u, c] * F[v, c])`, and
    communities act independently. A node's membership is the probability that the community
    gives it at least one edge.

    Parameters
    ----------
    affiliations
        The non-negative nodes by communities matrix `F`, dense or sparse. The index and
        columns of a DataFrame are matched to the nodes and communities by name.
    background
        The probability of an edge between nodes that share no community.

    Examples
    --------
    >>> import numpy as np
    >>> import crank
    >>> graph, _, factions = crank.datasets.karate()
    >>> strengths = 0.5 * np.c_[factions == "Mr. Hi", factions == "Officer"]
    >>> model = crank.AffiliationModel(strengths, background=0.04)
    >>> crank.prioritize(graph, strengths > 0, model=model).table["size"].tolist()
    [17, 17]
    """

    def __init__(self, affiliations: Any, *, background: float = 1e-8) -> None:
        self._rows = sparse.csr_array(affiliations, dtype=np.float64, copy=True)
        values = self._rows.data
        if self._rows.ndim != 2 or not (np.isfinite(values) & (values >= 0)).all():
            raise ValueError(
                "`affiliations` must be a nodes by communities matrix of finite values of at "
                "least 0. Pass the matrix that BigCLAM fitted."
            )
        if not 0 <= background < 1:
            raise ValueError(f"`background` must be at least 0 and below 1, not {background!r}.")
        self._background = background
        self._labels = getattr(affiliations, "axes", ())  # those of a DataFrame
        self._totals = self._rows.sum(axis=0)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of nodes and of communities."""
        return self._rows.shape

    def membership(self, community: int, u: Array) -> Array:
        """Return p_C(u), the probability that the community gives each node an edge."""
        strength = self._strength(community, u)
        return -np.expm1(-strength * np.maximum(self._totals[community] - strength, 0))

    def edge_probability(self, u: Array, v: Array) -> Array:
        """Return p(u, v), the probability of an edge from any community or the background."""
        rate = self._rows[u].multiply(self._rows[v]).sum(axis=1)
        return -np.expm1(np.log1p(-self._background) - rate)

    def community_edge_probability(self, community: int, u: Array, v: Array) -> Array:
        """Return p_C(u, v), the probability that the community creates each edge."""
        return -np.expm1(-self._strength(community, u) * self._strength(community, v))

    def _strength(self, community: int, u: Array) -> Array:
        return self._rows[u, np.full(len(u), community)]
