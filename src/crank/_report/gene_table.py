"""Every gene in every group, at two bytes each. The search box and the dot plots draw on this."""

from typing import Any

import numpy as np

from crank._compute import Array, divide
from crank._graph.communities import Communities
from crank._populations.cells import MIN_CELLS_PER_MEAN, sum_terms
from crank._populations.genes import MIN_DETECTED, Subsample
from crank._read.expression import Expression
from crank._read.gene_names import searchable_symbols
from crank._report.cell_map import pack
from crank._report.content import GeneIndex
from crank._report.outline import Outline, Row
from crank._view import View

MAX_VALUES = 2_500_000
MAX_GROUPS = 500
#: One byte is for the share of cells with the gene, and one for its mean.
TOP = 255


def gene_table(outline: Outline, view: View, index: GeneIndex) -> dict[str, Any] | None:
    """Give the genes of the `index`, and then all others that a tenth of some group has.

    The groups are the finest that there is room for. The page adds them up for the rows above.
    """
    expression, subsample = view.expression, view.subsample
    if expression is None or subsample is None:
        return None
    symbols = searchable_symbols(expression.var, expression.params.get("gene_symbols"))
    named, first_cut = np.array(list(index.numbers), dtype=int), list(outline.diagnosed.values())
    cuts = [cut for cut in reversed(outline.cuts) if len(cut) > len(first_cut)]
    for cut in [*(cut for cut in cuts if len(cut) <= MAX_GROUPS), first_cut[:MAX_GROUPS]]:
        rows, means, shares = _summarise(
            outline, cut, subsample, expression, view.options.n_threads
        )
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
    outline: Outline, rows: list[Row], subsample: Subsample, expression: Expression, n_jobs: int
) -> tuple[list[Row], Array, Array]:
    """Give the rows that have enough sampled cells, with the means and shares of all genes."""
    labels = outline.tree.groups([row.id for row in rows]).communities.community[subsample.cells]
    by_row = labels, len(rows), subsample.weights, n_jobs
    (sums,) = sum_terms(expression.as_given(subsample.cells), [np.asarray], *by_row)
    (detected,) = sum_terms(subsample.values, [subsample.is_detected], *by_row)
    groups = Communities(len(labels), len(rows), labels)
    kept = np.flatnonzero(groups.sizes >= MIN_CELLS_PER_MEAN)
    weights = groups.sum(subsample.weights)[kept, None]
    means, shares = sums[kept] / weights, detected[kept] / weights
    return [rows[place] for place in kept], means, np.minimum(shares, 1)
