"""Split and merge clusters into types, and find the lineages above and the subtypes below them."""

from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from crank._compute import Array, divide, thread_map
from crank._core.communities import Communities, members_by
from crank._core.network import build_network
from crank._io.labels import NamedCommunities, as_clusters
from crank._messages import step
from crank._refine.analysis import Analysis, Merged, analyse, judge_clusters
from crank._refine.dataset import Dataset
from crank._refine.groups import Groups, cell_shares, similarity
from crank._refine.merges import name_parts, name_unions
from crank._refine.splitting import Partition, Subclusters
from crank._refine.subtypes import Comparer, find_subtypes
from crank._refine.tuning import are_linked

#: Up to this many cells, the new groups are cut afresh, just as a diagnosis of them would do.
#: Beyond it their subclusters are the parts that they were merged from, which halves the time.
MAX_CELLS_CUT_AFRESH = 50_000

LEVELS = ("coarse", "middle", "fine")
#: Only the genes that vary most between a group's subclusters can give its subtypes their contrast.
N_CANDIDATE_GENES = 1000


@dataclass(frozen=True)
class Refinement:
    """The parts of the user's clusters, and the middle level that their merges make."""

    first: Analysis
    partition: Partition
    joined: Merged
    #: The middle group of each part.
    merged: pd.Categorical
    #: The same evidence with the middle groups as its clusters, and what it says of them.
    middle: Dataset
    middle_analysis: Analysis

    @property
    def labels(self) -> pd.Categorical:
        """The middle group of each cell."""
        return self.merged.take(self.partition.parts.community, allow_fill=True)

    def with_params(self, **params: Any) -> Self:
        """Describe the middle level under other parameters than the user's clusters."""
        return replace(self, middle=replace(self.middle, params=self.middle.params | params))


def refine_clusters(dataset: Dataset, seed: int) -> Refinement:
    """Split and merge until no group is mixed. A round only adds constraints, so the loop ends."""
    first = analyse(dataset, seed)
    partition = first.partition
    while True:
        names = name_parts(dataset.clusters.names, partition.source)
        joined = _merge_parts(dataset, first, partition, names)
        merged = name_unions(names, joined.population)
        middle = _with_clusters(dataset, merged.take(partition.parts.community, allow_fill=True))
        known = None
        if len(dataset.shuffled) > MAX_CELLS_CUT_AFRESH:
            subclusters = Subclusters.between(
                middle.clusters.communities, partition.parts.community
            )
            known = subclusters, first.subsample
        analysis = analyse(middle, known=known)
        if analysis.n_parts.max() == 1:
            return Refinement(first, partition, joined, merged, middle, analysis)
        partition = partition.keeping_apart(analysis.partition.parts, merged.codes)


def _merge_parts(
    dataset: Dataset, first: Analysis, partition: Partition, names: pd.Index
) -> Merged:
    if not partition.barred.any():
        return first.advised
    graph, directed = dataset.neighbors.graph.graph, dataset.options.directed
    network = build_network(graph, partition.parts, directed=directed)
    in_parts = replace(dataset, clusters=NamedCommunities(partition.parts, names))
    _, _, joined, _ = judge_clusters(in_parts, network, first.subsample, partition.barred)
    return joined


def _with_clusters(dataset: Dataset, labels: pd.Categorical) -> Dataset:
    return replace(dataset, clusters=as_clusters(labels), column=None)


class Levels(NamedTuple):
    """Three nested groupings of the cells. Fine groups are numbered by their middle group."""

    fine: Communities
    middle_of_fine: Array
    coarse_of_middle: Array


def find_levels(refinement: Refinement) -> Levels:
    """Find both levels. An artefact has no subtypes, and is in no lineage but its own."""
    step("finding lineages and subtypes")
    analysis = refinement.middle_analysis
    is_artefact = analysis.artefacts.is_artefact
    lineages = find_lineages(analysis.advised.groups, is_artefact)
    return Levels(*_find_fine(refinement, is_artefact), lineages)


