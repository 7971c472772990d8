"""Tell what was done to expression values, and bring them all to the same units.

The common unit is log(1 + counts at the median depth). So the advice does not depend on whether
the user kept counts, which total or logarithm they chose, or whether they scaled the genes.
"""

from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from crank._compute import Array, dense, divide

#: "intensities" have no true zero: cytometry, qPCR, and genes after regression or correction.
Form: TypeAlias = Literal["log-normalised", "counts", "scaled", "intensities"]
#: Up to this many columns are a panel of markers, and more are a transcriptome.
MAX_PANEL_SIZE = 100
#: No logarithm of expression is larger.
MAX_LOG_VALUE = 30
#: A value this near to 1 is taken for one count.
NEAR_ONE_COUNT = 0.25
#: A larger logarithm would be of over 10,000 counts.
MAX_USUAL_LOG_VALUE = 10
#: Counted molecules leave at least this share of a matrix at zero.
MIN_ZERO_SHARE = 0.05
#: The natural logarithms of the bases in use: e, 2 and 10.
LOG_BASES = (1.0, np.log(2), np.log(10))
#: A marker's intensity in this quantile of the cells is its background.
BACKGROUND_QUANTILE = 0.1
#: A level that is fully on is that of the highest genes, among so many of the commonest.
N_HIGHEST_GENES = 20
N_COMMONEST_GENES = 200
#: This quantile of a gene's values is its level when fully on, and this one when barely on.
FULLY_ON_QUANTILE = 0.99
BARELY_ON_QUANTILE = 0.1
#: Values that differ by less than this are the same, but for single precision.
ROUNDING = 1e-4
#: Values that went through a logarithm or a file of text agree within these shares.
SAME_VALUE = 1e-3
SAME_RATIO = 0.01
#: Clipping and subsetting move a scaled gene's spread this far from 1, and leave at least this
#: share of the genes with the signs of scaling.
SCALED_TOLERANCE = 0.2
MIN_SCALED_SHARE = 0.25


@dataclass(frozen=True)
class Units:
    """The steps from one matrix's values to the common unit. Those that are None are skipped."""

    form: Form
    #: Per gene: the value that means "none", and a factor for what lies above it.
    zero: Array | None = None
    gene_factor: Array | None = None
    #: Undo a logarithm whose base has this natural logarithm.
    log_base: float | None = None
    #: Then either normalise each cell to this total, or divide by the value of one count.
    total: float | None = None
    one_count: float | None = None

    def convert(self, values: Any) -> sparse.csr_array:
        """Convert a (n_cells, n_genes) matrix. A sparse one may be overwritten."""
        if self.zero is not None:
            values = np.maximum(dense(values) - self.zero, 0)
        if self.gene_factor is not None:
            values = values * self.gene_factor
            values[values < ROUNDING] = 0  # what rounding leaves of a zero
        values = sparse.csr_array(values, dtype=np.float32)
        if self.log_base is not None:
            values.data *= np.float32(self.log_base)
            # Several times faster than `expm1` and `log1p`, and exact enough for counts.
            np.exp(values.data, out=values.data)
            values.data -= 1
        if self.total is not None:
            per_cell = divide(self.total, values.sum(axis=1, dtype=np.float64))
            values.data *= np.repeat(per_cell.astype(np.float32), np.diff(values.indptr))
        elif self.one_count is not None:
            values.data /= np.float32(self.one_count)
        else:
            return values
        values.data += 1
        np.log(values.data, out=values.data)
        return values


