"""Find the clusters that are damaged cells or doublets, rather than populations."""

import re
from collections.abc import Iterable, Mapping
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

import numpy as np
import pandas as pd

from crank._compute import Array
from crank._io.labels import holds_single_values
from crank._io.objects import AnnDataLike, measure_column, measure_names
from crank._messages import argument, listing, warn

#: Depth is bad when low, the next three when high, and any other measure either way.
Role: TypeAlias = Literal["depth", "mitochondrial", "doublet score", "doublet call", "other"]

#: The columns that the user named, each with its role if that was stated.
Requested: TypeAlias = dict[str, Role | None]
MITO = r"(mt|mito\w*|mitochondrial)"
SHARE = r"(pct|perc|percent|percentage|frac|fraction|ratio|prop|proportion|share)"
#: Columns that are taken unasked. Names are matched in lower case, with `_` for any punctuation.
#: They are those of scanpy, Seurat, scater, Pegasus, the CELLxGENE Census, scrublet, scDblFinder,
#: DoubletFinder, Solo, scds and demultiplexers. Counts come before genes.
USUAL_COLUMNS: list[tuple[str, Role]] = [
    (
        r"total_counts|n_?counts?|ncount_(rna|spatial|originalexp|xenium|vizgen|nanostring)"
        r"|n_?umis?|umi_counts?|total_umis?|sum|raw_sum|lib(rary)?_?size|transcript_counts",
        "depth",
    ),
    (
        r"n_genes_by_counts|n_?genes?|nfeature_(rna|spatial|originalexp|xenium|vizgen|nanostring)"
        r"|detected|nnz|total_features(_by_counts)?|genes_detected",
        "depth",
    ),
    (
        rf"(subsets_)?{MITO}_?{SHARE}|{SHARE}_?(counts_|reads_|umis?_)?{MITO}(_genes)?",
        "mitochondrial",
    ),
    (
        r"(predicted|pred|is|scrublet_predicted)_(doublets?|dbl)|doublets?(_(call|class|info|status))?"
        r"|scdblfinder_class|df_classifications?(_.*)?|(hto|hash|multi)_classification_global"
        r"|demux_type|(demuxlet_)?droplet_type|solo_prediction|(hybrid|cxds|bcds)_call",
        "doublet call",
    ),
    (
        r"doublet_scores?|(scdblfinder|scrublet|solo|hybrid|bcds)_scores?|pann(_.*)?|prob_doublet",
        "doublet score",
    ),
]
#: For a column that the user names, a part of the name is enough.
NAME_HINTS: list[tuple[str, Role]] = [
    (r"doublet|dbl|multiplet|scrublet", "doublet score"),
    (r"mito|(^|_)mt($|_)", "mitochondrial"),
    (r"ribo|(^|_)(rb|rp|hb)($|_)|ercc|pct|percent|frac|ratio", "other"),
    (r"count|(^|_|n)umi|depth|reads|(^|_|n)genes?($|_)|feature|lib_?size|(^|_)sum", "depth"),
]
#: These hold percentages even where all their values are below 1, as in nuclei.
ALWAYS_PERCENT = re.compile(r"pct_counts_.*|percent_mt|subsets_.*_percent")
#: Names that ask a question, to which 1 is the answer "yes".
YES_OR_NO = re.compile(r"(^|_)(is|predicted|pred|call)(_|$)|^doublets?$")
DOUBLET_WORD = re.compile(r".*(doublet|multiplet).*|dbl|true|yes")
NEGATION = re.compile(r"(no|non|not)[ _-]?(a )?(doublet|multiplet).*")
SINGLET_WORD = re.compile(r"singlets?|single|sng|false|no")
UNKNOWN_WORD = re.compile(r"|na|nan|none|amb|ambs|ambiguous|negative|unassigned|unknown")
#: No experiment is mostly doublets. Of two codes, one that is rarer than this stands for them.
MAX_DOUBLET_SHARE = 0.35
#: A column with more distinct values holds scores.
MAX_CODES = 5
#: Negative values in fewer cells than this stand for "not scored".
MAX_UNSCORED_SHARE = 0.25
#: A depth is constant if these quantiles differ by less than this share.
CENTRAL_QUANTILES = (0.05, 0.95)
CONSTANT_SPREAD = 1e-3
#: Undoing a logarithm leaves a whole number this near to one.
WHOLE_TOLERANCE = 0.02


