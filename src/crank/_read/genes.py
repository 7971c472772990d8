"""Find the expression in `X`, a layer or `raw`, and learn what was done to it."""

import numpy as np
import pandas as pd
from scipy import sparse

from crank._compute import Array
from crank._input.labels import NamedCommunities
from crank._messages import argument, listing, notice, warn
from crank._populations.genes import decide
from crank._populations.units import high_level
from crank._rank.auroc import find_markers
from crank._read.expression import N_REFERENCE_CELLS, Expression
from crank._read.gene_names import (
    default_symbol_column,
    find_hidden,
    find_lists,
    find_peaks,
    read_symbols,
    read_var,
)
from crank._read.lazy import AnnDataLike
from crank._read.matrices import Matrix
from crank._read.modality import gene_holder, rows_in
from crank._read.settings import Settings, given_only
from crank._read.sources import OnOpen, Source, choose_source
from crank._words import count

#: More columns than any genome has genes are peaks, whatever they are called.
MAX_GENES = 100_000
#: Among peaks, this share may have names of another form, such as those on odd contigs.
MAX_MISNAMED_PEAKS = 0.02
NO_EXPRESSION = (
    "Markers need expression, but the object has no `X`. Pass a `layer`, or for a MuData without "
    "a modality 'rna', one of its modalities."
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


def auroc_marker_table(
    adata: AnnDataLike, source: Source, named: NamedCommunities, n_jobs: int
) -> pd.DataFrame:
    """List each community's genes of highest AUROC, for the metric `markers`.

    Names can repeat, so each gene also has its `position`.
    """
    matrix = source.matrix(adata)
    if matrix is None:
        raise ValueError(NO_EXPRESSION)
    if not (sparse.issparse(matrix) or isinstance(matrix, np.ndarray)):
        raise NotImplementedError(
            "The metric 'markers' cannot run out of core. Leave it out, or load the expression "
            "first with `adata.to_memory()`."
        )
    if (rows := rows_in(gene_holder(adata), adata)) is not None:
        matrix = Matrix(matrix, rows=rows).take_sparse(np.arange(len(rows)))
    genes = read_var(adata, use_raw=source.use_raw).index
    best, auroc = find_markers(matrix, named.communities, n_jobs)
    positions, index = best.ravel(), named.names.repeat(best.shape[1])
    table = pd.Series(genes[positions], index=index, dtype=object).to_frame("gene")
    return table.assign(auroc=auroc.ravel(), position=positions)
