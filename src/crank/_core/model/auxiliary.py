"""The auxiliary degree-corrected model: each community against the rest of the graph."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from crank._core.compute import Array, divide, kernel
from crank._core.graph.network import Network

#: One number within a kernel, or an array of them outside.
Values: TypeAlias = Any


class AuxiliaryModel(NamedTuple):
    """Per-community parameters.

    The edge rate inside a community is `out_degree[u] * in_degree[v] * rate_scale * share`.
    """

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
        """The weight that leaves, as a share of what would leave a random set."""
        return divide(1 - self.share, 1 - self.chance)


def fit_auxiliary(network: Network) -> AuxiliaryModel:
    """Fit the model by maximum likelihood, which needs only sums."""
    volume = out_volume = in_volume = network.volume
    if network.directed:
        out_volume = network.volume_of(network.out_degree)
        in_volume = network.volume_of(network.in_degree)
    rate_scale = divide(divide(volume, out_volume), in_volume)
    return AuxiliaryModel(
        share=np.minimum(divide(network.inside_weight, volume), 1),
        chance=np.minimum(divide(1 / network.total, rate_scale), 1),
        rate_scale=rate_scale,
        out_volume=out_volume,
        in_volume=in_volume,
        total=network.total,
    )


@kernel
def rewired(share: Values, chance: Values, alpha: float) -> Values:
    """Give the inside share expected once a fraction `alpha` of the edges is rewired."""
    return (1 - alpha) * share + alpha * chance


@kernel
def node_chance(out_degree: Values, in_degree: Values, out_share: float, in_share: float) -> Values:
    """Give the share of a node's weight that would fall into its community at random.

    The shares are the community's, of all out-degrees and of all in-degrees.
    """
    into = out_degree * in_share + in_degree * out_share
    return into / np.maximum(out_degree + in_degree, 1e-300)


@kernel
def membership(node_share: Values, n_effective: Values, share: float) -> Values:
    """Give p_C(u): the node's own edges, plus one edge's worth of its community's share."""
    return (n_effective * node_share + share) / (n_effective + 1)
