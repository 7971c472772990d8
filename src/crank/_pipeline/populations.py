"""Gather the sums that say which clusters are the same population."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from crank._core.compute import Array
from crank._core.graph.communities import Communities
from crank._core.graph.network import Network
from crank._input.labels import NamedCommunities
from crank._populations.batches import fit_shifts, without_shifts
from crank._populations.embedding import sum_embedding
from crank._populations.groups import Groups
from crank._populations.halves import halves_similarity
from crank._populations.metrics import batch_metrics, embedding_metrics
from crank._populations.tiles import Tiles

#: Every cluster is set beside every other.
MOST_CLUSTERS = 3000


class Context(NamedTuple):
    """What is known of the cells besides their graph."""

    embedding: Tiles | None
    batches: NamedCommunities | None

    def batch_of_cells(self, n_cells: int) -> Communities:
        """Give the batches, or else one for all cells."""
        if self.batches is None:
            return Communities(n_cells, 1, np.zeros(n_cells, dtype=np.int32))
        return self.batches.communities


@dataclass(frozen=True)
class Populations:
    """The clusters as sums, and a sample of their cells without the batches' shifts."""

    groups: Groups
    sample_labels: Array | None = None
    sample: Array | None = None

    def metrics(self) -> dict[str, Array]:
        """Give the metrics that the embedding and the batches add."""
        metrics = {} if self.groups.position is None else embedding_metrics(self.groups)
        return metrics | (batch_metrics(self.groups) if self.groups.counts.shape[1] > 1 else {})

    def halves(self) -> Array:
        """Give the similarity of each cluster's halves, or NaN."""
        count = len(self.groups.volume)
        if self.sample is None or self.sample_labels is None:
            return np.full(count, np.nan)
        members = Communities(len(self.sample), count, self.sample_labels).groups()
        return np.array([halves_similarity(self.sample[m], self.groups.variance) for m in members])


def check_cluster_count(named: NamedCommunities) -> None:
    """Refuse, before any work, more clusters than can be compared in pairs."""
    if len(named.names) > MOST_CLUSTERS:
        raise ValueError(
            f"There are {len(named.names):,} clusters, but at most {MOST_CLUSTERS:,} can be set "
            "beside each other. Cluster at a lower resolution, or rank by the graph alone."
        )


def gather(network: Network, context: Context) -> Populations:
    """Sum the embedding and the batches by cluster, in one pass over the cells."""
    clusters = network.communities
    batches = context.batch_of_cells(clusters.n_nodes)
    counts = (clusters.indicator().T @ batches.indicator()).toarray()
    groups = Groups(counts, network.volume, network.flows[:-1, :-1].toarray())
    if context.embedding is None:
        return Populations(groups)
    embedding = sum_embedding(context.embedding, clusters, batches)
    if not embedding.variance > 0:
        raise ValueError("All cells have the same place in the embedding. Pass another `use_rep`.")
    groups = replace(groups, position=embedding.by_cluster, variance=embedding.variance)
    sample = embedding.sample
    if context.batches is not None:
        shifts = fit_shifts(groups, embedding)
        groups = without_shifts(groups, embedding, shifts)
        sample -= shifts[batches.community[clusters.nodes[embedding.sampled]]]
    return Populations(groups, clusters.community[embedding.sampled], sample)
