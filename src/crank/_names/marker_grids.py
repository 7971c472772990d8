"""Read marker lists from a table without known headings, by where the object's genes stand."""

import itertools
import re

import numpy as np

from crank._compute import MOST, Array
from crank._messages import listing, warn
from crank._names.marker_entries import (
    FORMS,
    SIGNS,
    Entry,
    GeneFinder,
    Rows,
    names_below_merged_cells,
    split_genes,
)
from crank._names.marker_tables import DIRECTIONS, find_columns, warn_about_unread

SIGN_OF_MARK = {"1": 1, "1.0": 1, "true": 1, "x": 1, "+": 1, "-1": -1, "-1.0": -1, "-": -1}
EMPTY_MARKS = {"", "0", "0.0", "false"}
A_NUMBER = re.compile(r"[-+]?\d*[.,]?\d+(e[-+]?\d+)?", re.IGNORECASE)
#: Symbols such as CD3D and GNLY. A short word such as "Gfap" may be a mouse's gene or a name.
LIKE_A_SYMBOL = re.compile(r"[A-Za-z]+\d[\w.-]*|[A-Z]{3,}")
NO_CELL_TYPES = r"tissue|organ\b|species|description|gene.?name"
SHORT_WORD = re.compile(r"[A-Z][a-z]{2,5}")


def read_grid(rows: Rows, find_genes: GeneFinder, where: str) -> tuple[list[Entry], str]:
    """Give the entries of a table, and say how it was read."""
    grid, has_genes = np.array(rows, dtype=object), find_fields_with_genes(rows, find_genes)
    if not has_genes.any():
        raise ValueError(
            f"{where} has none of the object's genes; it begins with {listing(rows[0], 4)}. Check "
            f"the species. {FORMS}"
        )
    body = {field.lower() for field in grid[1:, 1:].ravel()}
    if body - EMPTY_MARKS and body <= EMPTY_MARKS | SIGN_OF_MARK.keys():
        is_gene_a_row = has_genes[1:, 0].mean() >= has_genes[0, 1:].mean()
        return _from_matrix(grid if is_gene_a_row else grid.T), "a matrix of zeros and ones"

    is_numbers = np.array([_mostly(column, A_NUMBER) for column in grid[1:].T])
    if (names := _name_column(grid, has_genes, is_numbers, where)) is not None:
        return _from_rows(grid, has_genes, is_numbers, names, where)
    if is_numbers.any():
        raise _unknown_table(grid, where, "has numbers beside its genes")
    if len(rows[0]) == 1 and (has_genes[0, 0] or find_columns(["name", *rows[0]])):
        raise ValueError(f"{where} has no cell types above its genes. {FORMS}")
    if has_genes[0].all():
        warn(f"{where} has genes in its first row, but they are read as cell types. {FORMS}")
    below = [row for row in rows[1:] if row != rows[0]]
    found = [Entry(name, row[place]) for place, name in enumerate(rows[0]) for row in below]
    return found, "a column for each name"


def find_fields_with_genes(rows: Rows, find_genes: GeneFinder) -> Array:
    """Find the fields that list a gene of the object. "CD4 T" is a name, though CD4 is a gene."""
    pieces = {piece for row in rows for field in row for piece in split_genes(field)}
    words = {piece: [word.rstrip("".join(SIGNS)) for word in piece.split()] for piece in pieces}
    known = find_genes({*pieces, *itertools.chain(*words.values())} - {""})
    with_genes = {piece for piece in pieces if piece in known or known.issuperset(words[piece])}
    return np.array([[bool(with_genes & {*split_genes(cell)}) for cell in row] for row in rows])


def _mostly(fields: Array, pattern: re.Pattern[str]) -> bool:
    words = list(filter(None, fields))
    return sum(pattern.fullmatch(word) is not None for word in words) > MOST * len(words)


