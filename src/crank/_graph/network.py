"""A checked graph joined with its communities: what every model and metric starts from."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from crank._compute import Array, divide
from crank._graph.blocks import Graph, MemoryGraph, in_memory
from crank._graph.communities import Communities
from crank._graph.flows import overlapping_flows
from crank._graph.lift import lift
from crank._graph.scan import Scan, scan

#: From here on, values per edge are in single precision, which halves the time. Sums never are.
SINGLE_PRECISION_FROM = 2**19


@dataclass(frozen=True)
class Network:
    """Degrees are in units of the mean edge weight; the graphs keep their own unit."""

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
    given = sums = scan(graph, labels, communities.count)
    if not given.n_neighbors.any():
        raise ValueError(
            "The graph has no edges between different nodes. "
            "Pass a graph that has some, such as the one from `sc.pp.neighbors`."
        )
    resembles_distances = False
    if not given.symmetric:
        symmetric, resembles_distances = _symmetrize(given.graph, directed=directed)
        sums = scan(symmetric, labels, communities.count)
    directed = directed and not given.symmetric
    counted = given if directed else sums
    members, member_arcs, flows = sums, counted, sums.flows
    if overlapping:
        members = _scan_members(sums.graph, communities)
        member_arcs = _scan_members(given.graph, communities) if directed else members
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


def _scan_members(graph: Graph, communities: Communities) -> Scan:
    graph = in_memory(graph)
    lifted = lift(graph.edges(), communities.membership().T.tocsr())
    return scan(MemoryGraph(lifted, n_jobs=graph.n_jobs), communities.community, communities.count)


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
