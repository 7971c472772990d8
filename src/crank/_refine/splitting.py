"""Split the clusters that hold several populations.

Leiden cuts each cluster into subclusters, and would do so in pure noise too. So the subclusters are
merged again until genes tell all that are left apart. Those are the cluster's *parts*, and nearly
always there is only one.
"""

import random
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import count
from typing import NamedTuple, Self, TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from crank._compute import Array, divide, indicator, thread_map
from crank._core.communities import Communities, cross_counts, members_by, pair_labels
from crank._core.graph import Block
from crank._core.network import Network
from crank._expression.contrast import TIE_BREAK, contrast_of, on_off_scores
from crank._expression.sums import (
    MIN_CELLS,
    MIN_SHARED_CELLS,
    GeneProfile,
    GeneSums,
    SampleSums,
    Subsample,
    best_genes,
    sum_terms,
)
from crank._refine.groups import MAX_MNN_OVERLAP, batch_overlap
from crank._refine.tuning import are_linked

RESOLUTION = 1.0
#: One pass over the graph fetches the subgraphs of this many cells, within so many passes.
CELLS_PER_PASS = 2**17
MAX_PASSES = 8
#: igraph has one generator for the whole process, so calls in two threads have to take turns.
GENERATOR_LOCK = threading.Lock()

#: Only the genes that vary most between a cluster's subclusters can split it.
N_CANDIDATE_GENES = 300

#: Some subclusters of one cluster, by their numbers within it.
Part: TypeAlias = tuple[int, ...]
#: Shallow cells have more zeros, which lowers the mean of a logarithm but not that of the counts.
#: So a gene counts only if the one side has this many times the counts of the other.
MIN_FOLD = 2


class Subclusters(NamedTuple):
    """The subclusters of all clusters, numbered cluster by cluster."""

    #: (n_cells,), with -1 for unlabelled cells.
    of_cell: Array
    #: (n_pieces,): each subcluster's cluster.
    cluster: Array
    #: (n_pieces,): within a cluster, subclusters share an island unless a gap parts them.
    island: Array

    @property
    def cells(self) -> Communities:
        """The cells of each subcluster."""
        return Communities(len(self.of_cell), len(self.cluster), self.of_cell)

    def of_cluster(self, cluster: int) -> slice:
        """Return the numbers of a cluster's subclusters."""
        return slice(*np.searchsorted(self.cluster, [cluster, cluster + 1]))

    @classmethod
    def between(cls, clusters: Communities, labels: Array) -> "Subclusters":
        """Return the intersections of some clusters with other labels of the same cells."""
        of_cell, cluster, _ = pair_labels(clusters.community, labels)
        return cls(of_cell, cluster, np.zeros(len(cluster), dtype=int))


def find_subclusters(network: Network, shuffled: Array, gap_share: float, seed: int) -> Subclusters:
    """Run Leiden on each cluster's own subgraph, with its cells in the order of `shuffled`."""
    of_cell = np.full(network.communities.n_nodes, -1, dtype=np.int32)
    clusters: list[int] = []
    islands: list[int] = []
    for cluster, (cells, subgraph) in enumerate(_subgraphs(network, shuffled)):
        labels, island = _cut(subgraph, gap_share, seed)
        of_cell[cells] = len(clusters) + labels
        clusters += [cluster] * len(island)
        islands += island.tolist()
    return Subclusters(of_cell, np.array(clusters), np.array(islands))


def _cut(upper: sparse.csr_array, gap_share: float, seed: int) -> tuple[Array, Array]:
    """Cut a subgraph's upper triangle.

    Give each cell's subcluster, and each subcluster's island.
    """
    whole = np.zeros(upper.shape[0], dtype=int), np.zeros(1, dtype=int)
    if upper.shape[0] < 2 * MIN_CELLS or upper.nnz == 0:
        return whole
    labels = _leiden(upper.tocoo(), seed)
    sizes = np.bincount(labels)
    large = np.flatnonzero(sizes >= MIN_CELLS)
    if len(large) < 2:
        return whole

    # A small subcluster goes to the large one that it has most edges with, or else to the largest.
    large = large[np.argsort(-sizes[large], kind="stable")]
    by_subcluster = indicator(labels, len(sizes))
    flows = by_subcluster @ upper @ by_subcluster.T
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
            # One iteration is enough, since the subclusters are only proposals.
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


