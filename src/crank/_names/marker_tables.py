"""Read lists of marker genes from a mapping, a table or a file, in long or in wide form."""

import os
import re
from collections.abc import Callable, Iterable, Mapping
from itertools import zip_longest
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from crank._compute import MOST
from crank._files import from_spreadsheet
from crank._text.spreadsheet import read_rows

Rows: TypeAlias = list[list[str]]
#: Gives those of some words that are genes of the object.
GeneFinder: TypeAlias = Callable[[Iterable[str]], set[str]]

#: These match a heading without its spaces and signs. They know scanpy's and Seurat's tables.
GENE_HEADING = re.compile(
    r"(official|marker)?(genes?|markers?|symbols?|features?)(symbols?|names?|ids?)?\d*"
)
NAME_HEADINGS = (r"cell(types?|names?)|types?|annotations?|labels?", r"name", r"clusters?|groups?")
#: The headings of scanpy's `rank_genes_groups_df` and of decoupler, as (name, gene).
HEADING_PAIRS = (("group", "names"), ("source", "target"))
LIKE_A_SYMBOL = re.compile(r"[A-Za-z]+\d[\w.-]*|[A-Z]{3,}")
FORMS = "Give a column per cell type, or two columns with the headings cell_type and gene."


def read_marker_lists(markers: Any, find_genes: GeneFinder) -> dict[str, list[str]]:
    """Give each name's genes, as they were written."""
    where = "`markers`"
    if isinstance(markers, Mapping | pd.Series):
        pairs = [(_text(name), gene) for name, genes in markers.items() for gene in _genes(genes)]
    elif isinstance(markers, pd.DataFrame):
        pairs = _from_rows(_as_rows(markers), find_genes, where)
    elif isinstance(markers, str | os.PathLike):
        where = str(path := Path(markers).expanduser())
        pairs = _from_rows(read_rows(path), find_genes, where)
    else:
        raise TypeError(
            "`markers` must map names to their genes, or be a DataFrame, a CSV file's path or a "
            f"column of `obs`, and not a {type(markers).__name__}."
        )
    lists: dict[str, dict[str, None]] = {}
    for name, gene in pairs:
        if not name:
            raise ValueError(f"{where}: the gene {gene!r} has no cell type. {FORMS}")
        lists.setdefault(from_spreadsheet(name), {})[gene] = None
    if not lists:
        raise ValueError(f"{where} has no genes. {FORMS}")
    return {name: list(genes) for name, genes in lists.items()}


def _text(value: Any) -> str:
    if isinstance(value, list | tuple | set | np.ndarray):
        return ", ".join(_genes(value))
    return "" if pd.isna(value) else str(value).strip()


def _genes(value: Any) -> list[str]:
    """Read some genes, or a text that lists them, even as Python prints a list."""
    if isinstance(value, Mapping):
        raise TypeError("`markers` is nested. Pass one mapping from names to their genes.")
    if isinstance(value, Iterable) and not isinstance(value, str):
        genes = [text for text in map(_text, value) if text]
        return sorted(genes) if isinstance(value, set | frozenset) else genes
    return re.findall(r"[^\s,;|\[\]'\"]+", _text(value))


def _as_rows(table: pd.DataFrame) -> Rows:
    """Lay a table out as its file would be."""
    if not pd.api.types.is_numeric_dtype(table.index):
        table = table.reset_index(
            names=[name or "" for name in table.index.names], allow_duplicates=True
        )
    return [list(map(_text, row)) for row in [table.columns, *table.to_numpy(dtype=object)]]


