"""Every gene in every group, at two bytes each. The search box and the dot plots draw on this."""

from typing import Any

import numpy as np
import pandas as pd

from crank._compute import Array, divide, thread_map
from crank._populations.cells import MIN_CELLS_PER_MEAN, Term, sum_terms
from crank._populations.genes import MIN_DETECTED, Subsample
from crank._read.expression import Expression
from crank._report.cell_map import pack
from crank._report.content import GeneIndex
from crank._report.outline import Outline, Row

MAX_VALUES = 2_500_000
MAX_GROUPS = 500
#: One byte is for the share of cells with the gene, and one for its mean.
TOP = 255


def gene_table(
    outline: Outline,
    expression: Expression,
    subsample: Subsample,
    as_given: Subsample,
    index: GeneIndex,
    symbols: pd.Index,
) -> dict[str, Any]:
    """Give the genes of the `index`, and then all others that a tenth of some group has.

    The groups are the finest that there is room for. The page adds them up for the rows above.
    """
    named, first_cut = np.array(list(index.numbers), dtype=int), list(outline.diagnosed.values())
    cuts = [cut for cut in reversed(outline.cuts) if len(cut) > len(first_cut)]
    for cut in [*(cut for cut in cuts if len(cut) <= MAX_GROUPS), first_cut[:MAX_GROUPS]]:
        rows, means, shares = _summarise(outline, cut, subsample, as_given)
        is_common = (shares >= MIN_DETECTED).any(axis=0) & expression.is_finite
        positions = np.append(named, np.setdiff1d(np.flatnonzero(is_common), named))
        if len(rows) * len(positions) <= MAX_VALUES:
            break
    n_rows = MAX_VALUES // max(len(positions), 1)
    rows, means, shares = rows[:n_rows], means[:n_rows, positions], shares[:n_rows, positions]

    lowest, highest = means.min(axis=0, initial=0), means.max(axis=0, initial=0)
    both = np.stack([shares, divide(means - lowest, highest - lowest)])
    return {
        "names": list(symbols[positions]),
        "rows": [row.id for row in rows],
        "lowest": lowest.round(2).tolist() if lowest.any() else [],
        "highest": highest.round(2).tolist(),
        "values": pack((TOP * both).round().T, "u1"),
    }


def _summarise(
    outline: Outline, rows: list[Row], subsample: Subsample, as_given: Subsample
) -> tuple[list[Row], Array, Array]:
    """Give the rows that have enough sampled cells, with the means and shares of all genes."""
    labels = outline.tree.groups([row.id for row in rows]).communities.community[subsample.cells]

    def sum_of(summed: tuple[Subsample, Term]) -> Array:
        cells, term = summed
        return sum_terms(cells.values, [term], labels, len(rows), cells.weights)[0]

    summed: list[tuple[Subsample, Term]] = [
        (as_given, np.asarray),
        (subsample, subsample.is_detected),
    ]
    sums, detected = thread_map(sum_of, summed, len(summed))
    n_sampled, weights = (
        np.bincount(labels + 1, own, len(rows) + 1)[1:] for own in (None, subsample.weights)
    )
    kept = np.flatnonzero(n_sampled >= MIN_CELLS_PER_MEAN)
    means, shares = (own[kept] / weights[kept, None] for own in (sums, detected))
    return [rows[place] for place in kept], means, np.minimum(shares, 1)