def find_parts(
    subclusters: Subclusters,
    subsample: Subsample | None,
    batch: Array | None,
    distinct: float,
    n_jobs: int,
) -> Array:
    """Give each subcluster its part within its cluster, from 0 for the largest.

    `batch` is each cell's batch, or -1, and `distinct` the contrast that parts have to reach.
    Without genes, only a gap can part a cluster.
    """
    n_subclusters, n_clusters, sizes = (
        len(subclusters.cluster),
        subclusters.cluster[-1] + 1,
        subclusters.cells.sizes,
    )
    if subsample is not None:
        subcluster_of_row = subclusters.of_cell[subsample.cells]
        cluster_of_row = np.append(subclusters.cluster, -1)[subcluster_of_row]
        rows_by_cluster = members_by(cluster_of_row, n_clusters)
    elif batch is not None:
        batch_counts = (
            (indicator(batch, batch.max() + 1) @ subclusters.cells.membership()).toarray().T
        )

    def parts_of(cluster: int) -> list[Part]:
        span = subclusters.of_cluster(cluster)
        if subsample is None:
            counts = None if batch is None else batch_counts[span]
            return _parts_by_gaps(subclusters.island[span], counts)
        rows = rows_by_cluster[cluster]
        cells = subsample.rows(rows)
        own_batch = None if batch is None else batch[cells.cells]
        return _parts_by_genes(cells, subcluster_of_row[rows] - span.start, own_batch, distinct)

    part_of_subcluster = np.zeros(n_subclusters, dtype=int)
    cut_clusters = np.flatnonzero(np.bincount(subclusters.cluster) > 1).tolist()
    found = thread_map(parts_of, cut_clusters, n_jobs)
    for cluster, parts in zip(cut_clusters, found, strict=True):
        span = subclusters.of_cluster(cluster)
        part_sizes = np.array([sizes[span][list(part)].sum() for part in parts])
        for number, place in enumerate(np.argsort(-part_sizes, kind="stable")):
            part_of_subcluster[span][list(parts[place])] = number
    return part_of_subcluster


def _parts_by_genes(
    cells: Subsample, subcluster: Array, batch: Array | None, distinct: float
) -> list[Part]:
    """Merge one cluster's subclusters until genes separate them, beyond batch and depth."""
    n_subclusters = subcluster.max() + 1
    candidates = _most_variable_genes(cells, subcluster, n_subclusters)
    sums = cells.sum_by(subcluster, n_subclusters, candidates)

    def contrasts(part: Part, others: list[Part]) -> Array:
        profiles = sums.unions([part, *others])
        one, rest = (
            GeneProfile(*(field[rows] for field in profiles)) for rows in (0, slice(1, None))
        )
        return contrast_of(on_off_scores(one, rest))

    rough = _merge_until_distinct(
        [(number,) for number in range(n_subclusters)], contrasts, distinct
    )
    if len(rough) == 1:
        return rough
    strata = Strata.of(cells, subcluster, batch, candidates)

    def fair_contrasts(part: Part, others: list[Part]) -> Array:
        fair = contrast_of(strata.scores(*strata.matched(part, others)))
        # Among pairs that the batches alone part, the most alike go first.
        plain = contrasts(part, others)
        return np.minimum(fair + TIE_BREAK * plain, plain)

    return _merge_until_distinct(rough, fair_contrasts, distinct)


def _most_variable_genes(cells: Subsample, subcluster: Array, n_subclusters: int) -> Array:
    (sums,) = sum_terms(cells.values, [np.asarray], subcluster, n_subclusters, cells.weights)
    means = divide(sums, np.bincount(subcluster, cells.weights, n_subclusters)[:, None])
    highest = means.max(axis=0)
    best_possible_score = divide((highest - means.min(axis=0)) ** 2, highest)
    return np.sort(best_genes(best_possible_score * cells.deciding, N_CANDIDATE_GENES))


def _parts_by_gaps(island: Array, batch_counts: Array | None) -> list[Part]:
    """Take a cluster's islands as its parts, except where they are from different batches."""
    parts = [tuple(np.flatnonzero(island == number).tolist()) for number in np.unique(island)]
    if batch_counts is None:
        return parts

    def mix_of(part: Part) -> Array:
        counts = batch_counts[list(part)].sum(axis=0)
        return divide(counts, counts.sum())

    def share_batches(part: Part, others: list[Part]) -> Array:
        overlap = batch_overlap(mix_of(part), np.array([mix_of(other) for other in others]))
        return overlap >= MAX_MNN_OVERLAP

    return _merge_until_distinct(parts, share_batches, distinct=1)


def _merge_until_distinct(
    parts: list[Part], contrasts: Callable[[Part, list[Part]], Array], distinct: float
) -> list[Part]:
    """Merge the two parts with the least contrast, for as long as that is not distinct."""
    # Each union gets the next number, and a row with its contrast to each part that is left.
    left: dict[int, Part] = {}
    contrast, numbers = np.full((2 * len(parts),) * 2, np.inf), count()

    def add(part: Part) -> None:
        number = next(numbers)
        if left:
            contrast[number, list(left)] = contrasts(part, list(left.values()))
        left[number] = part

    for part in parts:
        add(part)
    while contrast.min() < distinct:
        pair = list(divmod(int(contrast.argmin()), len(contrast)))
        contrast[pair] = contrast[:, pair] = np.inf
        add(left.pop(pair[0]) + left.pop(pair[1]))
    return list(left.values())