def _name_column(grid: Array, has_genes: Array, is_numbers: Array, where: str) -> int | None:
    """Find the cell types: a column that repeats beside the genes, or a first one unlike genes."""
    is_filled = grid[1:] != ""
    is_text = (has_genes[1:].sum(axis=0) <= MOST * is_filled.sum(axis=0)) & is_filled.any(axis=0)
    texts = np.flatnonzero(is_text & ~is_numbers).tolist() or np.flatnonzero(is_numbers).tolist()
    repeating = [p for p in texts if len(set(grid[1:, p]) - {""}) <= MOST * is_filled[:, p].sum()]
    if repeating and (repeating[0] == 0 or has_genes.any(axis=0).sum() == 1):
        if len([place for place in texts if not _mostly(grid[1:, place], LIKE_A_SYMBOL)]) > 1:
            raise _unknown_table(grid, where, "has several columns that could hold the cell types")
        return repeating[0]
    if texts[:1] != [0] or _mostly(grid[1:, 0], LIKE_A_SYMBOL):
        return None
    if has_genes[0, 1:].any() or not grid[0, 0] or _mostly(grid[0, 1:], A_NUMBER):
        return 0  # the first row holds no names

    # The first column holds names, or else the genes of a type that the object lacks.
    words = grid[1:, 0][is_filled[:, 0]]
    if not all(SHORT_WORD.fullmatch(word) or LIKE_A_SYMBOL.fullmatch(word) for word in words):
        return 0
    if has_genes[1:, 0].any() or any(map(LIKE_A_SYMBOL.fullmatch, words)):
        return None
    if all(field.isupper() for field in grid[has_genes]):
        return 0
    raise _unknown_table(
        grid, where, f"has {listing(words, 3)}, which could be genes or cell types"
    )


def _from_rows(
    grid: Array, has_genes: Array, is_numbers: Array, names: int, where: str
) -> tuple[list[Entry], str]:
    """Read a name and its genes from each row."""
    has_header = not has_genes[0].any() and not any(map(LIKE_A_SYMBOL.fullmatch, grid[0, 1:]))
    # Below a heading that is a word, a column without genes holds remarks.
    is_worded = np.array([has_header and bool(cell) and not cell.isdigit() for cell in grid[0]])
    is_remark = is_numbers | (is_worded & ~has_genes.any(axis=0))
    genes = [place for place in np.flatnonzero(~is_remark) if place != names]
    stems = {re.sub(r"[\W\d_]", "", grid[0, place]) for place in genes if is_worded[place]}
    if len(stems) > 1:
        raise _unknown_table(grid, where, "has several kinds of columns with genes")
    remarks = grid[int(has_header) :, is_remark & (np.arange(grid.shape[1]) != names)].ravel()
    if any(remark.startswith("-") or DIRECTIONS.get(remark.lower(), 1) < 0 for remark in remarks):
        raise _unknown_table(grid, where, "seems to say that some of its genes are lower")

    rows = grid[int(has_header) :]
    if has_header and re.search(NO_CELL_TYPES, grid[0, names], re.IGNORECASE):
        raise _unknown_table(grid, where, f"has {grid[0, names]!r} in place of cell types")
    is_unread = is_remark & ~is_numbers & (np.arange(grid.shape[1]) != names)
    warn_about_unread(list(grid[0, is_unread]), "columns", where)
    named = zip(names_below_merged_cells(list(rows[:, names])), rows, strict=True)
    found = [Entry(name, row[place]) for name, row in named for place in genes]
    return found, f"names from column {names + 1}, and genes from beside them"


def _from_matrix(grid: Array) -> list[Entry]:
    """Read a row per gene and a column per name."""
    return [
        Entry(name, gene, SIGN_OF_MARK[mark.lower()])
        for name, *marks in grid[:, 1:].T
        for gene, mark in zip(grid[1:, 0], marks, strict=True)
        if mark.lower() in SIGN_OF_MARK
    ]


def _unknown_table(grid: Array, where: str, problem: str) -> ValueError:
    return ValueError(
        f"{where} {problem}, and its first row is {listing(grid[0], 8)}. {FORMS} Negative markers "
        "go into a column negative_markers."
    )
