"""Choose among the places where an object keeps expression: `raw`, `X` and the usual layers."""

import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from crank._compute import Array, dense, divide, without_missing
from crank._expression.gene_names import read_var
from crank._expression.units import MAX_LOG_VALUE, MAX_PANEL_SIZE, Units, find_units
from crank._io.matrices import Matrix
from crank._io.objects import AnnDataLike, as_number, gene_holder, load, rows_in
from crank._io.settings import Settings
from crank._messages import argument, listing

#: A layer is taken unasked if its name is made of these words alone, as `log1p_norm` is.
USUAL_LAYER = re.compile(
    r"((log(1p|2|10|ged)?|norm(ali[sz]ed)?|counts?|umis?|raw|data|cpm|cp10k|tpm|scran|rna|x)"
    r"[-_. ]?)+",
    re.IGNORECASE,
)
PREFERRED_FORMS = ("log-normalised", "counts", "scaled", "intensities")
#: Two sources agree if, on so many cells, they are this well aligned.
N_COMPARED_CELLS = 300
MIN_AGREEMENT = 0.5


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

    def matrix(self, adata: AnnDataLike) -> Any:
        """Return the matrix, or None if it is not there or has no genes."""
        adata = gene_holder(adata)
        if self.layer is not None:
            matrix = adata.layers[self.layer]
        else:
            matrix = getattr(adata.raw if self.use_raw else adata, "X", None)
        return None if matrix is None or matrix.shape[1] == 0 else matrix

    def gene_names(self, adata: AnnDataLike) -> list[str]:
        """Return the names of the matrix's columns."""
        holder = gene_holder(adata)
        return (holder.raw if self.use_raw else holder).var_names.astype(str).tolist()


#: Lets a caller that needs all cells read them in the same pass as the reference cells.
OnOpen: TypeAlias = Callable[[Source, Matrix], Matrix]


def source_name(params: dict[str, Any]) -> str:
    """Say where the expression with these parameters is, outside of a message."""
    modality = f"mod[{params['modality']!r}]." if "modality" in params else ""
    return modality + str(Source.of(params)).replace("`", "")


class Candidate(NamedTuple):
    """A source of expression, with the units that its reference cells show."""

    source: Source
    matrix: Matrix
    var: pd.DataFrame
    #: The rows of the reference cells, and which genes have no missing values there.
    reference: sparse.csr_array
    is_finite: Array
    units: Units

    @property
    def is_panel(self) -> bool:
        """Whether it is a panel of markers, for which intensities are the normal form."""
        return self.units.form == "intensities" and len(self.var) <= MAX_PANEL_SIZE

    @property
    def preference(self) -> int:
        """Lower is better. Last come placeholders, and intensities that were never transformed."""
        if not self.is_finite.any() or self.reference.count_nonzero() == 0:
            return len(PREFERRED_FORMS) + 1
        if self.units.form == "intensities" and self.reference.max() > MAX_LOG_VALUE:
            return len(PREFERRED_FORMS)
        return 0 if self.is_panel else PREFERRED_FORMS.index(self.units.form)

    def compared_rows(self) -> sparse.csr_array:
        """Return a few cells in the common unit."""
        return self.units.convert(self.reference[:N_COMPARED_CELLS].copy())


def choose_source(
    adata: AnnDataLike,
    settings: Settings,
    reference_cells: Array,
    embedding: Matrix | None,
    on_open: OnOpen | None,
) -> Candidate | None:
    """Return the best source of expression.

    If two disagree, that is the one that fits the embedding.
    """
    sources = _sources(adata, settings.layer, settings.use_raw)
    candidates = [_examine(adata, source, reference_cells, on_open) for source in sources]
    if not candidates:
        return None
    best, *others = sorted(candidates, key=lambda candidate: candidate.preference)
    if embedding is None:
        return best
    for other in others:
        if other.preference < len(PREFERRED_FORMS) and _disagree(best, other):
            points = without_missing(dense(embedding.take(reference_cells[:N_COMPARED_CELLS])))
            best = max(best, other, key=lambda source: alignment(source.compared_rows(), points))
    return best


