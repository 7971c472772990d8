"""Sum the counts of all cells by sample and by the finest groups that the object knows."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from crank._compute import Array
from crank._core.communities import Pairs, pair_labels
from crank._differential.design import Design
from crank._expression.coverage import find_unmeasured
from crank._expression.gene_names import read_var
from crank._expression.reading import N_REFERENCE_CELLS, Expression, subsample_size
from crank._expression.sources import Source, read_units
from crank._expression.summing import Labelling, scan_matrix, sum_genes
from crank._expression.sums import SampleSums, subsample_cells
from crank._expression.units import CountRecovery
from crank._io.matrices import Matrix
from crank._io.objects import hash_names, shuffle_cells
from crank._messages import step
from crank._refine.defaults import usual_columns
from crank._refine.stored_tree import nest_columns
from crank._shortlist.counts import choose_counts
from crank._view import View

#: Scaling or normalising the genes again shows in any few cells. The first are quickest to read.
N_DIGESTED_CELLS = 50


@dataclass(frozen=True)
class Pseudobulk:
    """Sums over all cells. A *stratum* is a leaf, or a cluster's part of one."""

    expression: Expression
    are_counts: bool
    #: Their groups are the strata. Each has its `leaf`, and each of their rows one of `second`.
    sums: SampleSums
    leaf: Array
    second_of_row: Array
    #: By leaf and condition: the cells that have each gene; or if these are no counts, the squares.
    second: Array
    #: (n_genes,): whether some sample lacks the gene altogether, as after an outer join.
    is_lacking: Array
    #: Where the values are from, and whether they were `counts`, as that is stored.
    params: dict[str, Any]

    def places(self, leaves: Array, samples: Array) -> Array:
        """Return the position of each row's sample among `samples`, or -1 outside these leaves."""
        return self.sums.places(np.flatnonzero(np.isin(self.leaf, leaves)), samples)

    @cached_property
    def totals(self) -> Array:
        """The counts in each row of the sums, or else its cells."""
        return self.sums.values.sum(axis=1, dtype=float) if self.are_counts else self.sums.weights


@dataclass
class DiskSums:
    """Sums a matrix on disk as soon as a view opens it, so that it is read only once."""

    view: View
    design: Design
    scanned: dict[Source, tuple[CountRecovery | None, Array | None]] = field(default_factory=dict)

    def __call__(self, source: Source, matrix: Matrix) -> Matrix:
        """Return the matrix with every row that the shortlist will ask for held in memory."""
        if matrix.in_memory:
            return matrix
        step("reading the genes")
        shuffled = shuffle_cells(hash_names(self.view.adata))
        shuffled = shuffled if matrix.rows is None else shuffled[matrix.rows[shuffled] >= 0]

        def choose(values: sparse.csr_array) -> tuple[CountRecovery | None, Array]:
            var = read_var(self.view.adata, use_raw=source.use_raw)
            units, leaf = read_units(self.view.adata, var, values), self.view.tree.leaves.community
            sampled, _ = subsample_cells(leaf, shuffled, subsample_size(units, matrix.shape[1]))
            first = shuffled[shuffled < N_DIGESTED_CELLS]
            return CountRecovery.of(units, values), np.r_[
                sampled, shuffled[:N_REFERENCE_CELLS], first
            ]

        labelling = None if self.design.condition_key is None else self.strata[2]
        matrix, counting, sums = scan_matrix(matrix, labelling, choose, self.view.options.n_threads)
        self.scanned[source] = counting, sums
        return matrix

    @cached_property
    def strata(self) -> tuple[Pairs, Array, Labelling]:
        """Return the pairs of a stratum and a sample, each stratum's leaf, and what to sum by."""
        view, design = self.view, self.design
        cluster = np.zeros_like(design.of_cell)
        # A leaf may be the user's name for several of the object's usual clusters.
        for column in usual_columns(view.adata)[:1] if len(view.tree.levels) == 1 else ():
            cluster = nest_columns(view.adata, column).leaves.community + 1
        stratum, leaf, _ = pair_labels(view.tree.leaves.community, cluster)
        pairs = pair_labels(stratum, design.of_cell)
        condition = design.samples["condition"].cat.codes.to_numpy()[pairs.second]
        second = leaf[pairs.first] * len(design.conditions) + condition
        return pairs, leaf, Labelling(pairs.of_cell, second)


@dataclass
class PseudobulkReader:
    """Makes the sums for one question."""

    view: View
    on_disk: DiskSums

    def pseudobulk(self) -> Pseudobulk | None:
        """Sum the counts, or else the values as they are."""
        if (expression := choose_counts(self.view, self.on_disk.design, self.on_disk)) is None:
            return None
        step("summing the genes")
        (pairs, leaf, labelling), n_jobs = self.on_disk.strata, self.view.options.n_threads
        counting = CountRecovery.of(expression.units, expression.reference)
        guess, sums = self.on_disk.scanned.get(Source.of(expression.params), (None, None))
        if expression.matrix.in_memory:
            room = labelling.zeros(len(expression.names))
            sums = sum_genes(expression.matrix, labelling, counting, n_jobs, room)
        elif sums is None or not (counting.sums_as(guess) if counting else guess is None):
            chosen = counting, np.empty(0, int)  # since the first rows were unlike the others
            *_, sums = scan_matrix(expression.matrix, labelling, lambda _: chosen, n_jobs)
        assert sums is not None
        values, second = np.split(sums, [len(pairs.first)])
        if counting is not None and counting.scale != 1:
            values *= np.float32(counting.scale)

        assert self.view.expression is not None
        is_unmeasured = expression.names.isin(self.view.expression.names[self.is_unmeasured])
        return Pseudobulk(
            expression=expression,
            are_counts=counting is not None,
            sums=SampleSums.of(pairs, expression.has_genes.astype(float), values),
            leaf=leaf,
            second_of_row=labelling.broader,
            second=second,
            is_lacking=is_unmeasured,
            params=expression.params | {"counts": _kind_of_counts(counting)},
        )

    @cached_property
    def is_unmeasured(self) -> Array:
        """The view's genes that some sample lacks, which would pass for a response."""
        expression, subsample = self.view.expression, self.view.subsample
        if expression is None or subsample is None:
            return np.empty(0, bool)
        leaf, sample = self.view.tree.leaves.community, self.on_disk.design.of_cell
        found = None
        if expression.units.form != "intensities" and len(self.on_disk.design.samples) > 1:
            found = find_unmeasured(subsample, leaf, sample, self.view.options.n_threads)
        return np.full(len(expression.names), False) if found is None else found.any(axis=0)


def _kind_of_counts(counting: CountRecovery | None) -> str:
    if counting is None:
        return "none"
    return "given" if counting.changes_nothing else "recovered"
