"""Cohesion: the weakest cut through a community, found for all communities together."""

from dataclasses import replace

import numpy as np

from crank._compute import Array, divide, thread_map
from crank._core.communities import Communities, members_by, pair_labels
from crank._core.graph import Block, Graph, MemoryGraph, map_rows
from crank._core.network import Network, inside_subgraph

#: Below this, a community's two parts would count as distinct from each other.
MERGER_BELOW = 0.05
#: A fixed horizon keeps the cost linear, and keeps sheer size from looking like a bottleneck.
N_STEPS = 12
N_SEED_STEPS = 2
N_PASSES = N_SEED_STEPS + N_STEPS + 1
#: The walk sometimes rests, or it would oscillate on trees.
REST = 0.2
#: Where to cut the walk's density. The levels crowd around 1, the density once it has mixed.
LEVELS = np.exp(np.sinh(np.arange(-16, 13) / 2 + 0.25) / 100)
MEMBERS_AT_ONCE = 2**15


def cohesion(network: Network) -> Array:
    """Spread a walk from each community's centre, and cut where its density drops.

    The value is the normalised cut: 0 if no edge joins the parts, 1 if they are as connected
    as any two random parts, or if there is too little inside to have parts.
    """
    graph, communities, inside = network.members, network.communities, network.inside
    sizes = communities.sizes
    # A part must be small beside the graph, or its copy would cost more than it saves.
    if not isinstance(graph, MemoryGraph) or max(sizes.max(), MEMBERS_AT_ONCE) > len(inside) / 4:
        return _cohesion(graph, communities, inside, network)

    # The passes over a copy of a few communities stay in the processor's cache.
    members = communities.by_community()
    place = np.full(len(inside), -1, dtype=np.int32)
    place[members] = np.arange(len(members))
    ends = np.cumsum(sizes)

    def of_part(numbers: Array) -> Array:
        rows = members[ends[numbers[0]] - sizes[numbers[0]] : ends[numbers[-1]]]
        labels = np.repeat(np.arange(len(numbers)), sizes[numbers])
        part = Communities(len(rows), len(numbers), labels)
        return _cohesion(inside_subgraph(graph, rows, place, part), part, inside[rows], network)

    parts = np.split(np.arange(len(sizes)), np.flatnonzero(np.diff(ends // MEMBERS_AT_ONCE)) + 1)
    return np.concatenate(list(thread_map(of_part, parts, graph.n_jobs)))


def cohesion_within(network: Network, stratum: Array) -> Array:
    """Return the cohesion of the stratum of each community's median member.

    No edge may join two strata, which would else pass for the weakest cut.
    """
    communities = network.communities
    part, community, _ = pair_labels(communities.community, stratum)
    parts = Communities(communities.n_nodes, len(community), part)
    of_parts = cohesion(replace(network, communities=parts))
    medians = np.ones(communities.count)
    for number, rows in enumerate(members_by(community, communities.count)):
        if len(rows):
            ascending = rows[np.argsort(of_parts[rows])]
            reached = np.cumsum(parts.sizes[ascending])
            medians[number] = of_parts[ascending[np.searchsorted(reached, reached[-1] / 2)]]
    return medians


def _cohesion(graph: Graph, communities: Communities, inside: Array, network: Network) -> Array:
    """Return the cohesion of some of the network's communities, which are all that `graph` has."""
    unit, precision = network.mean_weight, network.precision
    per_weight = divide(1 / unit, inside)

    def step(values: Array, rest: float) -> Array:
        return map_rows(graph, _step, values.astype(precision, copy=False), per_weight, rest)

    # The centre is chosen by structure alone, so that the order of the nodes does not matter.
    centrality = inside.astype(np.float32)
    for _ in range(N_SEED_STEPS):
        centrality = (step(np.sqrt(centrality), rest=0) * inside).astype(np.float32)
    density = _start(communities, centrality, inside)
    for _ in range(N_STEPS):
        density = step(density, REST)
    level = np.searchsorted(LEVELS, density).astype(np.int8)
    return _weakest_cut(communities, level, map_rows(graph, _uphill, level) / unit, inside)


def _start(communities: Communities, centrality: Array, inside: Array) -> Array:
    """Return a density that has all of each community's walk on its most central member."""
    labels, highest = communities.community, np.zeros(communities.count + 1, dtype=np.float32)
    np.maximum.at(highest, labels, centrality)
    central = np.flatnonzero((centrality == highest[labels]) & (centrality > 0))
    started, first = np.unique(labels[central], return_index=True)
    density = np.zeros(len(labels), dtype=np.float32)
    density[central[first]] = communities.sum(inside)[started] / inside[central[first]]
    return density


def _step(block: Block, values: Array, per_weight: Array, rest: float) -> Array:
    """Move each node's value towards the mean of its neighbours within its community."""
    mean = block.matrix(block.inside_weights(values.dtype)) @ values * per_weight[block.rows]
    # Rounding to single precision lets equally central nodes tie exactly.
    return (rest * values[block.rows] + (1 - rest) * mean).astype(np.float32)


def _uphill(block: Block, level: Array) -> Array:
    """Return each node's inside weight to higher levels of density, less that to lower ones."""
    slope = np.sign(block.at_v(level) - block.at_u(level[block.rows]))
    return block.sum(block.weights * (slope * block.inside))


def _weakest_cut(communities: Communities, level: Array, uphill: Array, inside: Array) -> Array:
    """Return the smallest normalised cut of a sweep over the levels of density.

    Edges within the lower part cancel in the cumulative sum, which leaves the cut.
    """
    shape = (communities.count + 1, len(LEVELS) + 1)
    slot = np.ravel_multi_index((communities.community + 1, level), shape)

    def up_to_each_level(per_member: Array) -> Array:
        by_level = np.bincount(slot, per_member, np.prod(shape)).reshape(shape)
        return by_level[1:].cumsum(axis=1)  # (n_communities, n_levels), without the unlabelled

    cut, lower = up_to_each_level(uphill), up_to_each_level(inside)
    volume = lower[:, -1:]
    # One member's worth of weight is added to every cut, so a few strays are never a part.
    cut += divide(volume, communities.sizes[:, None])
    return divide(cut * volume, lower * (volume - lower), otherwise=1.0).min(axis=1)