def _from_rows(rows: Rows, find_genes: GeneFinder, where: str) -> list[tuple[str, str]]:
    """Tell the form from the headings, or else from where the object's genes stand."""
    rows = _without_margins(rows)
    for place, row in enumerate(rows):
        if (columns := _headed_columns(row)) is not None:
            return _from_long([own for own in rows[place + 1 :] if own != row], *columns)
    if len(rows) == 0:
        return []

    known = find_genes(gene for row in rows for field in row for gene in _genes(field))

    def holds_genes(field: str) -> bool:
        # "CD4 T" is a name, though CD4 is a gene.
        pieces = filter(None, map(_genes, re.split("[,;|]", field)))
        return any(known.issuperset(words) for words in pieces)

    has_genes = np.array([list(map(holds_genes, row)) for row in rows])
    if not has_genes.any():
        raise ValueError(f"{where} has none of the object's genes. Check the species. {FORMS}")
    if (names := _name_column(rows, has_genes)) is not None:
        has_header = not has_genes[0].any() and not any(map(LIKE_A_SYMBOL.fullmatch, rows[0][1:]))
        # Below a heading that is a word, a column without genes holds remarks.
        is_remark = [has_header and not own.isdigit() for own in rows[0]] & ~has_genes.any(axis=0)
        return _from_long(rows[has_header:], names, np.flatnonzero(~is_remark).tolist())
    if len(rows[0]) == 1 and (has_genes[0, 0] or GENE_HEADING.fullmatch(rows[0][0].lower())):
        raise ValueError(f"{where} has no cell types above its genes. {FORMS}")
    return _from_wide(rows)


def _without_margins(rows: Rows) -> Rows:
    """Drop empty rows and columns, comments, titles, and the row numbers of pandas and R."""

    def is_margin(column: tuple[str, ...]) -> bool:
        heading, *fields = column
        has_no_heading = heading == "" or heading.startswith("Unnamed: ")
        return has_no_heading and all(field.isdigit() for field in fields if field)

    rows = [row for row in rows if any(row) and not row[0].startswith(("#", "```"))]
    first = next((place for place, row in enumerate(rows) if sum(map(bool, row)) > 1), 0)
    columns = [own for own in zip_longest(*rows[first:], fillvalue="") if not is_margin(own)]
    return [list(row) for row in zip(*columns, strict=True)]


def _headed_columns(row: list[str]) -> tuple[int, list[int]] | None:
    """Find the column of names and those of genes, if this row has their headings."""
    words = [re.sub(r"[\W_]", "", field).lower() for field in row]
    for name, gene in HEADING_PAIRS:
        if name in words and gene in words:
            return words.index(name), [words.index(gene)]
    genes = [place for place, word in enumerate(words) if GENE_HEADING.fullmatch(word)]
    names = [p for own in NAME_HEADINGS for p, word in enumerate(words) if re.fullmatch(own, word)]
    if not genes or not names:
        return None
    # A row of genes may run on beyond the last heading.
    last = max(place for place, word in enumerate(words) if word)
    return names[0], genes + list(range(last + 1, len(row))) * (last in genes)


def _name_column(rows: Rows, has_genes: np.ndarray) -> int | None:
    """Find the cell types: a column that repeats beside the genes, or a first one unlike genes."""
    for place, (_, *fields) in enumerate(zip(*rows, strict=True)):
        words = [field for field in fields if field]
        if has_genes[1:, place].sum() > MOST * len(words) or not words:
            continue
        n_like_genes = sum(LIKE_A_SYMBOL.fullmatch(word) is not None for word in words)
        repeats = len(set(words)) <= MOST * len(words) and has_genes.any(axis=0).sum() == 1
        if repeats or (place == 0 and n_like_genes <= MOST * len(words)):
            return place
    return None


def _from_wide(rows: Rows) -> list[tuple[str, str]]:
    """Read a name and its genes from each column."""
    columns = zip(rows[0], *(row for row in rows[1:] if row != rows[0]), strict=True)
    return [(name, gene) for name, *fields in columns for own in fields for gene in _genes(own)]


def _from_long(rows: Rows, names: int, genes: list[int]) -> list[tuple[str, str]]:
    """Read a name and its genes from each row. Below a merged cell, the name is empty."""
    pairs, name = [], ""
    for row in rows:
        name = row[names] or name
        pairs += [(name, gene) for place in genes if place != names for gene in _genes(row[place])]
    return pairs
