"""The four features under a user's statistical model, such as BigCLAM's (S-Eqs. 1, 2 and 6)."""

from collections.abc import Callable
from functools import partial
from typing import Any, Protocol, runtime_checkable

import numpy as np
from scipy import sparse

from crank._compute import Array, divide
from crank._core.features import Features, FeatureValues, allegiance
from crank._core.network import Network
from crank._core.printed import Incident, incident_edges, safe_log

#: Non-edges sampled per member in S-Eq. 6; the paper suggests 5 to 20.
N_NEGATIVE = 10
PAIRS_AT_ONCE = 2**20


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


def model_features(
    network: Network, model: CommunityModel, alpha: float, *, calibrate: bool, seed: int
) -> Features:
    """Compute the features from the model's probabilities, one community at a time."""
    rng = np.random.default_rng(seed)
    features = np.zeros((2, 4, network.communities.count))
    probability, likelihood = np.full((2, len(network.inside)), np.nan)
    for edges in incident_edges(network):
        c, nodes, inside = edges.community, edges.nodes, edges.inside
        ask = partial(_before_and_after, network, alpha, model.edge_probability, "edge_probability")
        membership = checked(model.membership(c, nodes), nodes, "membership")
        log_membership = safe_log(membership)
        log_pairs = _log_pairs(network, alpha, model, edges)
        p = ask(nodes[edges.source], edges.target)
        crossing = np.hstack([p[:, ~inside], ask(*_negative_sample(network, edges, rng))])
        log_boundary = safe_log(1 - crossing).sum(axis=1)
        within = np.array([edges.per_node(state * inside) for state in p])
        without = np.array([edges.per_node(state * ~inside) for state in p])

        if not calibrate:
            per_node = log_membership.sum() + log_pairs
            log_density = safe_log(p[:, inside]).sum(axis=1)
            loyal = (within >= without).mean(axis=1)
            features[:, :, c] = np.c_[per_node.sum(axis=1), log_density, log_boundary, loyal]
        elif inside.any():
            log_node = log_membership + log_pairs / (len(nodes) - 1)
            per_node = np.exp(log_node)
            log_density = np.average(safe_log(p[:, inside]), axis=1, weights=edges.weight[inside])
            random_cut = network.volume[c] * (1 - network.volume[c] / network.total)
            logs = np.c_[log_node.mean(axis=1), log_density, divide(log_boundary, random_cut)]
            loyal = allegiance(divide(within, within + without), network.n_effective[nodes])
            features[:, :, c] = np.c_[np.exp(logs), loyal.mean(axis=1)]
        else:
            per_node = np.zeros_like(log_pairs)
        probability[edges.members], likelihood[edges.members] = membership, per_node[0]
    return Features(
        FeatureValues(*features[0]),
        FeatureValues(*features[1]),
        probability,
        likelihood,
        in_log_space=not calibrate,
    )


def _before_and_after(
    network: Network,
    alpha: float,
    method: Callable[[Array, Array], Array],
    name: str,
    u: Array,
    v: Array,
) -> Array:
    """Ask the model about pairs, and stack its answer with the rewired one."""
    p = checked(method(u, v), u, name) if len(u) else np.empty(0)
    expected = network.out_degree[u] * network.in_degree[v] / network.total
    n_edges = network.total if network.directed else network.total / 2
    return np.array([p, rewired_probability(p, expected, n_edges, alpha)])


def _log_pairs(network: Network, alpha: float, model: CommunityModel, edges: Incident) -> Array:
    """Sum, per member, the log probability of its edges and non-edges with the other members."""
    nodes, n = edges.nodes, len(edges.nodes)
    method = partial(model.community_edge_probability, edges.community)
    targets = np.searchsorted(nodes, edges.target[edges.inside])
    linked = edges.source[edges.inside].astype(np.int64) * n + targets
    sums = np.zeros((2, n))
    for first in range(0, n * n, PAIRS_AT_ONCE):
        pairs = np.arange(first, min(first + PAIRS_AT_ONCE, n * n))
        pairs = pairs[pairs % (n + 1) != 0]
        i, j = np.divmod(pairs, n)
        p = _before_and_after(
            network, alpha, method, "community_edge_probability", nodes[i], nodes[j]
        )
        logs = safe_log(np.where(np.isin(pairs, linked), p, 1 - p))
        sums += [np.bincount(i, state, n) for state in logs]
    return sums


def _negative_sample(
    network: Network, edges: Incident, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Pair each member with random nodes that the community neither holds nor touches."""
    excluded = np.union1d(edges.nodes, edges.target)
    n_free = len(network.degree) - len(excluded)
    u = np.repeat(edges.nodes, N_NEGATIVE if n_free else 0)
    drawn = rng.integers(max(n_free, 1), size=len(u))
    # Step over the excluded nodes, to avoid listing the free ones.
    return u, drawn + np.searchsorted(excluded - np.arange(len(excluded)), drawn, side="right")