class CountRecovery(NamedTuple):
    """How to work values back to the counts that they were made from."""

    #: Undo `sc.pp.scale`, and then a logarithm whose base has this natural logarithm.
    unscaling: Units | None
    log_base: float | None
    #: Whether each cell's smallest value is then one count. All are multiplied by the scale.
    is_by_cell: bool
    scale: float

    @classmethod
    def of(cls, units: Units, values: sparse.csr_array) -> "CountRecovery | None":
        """Learn it from some cells. Intensities, and scaling that cannot be undone, give None."""
        if units.total is None and units.one_count is None:
            return None
        unscaling = None if units.zero is None else Units("scaled", units.zero, units.gene_factor)
        plain = cls(unscaling, units.log_base, is_by_cell=False, scale=1)
        values, _ = plain.undo(values.copy())
        if units.total is not None and np.allclose(values.data, values.data.round(), rtol=ROUNDING):
            return plain
        if _are_one_and_two_counts(*_two_smallest(values)):
            return plain._replace(is_by_cell=True)
        totals = values.sum(axis=1)
        one_count = units.one_count or np.median(totals[totals > 0]) / units.total
        return plain._replace(scale=1 / float(one_count))

    @property
    def changes_nothing(self) -> bool:
        """Whether the values are the counts themselves."""
        return self == CountRecovery(None, None, is_by_cell=False, scale=1)

    def sums_as(self, other: "CountRecovery | None") -> bool:
        """Tell whether another recovery gives the same sums, but for the scale."""
        if other is None or self.unscaling is not other.unscaling:
            return False
        return (self.log_base, self.is_by_cell) == (other.log_base, other.is_by_cell)

    def undo(self, values: sparse.csr_array) -> tuple[sparse.csr_array, Array]:
        """Return the linear values, which may overwrite these, and each cell's further factor."""
        if self.unscaling is not None:
            values = self.unscaling.convert(values)
        if not values.data.all():
            values.eliminate_zeros()
        if self.log_base is not None:
            if self.log_base != 1:
                values.data *= np.float32(self.log_base)
            np.exp(values.data, out=values.data)
            values.data -= 1
        factors, has_values = np.ones(values.shape[0]), np.diff(values.indptr) > 0
        if self.is_by_cell and has_values.any():
            smallest = np.minimum.reduceat(values.data, values.indptr[:-1][has_values])
            factors[has_values] = divide(1, smallest)
        return values, factors


def find_units(
    values: Any, scaling: tuple[Array, Array] | None = None, log_base: float | None = None
) -> Units:
    """Recognise the form of a subsample of cells, of shape (n_cells, n_genes).

    `scaling` is each gene's mean and standard deviation before `sc.pp.scale`, if they were kept.
    The recorded `log_base` is believed where the values do not show theirs.
    """
    values = sparse.csr_array(values, dtype=np.float32, copy=True)
    values.eliminate_zeros()
    n_cells, n_genes = values.shape
    if values.nnz == 0:
        return Units("log-normalised")
    if values.data.min() < 0:
        full = values.toarray()
        return _unscaling(full, scaling, log_base) if _has_scaled_zeros(full) else _background(full)

    has_zeros = values.nnz <= (1 - MIN_ZERO_SHARE) * n_cells * n_genes
    is_transcriptome = n_genes > MAX_PANEL_SIZE
    if (has_zeros or is_transcriptome) and _is_linear(values):
        return Units("counts", total=_median_total(values))
    if (units := _as_logged_counts(values)) is not None:
        return units
    if not is_transcriptome:
        return _background(values.toarray())
    if _has_unit_variance(values) and not _has_one_total(
        values.expm1()
    ):  # as after `sc.pp.scale(zero_center=False)`
        return _unscaling(values.toarray(), scaling, log_base)
    return _as_fractions(values, log_base) if has_zeros else Units("log-normalised")


def evident_log_base(values: sparse.csr_array) -> float | None:
    """Return the natural logarithm of the base that values show, 0 for linear ones, or None."""
    if values.nnz == 0 or values.data.min() < 0:
        return None
    if _is_linear(values):
        return 0.0
    units = _as_logged_counts(values)
    return None if units is None else units.log_base


