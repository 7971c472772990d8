"""The auxiliary degree-corrected model: each community against the rest of the graph."""

from typing import Any, NamedTuple

import numpy as np

from crank._compute import Array, divide
from crank._core.network import Network


class Members(NamedTuple):
    """The degrees and the inside weight of each member, from which the model is evaluated."""

    community: Array
    k_out: Array
    k_in: Array
    #: The effective number of neighbours.
    d: Array
    #: The weight into the community.
    inside: Array
    #: p_C(u), if the user supplied it.
    given: Array | None

    def select(self, rows: Any) -> "Members":
        """Take some of the members."""
        fields: list[Any] = [None if values is None else values[rows] for values in self]
        return Members(*fields)


class AuxiliaryModel(NamedTuple):
    """Parameters per community. Its inside rate is `k_out[u] * k_in[v] * rate_scale * share`."""

    #: r: the share of the community's weight that stays inside.
    share: Array
    #: x: the same share in a random graph with these degrees.
    chance: Array
    rate_scale: Array
    out_volume: Array
    in_volume: Array
    total: float

    @property
    def leak(self) -> Array:
        """The conductance of each community, relative to that of a random set of its volume."""
        return divide(1 - self.share, 1 - self.chance)

    def share_after(self, alpha: float, c: Any) -> Array:
        """Return r for some communities, once a fraction `alpha` of the edges is rewired."""
        return rewired(self.share[c], self.chance[c], alpha)

    def memberships(self, u: Members, alpha: float) -> tuple[Array, Array]:
        """Give each member's inside share s(u), and its membership p_C(u)."""
        c, both_ways = u.community.astype(np.intp), np.maximum(u.k_out + u.k_in, 1e-300)
        chance = (u.k_out * self.in_volume[c] + u.k_in * self.out_volume[c]) / self.total
        s = np.minimum(rewired(2 * u.inside, chance, alpha) / both_ways, 1)
        # The node's own edges, plus one edge's worth of its community's share.
        estimate = (u.d * s + self.share_after(alpha, c)) / (u.d + 1)
        return s, estimate if u.given is None else u.given


def members_of(network: Network) -> Members:
    """Gather the members' degrees."""
    communities = network.communities
    per_node = (network.out_degree, network.in_degree, network.n_effective)
    k_out, k_in, d = map(communities.per_member, per_node)
    return Members(communities.community, k_out, k_in, d, network.inside, communities.probability)


def fit_auxiliary(network: Network) -> AuxiliaryModel:
    """Fit the model by maximum likelihood, which needs only sums."""
    volume = out_volume = in_volume = network.volume
    if network.directed:
        out_volume, in_volume = map(network.volume_of, (network.out_degree, network.in_degree))
    rate_scale = divide(divide(volume, out_volume), in_volume)
    share = np.minimum(divide(network.inside_weight, volume), 1)
    chance = np.minimum(divide(1 / network.total, rate_scale), 1)
    return AuxiliaryModel(share, chance, rate_scale, out_volume, in_volume, network.total)


def rewired(value: Array, at_random: Array | float, alpha: float) -> Array:
    """Return the value expected once a fraction `alpha` of the edges is rewired."""
    return (1 - alpha) * value + alpha * at_random
