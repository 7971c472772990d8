"""The names of genes, and the lists of genes that say little about the type of a cell.

The lists are crank's own, from common knowledge. That dissociation induces immediate-early and
heat-shock genes was shown by van den Brink et al. (2017) and O'Flanagan et al. (2019).
"""

import re
import tomllib
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from importlib.resources import files
from typing import Any

import numpy as np
import pandas as pd

from crank._compute import Array
from crank._io.labels import holds_single_values, text_index
from crank._io.objects import AnnDataLike, gene_holder, load
from crank._messages import argument, listing, warn

MITOCHONDRIAL = (
    r"mt[-:._].+|mt(nd[1-6]l?|co[1-3]|atp[68]|cyb|rnr[12])|nd[1-6]|nd4l|cox[1-3]|atp[68]|cytb"
    r"|nduo-\d|ctc-[1-3]|ctb-1|atmg\d+|nad[1-79][abcl]?"
)
#: Proteins of the ribosome, but not the kinases such as RPS6KA1.
RIBOSOMAL = r"rp[ls]-?\d+([alxy]?\d?|[ab][ab])|rplp[0-2]|rpsa"
SEX = (
    r"xist|tsix|rps4y[12]|ddx3y|eif1ay|eif2s3y|kdm5d|uty|usp9y|zfy|nlgn4y|ttty\d+|(lncrna:)?rox[12]"
)
#: These stay in the nucleus, so they rise in cells that have lost their cytoplasm.
NUCLEAR = r"malat1|neat1"
#: These follow a cell's damage or its donor. They decide nothing, and are never listed as markers.
HIDDEN = "|".join([MITOCHONDRIAL, RIBOSOMAL, SEX, NUCLEAR])
_TABLES = tomllib.loads(
    (files("crank._expression") / "gene_lists.toml").read_text(encoding="utf-8")
)
UNLISTED = -1

ENSEMBL_ID = r"ENS[A-Z]*G\d+(\.\d+)?"
#: A reference of several genomes puts a genome's name before each gene's.
GENOME_PREFIX = r"(?:(?:GRC[hm]|hg|mm)\d+[_-]+)?"
MIN_WHOLE_TRANSCRIPTOME = 1000
MIN_KNOWN_GENES = 10
PEAK = r"[\w.]+[-:_]\d+[-:_]\d{3,}"
MITOCHONDRIAL_FLAG = re.compile(r"(is_)?(mt|mito|mitochondrial)", re.IGNORECASE)
CHROMOSOME_COLUMN = re.compile(r"chr|chrom|chromosome(_name)?|seqnames?", re.IGNORECASE)


@dataclass(frozen=True, kw_only=True)
class GeneList:
    """One of the lists in `gene_lists.toml`, which explains the fields."""

    title: str
    meaning: str
    decides: bool
    symbols: list[str]

    @property
    def pattern(self) -> str:
        """Matches any of its symbols."""
        return "|".join(self.symbols) or "(?!)"


GENE_LISTS = {name: GeneList(**table) for name, table in _TABLES.items()}


#: Arrays give a gene's list by its place among these, or as `UNLISTED`.
LIST_NAMES = tuple(GENE_LISTS)


def decide(lists: Array) -> Array:
    """Mark the genes that may inform decisions on clusters, given the numbers of their lists."""
    return np.array([*(listed.decides for listed in GENE_LISTS.values()), True])[lists]


def read_var(adata: AnnDataLike, *, use_raw: bool) -> pd.DataFrame:
    """Return the table of genes.

    That of `raw` borrows the columns that were added to `var` since.
    """
    adata = gene_holder(adata)
    holder = adata.raw if use_raw else adata
    var = _with_text_index(holder.var)
    if use_raw and (later := _with_text_index(adata.var)).index.is_unique:
        later = later.loc[:, ~later.columns.isin(var.columns)].astype(object)
        var = pd.concat([var, later.reindex(var.index)], axis=1)
    return var


def _with_text_index(var: Any) -> pd.DataFrame:
    """Load a table of genes. That also brings the names that `read_lazy` may have left on disk."""
    table = load(var)
    return table.set_axis(text_index(table.index))


def default_symbol_column(var: pd.DataFrame) -> str | None:
    """Take CELLxGENE's symbols unasked, where the genes' own names are Ensembl ids."""
    if "feature_name" in var.columns and np.mean(var.index.str.fullmatch(ENSEMBL_ID)) > 0.5:
        return "feature_name"
    return None


def read_symbols(var: pd.DataFrame, column: str | None) -> pd.Index:
    """Return the name to show for each gene: its symbol, where it has one."""
    if column is None:
        return var.index
    if column not in var.columns:
        raise KeyError(
            f"`var` has no column {column!r} for {argument('gene_symbols')}. "
            f"Its columns: {listing(var.columns)}."
        )
    symbols = var[column].to_numpy(dtype=object, na_value="")
    return text_index(np.where(symbols == "", var.index, symbols))


def searchable_symbols(var: pd.DataFrame, column: str | None) -> pd.Index:
    """Return the names to search genes by: symbols if `var` has any, and else the ids."""
    candidates = [read_symbols(var, column), *spellings(var)]
    symbols = (names for names in candidates if np.mean(names.str.fullmatch(ENSEMBL_ID)) <= 0.5)
    return next(symbols, candidates[0])


def spellings(var: pd.DataFrame) -> list[pd.Index]:
    """List the genes' own names, and any column that may hold their symbols or ids."""
    columns = [
        pd.Index(column.astype(object).map(str).where(column.notna(), ""), dtype=object)
        for _, column in var.items()
        if column.dtype.kind not in "biuf"
        and holds_single_values(column)
        and column.nunique() > 0.5 * column.count()
    ]
    return [var.index, *columns]