@dataclass(frozen=True)
class Strata:
    """Sums by subcluster and batch, for comparisons that are stratified by batch."""

    #: The normalised counts, or 0 unless the values are their logarithms. The groups are the
    #: subclusters. Batches are numbered from 1, and 0 is for cells without one.
    counts: SampleSums
    #: The values themselves, with the same rows.
    genes: GeneSums

    @classmethod
    def of(cls, cells: Subsample, subcluster: Array, batch: Array | None, positions: Array) -> Self:
        """Sum some genes of one cluster's sampled cells."""
        pairs = pair_labels(subcluster, np.zeros_like(subcluster) if batch is None else batch + 1)
        stratum, n_strata = pairs.of_cell, len(pairs.first)
        per_cell = (cells.values[:, positions] * (cells.log_counts_per_unit or 0)).expm1()
        counts = (indicator(stratum, n_strata, cells.weights) @ per_cell).toarray()
        genes = cells.sum_by(stratum, n_strata, positions)
        return cls(SampleSums.of(pairs, cells.weights, counts), genes)

    def members(self, parts: list[Part]) -> Array:
        """Return the (n_parts, n_strata) matrix that is 1 where a stratum is in a part."""
        return np.array([np.isin(self.counts.group, part) for part in parts], dtype=np.float32)

    def matched(self, part: Part, others: list[Part]) -> tuple[Array, Array]:
        """Weigh the strata, so that a part and each of the others have the same mix of batches.

        Each result has shape (n_others, n_strata). A row is 0 where the two share no batch.
        """
        sides = np.stack([self.members([part] * len(others)), self.members(others)])
        batch = self.counts.sample
        by_batch = indicator(batch, batch.max() + 1, self.genes.weights).T
        n_cells = np.stack([side @ by_batch for side in sides])  # (2, n_others, n_batches + 1)
        shared = n_cells.min(axis=0)
        shared[:, 0] = 0
        shared[shared.sum(axis=1) < MIN_SHARED_CELLS] = 0
        factors = divide(shared, n_cells)
        # No batch explains what sets apart the cells that have none.
        lacks_batches = (n_cells[..., 0] > n_cells[..., 1:].sum(axis=-1)).any(axis=0)
        factors[:, lacks_batches] = 1
        first, second = sides * factors[..., batch].astype(np.float32)
        return first, second

    def scores(self, first: Array, second: Array, explained: Array | float = 0.0) -> Array:
        """Return on-off scores between weighted strata, with 0 where depth could explain them."""
        scores = on_off_scores(self.genes.weighted(first), self.genes.weighted(second), explained)
        one, other = (
            divide(side @ self.counts.values, (side @ self.counts.weights)[:, None])
            for side in (first, second)
        )
        return scores * np.where(scores > 0, one >= MIN_FOLD * other, other >= MIN_FOLD * one)


@dataclass(frozen=True)
class Partition:
    """Parts are numbered cluster by cluster, the largest first."""

    parts: Communities
    #: (n_parts,): each part's cluster.
    source: Array
    #: (n_parts, n_parts)
    barred: Array

    @classmethod
    def of(cls, parts: Communities, source: Array) -> Self:
        """Bar the parts of one cluster from each other."""
        return cls(parts, source, (source[:, None] == source) & ~np.eye(len(source), dtype=bool))

    def keeping_apart(self, found: Communities, union: Array) -> Self:
        """Return a partition in which the populations `found` in a `union` cannot be merged again.

        The user's borders are kept where possible, so a part is cut only for a population that is
        the majority of no part.
        """
        counts = cross_counts(self.parts, found).toarray()  # (n_parts, n_found)
        main = counts.argmax(axis=1)
        is_hidden = ~np.isin(np.arange(found.count), main)
        is_cut = is_hidden & (counts >= np.minimum(counts.max(axis=0), MIN_CELLS))
        goes_to = np.where(is_cut, np.arange(found.count), main[:, None])

        # A new part is the cells of an old part that go to one population.
        old = self.parts.community
        new, parent, population = pair_labels(old, goes_to[old, found.community])
        order = np.lexsort((-np.bincount(new + 1)[1:], self.source[parent]))
        parent, population = parent[order], population[order]
        of_cell = np.append(np.argsort(order), -1).astype(np.int32)[new]

        were_merged = union[parent, None] == union[parent]
        barred = self.barred[np.ix_(parent, parent)]
        barred |= were_merged & (population[:, None] != population)
        parts = Communities(len(of_cell), len(parent), of_cell)
        return type(self)(parts, self.source[parent], barred)
