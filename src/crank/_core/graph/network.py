"""A checked graph joined with its communities: what every model and metric starts from."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from crank._core.compute import Array, divide
from crank._core.graph.blocks import Graph, MemoryGraph, in_memory
from crank._core.graph.communities import Communities
from crank._core.graph.lift import lift
from crank._core.graph.scan import Scan, scan

R = TypeVar("R")


@dataclass(frozen=True)
class MemberGraph:
    """A graph with one community per row, and what `select_edges` needs to split its edges."""

    graph: Graph
    labels: Array
    inside_bits: Array

    def map(self, function: Callable[..., R], *shared: Any) -> Iterator[tuple[slice, R]]:
        """Yield each block's rows and `function(block, labels, inside_bits, *shared)`."""
        return self.graph.map(function, self.labels, self.inside_bits, *shared)

    def map_rows(self, function: Callable[..., Array], *shared: Any, dtype: type) -> Array:
        """Collect one value per row."""
        out: Array = np.empty(len(self.labels), dtype)
        for rows, values in self.map(function, *shared):
            out[rows] = values
        return out


@dataclass(frozen=True)
class Network:
    """Degrees are in units of the mean edge weight; the graphs keep their own unit."""

    communities: Communities
    #: The symmetric graph.
    graph: Graph
    #: The graph with its directions. It is `graph` unless directions were asked for.
    arcs: Graph
    #: The same two, with a row per member.
    members: MemberGraph
    member_arcs: MemberGraph
    mean_weight: float
    # Per node.
    degree: Array
    out_degree: Array
    in_degree: Array
    n_effective: Array
    n_neighbors: Array
    #: Per member: its weight into its community.
    inside: Array
    # What the input was like.
    symmetrized: bool
    has_self_loops: bool
    resembles_distances: bool

    @property
    def directed(self) -> bool:
        """Whether in- and out-degrees differ."""
        return self.arcs is not self.graph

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

    def scaled_arcs(self) -> sparse.csr_array:
        """Copy the directed edges, with mean weight 1."""
        return in_memory(self.arcs).edges() / self.mean_weight


def build_network(graph: Graph, communities: Communities, *, directed: bool = False) -> Network:
    """Check the graph, symmetrise it if need be, and sum each node's edges."""
    overlapping = communities.node is not None
    labels = np.full(graph.n_nodes, -1, np.int32) if overlapping else communities.community
    given = sums = scan(graph, labels)
    if not given.n_neighbors.any():
        raise ValueError(
            "The graph has no edges between different nodes. "
            "Pass a graph that has some, such as the one from `sc.pp.neighbors`."
        )
    resembles_distances = False
    if not given.symmetric:
        symmetric, resembles_distances = _symmetrize(given.graph, directed=directed)
        sums = scan(symmetric, labels)
    directed = directed and not given.symmetric

    def over_members(nodes: Scan) -> Scan:
        return scan(lift(nodes.graph, communities), communities.community) if overlapping else nodes

    members = over_members(sums)
    member_arcs = over_members(given) if directed else members
    counted = given if directed else sums
    mean_weight = float(counted.degree.sum() / counted.n_neighbors.sum(dtype=np.int64))
    degree = np.divide(sums.degree, mean_weight, out=sums.degree)
    out_degree = given.degree / mean_weight if directed else degree
    return Network(
        communities=communities,
        graph=sums.graph,
        arcs=given.graph if directed else sums.graph,
        members=MemberGraph(members.graph, communities.community, members.inside_bits),
        member_arcs=MemberGraph(member_arcs.graph, communities.community, member_arcs.inside_bits),
        mean_weight=mean_weight,
        degree=degree,
        out_degree=out_degree,
        in_degree=in_memory(given.graph).edges().sum(axis=0) / mean_weight if directed else degree,
        n_effective=sums.n_effective,
        n_neighbors=sums.n_neighbors,
        inside=np.divide(members.inside, mean_weight, out=members.inside),
        symmetrized=not (given.symmetric or directed),
        has_self_loops=given.has_self_loops,
        resembles_distances=resembles_distances,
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
    mean = replace(graph, matrix=(edges + reverse) / 2, weighted=graph.weighted or directed)
    return mean, _resembles_distances(edges, reverse)


def _resembles_distances(edges: sparse.csr_array, reverse: sparse.csr_array) -> bool:
    """Spot kNN distances: mutual neighbours agree on their weight, and it is smaller than usual."""
    n_neighbors = np.diff(edges.indptr)
    if np.median(n_neighbors) < n_neighbors.max():
        return False
    mutual = edges.minimum(reverse)
    agree = np.isclose(mutual.sum(), edges.multiply(mutual > 0).sum(), rtol=1e-4, atol=0)
    return bool(agree and divide(mutual.sum(), mutual.nnz, np.inf) < 0.999 * edges.data.mean())