def high_level(converted: sparse.csr_array, form: Form) -> float:
    """Return the level of a fully expressed gene: the mean 99th percentile of the highest genes."""
    # Scaling inflates rare genes, so without a true zero only the commonest genes are trusted.
    n_candidates = N_HIGHEST_GENES if form == "intensities" else N_COMMONEST_GENES
    candidates = np.argsort(-converted.sum(axis=0), kind="stable")[:n_candidates]
    if len(candidates) == 0:
        return 1.0
    levels = np.quantile(converted[:, candidates].toarray(), FULLY_ON_QUANTILE, axis=0)
    highest = np.sort(levels[levels > 0])[-N_HIGHEST_GENES:]
    return float(highest.mean()) if len(highest) else float(converted.max()) or 1.0


def _two_smallest(values: sparse.csr_array) -> tuple[Array, Array]:
    """Return the smallest and the next larger non-zero value of each cell that has two."""
    starts = values.indptr[:-1][np.diff(values.indptr) > 0]
    lengths = np.diff(np.append(starts, values.nnz))
    smallest = np.minimum.reduceat(values.data, starts)
    is_larger = values.data > (1 + SAME_VALUE) * np.repeat(smallest, lengths)
    second = np.minimum.reduceat(np.where(is_larger, values.data, np.inf), starts)
    has_two = np.isfinite(second)
    return smallest[has_two].astype(float), second[has_two].astype(float)


def _are_one_and_two_counts(smallest: Array, second: Array) -> bool:
    """Tell whether most cells' two smallest values are in the ratio 1:2, as scaled counts are."""
    return len(smallest) > 0 and bool(np.mean(np.abs(second / smallest - 2) < SAME_RATIO) > 0.5)


def _is_linear(values: sparse.csr_array) -> bool:
    """Recognise counts, whole or not, and normalised values without a logarithm."""
    if values.data.max() > MAX_LOG_VALUE or (values.data == values.data.round()).all():
        return True
    return _has_one_total(values) or _are_one_and_two_counts(*_two_smallest(values))


def _has_one_total(values: sparse.csr_array) -> bool:
    totals = values.sum(axis=1)
    totals = totals[totals > 0]
    return len(totals) > 1 and bool(np.ptp(totals) < ROUNDING * totals.mean())


def _as_logged_counts(values: sparse.csr_array) -> Units | None:
    """Find the base under which the values are counts again, if there is one."""
    if values.data.max() > MAX_LOG_VALUE:
        return None
    smallest, second = _two_smallest(values)
    for log_base in LOG_BASES:
        one_count = np.expm1(log_base * smallest)
        if not _are_one_and_two_counts(one_count, np.expm1(log_base * second)):
            continue
        if np.mean(np.abs(one_count - 1) < ROUNDING) > 0.5:  # logged, but never normalised
            counts = (values * log_base).expm1()
            return Units("counts", log_base=log_base, total=_median_total(counts))
        return Units("log-normalised", log_base=log_base, one_count=float(np.median(one_count)))
    return None


def _as_fractions(values: sparse.csr_array, recorded_base: float | None) -> Units:
    """Read counts that are not whole, as SoupX and alevin give them, or their logarithms."""
    log_base = next((base for base in LOG_BASES if _has_one_total((values * base).expm1())), None)
    rare = _rare_values(values)
    is_near_one = np.abs(rare - 1) < NEAR_ONE_COUNT
    if log_base is None and is_near_one.mean() > 0.5 and values.data.max() > MAX_USUAL_LOG_VALUE:
        return Units("counts", total=_median_total(values))
    log_base = log_base or recorded_base or 1.0
    one_count = np.expm1(log_base * float(np.median(rare)))
    return Units("log-normalised", log_base=log_base, one_count=float(one_count))


