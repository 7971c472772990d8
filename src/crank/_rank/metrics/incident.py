"""Each community's edges as plain arrays, for the features that need them one by one."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from crank._compute import Array, entry_rows
from crank._graph.blocks import in_memory
from crank._graph.network import Network


class Incident(NamedTuple):
    """The edges that start in one community."""

    community: int
    members: Array
    #: The members' nodes, ascending.
    nodes: Array
    # Per edge: where its source is in `nodes`, its target node, weight, and whether it stays.
    source: Array
    target: Array
    weight: Array
    inside: Array

    def per_node(self, per_edge: Array) -> Array:
        """Sum each node's edges."""
        return np.bincount(self.source, per_edge, len(self.nodes))


def incident_edges(network: Network) -> Iterator[Incident]:
    """Yield the edges of each community that has members."""
    arcs = in_memory(network.arcs).edges() / network.mean_weight
    all_nodes = network.communities.nodes
    for community, members in enumerate(network.communities.groups()):
        if len(members):
            nodes = all_nodes[members]
            rows = arcs[nodes]
            inside = np.isin(rows.indices, nodes)
            yield Incident(
                community, members, nodes, entry_rows(rows), rows.indices, rows.data, inside
            )
