"""Eqs. 2 to 5 as printed, under the auxiliary model, with the products as logarithms."""

import numpy as np

from crank._compute import Array, divide
from crank._graph.network import Network
from crank._rank.metrics.features import Features
from crank._rank.metrics.incident import Incident, incident_edges
from crank._rank.model.auxiliary import AuxiliaryModel, Members, members_of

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
    return Features(features[0], features[1], probability, likelihood, in_log_space=True)


def _evaluate(
    network: Network, model: AuxiliaryModel, members: Members, edges: Incident, alpha: float
) -> tuple[list[float], Array, Array]:
    c, inside, u = edges.community, edges.inside, members.select(edges.members)
    share, probability = model.share_after(alpha, c), model.memberships(u, alpha)[1]
    cut = max(model.out_volume[c] - share * network.volume[c], 0)
    inside_scale = share * model.rate_scale[c]
    outside_scale = divide(cut, model.out_volume[c] * (model.total - model.in_volume[c]))
    rate = u.k_out[edges.source] * network.in_degree[edges.target]
    rate *= np.where(inside, inside_scale, outside_scale)
    p = -np.expm1(-rate)
    log_p = safe_log(p) * inside

    all_rates = inside_scale * u.k_out * (model.in_volume[c] - u.k_in)
    likelihood = safe_log(probability).sum() + edges.per_node(log_p + rate * inside) - all_rates
    loyal = edges.per_node(p * inside) >= edges.per_node(p * ~inside)
    return [likelihood.sum(), log_p.sum(), -cut, loyal.mean()], probability, likelihood