class QualityColumn(NamedTuple):
    """One measure of quality, with NaN for the cells that lack it."""

    values: Array
    role: Role
    #: For a mitochondrial share, the value that stands for all reads: 1, or 100 for percent.
    whole: float = 1.0


def read_request(qc: Iterable[str] | Mapping[str, str] | None) -> Requested | None:
    """Check the `qc` argument: a column, several, or a mapping from columns to their roles."""
    if qc is None:
        return None
    if not isinstance(qc, Mapping):
        return dict.fromkeys([qc] if isinstance(qc, str) else list(qc) if qc is not False else [])
    requested: dict[str, Any] = dict(qc)
    for name, role in requested.items():
        if role is not None and role not in get_args(Role):
            raise ValueError(
                f"{argument('qc')} gives {name!r} the unknown role {role!r}. "
                f"Choose from {listing(get_args(Role))}."
            )
    return requested


def read_quality(adata: AnnDataLike, requested: Requested | None) -> dict[str, QualityColumn]:
    """Read the requested columns, or else the usual ones."""
    available = measure_names(adata)
    names = list(requested or {})
    if requested is None:
        for pattern, _ in USUAL_COLUMNS:
            names += [name for name in available if re.fullmatch(pattern, _simplified(name))]

    columns = {}
    for name in names:
        if name not in available:
            raise KeyError(
                f"`obs` has no column {name!r} for {argument('qc')}. Its columns: "
                f"{listing(available)}."
            )
        try:
            columns[name] = _read(measure_column(adata, name), name, (requested or {}).get(name))
        except ValueError as problem:
            warn(f"`obs[{name!r}]` {problem}, so it is not used as a measure of quality.")
        except TypeError as problem:
            if requested is not None:
                message = f"`obs[{name!r}]` {problem}. Leave it out of {argument('qc')}."
                raise TypeError(message) from None
            warn(f"`obs[{name!r}]` {problem}, so it is not used as a measure of quality.")
    return _without_false_depths(columns)


def has_usual_name(name: str) -> bool:
    """Tell whether a column would be taken unasked."""
    return any(re.fullmatch(pattern, _simplified(name)) for pattern, _ in USUAL_COLUMNS)


def _read(column: pd.Series, name: str, stated: Role | None) -> QualityColumn:
    name = _simplified(name)
    role = stated or _role_by_name(name)
    if not holds_single_values(column):
        raise TypeError("holds lists")
    codes, labels = pd.factorize(column)
    numbers = _as_numbers(column, codes, labels)
    numbers[np.isinf(numbers)] = np.nan  # such as the logarithm of 0

    if stated in (None, "doublet call") and role in ("doublet call", "doublet score", "other"):
        calls = _calls_from_words(codes, labels, is_about_doublets=role != "other")
        if calls is not None:
            return QualityColumn(calls, "doublet call")
    if not np.isfinite(numbers).any():
        raise TypeError("holds no numbers")

    known = numbers[np.isfinite(numbers)]
    are_codes = (known == known.round()).all() and len(np.unique(known)) <= MAX_CODES
    if stated is None and role in ("doublet call", "doublet score"):
        role = "doublet call" if are_codes else "doublet score"
    if role == "doublet call":
        is_yes_or_no = stated is not None or bool(YES_OR_NO.search(name))
        return QualityColumn(_calls_from_codes(numbers, is_yes_or_no=is_yes_or_no), role)

    if role != "other" and np.mean(known < 0) < MAX_UNSCORED_SHARE:
        numbers[numbers < 0] = np.nan  # such as -1 for a cell that was not scored
    if role == "depth" and re.match(r"log(1p|10|2)?_", name):
        base = 10 if name.startswith("log10") else 2 if name.startswith("log2") else np.e
        numbers = (base**numbers - name.startswith("log1p")).round(2)
    if role == "mitochondrial":
        is_percent = known.max() > 1 or ALWAYS_PERCENT.fullmatch(name)
        return QualityColumn(numbers, role, whole=100.0 if is_percent else 1.0)
    return QualityColumn(numbers, role)


