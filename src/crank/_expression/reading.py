"""Open the expression in `X`, a layer or `raw`, and read a subsample of its cells."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from crank._compute import Array, with_values, without_missing
from crank._expression.gene_names import (
    decide,
    default_symbol_column,
    find_hidden,
    find_lists,
    find_peaks,
    read_symbols,
)
from crank._expression.sources import OnOpen, choose_source
from crank._expression.sums import Subsample, subsample_cells
from crank._expression.units import Units, high_level
from crank._io.matrices import Matrix
from crank._io.objects import AnnDataLike, gene_holder, rows_in
from crank._io.settings import Settings, given_only
from crank._messages import argument, count, listing, notice, warn

#: A mean needs only so many cells. Beyond this number, each cluster is represented by a subsample.
N_SAMPLED_CELLS = 25_000
#: What holds for all cells, such as the units, is learnt from the first so many in shuffled order.
N_REFERENCE_CELLS = 2000
#: Values that stay dense, such as scaled ones, are sampled from fewer cells.
MAX_DENSE_VALUES = 2**27
#: Without a true zero, a cell has a marker from this share of a level that is fully on.
INTENSITY_DETECTION_LIMIT = 0.25

#: More columns than any genome has genes are peaks, whatever they are called.
MAX_GENES = 100_000
#: Among peaks, this share may have names of another form, such as those on odd contigs.
MAX_MISNAMED_PEAKS = 0.02
NO_EXPRESSION = (
    "Markers need expression, but the object has no `X`. Pass a `layer`, or for a MuData without "
    "a modality 'rna', one of its modalities."
)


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
    # The cells that were read last and their rows, which only spare a second reading.
    _converted: tuple[Array, sparse.csr_array] | None = field(default=None, repr=False)
    _given: tuple[Array, sparse.csr_array] | None = field(default=None, repr=False)

    def subsample(self, labels: Array, shuffled: Array, *, is_shown: bool = False) -> Subsample:
        """Read a subsample of the cells in `shuffled`, with enough of each label.

        With `is_shown`, the rows are also kept for `as_given`.
        """
        n_cells = subsample_size(self.units, len(self.names))
        cells, weights = subsample_cells(labels, shuffled[self.has_genes[shuffled]], n_cells)
        is_intensity = self.units.form == "intensities"
        is_log_counts = self.units.total is not None or self.units.one_count is not None
        return Subsample(
            values=self._rows(cells, is_shown=is_shown),
            cells=cells,
            weights=weights,
            eligible=self.is_eligible & self.is_finite,
            lists=self.gene_lists,
            detection_limit=INTENSITY_DETECTION_LIMIT if is_intensity else 0.0,
            log_counts_per_unit=self.high_level if is_log_counts else None,
        )

    def as_given(self, cells: Array) -> sparse.csr_array:
        """Return the rows of some cells in the object's own units, which are the ones to show."""
        if np.array_equal(cells, self.reference_cells):
            return self.reference
        if self._given is None or not np.array_equal(cells, self._given[0]):
            self._given = cells, without_missing(self.matrix.take_sparse(cells))
        return self._given[1]

    def _rows(self, cells: Array, *, is_shown: bool) -> sparse.csr_array:
        if self._converted is not None and np.array_equal(cells, self._converted[0]):
            return self._converted[1]
        # Rows that will be shown are read only once, unless they are too dense to hold twice.
        if len(cells) <= N_REFERENCE_CELLS or (is_shown and self.units.zero is None):
            given = self.as_given(cells)
            rows = self._convert(with_values(given, given.data.copy()))
        else:
            rows = self.matrix.take_sparse(cells, self._convert)
        self._converted = cells, rows
        return rows

    def _convert(self, values: Any) -> sparse.csr_array:
        converted = self.units.convert(without_missing(values))
        converted.data /= np.float32(self.high_level)
        return converted


def subsample_size(units: Units, n_genes: int) -> int:
    """Return about how many cells a subsample of such values has at most."""
    return min(
        N_SAMPLED_CELLS, N_SAMPLED_CELLS if units.zero is None else MAX_DENSE_VALUES // n_genes
    )


def read_expression(
    adata: AnnDataLike,
    shuffled: Array,
    settings: Settings,
    embedding: Matrix | None = None,
    on_open: OnOpen | None = None,
) -> Expression | None:
    """Open the best expression that the settings allow."""
    rows = rows_in(gene_holder(adata), adata)
    has_genes = np.full(len(shuffled), True) if rows is None else rows >= 0
    reference_cells = shuffled[has_genes[shuffled]][:N_REFERENCE_CELLS]
    best = choose_source(adata, settings, reference_cells, embedding, on_open)
    if best is None:
        return None
    source, matrix, var, reference, is_finite, units = best

    if not is_finite.all():
        warn(
            f"{source} has missing or infinite values for {count((~is_finite).sum(), 'gene')}, "
            "perhaps after an outer join. These are left out: "
            f"{listing(var.index[~is_finite])}."
        )
    if not is_finite.any():
        return None
    if units.form in ("scaled", "intensities") and units.log_base is None and not best.is_panel:
        notice(
            f"{source} holds scaled or corrected values, which show less well whether a gene is "
            f"on. If you have log-normalised ones or counts, pass their {argument('layer')}."
        )

    gene_symbols = settings.gene_symbols or default_symbol_column(var)
    is_eligible, gene_lists = ~find_hidden(var), find_lists(var, settings.ignore_genes or ())
    is_peak = find_peaks(var)
    are_peaks = bool((~is_peak).mean() < MAX_MISNAMED_PEAKS or (~is_peak).sum() > MAX_GENES)
    if not are_peaks:
        is_eligible &= ~is_peak  # beside genes, as Cell Ranger ARC writes them
    deciding = np.flatnonzero(is_eligible & is_finite & decide(gene_lists))
    converted = units.convert(reference.copy())[:, deciding]
    if converted.count_nonzero() == 0:  # or no gene would seem to tell anything apart
        warn(f"No gene that could mark a cell type is expressed in {source}, so it is not used.")
        return None
    ignored = list(settings.ignore_genes or ()) or None
    read_with = given_only(expression=units.form, gene_symbols=gene_symbols, ignore_genes=ignored)
    return Expression(
        matrix=matrix,
        var=var,
        names=var.index,
        symbols=read_symbols(var, gene_symbols),
        units=units,
        high_level=high_level(converted, units.form),
        is_finite=is_finite,
        is_eligible=is_eligible,
        gene_lists=gene_lists,
        are_peaks=are_peaks,
        has_genes=has_genes,
        reference_cells=reference_cells,
        reference=reference,
        params=source.params | read_with,
    )


def require_expression(expression: Expression | None) -> Expression:
    """Refuse an object without genes."""
    if expression is None:
        raise ValueError(NO_EXPRESSION)
    return expression
