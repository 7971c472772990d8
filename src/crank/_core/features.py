"""The paper's four features under the auxiliary model, and Eq. 1."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from crank._compute import Array, divide
from crank._core.graph import Block
from crank._core.model import AuxiliaryModel, Members, members_of, rewired
from crank._core.network import Network

FEATURES = ("likelihood", "density", "boundary", "allegiance")


@dataclass(frozen=True)
class Features:
    """Features by communities, before and after rewiring, and two values per member."""

    original: Array
    rewired: Array
    membership: Array
    node_likelihood: Array
    #: Whether the three products, and the nodes' likelihoods, are natural logarithms.
    in_log_space: bool = False

    def metrics(self) -> dict[str, Array]:
        """Discount each feature by how much rewiring changes it (Eq. 1)."""
        metrics = {}
        for name, before, after in zip(FEATURES, self.original, self.rewired, strict=True):
            if self.in_log_space and name != "allegiance":
                metrics[name] = before - np.log1p(np.abs(np.exp(before) - np.exp(after)))
            else:
                metrics[name] = before / (1 + np.abs(before - after))
        return metrics


def majority_probability(s: Array, d: Array) -> Array:
    """Give the probability that most of a node's weight is inside, judged from its d edges."""
    return special.ndtr((s - 0.5) * np.sqrt(d / np.maximum(s * (1 - s), 1e-100))) * (d > 0)


def calibrated_features(network: Network, model: AuxiliaryModel, alpha: float) -> Features:
    """Compute the four features, each from 0 to 1, before and after rewiring."""
    members, n = members_of(network), network.communities.sizes
    k_in: Array = members.k_in.astype(network.precision)
    sums = np.zeros((len(n), 3, 2))  # per community: three terms, before and after rewiring
    membership, likelihood = np.empty((2, len(k_in)))
    shared = (members, k_in, model, n, network.mean_weight, alpha)
    for rows, (present, terms, per_member) in network.member_arcs.map(_block_terms, *shared):
        sums[present] += terms
        membership[rows], likelihood[rows] = per_member
    log_likelihood, log_density, majorities = sums.transpose(1, 2, 0)
    features = [
        np.exp(divide(log_likelihood, n)),
        np.exp(divide(log_density, network.inside_weight)),
        # Rewiring moves the leak towards that of a random set, which is 1.
        np.exp(-np.array([model.leak, rewired(model.leak, 1, alpha)])),
        divide(majorities, n),
    ]
    # From (4, 2, n_communities) to two arrays of (4, n_communities).
    before, after = np.minimum(features, 1).swapaxes(0, 1) * network.has_edges
    return Features(before, after, membership, likelihood)


def _block_terms(
    block: Block,
    members: Members,
    k_in: Array,
    model: AuxiliaryModel,
    n: Array,
    mean_weight: float,
    alpha: float,
) -> tuple[Array, Array, Array]:
    """Sum a block's members by community, and give each one's membership and likelihood."""
    u, precision = members.select(block.rows), k_in.dtype
    c = u.community.astype(np.intp)
    # The rates at r = 1: of each edge, and of all of a member's pairs.
    scale = u.k_out * model.rate_scale[c]
    full_rate = block.at_u(scale.astype(precision)) * block.at_v(k_in)
    full_rates = scale * (model.in_volume[c] - u.k_in)
    log_p_max, w = _log_probability(full_rate), block.inside_weights(precision)

    terms = np.empty((3, 2, len(c)))  # three terms, before and after rewiring, per member
    for state, rewiring in enumerate((0, alpha)):
        r = model.share_after(rewiring, c)
        s, p_c = model.memberships(u, rewiring)
        rate = full_rate * block.at_u(r.astype(precision))
        log_p = _log_probability(rate)
        # A non-edge has log(1 - p) = -rate. So take all pairs as non-edges, and mend the edges.
        log_pairs = np.minimum(block.sum((log_p + rate) * block.inside) - r * full_rates, 0)
        likelihood = np.log(np.maximum(p_c, 1e-300)) + divide(log_pairs, n[c] - 1)
        density = block.sum(w * (log_p - log_p_max)) / mean_weight
        terms[:, state] = likelihood, density, majority_probability(s, u.d)
        if state == 0:
            per_member = np.where(c < 0, np.nan, [p_c, np.exp(likelihood) * (r > 0)])

    present = np.flatnonzero(np.bincount(c + 1)[1:])
    sums = np.array([np.bincount(c + 1, term)[present + 1] for term in terms.reshape(6, -1)])
    return present, sums.T.reshape(-1, 3, 2), per_member


def _log_probability(rate: Array) -> Array:
    """Give log p, where p = 1 - exp(-rate)."""
    return np.log(np.finfo(rate.dtype).tiny - np.expm1(-rate))