def _simplified(name: str) -> str:
    return re.sub(r"[^a-z0-9]+", "_", name.lower().replace("%", " pct ")).strip("_")


def _role_by_name(name: str) -> Role:
    for pattern, role in USUAL_COLUMNS:
        if re.fullmatch(pattern, name):
            return role
    for pattern, role in NAME_HINTS:
        if re.search(pattern, name):
            return role
    return "other"


def _as_numbers(column: pd.Series, codes: Array, labels: pd.Index) -> Array:
    """Read numbers, even those that are stored as text or as categories."""
    if pd.api.types.is_numeric_dtype(column):
        return column.to_numpy(dtype=float, na_value=np.nan, copy=True)
    texts = pd.Series([str(label).lower() for label in labels], dtype=object)
    numbers = pd.to_numeric(texts.replace({"true": "1", "false": "0"}), errors="coerce")
    return np.append(numbers.to_numpy(dtype=float), np.nan)[codes]


def _calls_from_words(codes: Array, labels: pd.Index, *, is_about_doublets: bool) -> Array | None:
    """Read calls that are spelt out, or give None if the column holds none."""
    if labels.dtype.kind in "iuf":
        return None
    words = [str(label).strip().lower() for label in labels]
    is_doublet = [bool(DOUBLET_WORD.fullmatch(w) and not NEGATION.fullmatch(w)) for w in words]
    if is_about_doublets:
        if not any(is_doublet) and not any(map(SINGLET_WORD.fullmatch, words)):
            return None
    elif not any(word in ("doublet", "multiplet", "dbl", "singlet") for word in words):
        return None
    # Any other word, such as a demultiplexer's name for a donor, is a singlet.
    is_unknown = [bool(UNKNOWN_WORD.fullmatch(word)) for word in words]
    return np.append(np.where(is_unknown, np.nan, is_doublet), np.nan)[codes]


def _calls_from_codes(numbers: Array, *, is_yes_or_no: bool) -> Array:
    """Read calls that are stored as numbers: 0 and 1, or the codes of a factor's two levels."""
    # Negative codes and those such as 255 stand for "missing".
    highest_code = 1 if is_yes_or_no and 0 in numbers else MAX_CODES
    numbers = np.where((numbers >= 0) & (numbers <= highest_code), numbers, np.nan)
    codes, counts = np.unique(numbers[np.isfinite(numbers)], return_counts=True)
    if list(codes) == [0] and is_yes_or_no:
        return numbers
    if len(codes) == 2 and counts.min() < MAX_DOUBLET_SHARE * counts.sum():
        rarer = codes[counts.argmin()]
        if not (is_yes_or_no and rarer == 0):
            return np.where(np.isnan(numbers), np.nan, numbers == rarer)
    raise ValueError(
        "has codes that do not show which stands for doublets (convert them to True and False)"
    )


def _without_false_depths(columns: dict[str, QualityColumn]) -> dict[str, QualityColumn]:
    """Leave out depths that normalising has made constant, and put true counts first."""

    def is_constant_depth(column: QualityColumn) -> bool:
        if column.role != "depth":
            return False
        low, high = np.nanquantile(column.values, CENTRAL_QUANTILES)
        return bool(high - low <= CONSTANT_SPREAD * abs(high))

    def is_fractional_depth(name: str) -> bool:
        values = columns[name].values
        return columns[name].role == "depth" and bool(
            np.nanmax(abs(values - values.round())) > WHOLE_TOLERANCE
        )

    kept = [name for name, column in columns.items() if not is_constant_depth(column)]
    # A total that was taken after the logarithm is no longer a whole number.
    return {name: columns[name] for name in sorted(kept, key=is_fractional_depth)}
