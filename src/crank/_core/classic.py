"""The established community scores of Supplementary Note 7.2, and one for small modules."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from crank._compute import TIE, Array, divide, entry_rows
from crank._core.graph import in_memory
from crank._core.model import fit_auxiliary
from crank._core.network import Network

ROWS_AT_ONCE = 2**16
#: Any pair or triangle is fully linked. Counting more members than there are marks those down.
PRIOR_MEMBERS = 5
#: These keep their usual definitions in the table, and are reversed for aggregation.
LOWER_IS_BETTER = frozenset({"conductance", "cut_ratio", "flake_odf"})


def size(network: Network) -> Array:
    """Count the members."""
    return network.communities.sizes


def conductance(network: Network) -> Array:
    """Return the share of the community's weight that leaves it."""
    return divide(_cut(network), network.volume, otherwise=1.0)


def modularity(network: Network) -> Array:
    """Return the community's term of Newman's modularity."""
    model = fit_auxiliary(network)
    return (model.share - model.chance) * network.volume / network.total


def cut_ratio(network: Network) -> Array:
    """Return the weight that leaves, per pair of a member and an outsider."""
    sizes = network.communities.sizes
    return divide(_cut(network), sizes * (network.communities.n_nodes - sizes))


def flake_odf(network: Network) -> Array:
    """Return the share of members with less weight inside than outside."""
    degree = network.communities.per_member(network.degree)
    return _share(network, 2 * network.inside < degree * (1 - TIE))


def fomd(network: Network) -> Array:
    """Return the share of members whose inside weight exceeds the graph's median degree."""
    return _share(network, network.inside > np.median(network.degree) * (1 + TIE))


def tpr(network: Network) -> Array:
    """Return the share of members that are in a triangle of members."""
    edges, labels = in_memory(network.members).edges(), network.communities.community
    u, v = entry_rows(edges), edges.indices
    # Edges point to the end with more neighbours, so that no path fans out from a hub.
    place = np.argsort(np.argsort(np.diff(edges.indptr)))
    kept = (labels[u] == labels[v]) & (place[u] < place[v])
    up = sparse.csr_array((kept[kept], (u[kept], v[kept])), shape=edges.shape)
    down, found = up.T.tocsr(), np.zeros(len(labels), dtype=bool)
    for first in range(0, len(labels), ROWS_AT_ONCE):
        rows = slice(first, first + ROWS_AT_ONCE)
        # A triangle's two lower corners each reach the highest, directly and through the other.
        corners, highest = ((up[rows] + down[rows]) @ up).multiply(up[rows]).nonzero()
        found[first + corners] = found[highest] = True
    return _share(network, found)


def compactness(network: Network) -> Array:
    """Return the inside share of the weight, times the inside weight per pair of members."""
    sizes, inside = network.communities.sizes, network.inside_weight
    return divide(inside, network.volume) * divide(inside, sizes * (sizes + PRIOR_MEMBERS))


CLASSIC: dict[str, Callable[[Network], Array]] = {
    metric.__name__: metric
    for metric in (size, conductance, modularity, cut_ratio, flake_odf, fomd, tpr, compactness)
}


def higher_is_better(name: str, values: Array) -> Array:
    """Turn any metric the way that aggregation expects."""
    return np.asarray(values, dtype=np.float64) * (-1 if name in LOWER_IS_BETTER else 1)


def _cut(network: Network) -> Array:
    return np.maximum(network.volume - network.inside_weight, 0)


def _share(network: Network, of_members: Array) -> Array:
    return divide(network.communities.sum(of_members), network.communities.sizes)
