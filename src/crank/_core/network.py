"""The first pass over a graph: check it, and sum the degrees that the model needs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from crank._compute import TIE, Array, divide, entry_rows, row_maxima, summed_copy
from crank._core.communities import Communities
from crank._core.graph import Block, Graph, MemoryGraph, in_memory, map_rows

#: From here on, values per edge are in single precision, which halves the time. Sums never are.
SINGLE_PRECISION_FROM = 2**19

#: Asymmetry below this share of the matrix's norm is single-precision rounding.
ROUNDING = 1e-6

#: A node in more communities than this would link each of them to all the others.
HUB_MEMBERSHIPS = 256


@dataclass(frozen=True)
class Network:
    """A checked graph with its communities. Degrees are in units of the mean edge weight."""

    communities: Communities
    #: The graph with its directions if they were asked for, else the symmetric one.
    arcs: Graph
    #: The symmetric graph and `arcs`, with a row per member and their inside edges marked.
    members: Graph
    member_arcs: Graph
    mean_weight: float
    # Per node.
    degree: Array
    out_degree: Array
    in_degree: Array
    n_effective: Array
    n_neighbors: Array
    #: Per member: its weight into its community.
    inside: Array
    #: The weight from each community to each other one. The last stands for unlabelled nodes.
    flows: sparse.csr_array
    # What the input was like.
    directed: bool
    symmetrized: bool
    has_self_loops: bool
    resembles_distances: bool

    @property
    def precision(self) -> type:
        """The type for values per edge."""
        large = len(self.inside) >= SINGLE_PRECISION_FROM
        return np.float32 if large and 1e-15 < self.mean_weight < 1e15 else np.float64

    @cached_property
    def total(self) -> float:
        """The sum of all degrees."""
        return float(self.degree.sum())

    @cached_property
    def volume(self) -> Array:
        """The sum of each community's degrees."""
        return self.volume_of(self.degree)

    @cached_property
    def inside_weight(self) -> Array:
        """The weight within each community, over ordered pairs."""
        return self.communities.sum(self.inside)

    @property
    def has_edges(self) -> Array:
        """Which communities have an inside edge."""
        return self.inside_weight > 0

    def volume_of(self, degree: Array) -> Array:
        """Sum a kind of degree over each community."""
        return self.communities.sum(self.communities.per_member(degree))


def build_network(graph: Graph, communities: Communities, *, directed: bool = False) -> Network:
    """Check the graph, symmetrise it if need be, and sum each node's edges."""
    overlapping = communities.node is not None
    labels = np.full(communities.n_nodes, -1, np.int32) if overlapping else communities.community
    given = sums = sum_rows(graph, labels, communities.count)
    if not given.n_neighbors.any():
        raise ValueError(
            "The graph has no edges between different nodes. "
            "Pass a graph that has some, such as the one from `sc.pp.neighbors`."
        )
    resembles_distances = False
    if not given.symmetric:
        symmetric, resembles_distances = _symmetrize(given.graph, directed=directed)
        sums = sum_rows(symmetric, labels, communities.count)
    directed = directed and not given.symmetric
    counted = given if directed else sums
    members, member_arcs, flows = sums, counted, sums.flows
    if overlapping:
        members = _sum_members(sums.graph, communities)
        member_arcs = _sum_members(given.graph, communities) if directed else members
        flows = overlapping_flows(in_memory(sums.graph).edges(), communities)
    mean_weight = float(counted.degree.sum() / counted.n_neighbors.sum(dtype=np.int64))
    degree = np.divide(sums.degree, mean_weight, out=sums.degree)
    out_degree = given.degree / mean_weight if directed else degree
    return Network(
        communities=communities,
        arcs=counted.graph,
        members=members.graph,
        member_arcs=member_arcs.graph,
        mean_weight=mean_weight,
        degree=degree,
        out_degree=out_degree,
        in_degree=in_memory(given.graph).edges().sum(axis=0) / mean_weight if directed else degree,
        n_effective=sums.n_effective,
        n_neighbors=sums.n_neighbors,
        inside=np.divide(members.inside, mean_weight, out=members.inside),
        flows=flows / mean_weight,
        directed=directed,
        symmetrized=not (given.symmetric or directed),
        has_self_loops=given.has_self_loops,
        resembles_distances=resembles_distances,
    )


@dataclass(frozen=True)
class RowSums:
    """The row sums of a graph, in the graph's own unit of weight."""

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


def _sum_members(graph: Graph, communities: Communities) -> RowSums:
    graph = in_memory(graph)
    lifted = lift(graph.edges(), communities.membership().T.tocsr())
    return sum_rows(
        MemoryGraph(lifted, n_jobs=graph.n_jobs), communities.community, communities.count
    )


def _symmetrize(graph: Graph, *, directed: bool) -> tuple[MemoryGraph, bool]:
    if not isinstance(graph, MemoryGraph):
        raise ValueError(
            "The graph is not symmetric, and cannot be symmetrised out of core. "
            "Store `(A + A.T) / 2` instead, or load the graph into memory."
        )
    edges = graph.edges()
    reverse = edges.T.tocsr()
    # Without weights, an undirected edge counts once whether or not it is mutual.
    mean = MemoryGraph((edges + reverse) / 2, graph.weighted or directed, graph.n_jobs)
    return mean, _resembles_distances(edges, reverse)


def _resembles_distances(edges: sparse.csr_array, reverse: sparse.csr_array) -> bool:
    """Spot kNN distances: mutual neighbours agree on their weight, and it is smaller than usual."""
    n_neighbors = np.diff(edges.indptr)
    if np.median(n_neighbors) < n_neighbors.max():
        return False
    mutual = edges.minimum(reverse)
    agree = np.isclose(mutual.sum(), edges.multiply(mutual > 0).sum(), rtol=1e-4, atol=0)
    return bool(agree and divide(mutual.sum(), mutual.nnz, np.inf) < 0.999 * edges.data.mean())


