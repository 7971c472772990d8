"""Find the expression in `X`, a layer or `raw`, and learn what was done to it."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from crank._anndata.evidence.gene_names import (
    classify_genes,
    default_symbol_column,
    read_symbols,
    read_var,
)
from crank._anndata.evidence.matrices import Matrix
from crank._anndata.evidence.settings import Settings
from crank._core.compute import Array
from crank._core.metrics.markers import find_markers
from crank._input.labels import NamedCommunities, text_index
from crank._messages import argument, listing, notice, warn
from crank._pipeline.dataset import N_REFERENCE_CELLS, Expression, without_missing
from crank._populations.units import MAX_PANEL_SIZE, Units, find_units, high_level

#: Layers that are taken unasked if neither `raw` nor `X` is as good.
USUAL_LAYER = re.compile(r".*(log|norm).*|data|(raw_?)?counts?|umis?", re.IGNORECASE)
PREFERRED_FORMS = ("log-normalised", "counts", "scaled", "intensities")


class Source(NamedTuple):
    """Where an object keeps some expression."""

    layer: str | None
    use_raw: bool

    @classmethod
    def of(cls, params: dict[str, Any]) -> "Source":
        """Read a source from stored parameters."""
        return cls(params.get("layer"), bool(params.get("use_raw")))

    def __str__(self) -> str:
        if self.layer is not None:
            return f"`layers[{self.layer!r}]`"
        return "`raw`" if self.use_raw else "`X`"

    @property
    def params(self) -> dict[str, Any]:
        """The source as it is stored."""
        return {"use_raw": self.use_raw} | ({} if self.layer is None else {"layer": self.layer})

    def matrix(self, adata: Any) -> Any:
        """Give the matrix, or None if it is not there or has no genes."""
        if self.layer is not None:
            matrix = adata.layers[self.layer]
        else:
            matrix = getattr(adata.raw if self.use_raw else adata, "X", None)
        return None if matrix is None or matrix.shape[1] == 0 else matrix


class _Candidate(NamedTuple):
    source: Source
    matrix: Matrix
    var: pd.DataFrame
    #: The rows of the reference cells, and which genes have no missing values there.
    reference: Any
    is_finite: Array
    units: Units

    @property
    def preference(self) -> int:
        """Lower is better. For a panel of markers, intensities are the normal form."""
        is_panel = self.units.form == "intensities" and len(self.var) <= MAX_PANEL_SIZE
        return 0 if is_panel else PREFERRED_FORMS.index(self.units.form)


def named_source(adata: Any, layer: str | None, use_raw: bool | None) -> Source:
    """Resolve `layer` and `use_raw` as `sc.tl.rank_genes_groups` does: `raw`, if there is one."""
    has_raw = getattr(adata, "raw", None) is not None
    raw_argument = argument("use_raw", python="use_raw=True")
    if use_raw and layer is not None:
        raise ValueError(f"Pass either {argument('layer')} or {raw_argument}, not both.")
    if use_raw and not has_raw:
        raise ValueError(f"The object has no `.raw`. Leave out {raw_argument}.")
    if layer is None:
        return Source(None, has_raw if use_raw is None else bool(use_raw))
    if layer not in _layer_names(adata):
        raise KeyError(
            f"`layers` has no {layer!r}. Pass one of its keys as {argument('layer')}: "
            f"{listing(_layer_names(adata))}."
        )
    return Source(layer, False)


def read_expression(
    adata: Any, shuffled: Array, settings: Settings
) -> tuple[Expression | None, dict[str, Any]]:
    """Open the best expression that the arguments allow, and give the parameters to store."""
    candidates = []
    for source in _sources(adata, settings.layer, settings.use_raw):
        candidates.append(_examine(adata, source, shuffled[:N_REFERENCE_CELLS]))
        if candidates[-1].preference == 0 and candidates[-1].is_finite.any():
            break
    if not candidates:
        return None, {}
    best = min(candidates, key=lambda own: (not own.is_finite.any(), own.preference))
    source, matrix, var, reference, is_finite, units = best

    if not is_finite.all():
        warn(
            f"These genes have missing or infinite values in {source}, and are left out: "
            f"{listing(var.index[~is_finite])}."
        )
    if not is_finite.any():
        return None, {}
    if best.preference >= PREFERRED_FORMS.index("scaled") and units.log_base is None:
        notice(
            f"{source} holds scaled or corrected values, which show less well whether a gene is "
            f"on. If you have log-normalised ones or counts, pass their {argument('layer')}."
        )

    gene_symbols = settings.gene_symbols or default_symbol_column(var)
    is_eligible, is_cell_cycle = classify_genes(var)
    converted = units.convert(reference)[:, np.flatnonzero(is_eligible & is_finite)]
    if converted.count_nonzero() == 0:  # or no gene would seem to tell anything apart
        warn(f"No gene that could mark a cell type is expressed in {source}, so it is not used.")
        return None, {}
    expression = Expression(
        matrix=matrix,
        names=var.index,
        symbols=read_symbols(var, gene_symbols),
        units=units,
        high_level=high_level(converted, units.form),
        is_finite=is_finite,
        is_eligible=is_eligible,
        is_cell_cycle=is_cell_cycle,
    )
    params = source.params | {"expression": units.form}
    return expression, params | ({} if gene_symbols is None else {"gene_symbols": gene_symbols})


def has_genes(adata: Any) -> bool:
    """Tell whether there is any expression at all."""
    return bool(_sources(adata, None, None) or _layer_names(adata))


def require_expression(expression: Expression | None) -> Expression:
    """Refuse an object without genes."""
    if expression is None:
        raise _no_expression()
    return expression


def auroc_marker_table(
    adata: Any, source: Source, named: NamedCommunities, n_jobs: int
) -> pd.DataFrame:
    """List each community's genes of highest AUROC, for the metric `markers`.

    Names can repeat, so each gene also has its `position`.
    """
    matrix = source.matrix(adata)
    if matrix is None:
        raise _no_expression()
    if not (sparse.issparse(matrix) or isinstance(matrix, np.ndarray)):
        raise NotImplementedError(
            "The metric 'markers' cannot run out of core. Leave it out, or load the expression "
            "first with `adata.to_memory()`."
        )
    genes = text_index((adata.raw if source.use_raw else adata).var_names)
    markers = find_markers(matrix, named.communities, n_jobs)
    positions = markers.genes.ravel()
    index = named.names.repeat(markers.genes.shape[1])
    table = pd.Series(genes[positions], index=index, dtype=object).to_frame("gene")
    return table.assign(auroc=markers.auroc.ravel(), position=positions)


def _no_expression() -> ValueError:
    return ValueError(
        "Markers need expression, but the object has no `X`. Pass a `layer`, or for a "
        "MuData one of its modalities."
    )


def _layer_names(adata: Any) -> list[str]:
    # From anndata 0.13 on, `X` is the layer None.
    return [name for name in getattr(adata, "layers", None) or {} if name is not None]


def _sources(adata: Any, layer: str | None, use_raw: bool | None) -> list[Source]:
    """List the matrices that may be read, the usual choice first."""
    sources = [named_source(adata, layer, use_raw)]
    if layer is None and use_raw is None:
        if sources[0].use_raw:
            sources.append(Source(None, False))
        sources += [
            Source(name, False) for name in filter(USUAL_LAYER.fullmatch, _layer_names(adata))
        ]
    return [source for source in sources if source.matrix(adata) is not None]


def _examine(adata: Any, source: Source, reference_cells: Array) -> _Candidate:
    advice = f"Choose another with {argument('layer')} or {argument('use_raw')}."
    matrix = Matrix(source.matrix(adata), f"The expression in {source}", advice)
    var = read_var(adata, use_raw=source.use_raw)
    reference = matrix.take(reference_cells)
    is_finite = _finite_genes(reference)
    reference = without_missing(reference)

    scaling = None
    if all(name in var.columns and var[name].dtype.kind == "f" for name in ("mean", "std")):
        scaling = var["mean"].to_numpy(), var["std"].to_numpy()  # as `sc.pp.scale` leaves them
    return _Candidate(source, matrix, var, reference, is_finite, find_units(reference, scaling))


def _finite_genes(values: Any) -> Array:
    """Find the genes without missing values. A cell that has none but those does not count."""
    is_finite = np.full(values.shape[1], True)
    if np.isfinite(values.sum()):
        return is_finite
    entries = sparse.coo_array(values)
    is_missing = ~np.isfinite(entries.data)
    has_values = np.bincount(entries.row[~is_missing], minlength=values.shape[0]) > 0
    if not has_values.any():
        return ~is_finite
    is_finite[entries.col[is_missing & has_values[entries.row]]] = False
    return is_finite
