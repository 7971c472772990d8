"""The four features under the auxiliary model, on scales from 0 to 1, in one pass."""

import math

import numpy as np

from crank._core.compute import Array, divide, kernel
from crank._core.graph.blocks import Block
from crank._core.graph.network import Network
from crank._core.graph.pieces import PIECE_ROWS, piece, select_edges
from crank._core.metrics.edge_sums import edge_sums
from crank._core.metrics.features import Features, majority_probability
from crank._core.model.auxiliary import AuxiliaryModel, membership, node_chance, rewired

# What each member adds to its community's sums, before and after rewiring.
LOG_MEMBERSHIP, LOG_PAIRS, LOG_DENSITY, ALLEGIANCE = range(4)
# The columns of the table of communities. The first two stand for a pair: before and after.
SHARES, LOG_SHARES, OUT_SHARE, IN_SHARE, RATE_SCALE, SIZE = 0, 2, 4, 5, 6, 7
#: Beyond this many nodes, neighbours' degrees are looked up in single precision, to fit the cache.
NODES_IN_CACHE = 2**18


def calibrated_features(network: Network, model: AuxiliaryModel, alpha: float) -> Features:
    """Compute the four features, as `docs/method.md` defines them."""
    communities = network.communities
    per_member = communities.per_member
    shares = np.c_[model.share, rewired(model.share, model.chance, alpha)]
    log_shares = np.log(np.where(shares > 0, shares, 1))
    volumes = np.c_[model.out_volume, model.in_volume] / model.total
    # One row per community, so that a node finds all it needs in one place.
    table = np.c_[shares, log_shares, volumes, model.rate_scale, communities.sizes]
    in_degree = per_member(network.in_degree)
    sums = np.zeros((communities.count, 2, 4))
    probability, likelihood = np.empty(len(network.inside)), np.empty(len(network.inside))
    for rows, (owners, terms, *per_node) in network.member_arcs.map(
        _member_terms,
        per_member(network.out_degree),
        in_degree,
        in_degree.astype(np.float32) if len(in_degree) > NODES_IN_CACHE else in_degree,
        per_member(network.n_effective),
        network.inside,
        np.empty(0) if communities.probability is None else communities.probability,
        table,
        (alpha, network.mean_weight, model.total),
    ):
        _add_terms(sums, owners, terms)
        probability[rows], likelihood[rows] = per_node

    # A random set has leak 1. (1 - r) / (1 - x) would be rounding noise for the whole graph.
    rewired_leak = rewired(model.leak, np.ones(communities.count), alpha)
    means = divide(sums.T, communities.sizes)
    features = np.array(
        [
            np.exp(means[LOG_MEMBERSHIP] + means[LOG_PAIRS]),
            np.exp(divide(sums.T[LOG_DENSITY], network.inside_weight)),
            np.exp(-np.array([model.leak, rewired_leak])),
            means[ALLEGIANCE],
        ]
    )
    features = np.minimum(features, 1) * network.has_edges
    return Features(features[:, 0], features[:, 1], probability, likelihood)


@kernel
def _member_terms(
    block: Block,
    labels: Array,
    inside_bits: Array,
    out_degree: Array,
    in_degree: Array,
    neighbor_degree: Array,
    n_effective: Array,
    inside: Array,
    given: Array,
    table: Array,
    constants: tuple[float, float, float],
) -> tuple[Array, Array, Array, Array]:
    alpha, mean_weight, total = constants
    n_rows = len(block.indptr) - 1
    # Terms are summed per community here, unless that would be the longer list.
    by_row = n_rows < len(table)
    owners = (
        labels[block.start :][:n_rows].copy() if by_row else np.arange(len(table), dtype=np.int32)
    )
    terms = np.zeros((len(owners), 2, 4))
    probability, likelihood = np.full(n_rows, np.nan), np.full(n_rows, np.nan)
    for first in range(0, n_rows, PIECE_ROWS):
        rows = select_edges(piece(block, first), labels, inside_bits, True)
        nodes = slice(rows.start, rows.start + len(rows.indptr) - 1)
        own = table[labels[nodes]]
        shares, scale = own[:, SHARES : SHARES + 2], out_degree[nodes] * own[:, RATE_SCALE]
        log_shares = own[:, LOG_SHARES : LOG_SHARES + 2]
        rates, log_p, log_ratio = edge_sums(rows, neighbor_degree, scale, shares, log_shares)
        for row in range(len(own)):
            u, out = rows.start + row, first + row
            if labels[u] < 0:
                continue
            if shares[row, 0] == 0:
                probability[out], likelihood[out] = given[u] if len(given) else 0.0, 0.0
                continue
            others = own[row, IN_SHARE] * total - in_degree[u]
            non_edges = max(scale[row] * others - rates[row], 0.0)
            share = min(2 * inside[u] / (out_degree[u] + in_degree[u]), 1.0) if inside[u] else 0.0
            chance = node_chance(
                out_degree[u], in_degree[u], own[row, OUT_SHARE], own[row, IN_SHARE]
            )
            slot = out if by_row else labels[u]
            for state, node_share in enumerate((share, rewired(share, chance, alpha))):
                r = shares[row, state]
                p = given[u] if len(given) else membership(node_share, n_effective[u], r)
                log_pairs = min(log_p[row, state] - r * non_edges, 0.0) / (own[row, SIZE] - 1)
                terms[slot, state, LOG_MEMBERSHIP] += math.log(p)
                terms[slot, state, LOG_PAIRS] += log_pairs
                terms[slot, state, LOG_DENSITY] += log_ratio[row, state] / mean_weight
                terms[slot, state, ALLEGIANCE] += majority_probability(node_share, n_effective[u])
                if state == 0:
                    probability[out], likelihood[out] = p, p * math.exp(log_pairs)
    return owners, terms, probability, likelihood


@kernel
def _add_terms(sums: Array, community: Array, terms: Array) -> None:
    for row in range(len(community)):
        if community[row] >= 0:
            for state in range(2):
                for term in range(4):
                    sums[community[row], state, term] += terms[row, state, term]
