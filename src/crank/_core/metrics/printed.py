"""Eqs. 2 to 5 as printed, under the auxiliary model, with the products as logarithms."""

import numpy as np

from crank._core.compute import Array, divide
from crank._core.graph.network import Network
from crank._core.metrics.features import Features
from crank._core.metrics.incident import Incident, incident_edges
from crank._core.model.auxiliary import AuxiliaryModel, membership, node_chance, rewired

SMALLEST = np.finfo(np.float64).tiny


def safe_log(probability: Array) -> Array:
    """Take logarithms, with the impossible as the least probable that a float can hold."""
    return np.log(np.maximum(probability, SMALLEST))


def printed_features(network: Network, model: AuxiliaryModel, alpha: float) -> Features:
    """Evaluate the printed equations exactly, with closed forms for the non-edges."""
    features = np.zeros((2, 4, network.communities.count))
    probability, likelihood = np.full((2, len(network.inside)), np.nan)
    for edges in incident_edges(network):
        c, members = edges.community, edges.members
        features[0, :, c], probability[members], likelihood[members] = _evaluate(
            network, model, edges, 0.0
        )
        features[1, :, c] = _evaluate(network, model, edges, alpha)[0]
    return Features(features[0], features[1], probability, likelihood, in_log_space=True)


def _evaluate(
    network: Network, model: AuxiliaryModel, edges: Incident, alpha: float
) -> tuple[list[float], Array, Array]:
    c, nodes, inside = edges.community, edges.nodes, edges.inside
    out_degree, in_degree = network.out_degree[nodes], network.in_degree[nodes]
    share = float(rewired(model.share[c], model.chance[c], alpha))
    if network.communities.probability is None:
        own = divide(network.inside[edges.members], network.degree[nodes])
        volumes = (model.out_volume[c] / model.total, model.in_volume[c] / model.total)
        own = rewired(own, node_chance(out_degree, in_degree, *volumes), alpha)
        probability = membership(own, network.n_effective[nodes], share)
    else:
        probability = network.communities.probability[edges.members]

    cut = max(model.out_volume[c] - share * network.volume[c], 0)
    inside_scale = share * model.rate_scale[c]
    outside_scale = divide(cut, model.out_volume[c] * (model.total - model.in_volume[c]))
    rate = out_degree[edges.source] * network.in_degree[edges.target]
    rate *= np.where(inside, inside_scale, outside_scale)
    p = -np.expm1(-rate)
    log_p = safe_log(p) * inside

    all_rates = inside_scale * out_degree * (model.in_volume[c] - in_degree)
    likelihood = safe_log(probability).sum() + edges.per_node(log_p + rate * inside) - all_rates
    loyal = edges.per_node(p * inside) >= edges.per_node(p * ~inside)
    return [likelihood.sum(), log_p.sum(), -cut, loyal.mean()], probability, likelihood
