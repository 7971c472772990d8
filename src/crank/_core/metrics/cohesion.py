"""Cohesion: the weakest cut through a community, found for all communities together."""

import numpy as np

from crank._core.compute import Array, divide, kernel
from crank._core.graph.blocks import Block
from crank._core.graph.network import Network
from crank._core.graph.pieces import (
    NOTED_ENTRIES,
    PIECE_ROWS,
    entries,
    gather,
    lowest_bit,
    piece,
    select_edges,
)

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
#: Bounds the memory of the table of communities by levels.
COMMUNITIES_AT_ONCE = 2**15
#: Up to this many nodes, looking up neighbours on the spot is faster than gathering them first.
VALUES_IN_CACHE = 2**21


def cohesion(network: Network) -> Array:
    """Spread a walk from each community's centre, and cut where its density drops.

    The value is the normalised cut: 0 if no edge joins the parts, 1 if they are as connected
    as any two random parts, or if there is too little inside to have parts.
    """
    communities, graph, inside = network.communities, network.members, network.inside
    labels = communities.community

    # The centre is chosen by structure alone, so that the order of the nodes does not matter.
    centrality = inside.astype(np.float32)
    for _ in range(N_SEED_STEPS):
        centrality = graph.map_rows(_step, np.sqrt(centrality), 0.0, dtype=np.float32)
        centrality *= inside
    density = _seed(labels, centrality, inside, network.inside_weight)
    for _ in range(N_STEPS):
        density = graph.map_rows(_step, density, REST, dtype=np.float32)

    level = _levels(density)
    uphill = graph.map_rows(_uphill_weight, level, network.mean_weight, dtype=np.float64)
    # One member's worth of weight is added to every cut, so a few strays are never a part.
    allowance = divide(network.inside_weight, communities.sizes)
    return _weakest_cuts(labels, level, uphill, inside, allowance)


@kernel
def _step(block: Block, labels: Array, inside_bits: Array, values: Array, rest: float) -> Array:
    """Average each node's neighbours within its community."""
    out = np.zeros(len(block.indptr) - 1, dtype=np.float32)
    in_cache = len(values) <= VALUES_IN_CACHE
    for first in range(0, len(out), PIECE_ROWS):
        start, indptr, indices, weights = piece(block, first)
        looked_up = values if in_cache else gather(values, indices)
        # `select_edges` written out: this runs too often to copy the edges each time.
        for row in range(len(indptr) - 1):
            u, total, within = start + row, 0.0, 0.0
            bits = inside_bits[u]
            while bits:
                e = np.uint64(indptr[row]) + lowest_bit(bits)
                total += (
                    np.float64(weights[e]) * looked_up[np.uint64(indices[e]) if in_cache else e]
                )
                within += weights[e]
                bits &= bits - np.uint64(1)
            for late in range(indptr[row] + NOTED_ENTRIES, indptr[row + 1]):
                if labels[indices[late]] == labels[u] and indices[late] != u:
                    total += np.float64(weights[late]) * values[indices[late]]
                    within += weights[late]
            if within > 0:
                out[first + row] = rest * values[u] + (1 - rest) * total / within
    return out


@kernel
def _seed(labels: Array, centrality: Array, inside: Array, inside_weight: Array) -> Array:
    best, highest = np.full(len(inside_weight), -1), np.zeros(len(inside_weight))
    for u in range(len(labels)):
        if labels[u] >= 0 and centrality[u] > highest[labels[u]]:
            best[labels[u]], highest[labels[u]] = u, centrality[u]
    density = np.zeros(len(labels), dtype=np.float32)
    for c, u in enumerate(best):
        if u >= 0:
            density[u] = inside_weight[c] / inside[u]
    return density


@kernel
def _levels(density: Array) -> Array:
    level = np.zeros(len(density), dtype=np.int8)
    for u in range(len(density)):
        value, count = np.float64(density[u]), 0
        for j in range(len(LEVELS)):
            count += value > LEVELS[j]
        level[u] = count
    return level


@kernel
def _uphill_weight(
    block: Block, labels: Array, inside_bits: Array, level: Array, mean_weight: float
) -> Array:
    """Sum each node's inside weight to higher levels, less that to lower ones."""
    out = np.zeros(len(block.indptr) - 1)
    for first in range(0, len(out), PIECE_ROWS):
        rows = select_edges(piece(block, first), labels, inside_bits, True)
        neighbor_level = gather(level, rows.indices)
        for row in range(len(rows.indptr) - 1):
            own, net = level[rows.start + row], 0.0
            for e in entries(rows, row):
                net += np.float64(rows.weights[e]) * min(max(neighbor_level[e] - own, -1), 1)
            out[first + row] = net / mean_weight
    return out


@kernel
def _weakest_cuts(
    labels: Array, level: Array, uphill: Array, inside: Array, allowance: Array
) -> Array:
    """Sweep the levels upwards: edges within the lower part cancel, which leaves the cut."""
    out = np.ones(len(allowance))
    for first in range(0, len(out), COMMUNITIES_AT_ONCE):
        sums = np.zeros((min(len(out) - first, COMMUNITIES_AT_ONCE), len(LEVELS) + 1, 2))
        for u in range(len(labels)):
            if 0 <= labels[u] - first < len(sums):
                sums[labels[u] - first, level[u], 0] += uphill[u]
                sums[labels[u] - first, level[u], 1] += inside[u]
        for c in range(first, first + len(sums)):
            volume, cut, lower = sums[c - first, :, 1].sum(), allowance[c], 0.0
            for j in range(len(LEVELS)):
                cut += sums[c - first, j, 0]
                lower += sums[c - first, j, 1]
                if 0 < lower < volume:
                    out[c] = min(out[c], cut / lower + cut / (volume - lower))
    return out
