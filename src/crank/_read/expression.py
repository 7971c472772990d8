"""An object's genes, of which a subsample is read once, block by block."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from crank._compute import Array, with_values
from crank._populations.cells import subsample_cells
from crank._populations.genes import Subsample
from crank._populations.units import Units
from crank._read.matrices import Matrix

#: A mean needs only so many cells. Beyond this number, each cluster is represented by a subsample.
N_SAMPLED_CELLS = 25_000
#: What holds for all cells, such as the units, is learnt from the first so many in shuffled order.
N_REFERENCE_CELLS = 2000
#: Values that stay dense, such as scaled ones, are sampled from fewer cells.
MAX_DENSE_VALUES = 2**27
#: Without a true zero, a cell has a marker from this share of a level that is fully on.
INTENSITY_DETECTION_LIMIT = 0.25


@dataclass
class Expression:
    """A matrix of cells by genes, and how to read it."""

    matrix: Matrix
    #: The table of the genes, their own names, and the names to show.
    var: pd.DataFrame
    names: pd.Index
    symbols: pd.Index
    units: Units
    #: The level of a gene that is fully on, once the units are converted.
    high_level: float
    # Each of shape (n_genes,).
    is_finite: Array
    is_eligible: Array
    gene_lists: Array
    #: Whether the columns are ATAC peaks, of which a cell shows too few for any one to be on.
    are_peaks: bool
    #: (n_cells,): false for the cells of a MuData that its RNA lacks.
    has_genes: Array
    #: The cells that the units were learnt from, and their rows as the user has them.
    reference_cells: Array
    reference: sparse.csr_array
    #: Where it is from and how it was read, as that is stored.
    params: dict[str, Any]
    #: The subsample that was read last.
    latest: Subsample | None = field(default=None, repr=False)
    #: Whether the caller will also ask for the sampled rows as they are given.
    is_shown: bool = False

    def __post_init__(self) -> None:
        #: The cells that were read last, and their rows as the user has them.
        self.given = self.reference_cells, self.reference

    def subsample(self, labels: Array, shuffled: Array) -> Subsample:
        """Read a subsample of the cells in `shuffled`, with enough of each label."""
        n_cells = subsample_size(self.units, len(self.names))
        cells, weights = subsample_cells(labels, shuffled[self.has_genes[shuffled]], n_cells)
        is_intensity = self.units.form == "intensities"
        is_log_counts = self.units.total is not None or self.units.one_count is not None
        self.latest = Subsample(
            values=self._rows(cells),
            cells=cells,
            weights=weights,
            eligible=self.is_eligible & self.is_finite,
            lists=self.gene_lists,
            detection_limit=INTENSITY_DETECTION_LIMIT if is_intensity else 0.0,
            log_counts_per_unit=self.high_level if is_log_counts else None,
        )
        return self.latest

    def as_given(self, cells: Array) -> sparse.csr_array:
        """Give the rows of some cells in the object's own units, which are the ones to show."""
        if not np.array_equal(cells, self.given[0]):
            self.given = cells, without_missing(self.matrix.take_sparse(cells))
        return self.given[1]

    def _rows(self, cells: Array) -> sparse.csr_array:
        if self.latest is not None and np.array_equal(cells, self.latest.cells):
            return self.latest.values
        # Rows that will be shown are read only once, unless they are too dense to hold twice.
        if len(cells) > N_REFERENCE_CELLS and not (self.is_shown and self.units.zero is None):
            return self.matrix.take_sparse(cells, self._convert)
        given = self.as_given(cells)
        return self._convert(with_values(given, given.data.copy()))

    def _convert(self, values: Any) -> sparse.csr_array:
        converted = self.units.convert(without_missing(values))
        converted.data /= np.float32(self.high_level)
        return converted


def subsample_size(units: Units, n_genes: int) -> int:
    """Give about how many cells a subsample of such values has at most."""
    return min(
        N_SAMPLED_CELLS, N_SAMPLED_CELLS if units.zero is None else MAX_DENSE_VALUES // n_genes
    )


def without_missing(values: Any) -> Any:
    """Replace NaN and infinite values by 0, in place."""
    stored = values.data if sparse.issparse(values) else values
    if not (is_finite := np.isfinite(stored)).all():
        stored[~is_finite] = 0
    return values