def sum_rows(graph: Graph, labels: Array, count: int) -> RowSums:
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
    return RowSums(graph, *per_node, sum(flows[1:], flows[0]), symmetric, has_self_loops)


def linked_batches(graph: Graph, batch: Array) -> Array:
    """Return the connected component of each batch. Any edge between two batches links them."""
    from scipy.sparse.csgraph import connected_components

    n_batches = int(batch.max()) + 1
    pairs = np.unique(map_rows(graph, _batch_pairs, batch.astype(np.int64), n_batches))
    links = sparse.csr_array((np.ones(len(pairs)), np.divmod(pairs, n_batches)), (n_batches,) * 2)
    return connected_components(links, directed=False)[1]


def _batch_pairs(block: Block, batch: Array, n_batches: int) -> Array:
    """Return a code for each pair of different batches that an edge joins."""
    source, target = block.at_u(batch[block.rows]), block.at_v(batch)
    is_link = (source != target) & (source >= 0) & (target >= 0) & (block.weights > 0)
    return np.flatnonzero(np.bincount(source[is_link] * n_batches + target[is_link]))


def inside_subgraph(
    graph: MemoryGraph, rows: Array, place: Array, communities: Communities
) -> MemoryGraph:
    """Copy the inside edges of some whole communities, as a graph of one block.

    `place` renumbers the nodes, such that those in `rows` get consecutive numbers.
    """
    copied = graph.matrix[rows]
    n_rows, n_nodes = copied.shape
    block = Block(slice(0, n_rows), n_nodes, copied.indptr, copied.indices, copied.data)
    block = _checked(block, graph.weighted)
    # Edges to other nodes become self loops, which are never inside.
    target = block.at_v(place) - place[rows[:1]].sum(dtype=np.int32)
    target = np.where((target >= 0) & (target < n_rows), target, block.sources())
    labels = communities.community.astype(np.min_scalar_type(communities.count))
    block = _mark_inside(block._replace(indices=target, n_nodes=n_rows), labels, communities.count)
    block = block._replace(weights=block.weights * block.inside, inside=True)
    return MemoryGraph(copied, progress=graph.progress, transformed=[block])


def _checked(block: Block, weighted: bool) -> Block:
    """Refuse invalid indices and weights, and sum duplicate entries."""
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


def lift(edges: sparse.csr_array, communities: sparse.csr_array) -> sparse.csr_array:
    """Return a graph with a node for each membership, in which communities no longer overlap.

    Its edges are the inside edges of each community. A membership is a stored entry of the
    communities by nodes matrix. Both matrices are canonical.
    """
    community, node, n = entry_rows(communities), communities.indices, communities.nnz
    numbers = communities.copy()
    numbers.data = np.arange(1, n + 1)
    # Each member goes through its neighbours or its fellows, whichever are fewer.
    # So a hub costs each of its communities only that community's size.
    is_hub = np.diff(edges.indptr)[node] > np.diff(communities.indptr)[community]
    hubs, others = np.flatnonzero(is_hub), np.flatnonzero(~is_hub)

    neighbors, fellows = edges[node[others]], numbers[community[hubs]]
    others, hubs = others[entry_rows(neighbors)], hubs[entry_rows(fellows)]
    source = np.r_[others, hubs]
    target = np.r_[_look_up(numbers, community[others], neighbors.indices), fellows.data] - 1
    weight = np.r_[neighbors.data, _look_up(edges, node[hubs], fellows.indices)]
    found = (target >= 0) & (weight != 0)
    return sparse.csr_array((weight[found], (source[found], target[found])), shape=(n, n))


def _look_up(matrix: sparse.csr_array, rows: Array, columns: Array) -> Array:
    """Index a matrix by bisection. SciPy scans whole rows where there are few look-ups."""
    width = np.int64(matrix.shape[1])
    keys = np.append(entry_rows(matrix) * width + matrix.indices, np.iinfo(np.int64).max)
    wanted = rows * width.reshape(1) + columns
    at = np.searchsorted(keys, wanted)
    return np.append(matrix.data, 0)[at] * (keys[at] == wanted)


def overlapping_flows(edges: sparse.csr_array, communities: Communities) -> sparse.csr_array:
    """Share an edge that leaves a community equally among the communities that it enters.

    A last row and column stand for the nodes that are in no community, and for the hubs.
    """
    members = communities.membership()
    n_memberships = np.diff(members.indptr)
    pooled = (n_memberships == 0) | (n_memberships > HUB_MEMBERSHIPS)
    members = sparse.diags_array(1.0 - pooled) @ members
    members = sparse.hstack([members, sparse.csr_array(pooled[:, None] * 1.0)], format="csr")
    reached = edges @ members
    outside = reached - reached.multiply(members)
    shares = sparse.diags_array(divide(1, members.sum(axis=1))) @ members
    return (outside.T @ shares).tocsr()


def nearest_communities(flows: sparse.csr_array, rank: Array) -> Array:
    """Return the community that receives most of each one's outgoing weight, or -1.

    Of two that receive as much, the better ranked is returned.
    """
    between = flows[:-1, :-1]
    rows = entry_rows(between)
    heaviest = between.data >= row_maxima(between)[rows] * (1 - TIE)
    order = np.argsort(rank, kind="stable")
    place = np.full(len(rank), len(rank))
    np.minimum.at(place, rows[heaviest], np.argsort(order)[between.indices[heaviest]])
    return np.append(order, -1)[place]
