"""All that a tool needs from an AnnData, read once into plain values."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from crank._compute import Array
from crank._input.graphs import NamedGraph
from crank._input.labels import NamedCommunities
from crank._input.options import Options
from crank._messages import listing, step, warn
from crank._populations.artefacts import QualityColumn
from crank._populations.cells import dense
from crank._populations.coverage import find_unmeasured
from crank._populations.differences import Difference, find_difference
from crank._populations.embedding import explained_share, sum_embedding
from crank._populations.genes import GeneSums, Subsample
from crank._populations.samples import SampleComparer
from crank._populations.tuning import TUNING, Tuning
from crank._read.expression import Expression, without_missing
from crank._read.matrices import Matrix

#: Up to this many genes are checked for explaining at least this share of the embedding.
MAX_FEW_GENES = 300
MIN_EXPLAINED_SHARE = 0.6


class Neighbors(NamedTuple):
    """A graph, and what the object says about it."""

    graph: NamedGraph
    #: Its key in `obsp`, if it is from there.
    key: str | None
    #: The parameters that it was built with, if they were recorded.
    built_with: Mapping[str, Any]
    #: All the object's matrices of cells by cells. They are read only to explain a mismatch.
    obsp: Mapping[str, Any]


class ClusterColumn(NamedTuple):
    """Where the clusters are from, and what scanpy recorded when it made them."""

    name: str
    modularity: float | None
    resolution: float


@dataclass(frozen=True)
class Dataset:
    """Clusters and the evidence on them. Evidence that is missing is None, or empty."""

    clusters: NamedCommunities
    #: None for communities from `obsm`.
    column: ClusterColumn | None
    neighbors: Neighbors
    options: Options
    #: (n_cells,): the hash of each cell's name, and all the cells in the order of those hashes.
    #: Whatever samples cells or depends on their order uses this one. A plain ranking needs none.
    cell_hashes: Array = field(default_factory=lambda: np.empty(0, np.uint64))
    shuffled: Array = field(default_factory=lambda: np.empty(0, int))
    embedding: Matrix | None = None
    batches: NamedCommunities | None = None
    quality: dict[str, QualityColumn] = field(default_factory=dict)
    expression: Expression | None = None
    #: What was taken for what, as it is stored.
    params: dict[str, Any] = field(default_factory=dict)
    tuning: Tuning = TUNING

    @cached_property
    def has_few_genes(self) -> bool:
        """Whether the genes are a few of those behind the embedding, and may lack the markers."""
        if self.expression is None or self.embedding is None:
            return False
        cells, n_genes = self.expression.reference_cells, len(self.expression.names)
        if n_genes > min(MAX_FEW_GENES, len(cells) / 2):
            return False
        genes = self.expression.units.convert(self.expression.reference.copy())
        points = without_missing(dense(self.embedding.take(cells)))
        return explained_share(points, genes.toarray()) < MIN_EXPLAINED_SHARE

    @property
    def lacks_genes(self) -> bool:
        """Whether it says little that no gene tells two groups apart."""
        return self.expression is None or self.expression.are_peaks or self.has_few_genes

    @property
    def eagerness(self) -> float:
        """How readily to join."""
        return self.params["eagerness"]

    @property
    def n_genes(self) -> int:
        """How many genes to list for each cluster or side."""
        return self.params["n_genes"]

    @property
    def batch(self) -> Array | None:
        """Each cell's batch, or -1."""
        return None if self.batches is None else self.batches.communities.community

    def sum_embedding(self, *groupings: Any) -> tuple[list[Array], float]:
        """Sum the coordinates by some groupings. Also give the cells' variance."""
        assert self.embedding is not None
        return sum_embedding(self.embedding.finite_runs(), list(groupings))

    def compare(self, genes: GeneSums, first: list[int], second: list[int]) -> Difference:
        """Find the genes between two sets of groups."""
        return find_difference(genes, first, second, self.n_genes, self.tuning.distinct_contrast)

    def by_batch(self, cells: Subsample | None, genes: GeneSums | None) -> SampleComparer | None:
        """Sum the `genes` of the clusters by batch too, if there are both."""
        if cells is None or genes is None or self.batch is None:
            return None
        cluster = self.clusters.communities.community
        return SampleComparer.of(cells, genes, cluster, self.batch, self.options.n_threads)

    def read_subsample(self, labels: Array) -> Subsample | None:
        """Read the genes of enough cells with each label, and find those that a batch lacks."""
        if self.expression is None:
            return None
        step("reading the genes")
        subsample = self.expression.subsample(labels, self.shuffled)
        if self.batches is None or self.batch is None or self.expression.units.zero is not None:
            return subsample
        cluster = self.clusters.communities.community
        is_lacking = find_unmeasured(subsample, cluster, self.batch, self.options.n_threads)
        if is_lacking is None:
            return subsample
        batches = self.batches.names[np.flatnonzero(is_lacking.any(axis=1))]
        warn(
            f"Some batches have no values at all for genes that the others have, as after an outer "
            f"join: {listing(batches)}. These {is_lacking.any(axis=0).sum():,} genes count as not "
            "measured there. If they were renamed between references, give them one name."
        )
        return replace(subsample, unmeasured=(is_lacking, self.batch))
