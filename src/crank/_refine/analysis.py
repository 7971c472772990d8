"""The analysis that ranking, diagnosing, merging and refining share, so that they agree.

1. Measure the clusters on the graph, and cut each into subclusters.
2. Read a subsample of the genes, and find the clusters whose subclusters form distinct parts.
3. Sum all the evidence by cluster, and merge what nothing tells apart.
4. Find the artefacts, and merge again without them and without the clusters that have parts.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from crank._compute import Array, dense, indicator
from crank._core.communities import Communities, pair_labels
from crank._core.network import Network
from crank._core.options import DEFAULT_EAGERNESS
from crank._expression.sums import Subsample, subsample_cells, sum_terms
from crank._io.neighbors import warn_about_input
from crank._messages import step
from crank._rank.ranking import MeasuredGraph, measure_graph
from crank._refine.artefacts import (
    Artefacts,
    Quality,
    find_artefacts,
    find_nuisance_gaps,
    judge_quality,
)
from crank._refine.causes import (
    Neighborhood,
    Verdicts,
    find_continua,
    find_verdicts,
    judge_neighbors,
)
from crank._refine.dataset import Dataset
from crank._refine.groups import Groups
from crank._refine.merging import BatchSums, Merge, find_merges, unions
from crank._refine.samples import OutlyingSamples, SampleComparer
from crank._refine.splitting import Partition, Subclusters, find_parts, find_subclusters
from crank._refine.subtypes import Comparer

N_CELLS_FOR_DENSITY = 25_000


@dataclass(frozen=True)
class Merged:
    """Clusters as sums, the merges between them, and each cluster's union after those."""

    groups: Groups
    merges: list[Merge]
    population: Array

    @cached_property
    def near(self) -> Neighborhood:
        """The evidence on each cluster beside those near it."""
        near = judge_neighbors(self.groups, self.population)
        # The batches' shifts were fitted anew after each merge. Two clusters that were merged keep
        # the probability that they were merged at, so that one claim has one percentage.
        for merge in self.merges:
            if len(merge.first) == len(merge.second) == 1:
                pair = [*merge.first, *merge.second]
                is_pair = np.isin(near.cluster, pair) & np.isin(near.neighbor, pair)
                near.evidence.probability[is_pair] = merge.probability
        return near


