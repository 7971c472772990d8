"""How kernels walk a block: a few rows at a time, in short loops without branches.

Looking up a neighbour misses the cache. A loop that does nothing else lets the processor
overlap those misses, and on a small piece its output is still in the cache for the next loop.
"""

import numpy as np

from crank._core.compute import Array, kernel
from crank._core.graph.blocks import Block

PIECE_ROWS = 128
#: The bits in a node's word of `inside_bits`.
NOTED_ENTRIES = 64


@kernel
def piece(block: Block, first: int) -> Block:
    """View up to `PIECE_ROWS` rows of a block."""
    indptr = block.indptr[first : first + PIECE_ROWS + 1]
    own = slice(indptr[0], indptr[-1])
    return Block(block.start + first, indptr - indptr[0], block.indices[own], block.weights[own])


@kernel
def entries(block: Block, row: int) -> range:
    """Give a row's positions, unsigned so that no look-up tests for negative ones."""
    return range(np.uint64(block.indptr[row]), np.uint64(block.indptr[row + 1]))


@kernel
def gather(values: Array, indices: Array) -> Array:
    """Look up each entry's column in a per-node vector."""
    out = np.empty(len(indices), dtype=values.dtype)
    for e in range(len(indices)):
        out[e] = values[indices[e]]
    return out


@kernel
def select_edges(block: Block, labels: Array, inside_bits: Array, inside: bool) -> Block:
    """Keep the edges that stay within a community, or else all other entries.

    The scan has noted which of a row's first entries are inside edges. Reading those bits
    spares every later pass a cache miss per edge.
    """
    indptr = np.zeros_like(block.indptr)
    indices, weights = np.empty_like(block.indices), np.empty_like(block.weights)
    n_kept, one = np.uint64(0), np.uint64(1)
    for row in range(len(indptr) - 1):
        u, first, last = block.start + row, block.indptr[row], block.indptr[row + 1]
        bits = inside_bits[u] if inside else ~inside_bits[u]
        if last - first < NOTED_ENTRIES:
            bits &= (one << np.uint64(last - first)) - one
        while bits:
            e = np.uint64(first) + lowest_bit(bits)
            indices[n_kept], weights[n_kept] = block.indices[e], block.weights[e]
            n_kept += one
            bits &= bits - one
        for late in range(first + NOTED_ENTRIES, last):
            v, weight = block.indices[late], block.weights[late]
            indices[n_kept], weights[n_kept] = v, weight
            n_kept += np.uint64(((labels[v] == labels[u]) & (v != u) & (weight > 0)) == inside)
        indptr[row + 1] = n_kept
    return Block(block.start, indptr, indices[:n_kept], weights[:n_kept])


@kernel
def lowest_bit(bits: np.uint64) -> np.uint64:
    """Count trailing zeros, in a way that the compiler turns into one instruction."""
    count = np.uint64(0)
    while bits:
        bits <<= np.uint64(1)
        count += np.uint64(1)
    return np.uint64(64) - count
