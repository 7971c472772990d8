"""Read the clusters, the graph and all further evidence from an object, once."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from crank._compute import Array, dense, without_missing
from crank._core.options import DEFAULT_EAGERNESS, Options
from crank._expression.contrast import Difference, find_difference
from crank._expression.coverage import find_unmeasured
from crank._expression.markers import N_MARKERS
from crank._expression.reading import Expression, read_expression
from crank._expression.sources import OnOpen
from crank._expression.sums import GeneSums, Subsample
from crank._io.embedding import find_embedding, read_embedding
from crank._io.labels import NamedCommunities
from crank._io.matrices import Matrix
from crank._io.neighbors import Clustering, read_clustering
from crank._io.objects import AnnDataLike, hash_names, read_batches, shuffle_cells
from crank._io.quality import QualityColumn, read_quality
from crank._io.settings import GENE_SETTINGS, Settings, given_only
from crank._messages import argument, listing, step, warn, warn_unused
from crank._refine.groups import explained_share, sum_embedding
from crank._refine.samples import SampleComparer
from crank._refine.tuning import TUNING, Tuning

#: Up to this many genes are checked for explaining at least this share of the embedding.
MAX_FEW_GENES = 300
MIN_EXPLAINED_SHARE = 0.6

#: Every cluster is set beside every other.
MAX_CLUSTERS = 3000
#: How many genes are listed for each side of a merge or split, unless the user says otherwise.
N_GENES_A_SIDE = 3


@dataclass(frozen=True)
class Dataset(Clustering):
    """Clusters and the evidence on them. Evidence that is missing is None, or empty."""

    #: (n_cells,): the hash of each cell's name, and all the cells in the order of those hashes.
    #: Whatever samples cells or depends on their order uses this one.
    cell_hashes: Array
    shuffled: Array
    embedding: Matrix | None = None
    batches: NamedCommunities | None = None
    quality: dict[str, QualityColumn] = field(default_factory=dict)
    expression: Expression | None = None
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
        """How readily to merge."""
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
        """Sum the coordinates by some groupings. Also return the cells' variance."""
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


def read_dataset(
    adata: AnnDataLike,
    settings: Settings,
    options: Options,
    *,
    usual_n_genes: int = N_MARKERS,
    only_as_asked: bool = False,
    communities: NamedCommunities | None = None,
    on_open: OnOpen | None = None,
) -> Dataset:
    """Find and check everything, without working through any of it.

    An informed ranking reads `only_as_asked`: no quality, and an embedding and genes only with
    `use_rep`. It may bring `communities` in place of a column's clusters.
    """
    clustering = read_clustering(adata, settings, options, communities)
    clusters, neighbors = clustering.clusters, clustering.neighbors
    options, params = clustering.options, clustering.params
    check_cluster_count(clusters)
    hashes = hash_names(adata)
    shuffled, use_rep, embedding = shuffle_cells(hashes), settings.use_rep, None
    if use_rep is None and not only_as_asked:
        use_rep = find_embedding(adata, neighbors, shuffled)
        if use_rep is None:
            warn(
                "No embedding was found, so the clusters are judged on the graph alone and on any "
                f"genes, which is less reliable. Run `sc.pp.pca`, or pass {argument('use_rep')}."
            )
    if use_rep is not None:
        embedding = read_embedding(adata, neighbors, use_rep)
        params["use_rep"] = use_rep
    batches = None if settings.batch_key is None else read_batches(adata, settings.batch_key)
    quality = {} if only_as_asked else read_quality(adata, settings.qc)

    n_genes = usual_n_genes if settings.n_genes is None else int(settings.n_genes)
    # Communities that overlap share their genes too.
    is_informed = use_rep is not None and clusters.communities.node is None
    expression = None
    if is_informed if only_as_asked else n_genes > 0:
        expression = read_expression(adata, shuffled, settings, embedding, on_open)
        params |= {} if expression is None else expression.params
    if not only_as_asked:
        if expression is None:
            given = {name: getattr(settings, name) is not None for name in GENE_SETTINGS}
            warn_unused("without genes", **given)
        eagerness = DEFAULT_EAGERNESS if settings.eagerness is None else float(settings.eagerness)
        params |= given_only(
            neighbors_key=settings.neighbors_key,
            use_weights=bool(options.use_weights),
            directed=bool(options.directed),
            qc=list(quality) or None,
            qc_roles=[column.role for column in quality.values()] or None,
            eagerness=eagerness,
            n_genes=n_genes,
        )
    return Dataset(
        clusters=clusters,
        column=clustering.column,
        neighbors=neighbors,
        options=options,
        params=params,
        cell_hashes=hashes,
        shuffled=shuffled,
        embedding=embedding,
        batches=batches,
        quality=quality,
        expression=expression,
    )


def check_cluster_count(clusters: NamedCommunities) -> None:
    """Refuse, before any work, more clusters than can be compared in pairs."""
    if len(clusters.names) > MAX_CLUSTERS:
        raise ValueError(
            f"There are {len(clusters.names):,} clusters, but at most {MAX_CLUSTERS:,} can be "
            "compared with each other. Cluster at a lower resolution, or rank by the graph alone."
        )
