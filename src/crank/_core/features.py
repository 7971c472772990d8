"""The paper's four features under the auxiliary model, and Eq. 1.

Each feature is calibrated: it is put on a scale from 0 to 1 on which communities of different
sizes compare. The symbols are those of `docs/paper.md`, and `tests/reference.py` has the same
formulas pair by pair.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from crank._compute import Array, divide
from crank._core.graph import Block
from crank._core.model import AuxiliaryModel, Members, members_of, rewired
from crank._core.network import Network


class FeatureValues(NamedTuple):
    """The four features f(C), each with one value per community."""

    likelihood: Array
    density: Array
    boundary: Array
    allegiance: Array


FEATURES = FeatureValues._fields


@dataclass(frozen=True)
class Features:
    """The features before and after rewiring, and two values per member."""

    original: FeatureValues
    rewired: FeatureValues
    membership: Array
    node_likelihood: Array
    #: Whether the three products, and the nodes' likelihoods, are natural logarithms.
    in_log_space: bool = False


class Edges(NamedTuple):
    """One block of members with their edges. A *full* rate is the rate λ if no weight leaves C."""

    block: Block
    # Per member.
    members: Members
    community: Array
    n_other_members: Array
    full_rate_to_all_members: Array
    # Per edge. The weight is 0 for an edge that leaves its community.
    inside_weight: Array
    full_rate: Array
    log_p_max: Array


class Probabilities(NamedTuple):
    """What the model gives one block, once a fraction alpha of the edges is rewired."""

    # Per member: the inside share r of its community, its own inside share s, and p_C(u).
    r: Array
    s: Array
    membership: Array
    # Per edge: the rate λ, and log p(u, v).
    rate: Array
    log_p: Array


class Terms(NamedTuple):
    """The terms of the three features that need the edges: per member, or summed by community."""

    log_likelihood: Array
    log_density: Array
    allegiance: Array


def robust_metrics(features: Features) -> dict[str, Array]:
    """Eq. 1: discount each feature by how much rewiring changes it."""
    metrics = {}
    for name, before, after in zip(FEATURES, features.original, features.rewired, strict=True):
        if features.in_log_space and name != "allegiance":
            metrics[name] = before - np.log1p(np.abs(np.exp(before) - np.exp(after)))
        else:
            metrics[name] = before / (1 + np.abs(before - after))
    return metrics


def log_likelihood(edges: Edges, model: Probabilities) -> Array:
    """Eq. 2, per member: log p_C(u), plus the mean log probability of its pairs within C.

    A non-edge has log(1 - p) = -λ. So all pairs are first taken as non-edges, in closed form, and
    the edges are then corrected.
    """
    corrections = edges.block.sum((model.log_p + model.rate) * edges.block.inside)
    log_pairs = np.minimum(corrections - model.r * edges.full_rate_to_all_members, 0)
    return np.log(np.maximum(model.membership, 1e-300)) + divide(log_pairs, edges.n_other_members)


def log_density(edges: Edges, model: Probabilities) -> Array:
    """Eq. 3, per member: the weighted sum of log(p / p_max) over its edges within C."""
    return edges.block.sum(edges.inside_weight * (model.log_p - edges.log_p_max))


def boundary(model: AuxiliaryModel, alpha: float) -> Array:
    """Eq. 4, per community: exp(-cut), with the cut relative to that of a random set."""
    return np.exp(-rewired(model.leak, 1, alpha))


def allegiance(s: Array, d: Array) -> Array:
    """Eq. 5, per member: the probability that most of its weight is within C, given d edges."""
    return special.ndtr((s - 0.5) * np.sqrt(d / np.maximum(s * (1 - s), 1e-100))) * (d > 0)


def calibrated_features(network: Network, model: AuxiliaryModel, alpha: float) -> Features:
    """Return the four features before and after rewiring, from one pass over the graph."""
    members = members_of(network)
    sizes = network.communities.sizes
    k_in: Array = members.k_in.astype(network.precision)
    original_sums = Terms(*np.zeros((3, len(sizes))))
    rewired_sums = Terms(*np.zeros((3, len(sizes))))
    membership = np.empty(len(k_in))
    node_likelihood = np.empty(len(k_in))
    for rows, found in network.member_arcs.map(BlockSums.of, members, k_in, model, sizes, alpha):
        for sums, of_block in ((original_sums, found.original), (rewired_sums, found.rewired)):
            for total, part in zip(sums, of_block, strict=True):
                total[found.communities] += part
        membership[rows] = found.membership
        node_likelihood[rows] = found.node_likelihood

    def means(sums: Terms, rewiring: float) -> FeatureValues:
        inside_weight = network.inside_weight * network.mean_weight
        values = FeatureValues(
            likelihood=np.exp(divide(sums.log_likelihood, sizes)),
            density=np.exp(divide(sums.log_density, inside_weight)),
            boundary=boundary(model, rewiring),
            allegiance=divide(sums.allegiance, sizes),
        )
        # A community without an inside edge scores 0.
        return FeatureValues(*np.minimum(values, 1) * network.has_edges)

    return Features(
        means(original_sums, 0), means(rewired_sums, alpha), membership, node_likelihood
    )


class BlockSums(NamedTuple):
    """One block's terms, summed over each of the `communities` that it has members of."""

    communities: Array
    original: Terms
    rewired: Terms
    # Per member, before rewiring.
    membership: Array
    node_likelihood: Array

    @classmethod
    def of(
        cls,
        block: Block,
        members: Members,
        k_in: Array,
        model: AuxiliaryModel,
        sizes: Array,
        alpha: float,
    ) -> Self:
        """Evaluate Eqs. 2, 3 and 5 for the members of one block."""
        edges = _edges(block, members.select(block.rows), k_in, model, sizes)
        slot = edges.community + 1  # 0 is for the nodes without a community
        present = np.flatnonzero(np.bincount(slot)[1:])

        def evaluate(rewiring: float) -> tuple[Terms, Array, Array]:
            p = _probabilities(edges, model, rewiring)
            terms = Terms(
                log_likelihood(edges, p), log_density(edges, p), allegiance(p.s, edges.members.d)
            )
            sums = Terms(*(np.bincount(slot, term)[present + 1] for term in terms))
            return sums, p.membership, np.where(p.r > 0, terms.log_likelihood, -np.inf)

        original, membership, log_node_likelihood = evaluate(0)
        after_rewiring, _, _ = evaluate(alpha)
        return cls(
            communities=present,
            original=original,
            rewired=after_rewiring,
            membership=np.where(slot > 0, membership, np.nan),
            node_likelihood=np.where(slot > 0, np.exp(log_node_likelihood), np.nan),
        )


def _edges(block: Block, u: Members, k_in: Array, model: AuxiliaryModel, sizes: Array) -> Edges:
    community = u.community.astype(np.intp)
    scale = u.k_out * model.rate_scale[community]
    full_rate = block.at_u(scale.astype(k_in.dtype)) * block.at_v(k_in)
    return Edges(
        block=block,
        members=u,
        community=community,
        n_other_members=sizes[community] - 1,
        full_rate_to_all_members=scale * (model.in_volume[community] - u.k_in),
        inside_weight=block.inside_weights(k_in.dtype),
        full_rate=full_rate,
        log_p_max=_log_probability(full_rate),
    )


def _probabilities(edges: Edges, model: AuxiliaryModel, alpha: float) -> Probabilities:
    r = model.share_after(alpha, edges.community)
    s, membership = model.memberships(edges.members, alpha)
    rate = edges.full_rate * edges.block.at_u(r.astype(edges.full_rate.dtype))
    return Probabilities(r, s, membership, rate, _log_probability(rate))


def _log_probability(rate: Array) -> Array:
    """Return log p, where p = 1 - exp(-rate)."""
    return np.log(np.finfo(rate.dtype).tiny - np.expm1(-rate))