def _find_fine(refinement: Refinement, is_artefact: Array) -> tuple[Communities, Array]:
    dataset, subsample = refinement.middle, refinement.first.subsample
    middle = dataset.clusters.communities
    if subsample is None:
        return middle, np.arange(middle.count)
    # The first subclusters lie within the user's clusters, so that their borders can be kept.
    subclusters = Subclusters.between(
        refinement.partition.parts, refinement.first.subclusters.of_cell
    )
    middle_of_subcluster = refinement.merged.codes[subclusters.cluster]
    places = None
    if dataset.embedding is not None:
        (sums,), _ = dataset.sum_embedding(subclusters.cells.membership())
        places = sums / subclusters.cells.sizes[:, None]
    rows_by_group = members_by(middle.community[subsample.cells], middle.count)

    def subtypes_of(group: int) -> list[Array]:
        members = np.flatnonzero(middle_of_subcluster == group)
        if is_artefact[group] or len(members) == 1 or len(rows_by_group[group]) == 0:
            return [members]
        cells = subsample.rows(rows_by_group[group])
        labels = np.searchsorted(members, subclusters.of_cell[cells.cells])
        genes = cells.sum_by(labels, len(members)).most_varying(N_CANDIDATE_GENES)
        comparer = Comparer.of(cells, genes, labels, dataset.batch)
        own_places = None if places is None else places[members]
        subtypes = find_subtypes(comparer, subclusters.cluster[members], own_places, dataset.tuning)
        return [members[list(part)] for part in subtypes]

    fine_of_subcluster = np.full(
        len(subclusters.cluster) + 1, -1, dtype=np.int32
    )  # the last is for no subcluster
    middle_of_fine: list[int] = []
    found = thread_map(subtypes_of, range(middle.count), dataset.options.n_threads)
    for group, subtypes in enumerate(found):
        for subtype in subtypes:
            fine_of_subcluster[subtype] = len(middle_of_fine)
            middle_of_fine.append(group)
    fine = Communities(middle.n_nodes, len(middle_of_fine), fine_of_subcluster[subclusters.of_cell])
    return fine, np.array(middle_of_fine)


def find_lineages(groups: Groups, stands_alone: Array) -> Array:
    """Give each group its lineage.

    The commonest type lies near the centre, and so seems little like its own kin. So after the
    similar groups are merged, those that blend into each other need to be only half as similar.
    """
    lineage, tuning = np.arange(groups.count), groups.tuning
    if groups.coordinates is None and groups.genes is None:
        return lineage
    products = _gene_products(groups)
    groups = deepcopy(replace(groups, genes=None))
    is_open = ~stands_alone

    def priorities(group: int) -> Array:
        alike = _likeness(groups, products, group)
        blends = are_linked(
            groups.flows[group], groups.volume[group], groups.volume, tuning.blend_share
        )
        is_similar = alike >= tuning.lineage_similarity
        may_merge = is_similar | (blends & (alike >= tuning.lineage_similarity / 2))
        may_merge &= is_open & is_open[group] & (np.arange(groups.count) != group)
        return alike * may_merge

    # A merge changes one row and one column, so each row's best is kept rather than sought again.
    priority = np.array([priorities(group) for group in range(groups.count)])
    best = priority.max(axis=1)
    while best.any():
        kept = int(best.argmax())
        gone = int(priority[kept].argmax())
        lineage[lineage == gone], is_open[gone] = kept, False
        groups.absorb(kept, gone)
        products[kept] += products[gone]
        products[:, kept] += products[:, gone]

        is_stale = (best > 0) & (priority[:, [kept, gone]].max(axis=1) == best)
        is_stale[[kept, gone]] = True
        priority[gone] = priority[:, gone] = 0
        priority[kept] = priority[:, kept] = priorities(kept)
        best = np.maximum(best, priority[kept])
        best[is_stale] = priority[is_stale].max(axis=1)
    return np.unique(lineage, return_inverse=True)[1]


def _gene_products(groups: Groups) -> Array:
    """Return the dot products of the groups' centred gene sums, which add up in a merge."""
    if (genes := groups.genes) is None:
        return np.zeros((groups.count, groups.count))
    means = genes.each().mean.astype(float)
    if groups.shifts is not None:
        means -= cell_shares(groups.batch_counts) @ groups.shifts.genes
    centred = (means - np.average(means, axis=0, weights=groups.sizes))[:, genes.decides]
    return np.outer(groups.sizes, groups.sizes) * (centred @ centred.T)


def _likeness(groups: Groups, products: Array, group: int) -> Array:
    """Return one group's cosine similarity to each group, by the embedding or by the genes."""
    lengths = np.sqrt(np.maximum(products.diagonal(), 0))
    by_genes = divide(products[group], lengths[group] * lengths)
    if groups.coordinates is None:
        return by_genes
    places = groups.centroids()
    by_embedding = similarity(places[group], places, groups.tuning.centre_share * groups.variance)
    # The embedding is scaled to tell related types apart, which can hide all that they share.
    # Genes show that, but make even T and B cells seem alike, so they count half.
    return np.maximum(by_embedding, by_genes / 2)