def find_hidden(var: pd.DataFrame) -> Array:
    """Find the mitochondrial, ribosomal, sex and nuclear genes."""
    is_hidden = np.any([_is_named(names, HIDDEN) for names in spellings(var)], axis=0)
    for name, column in var.items():
        if MITOCHONDRIAL_FLAG.fullmatch(str(name)):
            is_hidden |= _is_named(column, r"true|1|1\.0")
        elif CHROMOSOME_COLUMN.fullmatch(str(name)):
            is_hidden |= _is_named(column, r"(chr)?(m|mt|y)")
    return is_hidden


def find_lists(var: pd.DataFrame, ignored: Iterable[str]) -> Array:
    """Return the number of each gene's list. Of several, the first counts."""
    names = spellings(var)
    is_in = {
        title: np.any([_is_named(naming, genes.pattern) for naming in names], axis=0)
        for title, genes in GENE_LISTS.items()
    }
    is_in["hashtags"] |= _has_feature_type(var, "multiplexing capture|hto")
    is_in["guides"] |= _has_feature_type(var, "crispr guide capture")
    found = match_genes(var, ignored)
    for positions in found.values():
        is_in["ignored"][positions] = True
    if missing := [gene for gene, positions in found.items() if not positions]:
        warn(f"{argument('ignore_genes')} has genes that the object lacks: {listing(missing)}.")
    return np.select([is_in[title] for title in LIST_NAMES], range(len(LIST_NAMES)), UNLISTED)


def knows_species(gene_lists: Array, is_eligible: Array) -> bool:
    """Tell whether the lists of genes apply. A known transcriptome has dozens of their genes."""
    n_known = int(np.count_nonzero((gene_lists != UNLISTED) | ~is_eligible))
    return len(gene_lists) < MIN_WHOLE_TRANSCRIPTOME or n_known >= MIN_KNOWN_GENES


def match_genes(var: pd.DataFrame, wanted: Iterable[str]) -> dict[str, list[int]]:
    """Find genes by any of their names: as they are written, or else in any letter case."""
    found: dict[str, list[int]] = {gene: [] for gene in wanted}
    for simplify in (str, _simplified):
        missing = {gene: simplify(gene) for gene, positions in found.items() if not positions}
        for names in spellings(var) if missing else []:
            simple_names = names.map(simplify)
            wanted_rows = np.flatnonzero(simple_names.isin(missing.values()))
            positions = pd.Index(wanted_rows).groupby(simple_names[wanted_rows])
            for gene, simple in missing.items():
                found[gene] = found[gene] or list(positions.get(simple, []))
    return found


def find_peaks(var: pd.DataFrame) -> Array:
    """Find the columns that are regions of the genome, as in ATAC."""
    return _is_named(var.index, PEAK) | _has_feature_type(var, "peaks?|atac")


def with_symbols(
    adata: AnnDataLike, table: pd.DataFrame, params: dict[str, Any], gene_symbols: str | None
) -> pd.DataFrame:
    """Show stored genes by their symbols: the given ones, or else those of the stored call."""
    names = table.get("symbol", table["gene"]).to_numpy(dtype=object)
    if gene_symbols is not None and len(table):
        use_raw = bool(params["use_raw"]) and getattr(gene_holder(adata), "raw", None) is not None
        var = read_var(adata, use_raw=use_raw)
        found = locate_genes(table, var.index)
        symbols = read_symbols(var, gene_symbols)[found]
        names = np.where(found >= 0, symbols, table["gene"].to_numpy(dtype=object))
    shown = table.drop(columns=["position", "symbol"], errors="ignore")
    return shown.assign(gene=pd.Series(names, shown.index, dtype=object))


def locate_genes(table: pd.DataFrame, genes: pd.Index) -> Array:
    """Find stored genes where they were, or else by a name that no other has; else -1."""
    names, position = table["gene"].to_numpy(dtype=object), table["position"].to_numpy()
    unique = np.flatnonzero(~genes.duplicated(keep=False))
    by_name = np.append(unique, -1)[genes[unique].get_indexer(names)]
    is_in_range = (position >= 0) & (position < len(genes))
    is_in_place = is_in_range & (genes[np.where(is_in_range, position, 0)] == names)
    return np.where(is_in_place, position, by_name)


def _has_feature_type(var: pd.DataFrame, pattern: str) -> Array:
    columns = var.filter(["feature_types", "feature_type"])
    is_such = np.full(len(var), False)
    for _, column in columns.items():
        is_such |= _is_named(column, pattern)
    return is_such


def _simplified(name: str) -> str:
    """Drop the letter case, a genome's prefix, an id's version, and an id after a symbol."""
    name = re.sub(rf"^{GENOME_PREFIX}|(?<=.)_{ENSEMBL_ID}$", "", name.strip())
    return re.sub(r"^(ENS[A-Z]*G\d+)\.\d+$", r"\1", name.upper())


def _is_named(names: Any, pattern: str) -> Array:
    texts = list(map(str, np.asarray(names, dtype=object).tolist()))
    return pd.Index(texts, dtype=object).isin(_matching_lines("\n".join(texts), pattern))


@lru_cache(maxsize=64)
def _matching_lines(names: str, pattern: str) -> list[str]:
    """Search all the names at once, which is several times quicker than one by one."""
    # `var_names_make_unique` and CELLxGENE tell repeated symbols apart by a suffix.
    whole = re.compile(rf"(?im)^{GENOME_PREFIX}(?:{pattern})(?:_{ENSEMBL_ID})?$")
    return [match[0] for match in whole.finditer(names)]
