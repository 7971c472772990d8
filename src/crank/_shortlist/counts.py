"""Choose the matrix whose genes are tested, and check it in every sample."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from crank._compute import Array, dense, divide, without_missing
from crank._core.communities import members_by
from crank._differential.design import Design
from crank._expression.gene_names import read_var
from crank._expression.reading import Expression, read_expression
from crank._expression.sources import OnOpen, Source, has_raw, layer_names
from crank._expression.units import MAX_PANEL_SIZE, CountRecovery, evident_log_base
from crank._messages import argument, listing, notice, silenced, warn
from crank._view import View

COUNTS_LAYER = re.compile(r"(raw[-_. ]?)?(counts?|umis?)([-_. ]?raw)?|raw", re.IGNORECASE)
N_CHECKED_PER_SAMPLE = 10
N_CHECKED_GENES = 1000
#: Two forms of the same cells have a correlation near 1, and other cells or genes one near 0.
MIN_CORRELATION = 0.3


def choose_counts(view: View, design: Design, on_open: OnOpen) -> Expression | None:
    """Return the view's expression, or counts of the same cells that have at least its genes.

    Return None if there are no genes, or if the samples do not have them in the same units.
    """
    usual = view.expression
    if usual is None or view.subsample is None:
        return None
    cells = first_of_each(view.subsample.cells, design.of_cell, N_CHECKED_PER_SAMPLE)
    chosen = usual
    for counts in _other_counts(view, usual, on_open):
        samples = _disagreeing_samples(usual, counts, cells, design)
        if len(samples) == 0:
            chosen = counts
            break
        warn(
            f"The counts in {Source.of(counts.params)} are not those of "
            f"{Source.of(usual.params)} in the samples {listing(samples)}, so they are not used. "
            "They may be missing there, or have the genes or cells in another order."
        )
    is_panel = len(chosen.names) <= MAX_PANEL_SIZE
    if CountRecovery.of(chosen.units, chosen.reference) is not None:
        return chosen if _has_one_unit(chosen, cells, design) else None
    if not is_panel:
        notice(
            f"{Source.of(chosen.params)} has no counts, so a difference in sequencing depth can "
            "pass for differential expression. If you have the counts, pass their "
            f"{argument('layer')}."
        )
    return chosen


def first_of_each(cells: Array, labels: Array, n_cells: int) -> Array:
    """Return the first so many of some cells with each label, other than -1."""
    of_cells = pd.Series(labels[cells])
    return cells[((of_cells.groupby(of_cells).cumcount() < n_cells) & (of_cells >= 0)).to_numpy()]


def _other_counts(view: View, usual: Expression, on_open: OnOpen) -> Iterator[Expression]:
    """Yield the layers and the `raw` that hold counts, unless the user chose the source."""
    is_chosen = view.asked.layer is not None or view.asked.use_raw is not None
    is_cytometry = len(usual.names) <= MAX_PANEL_SIZE and usual.units.zero is not None
    if is_chosen or is_cytometry:
        return
    sources = [
        Source(name, False) for name in filter(COUNTS_LAYER.fullmatch, layer_names(view.adata))
    ]
    if has_raw(view.adata):
        # Where `raw` has more genes than the layers, it comes first.
        n_raw, n_genes = (len(read_var(view.adata, use_raw=raw)) for raw in (True, False))
        sources.insert(0 if n_raw > n_genes else len(sources), Source(None, True))
    for source in sources:
        if source == Source.of(usual.params):
            if usual.units.form == "counts":
                return
            continue
        settings = replace(view.settings, layer=source.layer, use_raw=source.use_raw or None)
        with silenced():
            counts = read_expression(view.adata, view.shuffled, settings, None, on_open)
        if counts is None or counts.units.form != "counts":
            continue
        if len(counts.names) >= len(usual.names) or usual.units.zero is not None:
            yield counts


def _disagreeing_samples(
    usual: Expression, counts: Expression, cells: Array, design: Design
) -> Array:
    """Name the samples in which two sources do not correlate, once each gene is centred."""
    shared = usual.names.drop_duplicates(keep=False).intersection(
        counts.names.drop_duplicates(keep=False)
    )
    if shared.empty:  # as with symbols in one and ids in the other
        return np.empty(0, dtype=object)
    first, second = (
        source.units.convert(without_missing(source.matrix.take_sparse(cells)))[
            :, source.names.get_indexer_for(shared)
        ]
        for source in (usual, counts)
    )
    genes = np.argsort(-first.sum(axis=0))[:N_CHECKED_GENES]
    first, second = (dense(values[:, genes]) for values in (first, second))
    is_empty = ~second.any(axis=1) & first.any(axis=1)
    first, second = first - first.mean(axis=0), second - second.mean(axis=0)
    sample = design.of_cell[cells]

    def by_sample(per_cell: Array) -> Array:
        return np.bincount(sample, per_cell, len(design.samples))

    products, *squares = (
        by_sample((one * other).sum(axis=1))
        for one, other in ((first, second), (first, first), (second, second))
    )
    correlation = divide(products, np.sqrt(squares[0] * squares[1]), 1.0)
    is_wrong = (correlation < MIN_CORRELATION) | (
        2 * by_sample(is_empty) > by_sample(np.ones(len(cells)))
    )
    return design.samples["batch"].to_numpy(dtype=object)[is_wrong]


def _has_one_unit(expression: Expression, cells: Array, design: Design) -> bool:
    """Tell whether all samples have counts, or all the same logarithm of them. Warn if not."""
    rows = without_missing(expression.matrix.take_sparse(cells))
    rows.eliminate_zeros()
    of_samples = [rows[places] for places in members_by(design.of_cell[cells], len(design.samples))]
    names, source = design.samples["batch"].to_numpy(dtype=object), Source.of(expression.params)
    if is_empty := [
        name
        for name, found in zip(names, of_samples, strict=True)
        if found.shape[0] and not found.nnz
    ]:
        warn(
            f"{source} has no counts in the samples {listing(is_empty)}, so their genes are left "
            "out."
        )
    if expression.units.zero is not None:
        return True
    bases = pd.Series(list(map(evident_log_base, of_samples)), names, dtype=float).dropna()
    if bases.nunique() < 2:
        return True
    warn(
        f"{source} is not in the same units in all samples: "
        f"{listing(bases.index[bases != bases.mode()[0]])} differ from the others, as counts do "
        "from logarithms. So no genes are tested. Normalise all samples in one way, or pass the "
        f"{argument('layer')} with the counts of all."
    )
    return False
