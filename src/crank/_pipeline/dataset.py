"""All that a tool needs from an AnnData, read once into plain values."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from crank._core.compute import Array
from crank._input.graphs import NamedGraph
from crank._input.labels import NamedCommunities
from crank._input.options import Options
from crank._populations.artefacts import QualityColumn
from crank._populations.cells import CellMatrix, dense, sample_cells
from crank._populations.embedding import explained_share
from crank._populations.genes import GeneSample
from crank._populations.units import Units

#: A mean needs only so many cells. Beyond this number, each cluster is represented by a sample.
N_SAMPLED_CELLS = 25_000
#: What holds for all cells, such as the units, is learnt from the first so many in shuffled order.
N_REFERENCE_CELLS = 2000
#: Up to this many genes are checked for explaining at least this share of the embedding.
MAX_FEW_GENES = 300
MIN_EXPLAINED_SHARE = 0.6
#: Values that stay dense, such as scaled ones, are sampled from fewer cells.
MAX_DENSE_VALUES = 2**27
#: Without a true zero, a cell has a marker from this share of a level that is fully on.
INTENSITY_DETECTION_LIMIT = 0.25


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
class Expression:
    """A matrix of cells by genes, and how to read it."""

    matrix: CellMatrix
    #: The genes' own names, and the names to show.
    names: pd.Index
    symbols: pd.Index
    units: Units
    #: The level of a gene that is fully on, once the units are converted.
    high_level: float
    # Each of shape (n_genes,).
    is_finite: Array
    is_eligible: Array
    is_cell_cycle: Array

    def sample(self, labels: Array, shuffled: Array) -> GeneSample:
        """Read a sample of the cells in `shuffled`, with enough of each label."""
        n_cells = N_SAMPLED_CELLS
        if self.units.zero is not None:
            n_cells = min(n_cells, MAX_DENSE_VALUES // len(self.names))
        cells, weights = sample_cells(labels, shuffled, n_cells)
        values = self.units.convert(without_missing(self.matrix.take(cells)))
        values.data /= np.float32(self.high_level)
        is_intensity = self.units.form == "intensities"
        is_log_counts = self.units.total is not None or self.units.one_count is not None
        return GeneSample(
            values=values,
            cells=cells,
            weights=weights,
            eligible=self.is_eligible & self.is_finite,
            detection_limit=INTENSITY_DETECTION_LIMIT if is_intensity else 0.0,
            log_counts_per_unit=self.high_level if is_log_counts else None,
        )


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
    embedding: CellMatrix | None = None
    batches: NamedCommunities | None = None
    quality: dict[str, QualityColumn] = field(default_factory=dict)
    expression: Expression | None = None
    #: What was taken for what, as it is stored.
    params: dict[str, Any] = field(default_factory=dict)

    @cached_property
    def has_few_genes(self) -> bool:
        """Whether the genes are a few of those behind the embedding, and may lack the markers."""
        if self.expression is None or self.embedding is None:
            return False
        cells, n_genes = self.shuffled[:N_REFERENCE_CELLS], len(self.expression.names)
        if n_genes > min(MAX_FEW_GENES, len(cells) / 2):
            return False
        genes = self.expression.units.convert(without_missing(self.expression.matrix.take(cells)))
        points = without_missing(dense(self.embedding.take(cells)))
        return explained_share(points, genes.toarray()) < MIN_EXPLAINED_SHARE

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


def without_missing(values: Any) -> Any:
    """Replace NaN and infinite values by 0, in place."""
    stored = values.data if sparse.issparse(values) else values
    if not np.isfinite(stored.sum()):
        stored[~np.isfinite(stored)] = 0
    return values
