"""The first pass over a graph: degrees and inside weights, with every check on the way."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from crank._core.compute import Array, kernel, vector_kernel
from crank._core.graph.blocks import Block, Graph
from crank._core.graph.pieces import PIECE_ROWS, entries, gather, piece

#: Asymmetry below this share of the matrix's norm is single-precision rounding.
ROUNDING = 1e-6
BAD_WEIGHT, BAD_INDEX, DUPLICATE, SELF_LOOP = 1, 2, 4, 8
#: Multiplying by this compiles without a branch, which multiplying by a boolean does not.
ONE_IF = np.array([0.0, 1.0])


@dataclass(frozen=True)
class Scan:
    """Per-node sums, in the graph's own unit of weight."""

    #: The graph that was summed: the one given, with any repeated entries added up.
    graph: Graph
    degree: Array
    inside: Array
    n_effective: Array
    n_neighbors: Array
    #: See `select_edges`.
    inside_bits: Array
    symmetric: bool
    has_self_loops: bool


def scan(graph: Graph, labels: Array) -> Scan:
    """Check a graph and sum its rows. Repeated entries cost a second pass."""
    degree, inside, n_effective = (np.empty(graph.n_nodes) for _ in range(3))
    n_neighbors = np.empty(graph.n_nodes, dtype=np.int32)
    inside_bits = np.empty(graph.n_nodes, dtype=np.uint64)
    skew, norm, flags = 0.0, 0.0, 0
    for rows, (sums, bits, block_skew, block_norm, block_flags) in graph.map(_scan_block, labels):
        degree[rows], inside[rows], n_effective[rows], n_neighbors[rows] = sums
        inside_bits[rows] = bits
        skew += block_skew
        norm = np.hypot(norm, block_norm)
        flags |= block_flags
    if flags & BAD_INDEX:
        raise ValueError("The graph has column indices beyond its shape. Rebuild the matrix.")
    if flags & DUPLICATE:
        return scan(graph.deduplicated(), labels)
    if flags & BAD_WEIGHT:
        raise ValueError(
            "The graph has NaN, infinite or negative weights. "
            "Pass similarities that are finite and at least 0, such as `connectivities`."
        )
    symmetric = bool(abs(skew) <= ROUNDING * norm)
    per_node = (degree, inside, n_effective, n_neighbors, inside_bits)
    return Scan(graph, *per_node, symmetric, bool(flags & SELF_LOOP))


@kernel
def _scan_block(block: Block, labels: Array) -> tuple[Array, Array, float, float, int]:
    n_rows = len(block.indptr) - 1
    sums, inside_bits = np.zeros((4, n_rows)), np.zeros(n_rows, dtype=np.uint64)
    seen = np.zeros(len(labels) // 8 + 1, dtype=np.uint8)
    skew, norm, flags = 0.0, 0.0, 0
    for first in range(0, n_rows, PIECE_ROWS):
        rows = piece(block, first)
        largest, valid = _check_entries(rows.indices, rows.weights)
        if largest >= len(labels):
            return sums, inside_bits, 0.0, 0.0, BAD_INDEX
        flags |= 0 if valid else BAD_WEIGHT
        others = gather(labels, rows.indices)
        # Weights are squared in this unit, so that no scale of weights can overflow.
        unit = max(_sum(rows.weights), 1e-300)
        inverse, piece_squares = 1 / unit, 0.0
        for row in range(len(rows.indptr) - 1):
            u, out = rows.start + row, first + row
            own, count, previous, ascending = labels[u], 0, -1, True
            total = within = squares = 0.0
            bits, bit = np.uint64(0), np.uint64(1)
            for e in entries(rows, row):
                v: Any = np.int64(rows.indices[e])
                weight: Any = np.float64(rows.weights[e])
                ascending &= v > previous
                previous = v
                if v == u:
                    flags |= SELF_LOOP * (weight > 0)
                elif weight > 0:
                    same = np.uint64(others[e] == own)
                    bits += bit * same
                    count += 1
                    total += weight
                    within += weight * ONE_IF[same]
                    squares += (weight * inverse) ** 2
                    skew += weight * _antisymmetric_noise(u, v)
                bit += bit
            if not ascending and _has_repeats(rows, row, seen):
                flags |= DUPLICATE
            sums[0, out], sums[1, out] = total, within if own >= 0 else 0.0
            sums[2, out] = (total * inverse) ** 2 / squares if squares > 0 else count
            sums[3, out], inside_bits[out] = count, bits
            piece_squares += squares
        norm = np.hypot(norm, unit * np.sqrt(piece_squares))
    return sums, inside_bits, skew, norm, flags


@kernel
def _check_entries(indices: Array, weights: Array) -> tuple[int, bool]:
    largest, n_valid = np.uint32(0), 0
    for e in range(len(indices)):
        largest = max(largest, indices[e])
        n_valid += (weights[e] >= 0) & (weights[e] < np.inf)
    return int(largest), n_valid == len(weights)


@vector_kernel
def _sum(weights: Array) -> float:
    total = 0.0
    for e in range(len(weights)):
        total += weights[e]
    return total


@kernel
def _antisymmetric_noise(u: int, v: int) -> float:
    """Hash a pair into (-1, 1), with opposite signs for (u, v) and (v, u).

    Weighted by a matrix and summed, this is a random projection of A - A.T,
    which tests symmetry without a transpose.
    """
    odd, offset = np.uint64(0x9E3779B97F4A7C15), np.uint64(0xD6E8FEB86659FD93)
    product = (np.uint64(u) * odd + offset) * (np.uint64(v) * odd + offset)
    return float(np.int64(product) ^ ((u - v) >> 63)) * 2.0**-63


@kernel
def _has_repeats(block: Block, row: int, seen: Array) -> bool:
    """Find repeats in an unsorted row, using and clearing a bitmap of the nodes."""
    columns, repeats = block.indices[block.indptr[row] : block.indptr[row + 1]], 0
    for v in columns:
        bit = 1 << (v & 7)
        repeats |= seen[v >> 3] & bit
        seen[v >> 3] |= bit
    for v in columns:
        seen[v >> 3] = 0
    return repeats != 0
