"""The four features under a user's statistical model (S-Eqs. 1, 2 and 6)."""

from collections.abc import Callable
from functools import partial

import numpy as np

from crank._compute import Array, divide
from crank._graph.network import Network
from crank._rank.metrics.features import Features, majority_probability
from crank._rank.metrics.incident import Incident, incident_edges
from crank._rank.metrics.printed import safe_log
from crank._rank.model.statistical import CommunityModel, checked, rewired_probability

#: Non-edges sampled per member in S-Eq. 6; the paper suggests 5 to 20.
N_NEGATIVE = 10
PAIRS_AT_ONCE = 2**20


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
            loyal = majority_probability(
                divide(within, within + without), network.n_effective[nodes]
            )
            features[:, :, c] = np.c_[np.exp(logs), loyal.mean(axis=1)]
        else:
            per_node = np.zeros_like(log_pairs)
        probability[edges.members], likelihood[edges.members] = membership, per_node[0]
    return Features(features[0], features[1], probability, likelihood, in_log_space=not calibrate)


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