@dataclass(frozen=True)
class Analysis:
    """What the evidence says of one clustering."""

    dataset: Dataset
    measured: MeasuredGraph
    subsample: Subsample | None
    subclusters: Subclusters
    #: Each subcluster's part within its cluster, from 0 for the largest.
    part_of_subcluster: Array
    qualities: dict[str, Quality]
    artefacts: Artefacts
    #: The merges that are advised, and those that a ranking sees, where no cluster is barred.
    advised: Merged
    unbarred: Merged

    @cached_property
    def partition(self) -> Partition:
        """The parts that the clusters should be split into. An artefact is left whole."""
        cluster, of_cell = self.subclusters.cluster, self.subclusters.of_cell
        within = np.where(self.artefacts.is_artefact[cluster], 0, self.part_of_subcluster)
        of_subcluster, source, _ = pair_labels(cluster, within)
        part = np.append(of_subcluster, -1).astype(np.int32)[of_cell]
        return Partition.of(Communities(len(part), len(source), part), source)

    @property
    def n_parts(self) -> Array:
        """How many parts each cluster has."""
        return np.bincount(self.partition.source)

    @property
    def purity(self) -> Array:
        """The share of each cluster's cells that are in its largest part."""
        clusters = self.measured.network.communities
        is_in_largest = np.append(self.part_of_subcluster == 0, False)[self.subclusters.of_cell]
        return clusters.sum(is_in_largest) / clusters.sizes

    @cached_property
    def by_sample(self) -> SampleComparer | None:
        """The genes of each cluster in each batch."""
        return self.dataset.by_batch(self.subsample, self.advised.groups.genes)

    @cached_property
    def outlying(self) -> dict[int, OutlyingSamples]:
        """The clusters that are another kind of cell in some samples."""
        if self.by_sample is None:
            return {}
        distinct, clusters = (
            self.dataset.tuning.max_merge_contrast,
            range(self.advised.groups.count),
        )
        found = {c: self.by_sample.find_outlying(np.array([c]), distinct) for c in clusters}
        return {cluster: outlying for cluster, outlying in found.items() if outlying}

    @cached_property
    def continuum(self) -> Array:
        """The number of the continuum that each cluster is a stage of, or -1."""
        dataset, population = self.dataset, self.advised.population
        if dataset.embedding is None:
            return np.full(len(population), -1)
        sound = np.where(self.artefacts.is_artefact, -1, population)
        labels = np.append(sound, -1)[dataset.clusters.communities.community]
        cells, weights = subsample_cells(labels, dataset.shuffled, N_CELLS_FOR_DENSITY)
        points = dense(dataset.embedding.take(cells))
        unions = replace(self.advised.groups, genes=None)
        return find_continua(unions.united(population), points, labels[cells], weights)[population]

    @cached_property
    def verdicts(self) -> Verdicts:
        """What each cluster is."""
        groups, population = self.advised.groups, self.advised.population
        comparer = None
        if self.subsample is not None and groups.genes is not None:
            labels = self.measured.network.communities.community[self.subsample.cells]
            comparer = Comparer.of(self.subsample, groups.genes, labels, self.dataset.batch)
        has_parts, counts = self.n_parts > 1, groups.batch_counts[:, :-1]
        confounded = [c for c, outlying in self.outlying.items() if outlying.are_many(counts[c])]
        return find_verdicts(
            groups,
            population,
            self.advised.near,
            self.artefacts,
            comparer,
            has_parts=has_parts,
            confounded=confounded,
            one_union=self._n_sound_unions == 1 and not has_parts.any() and not confounded,
            leak=self.measured.leak,
        )

    @property
    def closest(self) -> Array:
        """Each cluster's partner, or else its nearest; or -1."""
        return np.append(self.advised.near.neighbor, -1)[self.verdicts.closest_pair]

    @property
    def one_population(self) -> bool:
        """Whether nothing was shown to separate any of the cells, except artefacts."""
        return self._n_sound_unions == 1 and self.verdicts.one_population

    @property
    def _n_sound_unions(self) -> int:
        return len(np.unique(self.advised.population[~self.artefacts.is_artefact]))


def analyse(
    dataset: Dataset, seed: int = 0, *, known: tuple[Subclusters, Subsample | None] | None = None
) -> Analysis:
    """Find the clusters' parts, the artefacts and the merges.

    Subclusters and a subsample that are `known` spare cutting the clusters and reading the genes.
    """
    measured = measure_graph(dataset.neighbors.graph, dataset.clusters, dataset.options)
    warn_about_input(dataset, measured.network)
    if known is None:
        step("finding subclusters")
        subclusters = find_subclusters(
            measured.network, dataset.shuffled, dataset.tuning.gap_share, seed
        )
        subsample = dataset.read_subsample(subclusters.of_cell)
    else:
        subclusters, subsample = known
    step("comparing the subclusters")
    distinct = dataset.tuning.distinct_contrast
    parts = find_parts(subclusters, subsample, dataset.batch, distinct, dataset.options.n_threads)

    has_parts = np.bincount(subclusters.cluster, parts) > 0
    barred = has_parts[:, None] | has_parts
    judged = judge_clusters(dataset, measured.network, subsample, barred)
    return Analysis(dataset, measured, subsample, subclusters, parts, *judged)


