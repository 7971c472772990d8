"""What genes are called, and which of them say nothing about a cell's type."""

import re
from typing import Any

import numpy as np
import pandas as pd

from crank._anndata.evidence.modality import gene_holder
from crank._anndata.lazy import load
from crank._core.compute import MOST, Array
from crank._input.labels import holds_single_values, text_index
from crank._messages import argument, listing

ENSEMBL_ID = r"ENS[A-Z]*G\d+(\.\d+)?"
#: A reference of several genomes puts a genome's name before each gene's.
GENOME_PREFIX = r"(?:(?:GRC[hm]|hg|mm)\d+[_-]+)?"
MITOCHONDRIAL = (
    r"mt[-:._].+|mt(nd[1-6]l?|co[1-3]|atp[68]|cyb|rnr[12])|nd[1-6]|nd4l|cox[1-3]|atp[68]|cytb"
    r"|nduo-\d|ctc-[1-3]|ctb-1|atmg\d+"
)
#: Proteins of the ribosome, but not the kinases such as RPS6KA1.
RIBOSOMAL = r"rp[ls]-?\d+[alxy]?\d?|rplp[0-2]|rpsa"
SEX = (
    r"xist|tsix|rps4y[12]|ddx3y|eif1ay|eif2s3y|kdm5d|uty|usp9y|zfy|nlgn4y|ttty\d+|(lncrna:)?rox[12]"
)
#: These stay in the nucleus, so they rise in cells that have lost their cytoplasm.
NUCLEAR = r"malat1|neat1"
CELL_CYCLE = (
    r"mki67|top2a|pcna|stmn1|tyms|birc5|ube2[cst]|cdk1|cdc(6|20|25c|45)|cdca\d|ccn(a2|b1|b2|e2)"
    r"|cenp[a-z]|mcm([2-7]|10)|nusap1|tpx2|aurk[ab]|plk1|cks(1b|2)|hmg[bn]2|rrm[12]|tk1|pclaf"
    r"|kiaa0101|2810417h13rik|pttg1|smc[24]|aspm|prc1|gtse1|hmmr|dlgap5|kif(11|20[ab]|22|23|2c|c1)"
    r"|ndc80|nuf2|spc2[45]|zwint|mad2l1|bub1b?|ckap2l?|cdkn3|gins2|clspn|fen1|gmnn|dut|hells|uhrf1"
    r"|cdt1|dtl|anln|pbk|tacc3|racgap1|tuba1b|tubb|tubb[45]b?|h2af[vxz]|h2a[xz]\d?|h4c3|hist1h\w+"
)
PEAK = r"[\w.]+[-:_]\d+[-:_]\d{3,}"
MITOCHONDRIAL_FLAG = re.compile(r"(is_)?(mt|mito|mitochondrial)", re.IGNORECASE)
CHROMOSOME_COLUMN = re.compile(r"chr|chrom|chromosome(_name)?|seqnames?", re.IGNORECASE)


def read_var(adata: Any, *, use_raw: bool) -> pd.DataFrame:
    """Give the table of genes. That of `raw` borrows the columns that were added to `var` since."""
    adata = gene_holder(adata)
    holder = adata.raw if use_raw else adata
    var = load(holder.var).set_axis(text_index(holder.var_names))
    if use_raw and adata.var_names.is_unique:
        later = load(adata.var).set_axis(text_index(adata.var_names))
        later = later.loc[:, ~later.columns.isin(var.columns)].astype(object)
        var = pd.concat([var, later.reindex(var.index)], axis=1)
    return var


def default_symbol_column(var: pd.DataFrame) -> str | None:
    """Take CELLxGENE's symbols unasked, where the genes' own names are Ensembl ids."""
    if "feature_name" in var.columns and np.mean(var.index.str.fullmatch(ENSEMBL_ID)) > MOST:
        return "feature_name"
    return None


def read_symbols(var: pd.DataFrame, column: str | None) -> pd.Index:
    """Give the name to show for each gene: its symbol, where it has one."""
    if column is None:
        return var.index
    if column not in var.columns:
        raise KeyError(
            f"`var` has no column {column!r} for {argument('gene_symbols')}. "
            f"Its columns: {listing(var.columns)}."
        )
    symbols = var[column].to_numpy(dtype=object, na_value="")
    return text_index(np.where(symbols == "", var.index, symbols))


def classify_genes(var: pd.DataFrame) -> tuple[Array, Array]:
    """Find the genes that may decide, and those of the cell cycle.

    Any column may hold the symbols, so all are searched, whichever of them is shown.
    """
    uninformative = "|".join([MITOCHONDRIAL, RIBOSOMAL, SEX, NUCLEAR])
    is_uninformative = _is_named(var.index, uninformative)
    is_cell_cycle = _is_named(var.index, CELL_CYCLE)
    for name, column in var.items():
        if not holds_single_values(column):
            continue
        if MITOCHONDRIAL_FLAG.fullmatch(str(name)):
            is_uninformative |= column.astype(str).str.lower().isin(["true", "1", "1.0"]).to_numpy()
        elif CHROMOSOME_COLUMN.fullmatch(str(name)):
            is_uninformative |= _is_named(column, r"(chr)?(m|mt|y)")
        elif column.dtype.kind not in "biuf" and column.nunique() > column.count() / 2:
            is_uninformative |= _is_named(column, uninformative)
            is_cell_cycle |= _is_named(column, CELL_CYCLE)
    return ~is_uninformative, is_cell_cycle


def find_peaks(var: pd.DataFrame) -> Array:
    """Find the columns that are regions of the genome, as in ATAC."""
    is_peak = _is_named(var.index, PEAK)
    for name in {"feature_types", "feature_type"} & set(var.columns):
        is_peak |= _is_named(var[name], "peaks?|atac")
    return is_peak


def with_symbols(
    adata: Any, table: pd.DataFrame, params: dict[str, Any], gene_symbols: str | None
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


def _is_named(names: Any, pattern: str) -> Array:
    # `var_names_make_unique` and CELLxGENE tell repeated symbols apart by a suffix.
    whole = re.compile(rf"{GENOME_PREFIX}(?:{pattern})(?:_{ENSEMBL_ID})?", re.IGNORECASE)
    return np.array([whole.fullmatch(str(name)) is not None for name in names], dtype=bool)