def named_source(adata: AnnDataLike, layer: str | None, use_raw: bool | None) -> Source:
    """Resolve `layer` and `use_raw` as `sc.tl.rank_genes_groups` does: `raw`, if there is one."""
    raw_argument = argument("use_raw", python="use_raw=True")
    if use_raw and layer is not None:
        raise ValueError(f"Pass either {argument('layer')} or {raw_argument}, not both.")
    if use_raw and not has_raw(adata):
        raise ValueError(f"The object has no `.raw`. Leave out {raw_argument}.")
    if layer is None:
        return Source(None, has_raw(adata) if use_raw is None else bool(use_raw))
    if layer not in layer_names(adata):
        raise KeyError(
            f"`layers` has no {layer!r}. Pass one of its keys as {argument('layer')}: "
            f"{listing(layer_names(adata))}."
        )
    return Source(layer, False)


def has_genes(adata: AnnDataLike) -> bool:
    """Tell whether there is any expression at all."""
    return bool(_sources(adata, None, None) or layer_names(adata))


def has_raw(adata: AnnDataLike) -> bool:
    """Tell whether the genes have a `raw`."""
    return getattr(gene_holder(adata), "raw", None) is not None


def layer_names(adata: AnnDataLike) -> list[str]:
    """List the layers of the genes."""
    # From anndata 0.13 on, `X` is the layer None.
    return [name for name in getattr(gene_holder(adata), "layers", None) or {} if name is not None]


def _sources(adata: AnnDataLike, layer: str | None, use_raw: bool | None) -> list[Source]:
    """List the matrices that may be read, the usual choice first."""
    sources = [named_source(adata, layer, use_raw)]
    if layer is None and use_raw is None:
        if sources[0].use_raw:
            sources.append(Source(None, False))
        sources += [
            Source(name, False) for name in filter(USUAL_LAYER.fullmatch, layer_names(adata))
        ]
    return [source for source in sources if source.matrix(adata) is not None]


def _disagree(first: Candidate, second: Candidate) -> bool:
    """Tell whether two sources are more than two forms of one measurement."""
    if first.is_panel and second.is_panel:
        return True  # nothing in a panel's values shows how to bring them to one scale
    shared = first.var.index.drop_duplicates(keep=False)
    shared = shared.intersection(second.var.index.drop_duplicates(keep=False))
    if shared.empty:
        return True
    one = first.compared_rows()[:, first.var.index.get_indexer_for(shared)]
    other = second.compared_rows()[:, second.var.index.get_indexer_for(shared)]
    return alignment(one, other) < MIN_AGREEMENT


def _examine(
    adata: AnnDataLike, source: Source, reference_cells: Array, on_open: OnOpen | None
) -> Candidate:
    rows = rows_in(gene_holder(adata), adata)
    advice = f"Choose another with {argument('layer')} or {argument('use_raw')}."
    matrix = Matrix(source.matrix(adata), f"The expression in {source}", advice, rows=rows)
    matrix = matrix if on_open is None else on_open(source, matrix)
    var = read_var(adata, use_raw=source.use_raw)
    reference = matrix.take_sparse(reference_cells)
    is_finite = _finite_genes(reference)
    without_missing(reference).eliminate_zeros()

    return Candidate(source, matrix, var, reference, is_finite, read_units(adata, var, reference))


def read_units(adata: AnnDataLike, var: pd.DataFrame, values: sparse.csr_array) -> Units:
    """Recognise the form of some rows, also from what scanpy's `scale` and `log1p` recorded."""
    scaling = None
    if all(name in var.columns and var[name].dtype.kind == "f" for name in ("mean", "std")):
        scaling = var["mean"].to_numpy(), var["std"].to_numpy()
    recorded = load(gene_holder(adata).uns.get("log1p"))
    base = as_number(recorded.get("base")) if isinstance(recorded, Mapping) else None
    return find_units(values, scaling, float(np.log(base)) if base and base > 1 else None)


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


def alignment(first: Any, second: Any) -> float:
    """Return the centred kernel alignment of two matrices of the same cells, off the diagonal."""

    def likeness(values: Any) -> Array:
        products = dense(values @ values.T).astype(np.float64)
        products -= products.mean(axis=0)
        products -= products.mean(axis=1, keepdims=True)
        return products[np.triu_indices(len(products), k=1)]

    one, other = likeness(first), likeness(second)
    return float(divide(one @ other, np.linalg.norm(one) * np.linalg.norm(other)))
