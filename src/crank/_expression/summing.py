"""Sum the genes of all cells by label, in one pass over a matrix, wherever that is kept."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
from scipy import sparse

from crank._compute import Array, thread_map, without_missing
from crank._core.communities import members_by
from crank._expression.reading import N_REFERENCE_CELLS
from crank._expression.sums import sum_block
from crank._expression.units import CountRecovery
from crank._io.matrices import CHUNK_VALUES, USUAL_DENSITY, Matrix

#: A matrix on disk is summed in runs of about this many stored values.
RUN_VALUES = 2**25
#: What some consecutive rows gave: any sums, and the rows that were to be kept.
Run: TypeAlias = tuple[Any, sparse.csr_array]
#: Says from a matrix's first rows how to count, and which cells to keep.
Chooser: TypeAlias = Callable[[sparse.csr_array], tuple[CountRecovery | None, Array]]


class Labelling(NamedTuple):
    """What to sum by. Each cell has a label or -1, and each label lies within a broader one."""

    of_cell: Array
    broader: Array

    def zeros(self, n_genes: int) -> Array:
        """Return room for the sums by label, and below them for those by broader label."""
        return np.zeros((len(self.broader) + self.broader.max() + 1, n_genes), np.float32)


def sum_genes(
    matrix: Matrix, labelling: Labelling, counting: CountRecovery | None, n_jobs: int, sums: Array
) -> Array:
    """Add the counts by label to `sums`, and by broader label the cells that have each gene.

    Without a way of counting, those are the values as they are, and their squares.
    """
    if getattr(matrix.source, "format", None) == "csc":
        matrix = replace(matrix, source=sparse.csr_array(matrix.source))
    labels, n_labels = labelling.of_cell, len(labelling.broader)
    density = USUAL_DENSITY if sparse.issparse(matrix.source) else 1
    size = max(int(CHUNK_VALUES / (matrix.shape[1] * density)), 1)
    # With the cells in the order of their labels, a block has only a few sums.
    order = np.argsort(labels, kind="stable")
    broader = np.append(labelling.broader, -1)[labels[order]]
    by_broader = members_by(broader, len(sums) - n_labels)

    def add(number: int) -> None:
        """Add the cells of one broader label, whose rows of `sums` no other thread has."""
        for start in range(0, len(by_broader[number]), size):
            cells = order[by_broader[number][start : start + size]]
            values, ones = without_missing(matrix.take_sparse(cells)), np.ones(len(cells), "f4")
            values, factors = (values, ones) if counting is None else counting.undo(values)
            rows, (counts,) = sum_block(values, [np.asarray], labels[cells], factors)
            sums[rows] += counts
            (np.square if counting is None else np.sign)(values.data, out=values.data)
            sums[n_labels + number] += ones @ values

    list(thread_map(add, range(len(by_broader)), n_jobs))
    return sums


@dataclass(frozen=True)
class DiskPass:
    """One pass over a matrix on disk, which sums its rows and keeps some of them."""

    labelling: Labelling | None
    counting: CountRecovery | None
    is_kept: Array

    def of_rows(self, rows: slice) -> Self:
        """Return the pass for some rows only, so that a worker is sent no more than it needs."""
        by = self.labelling and self.labelling._replace(of_cell=self.labelling.of_cell[rows])
        return replace(self, labelling=by, is_kept=self.is_kept[rows])

    def run(self, blocks: list[Any], n_jobs: int = 1, sums: Array | None = None) -> Run:
        """Sum and select some rows.

        Without `sums` to add to, the result is sparse, for dask to send.
        """
        values = blocks[0] if len(blocks) == 1 else sparse.vstack(list(map(_sparse, blocks)), "csr")
        matrix = Matrix(values)
        kept = matrix.take_sparse(np.flatnonzero(self.is_kept))
        if self.labelling is None:
            return 0, kept
        room = self.labelling.zeros(matrix.shape[1]) if sums is None else sums
        found = sum_genes(matrix, self.labelling, self.counting, n_jobs, room)
        return sparse.csr_array(found) if sums is None else 0, kept


def scan_matrix(
    matrix: Matrix, labelling: Labelling | None, choose: Chooser, n_jobs: int
) -> tuple[Matrix, CountRecovery | None, Array | None]:
    """Read a matrix on disk once. Give it with some rows held in memory, and its sums."""
    n_rows, n_genes = matrix.source.shape
    row_of_cell = np.arange(n_rows) if matrix.rows is None else matrix.rows
    if labelling is not None:
        by_row = np.full(n_rows + 1, -1)  # the last is for the cells without a row
        by_row[row_of_cell] = labelling.of_cell
        labelling = labelling._replace(of_cell=by_row[:-1])

    def plan(first: Any) -> DiskPass:
        values = _sparse(first[:N_REFERENCE_CELLS]).astype(np.float32)
        counting, cells = choose(without_missing(values))
        return DiskPass(labelling, counting, np.isin(np.arange(n_rows), row_of_cell[cells]))

    sums = None if labelling is None else labelling.zeros(n_genes)
    if matrix.is_lazy:
        scan, (found, kept) = _scan_with_dask(matrix.source, plan)
        sums = None if sums is None else found.toarray()
    else:
        runs = []
        for rows, block in matrix.read_runs(RUN_VALUES):
            scan = plan(block) if rows.start == 0 else scan
            runs.append(scan.of_rows(rows).run([block], n_jobs, sums))
        _, kept = _joined(*runs)
    return replace(matrix, held=(np.flatnonzero(scan.is_kept), kept)), scan.counting, sums


def _scan_with_dask(source: Any, plan: Callable[[Any], DiskPass]) -> tuple[DiskPass, Run]:
    """Make and reduce the sums on dask's workers."""
    from dask import compute, delayed

    blocks = list(source.rechunk({1: -1}).to_delayed().ravel())
    starts, first = np.cumsum([0, *source.chunks[0]]), blocks[0].compute()
    scan, n_together = plan(first), max(1, RUN_VALUES // max(first.size, 1))
    tasks = []
    for at in range(1, len(blocks), n_together):
        rows = slice(starts[at], starts[min(at + n_together, len(blocks))])
        tasks.append(delayed(scan.of_rows(rows).run)(blocks[at : at + n_together]))
    while len(tasks) > 1:
        tasks = [delayed(_joined)(*tasks[at : at + 2]) for at in range(0, len(tasks), 2)]
    return scan, _joined(scan.of_rows(slice(starts[1])).run([first]), *compute(*tasks))


def _joined(*runs: Run) -> Run:
    sums, kept = zip(*runs, strict=True)
    return sum(sums), sparse.vstack(kept, format="csr")


def _sparse(block: Any) -> sparse.csr_array:
    return sparse.csr_array(block if sparse.issparse(block) else block.astype(np.float32))