def judge_clusters(
    dataset: Dataset, network: Network, subsample: Subsample | None, barred: Array
) -> tuple[dict[str, Quality], Artefacts, Merged, Merged]:
    """Return the qualities, the artefacts, and the merges with and without the `barred` pairs."""
    step("comparing the clusters")
    groups, by_batch = sum_clusters(dataset, network, subsample)
    unbarred = _merge(groups, by_batch, DEFAULT_EAGERNESS)
    qualities = {
        name: judge_quality(column, network.communities, dataset.batch, dataset.shuffled)
        for name, column in dataset.quality.items()
    }
    artefacts = find_artefacts(unbarred.groups, unbarred.population, list(qualities.values()))

    is_doubtful = artefacts.is_artefact | artefacts.is_suspect
    barred = barred | is_doubtful[:, None] | is_doubtful
    advised = unbarred
    if barred.any() or dataset.eagerness != DEFAULT_EAGERNESS:
        advised = _merge(replace(groups, barred=barred), by_batch, dataset.eagerness)
    return qualities, artefacts, advised, unbarred


def merge_unbarred(dataset: Dataset, network: Network) -> Merged:
    """Return the merges that a ranking sees, without looking into the clusters."""
    subsample = dataset.read_subsample(network.communities.community)
    step("comparing the clusters")
    return _merge(*sum_clusters(dataset, network, subsample), DEFAULT_EAGERNESS)


def sum_clusters(
    dataset: Dataset, network: Network, subsample: Subsample | None
) -> tuple[Groups, BatchSums | None]:
    """Sum the edges, coordinates and genes by cluster, and if there are batches, by those too."""
    clusters = network.communities
    n_batches = 0 if dataset.batches is None else len(dataset.batches.names)
    # Cells without a batch count as one more.
    batch = np.full(clusters.n_nodes, n_batches)
    if dataset.batch is not None:
        batch = np.where(dataset.batch >= 0, dataset.batch, n_batches)
    in_cluster = clusters.membership()  # (n_cells, n_clusters)
    # Only labelled cells say how a batch differs. With overlap, they count once per membership.
    in_batch = sparse.csr_array(indicator(batch, n_batches + 1, in_cluster.sum(axis=1)).T)

    flows = network.flows[:-1, :-1].toarray()
    groups = Groups(
        batch_counts=(in_cluster.T @ indicator(batch, n_batches + 1).T).toarray(),
        volume=network.volume,
        outflow=flows.sum(axis=1),
        flows=flows,
        barred=np.zeros(flows.shape, dtype=bool),
        lacks_genes=dataset.lacks_genes,
        tuning=dataset.tuning,
    )
    of_batches = genes_of_batches = np.empty((n_batches + 1, 0))
    sampled_counts = groups.batch_counts

    if dataset.embedding is not None:
        (of_clusters, of_batches), variance = dataset.sum_embedding(in_cluster, in_batch)
        if not variance > 0:
            raise ValueError(
                "All cells have the same place in the embedding. Pass another `use_rep`."
            )
        groups = replace(groups, coordinates=of_clusters, variance=variance)

    if subsample is not None:
        labels = clusters.community[subsample.cells]
        n_jobs = dataset.options.n_threads
        genes = subsample.sum_by(labels, clusters.count, n_jobs=n_jobs)
        excused = find_nuisance_gaps(genes, dataset.tuning.distinct_contrast)
        groups = replace(groups, genes=genes, excused=excused)
        if n_batches:
            sampled_batch = np.where(labels >= 0, batch[subsample.cells], -1)
            values, weights = subsample.values, subsample.weights
            (sums,) = sum_terms(values, [np.asarray], sampled_batch, n_batches + 1, weights, n_jobs)
            genes_of_batches = sums[:, genes.positions]
            weighted = indicator(sampled_batch, n_batches + 1, weights).astype(np.float32)
            sampled_counts = (indicator(labels, clusters.count) @ weighted.T).toarray()
    return groups, BatchSums(of_batches, genes_of_batches, sampled_counts) if n_batches else None


def _merge(groups: Groups, by_batch: BatchSums | None, eagerness: float) -> Merged:
    merges, groups = find_merges(groups, by_batch, eagerness)
    return Merged(groups, merges, unions(merges, groups.count))
