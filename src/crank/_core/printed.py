"""Eqs. 2 to 5 as printed, under the auxiliary model, with the products as logarithms."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from crank._compute import Array, divide, entry_rows
from crank._core.features import Features, FeatureValues
from crank._core.graph import in_memory
from crank._core.model import AuxiliaryModel, Members, members_of
from crank._core.network import Network

SMALLEST = np.finfo(np.float64).tiny


def safe_log(probability: Array) -> Array:
    """Take logarithms, with the impossible as the least probable that a float can hold."""
    return np.log(np.maximum(probability, SMALLEST))


def printed_features(network: Network, model: AuxiliaryModel, alpha: float) -> Features:
    """Evaluate the printed equations exactly, with closed forms for the non-edges."""
    features = np.zeros((2, 4, network.communities.count))
    probability, likelihood = np.full((2, len(network.inside)), np.nan)
    members = members_of(network)
    for edges in incident_edges(network):
        before, after = (_evaluate(network, model, members, edges, a) for a in (0, alpha))
        features[:, :, edges.community] = before[0], after[0]
        probability[edges.members], likelihood[edges.members] = before[1:]
    return Features(
        FeatureValues(*features[0]),
        FeatureValues(*features[1]),
        probability,
        likelihood,
        in_log_space=True,
    )


class Incident(NamedTuple):
    """The edges that start in one community."""

    community: int
    members: Array
    #: The members' nodes, ascending.
    nodes: Array
    # Per edge: where its source is in `nodes`, its target node, weight, and whether it stays.
    source: Array
    target: Array
    weight: Array
    inside: Array

    def per_node(self, per_edge: Array) -> Array:
        """Sum each node's edges."""
        return np.bincount(self.source, per_edge, len(self.nodes))


def _evaluate(
    network: Network, model: AuxiliaryModel, members: Members, edges: Incident, alpha: float
) -> tuple[list[float], Array, Array]:
    c, u = edges.community, members.select(edges.members)
    share, membership = model.share_after(alpha, c), model.memberships(u, alpha)[1]
    cut = max(model.out_volume[c] - share * network.volume[c], 0)
    inside_scale = share * model.rate_scale[c]
    outside_scale = divide(cut, model.out_volume[c] * (model.total - model.in_volume[c]))
    rate = u.k_out[edges.source] * network.in_degree[edges.target]
    rate *= np.where(edges.inside, inside_scale, outside_scale)
    inside_rates = inside_scale * u.k_out * (model.in_volume[c] - u.k_in)
    features, node_likelihood = paper_equations(edges, membership, rate, inside_rates, cut)
    return features, membership, node_likelihood


def paper_equations(
    edges: Incident, membership: Array, rate: Array, inside_rates: Array, cut: float
) -> tuple[list[float], Array]:
    """Return Eqs. 2 to 5 for one community, and each member's part of Eq. 2.

    A pair with some `rate` is an edge with probability p = 1 - exp(-rate). So log(1 - p) is minus
    the rate, and sums over pairs need only the total rate: `inside_rates` from each member to all
    the others, and `cut` from the community to the rest of the graph.
    """
    p, inside = -np.expm1(-rate), edges.inside

    # Eq. 2, likelihood: the memberships, times p for each edge inside and 1 - p for each non-edge.
    log_edges = edges.per_node(safe_log(p) * inside)
    log_non_edges = edges.per_node(rate * inside) - inside_rates
    likelihood = safe_log(membership).sum() + log_edges + log_non_edges
    # Eq. 3, density: the product of p over the edges inside.
    density = log_edges.sum()
    # Eq. 4, boundary: the product of 1 - p over the pairs of a member and an outsider.
    boundary = -cut
    # Eq. 5, allegiance: the share of members whose edges have at least as much p inside as outside.
    allegiance = np.mean(edges.per_node(p * inside) >= edges.per_node(p * ~inside))
    return [likelihood.sum(), density, boundary, float(allegiance)], likelihood


def incident_edges(network: Network) -> Iterator[Incident]:
    """Yield the edges of each community that has members."""
    arcs = in_memory(network.arcs).edges() / network.mean_weight
    all_nodes = network.communities.nodes
    for community, members in enumerate(network.communities.groups()):
        if len(members):
            nodes = all_nodes[members]
            rows = arcs[nodes]
            inside = np.isin(rows.indices, nodes)
            yield Incident(
                community, members, nodes, entry_rows(rows), rows.indices, rows.data, inside
            )
