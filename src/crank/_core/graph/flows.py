"""The graph between communities: where each one's outside weight goes."""

from collections.abc import Iterable

import numpy as np
from scipy import sparse

from crank._core.compute import TIE, Array, divide, kernel
from crank._core.graph.blocks import Block, in_memory
from crank._core.graph.network import Network
from crank._core.graph.pieces import PIECE_ROWS, entries, gather, piece, select_edges


def community_flows(network: Network) -> sparse.csr_array:
    """Sum the weight that leaves each community for each other one.

    A last row and column stand for the nodes that are in no community.
    """
    communities = network.communities
    if communities.node is None:
        parts = network.members.map(_block_flows, communities.count + 1)
        flows = _add_in_pairs(part for _, part in parts)
    else:
        flows = _overlapping_flows(network)
    flows.data /= network.mean_weight
    return flows


def nearest_communities(flows: sparse.csr_array, rank: Array) -> Array:
    """Find who takes most of each community's leak: the better ranked on a tie, -1 for nobody."""
    return _heaviest_columns(flows.indptr, flows.indices, flows.data, rank)


def _block_flows(
    block: Block, labels: Array, inside_bits: Array, n_states: int
) -> sparse.csr_array:
    weights, source, target = _cut_edges(block, labels, inside_bits, n_states)
    flows = sparse.coo_array((weights, (source, target)), shape=(n_states, n_states)).tocsr()
    return flows.copy()  # frees the room of the entries that were summed away


@kernel
def _cut_edges(
    block: Block, labels: Array, inside_bits: Array, n_states: int
) -> tuple[Array, Array, Array]:
    """List the weight, source and target community of the block's edges between communities."""
    # With few communities, a small table sums the edges sooner than sorting would.
    tabulate = n_states**2 <= len(block.indices)
    table = np.zeros((n_states, n_states) if tabulate else (0, 0))
    weights, sources, targets = [], [], []
    for first in range(0, len(block.indptr) - 1, PIECE_ROWS):
        rows = select_edges(piece(block, first), labels, inside_bits, False)
        others = gather(labels, rows.indices)
        for row in range(len(rows.indptr) - 1):
            own = labels[rows.start + row]
            for e in entries(rows, row):
                if others[e] == own or rows.weights[e] == 0:
                    continue
                if tabulate:
                    table[own, others[e]] += rows.weights[e]
                else:
                    weights.append(np.float64(rows.weights[e]))
                    sources.append(np.int32(own if own >= 0 else n_states - 1))
                    targets.append(np.int32(others[e] if others[e] >= 0 else n_states - 1))
    for (source, target), total in np.ndenumerate(table):
        if total > 0:
            weights.append(total)
            sources.append(np.int32(source))
            targets.append(np.int32(target))
    return np.array(weights), np.array(sources), np.array(targets)


def _add_in_pairs(parts: Iterable[sparse.csr_array]) -> sparse.csr_array:
    """Add matrices of like size, since adding each to a running total is quadratic."""
    stack: list[sparse.csr_array] = []
    for part in parts:
        while stack and stack[-1].nnz <= 2 * part.nnz:
            part = part + stack.pop()
        stack.append(part)
    total = stack.pop()
    while stack:
        total = total + stack.pop()
    return total


def _overlapping_flows(network: Network) -> sparse.csr_array:
    """Share an edge that leaves a community equally among the communities that it enters."""
    members = network.communities.indicator()
    homeless = sparse.csr_array((members.sum(axis=1) == 0)[:, None].astype(float))
    members = sparse.hstack([members, homeless], format="csr")
    reached = in_memory(network.graph).edges() @ members
    outside = reached - reached.multiply(members)
    shares = sparse.diags_array(divide(1, members.sum(axis=1))) @ members
    return (outside.T @ shares).tocsr()


@kernel
def _heaviest_columns(indptr: Array, indices: Array, weights: Array, rank: Array) -> Array:
    count = len(rank)
    best = np.full(count, -1)
    for c in range(count):
        most = 0.0
        for e in range(indptr[c], indptr[c + 1]):
            if indices[e] < count:
                most = max(most, weights[e])
        for e in range(indptr[c], indptr[c + 1]):
            other = indices[e]
            heaviest = other < count and weights[e] >= most * (1 - TIE)
            if heaviest and (best[c] < 0 or rank[other] < rank[best[c]]):
                best[c] = other
    return best