def _rare_values(values: sparse.csr_array) -> Array:
    """Return the median non-zero value of each rare gene, which usually stands for one count."""
    n_cells = np.bincount(values.indices)
    is_rare = (n_cells > 0) & (n_cells <= np.median(n_cells[n_cells > 0]))
    entries = np.flatnonzero(is_rare[values.indices])
    found, n_cells = values.data[entries], n_cells[is_rare]
    # By gene and then by value, in one sort, which is several times quicker than two.
    ascending = found[np.argsort(values.indices[entries] * (2 * float(found.max())) + found)]
    return ascending[np.cumsum(n_cells) - n_cells + (n_cells - 1) // 2]


def _median_total(counts: sparse.csr_array) -> float:
    """Return the median depth, in counts even if the cells have been divided by something."""
    totals = counts.sum(axis=1, dtype=np.float64)
    total = float(np.median(totals[totals > 0]))
    smallest, second = _two_smallest(counts)
    if _are_one_and_two_counts(smallest, second):
        return total / float(np.median(smallest))
    if counts.shape[1] <= MAX_PANEL_SIZE or (counts.data == counts.data.round()).all():
        return total
    return total / float(np.median(_rare_values(counts)))


def _has_scaled_zeros(values: Array) -> bool:
    """Tell whether genes were z-scored, which moves each gene's zeros to a value of its own."""
    lowest = values.min(axis=0)
    varies = values.max(axis=0) > lowest
    share_at_lowest = (values == lowest).mean(axis=0)[varies]
    if len(share_at_lowest) == 0 or np.mean(share_at_lowest > MIN_ZERO_SHARE) < MIN_SCALED_SHARE:
        return False
    return len(np.unique(lowest[varies])) > len(share_at_lowest) / 2


def _has_unit_variance(values: sparse.csr_array) -> bool:
    """Tell whether most genes have unit variance.

    The commonest must too, since rare ones can by chance.
    """
    mean = values.mean(axis=0)
    is_unit = np.abs(values.power(2).mean(axis=0) - mean**2 - 1) < SCALED_TOLERANCE
    commonest = np.argsort(-mean)[:N_HIGHEST_GENES]
    return bool(is_unit.mean() > 0.5 and is_unit[commonest].mean() > MIN_SCALED_SHARE)


def _unscaling(values: Array, scaling: tuple[Array, Array] | None, log_base: float | None) -> Units:
    """Undo scaling: exactly if its parameters were kept, and else from the lowest values."""
    lowest = values.min(axis=0)
    if scaling is not None:
        mean, std = (np.nan_to_num(part).astype(np.float32) for part in scaling)
        was_centred = lowest.min() < 0
        zero = -divide(mean, std).astype(np.float32) if was_centred else np.zeros_like(lowest)
        # A gene's zeros have to land on 0, or the parameters are those of another matrix.
        if np.mean(np.abs(lowest - zero) * std < SAME_VALUE) > MIN_SCALED_SHARE:
            unscaled = Units("scaled", zero=zero, gene_factor=std)
            further = find_units(unscaled.convert(values), log_base=log_base)
            return replace(further, form="scaled", zero=zero, gene_factor=std)

    # One count is about the same logarithm in every gene, so each gene's low values set its scale.
    above = sparse.csc_array(values - lowest)
    per_gene = np.split(above.data, above.indptr[1:-1])
    low = np.array([np.quantile(gene, BARELY_ON_QUANTILE) if len(gene) else 0 for gene in per_gene])
    return Units("scaled", zero=lowest, gene_factor=divide(1, low).astype(np.float32))


def _background(values: Array) -> Units:
    zero = np.quantile(values, BACKGROUND_QUANTILE, axis=0)
    is_scaled = np.mean(np.abs(values.std(axis=0) - 1) < SCALED_TOLERANCE) > MIN_SCALED_SHARE
    if values.shape[1] <= MAX_PANEL_SIZE or not is_scaled:
        return Units("intensities", zero=zero)
    # Scaling has made the rarest genes the highest. So divide each by its typical level when on.
    above = np.maximum(values - zero, 0)
    on_level = divide((above**3).sum(axis=0), (above**2).sum(axis=0))
    return Units("intensities", zero=zero, gene_factor=divide(1, on_level).astype(np.float32))
