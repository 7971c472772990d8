"""Cut each cluster into pieces with Leiden. They are proposals, which genes then judge."""

import random
import threading
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from crank._compute import Array
from crank._graph.blocks import Block
from crank._graph.communities import Communities
from crank._graph.network import Network
from crank._populations.cells import MIN_CELLS, indicator, pair_labels
from crank._populations.tuning import are_linked

RESOLUTION = 1.0
#: One pass over the graph fetches the subgraphs of this many cells, within so many passes.
CELLS_PER_PASS, MAX_PASSES = 2**17, 8
#: igraph has one generator for the whole process, so calls in two threads have to take turns.
GENERATOR_LOCK = threading.Lock()


class Pieces(NamedTuple):
    """The pieces of all clusters, numbered cluster by cluster."""

    #: (n_cells,), with -1 for unlabelled cells.
    of_cell: Array
    #: (n_pieces,): each piece's cluster.
    cluster: Array
    #: (n_pieces,): within a cluster, pieces share an island unless a gap parts them.
    island: Array

    @property
    def cells(self) -> Communities:
        """The cells of each piece."""
        return Communities(len(self.of_cell), len(self.cluster), self.of_cell)

    def of_cluster(self, cluster: int) -> slice:
        """Give the numbers of a cluster's pieces."""
        return slice(*np.searchsorted(self.cluster, [cluster, cluster + 1]))

    @classmethod
    def between(cls, clusters: Communities, labels: Array) -> "Pieces":
        """Cut some clusters where other labels of the same cells change. Each is one island."""
        of_cell, cluster, _ = pair_labels(clusters.community, labels)
        return cls(of_cell, cluster, np.zeros(len(cluster), dtype=int))


def find_pieces(network: Network, shuffled: Array, gap_share: float, seed: int) -> Pieces:
    """Run Leiden on each cluster's own subgraph, with its cells in the order of `shuffled`."""
    of_cell = np.full(network.communities.n_nodes, -1, dtype=np.int32)
    clusters: list[int] = []
    islands: list[int] = []
    for cluster, (cells, subgraph) in enumerate(_subgraphs(network, shuffled)):
        labels, island = _cut(subgraph, gap_share, seed)
        of_cell[cells] = len(clusters) + labels
        clusters += [cluster] * len(island)
        islands += island.tolist()
    return Pieces(of_cell, np.array(clusters), np.array(islands))


def _cut(upper: sparse.csr_array, gap_share: float, seed: int) -> tuple[Array, Array]:
    """Cut a subgraph's upper triangle. Give each cell's piece, and each piece's island."""
    whole = np.zeros(upper.shape[0], dtype=int), np.zeros(1, dtype=int)
    if upper.shape[0] < 2 * MIN_CELLS or upper.nnz == 0:
        return whole
    labels = _leiden(upper.tocoo(), seed)
    sizes = np.bincount(labels)
    large = np.flatnonzero(sizes >= MIN_CELLS)
    if len(large) < 2:
        return whole

    # A small piece goes to the large one that it has most edges with, or else to the largest.
    large = large[np.argsort(-sizes[large], kind="stable")]
    by_piece = indicator(labels, len(sizes))
    flows = by_piece @ upper @ by_piece.T
    flows = flows + flows.T
    target = flows[:, large].toarray().argmax(axis=1)
    target[large] = np.arange(len(large))

    by_target = indicator(target, len(large))
    flows = (by_target @ flows @ by_target.T).toarray()
    volume = flows.sum(axis=1)
    is_linked = are_linked(flows, volume[:, None], volume, gap_share)
    return target[labels], connected_components(is_linked, directed=False)[1]


def _leiden(upper: sparse.coo_array, seed: int) -> Array:
    import igraph

    graph = igraph.Graph(upper.shape[0], zip(upper.row.tolist(), upper.col.tolist(), strict=True))
    with GENERATOR_LOCK:
        igraph.set_random_number_generator(random.Random(seed))
        try:
            # One iteration is enough, since the pieces are only proposals.
            found = graph.community_leiden(
                "modularity", upper.data.tolist(), resolution=RESOLUTION, n_iterations=1
            )
        finally:
            igraph.set_random_number_generator(random)  # its default
    return np.array(found.membership)


def _subgraphs(network: Network, shuffled: Array) -> Iterator[tuple[Array, sparse.csr_array]]:
    """Yield each cluster's cells, and the upper triangle of the graph among them.

    A graph on disk can only be read from end to end, so each pass serves several small clusters.
    """
    clusters = network.communities
    in_shuffled_order = replace(clusters, community=clusters.community[shuffled])
    cells_by_cluster = [shuffled[places] for places in in_shuffled_order.groups()]
    cells_per_pass = max(CELLS_PER_PASS, clusters.n_nodes // MAX_PASSES)
    pass_of_cluster = (np.cumsum(clusters.sizes) - 1) // cells_per_pass

    for number in np.unique(pass_of_cluster):
        wanted = [
            cells_by_cluster[cluster] for cluster in np.flatnonzero(pass_of_cluster == number)
        ]
        cells = np.concatenate(wanted)
        place = np.full(clusters.n_nodes, -1, dtype=np.int32)
        place[cells] = np.arange(len(cells))
        found = [edges for _, edges in network.members.map(_inside_edges, place)]
        sources, targets, weights = map(np.concatenate, zip(*found, strict=True))
        upper = sparse.csr_array((weights, (sources, targets)), shape=(len(cells), len(cells)))
        start = 0
        for members in wanted:
            block = slice(start, start + len(members))
            yield members, upper[block, block]
            start = block.stop


def _inside_edges(block: Block, place: Array) -> tuple[Array, Array, Array]:
    """List a block's edges within clusters, each once, between the places of their cells."""
    sources = block.at_u(place[block.rows])
    entries = np.flatnonzero((sources >= 0) & block.inside)
    sources, targets = sources[entries], place[block.indices[entries]]
    is_upper = sources < targets
    return sources[is_upper], targets[is_upper], block.weights[entries[is_upper]].astype(float)
