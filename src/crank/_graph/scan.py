"""The first pass over a graph: check it, mark the inside edges, and sum each node's edges."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from crank._compute import Array, divide, summed_copy
from crank._graph.blocks import Block, Graph

#: Asymmetry below this share of the matrix's norm is single-precision rounding.
ROUNDING = 1e-6


@dataclass(frozen=True)
class Scan:
    """Sums in the graph's own unit of weight."""

    #: The graph that was summed, with its inside edges marked.
    graph: Graph
    degree: Array
    inside: Array
    n_effective: Array
    n_neighbors: Array
    #: The weight from each community to each other one. The last stands for unlabelled nodes.
    flows: sparse.csr_array
    symmetric: bool
    has_self_loops: bool


def scan(graph: Graph, labels: Array, count: int) -> Scan:
    """Check a graph, and sum its rows by `count` communities."""
    # The narrowest type is the fastest to look up.
    states = np.where(labels < 0, count, labels).astype(np.min_scalar_type(count))
    graph = graph.transform(_checked, graph.weighted).transform(_mark_inside, states, count)
    degree, inside, n_effective = (np.empty(len(labels)) for _ in range(3))
    n_neighbors = np.empty(len(labels), dtype=np.int32)
    flows: list[sparse.csr_array] = []
    skew, norm, has_self_loops = 0.0, 0.0, False
    for rows, (sums, part, block_skew, block_norm, loops) in graph.map(_sums, states, count):
        degree[rows], inside[rows], n_effective[rows], n_neighbors[rows] = sums
        # Adding parts of like size keeps the cost linear, where a running total would not.
        while flows and flows[-1].nnz <= 2 * part.nnz:
            part = part + flows.pop()
        flows.append(part)
        skew, norm = skew + block_skew, np.hypot(norm, block_norm)
        has_self_loops |= loops
    symmetric = bool(abs(skew) <= ROUNDING * norm)
    per_node = (degree, inside, n_effective, n_neighbors)
    return Scan(graph, *per_node, sum(flows[1:], flows[0]), symmetric, has_self_loops)


def _checked(block: Block, weighted: bool) -> Block:
    """Refuse entries that are no edges, and add up repeated ones."""
    if block.indices.min(initial=0) < 0 or block.indices.max(initial=0) >= block.n_nodes:
        raise ValueError("The graph has column indices beyond its shape. Rebuild the matrix.")
    if not (matrix := block.matrix(block.weights)).has_canonical_format:
        summed = summed_copy(matrix)
        if summed.nnz < len(block.weights):
            block = Block(block.rows, block.n_nodes, summed.indptr, summed.indices, summed.data)
    known = block.weights if weighted else block.weights[~np.isnan(block.weights)]
    if not (known.min(initial=0) >= 0 and known.max(initial=0) < np.inf):
        raise ValueError(
            "The graph has NaN, infinite or negative weights. "
            "Pass similarities that are finite and at least 0, such as `connectivities`."
        )
    return block if weighted else block._replace(weights=block.weights != 0)


def _mark_inside(block: Block, states: Array, count: int) -> Block:
    """Mark the edges between different members of one community."""
    at_u = block.at_u(states[block.rows])
    is_edge = (block.weights > 0) & (block.indices != block.sources())
    return block._replace(inside=is_edge & (block.at_v(states) == at_u) & (at_u != count))


def _sums(
    block: Block, states: Array, count: int
) -> tuple[list[Array], sparse.csr_array, float, float, bool]:
    u, v, w = block.sources(), block.indices, block.weights.astype(np.float64)
    loops = np.flatnonzero(u == v)
    has_self_loops, w[loops] = bool(w[loops].any()), 0
    degree, inside = block.sum(w), block.sum(block.weights * block.inside)
    n_neighbors = np.diff(block.indptr - np.searchsorted(np.flatnonzero(w == 0), block.indptr))
    unit = w.max(initial=1e-300)  # so that no scale of weights overflows when squared
    squares = block.sum(np.square(w * (1 / unit)))
    n_effective = np.where(squares > 0, divide((degree / unit) ** 2, squares), n_neighbors)

    cut = np.flatnonzero(~block.inside)
    source, target = states.take(u.take(cut)), states.take(v.take(cut))
    order = np.argsort(target, kind="stable")  # spares SciPy a far slower sort
    entries = ((w[cut] * (source != target))[order], (source[order], target[order]))
    flows = sparse.csr_array(entries, shape=(count + 1, count + 1))
    flows.eliminate_zeros()
    # A random projection of A - A.T tests symmetry without a transpose.
    skew = float(np.einsum("i,i", w, _antisymmetric_noise(u, v))) / 2**31
    norm = unit * np.sqrt(squares.sum())
    return [degree, inside, n_effective, n_neighbors], flows, skew, norm, has_self_loops


def _antisymmetric_noise(u: Array, v: Array) -> Array:
    """Hash pairs to 32-bit integers, with opposite signs for (u, v) and (v, u)."""
    u, v = u.astype(np.int32, copy=False), v.astype(np.int32, copy=False)
    return (u * 0x61C88646 + 0x2545F491) * (v * 0x61C88646 + 0x2545F491) * np.sign(u - v)
