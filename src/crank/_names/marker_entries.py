"""What every form of marker lists is read into, and how a text lists its genes."""

import re
from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise, zip_longest
from typing import Any, NamedTuple, TypeAlias

import pandas as pd

from crank._files import SPREADSHEET_ERROR, from_spreadsheet
from crank._messages import listing, warn

Rows: TypeAlias = list[list[str]]
#: Gives those of some words that are genes of the object.
GeneFinder: TypeAlias = Callable[[Iterable[str]], set[str]]

SIGNS = {"+": 1, "-": -1, "\N{MINUS SIGN}": -1, "\N{EN DASH}": -1}
NO_GENE = {"", "NA", "N/A", "#N/A", "nan", "None"}
FORMS = "Give a column per cell type, or two columns with the headings cell_type and gene."


class Entry(NamedTuple):
    """Some of a name's genes, as one text."""

    name: str
    genes: str
    #: -1 for negative markers.
    sign: int = 1


def gather_lists(
    found: list[Entry], find_genes: GeneFinder, where: str
) -> dict[str, dict[str, int]]:
    """Give each name's genes as they were written, each with its sign."""
    found = [
        Entry("", one.genes) if SPREADSHEET_ERROR.fullmatch(one.name) else one for one in found
    ]
    unnamed = [gene for name, genes, _ in found if not name for gene in split_genes(genes)]
    if unnamed and not any(entry.name for entry in found):
        raise ValueError(f"{where}: the gene {unnamed[0]!r} has no cell type. {FORMS}")
    if unnamed:
        warn(
            f"{where} gives no cell type for these genes, so they are not used: {listing(unnamed)}."
        )
    found = [entry for entry in found if entry.name]
    pieces = {piece for entry in found for piece in split_genes(entry.genes)}
    known = find_genes({*pieces, *(piece[:-1] for piece in pieces if piece[-1] in SIGNS)} - {""})
    lists: dict[str, dict[str, int]] = {}
    for name, genes, sign in found:
        for piece in split_genes(genes):
            # A space parts two genes, unless the object has a marker such as "HLA DR".
            is_whole = piece in known or (piece[-1] in SIGNS and piece[:-1] in known)
            for word in [piece] if is_whole else piece.split():
                is_signed = word[-1] in SIGNS and word not in known
                gene, own_sign = (word[:-1], SIGNS[word[-1]]) if is_signed else (word, 1)
                if gene:
                    lists.setdefault(from_spreadsheet(name), {})[gene] = min(sign, own_sign)
    if not lists:
        raise ValueError(f"{where} has no genes. {FORMS}")
    return lists


def split_genes(text: str) -> list[str]:
    """Cut a text that lists genes, even as Python prints a list."""
    pieces = (piece.strip() for piece in re.split(r"[,;|\[\]'\"\n]", text))
    return [piece for piece in pieces if piece not in NO_GENE]


def as_text(value: Any) -> str:
    """Write a field of a table, or the genes of a mapping, as a file would have them."""
    if isinstance(value, Iterable) and not isinstance(value, str):
        texts = map(as_text, value)
        return ", ".join(sorted(texts) if isinstance(value, set | frozenset) else texts)
    return "" if pd.isna(value) else str(value).strip()


def names_below_merged_cells(names: Sequence[str], clusters: Sequence[str] = ()) -> list[str]:
    """Repeat a name in the empty fields below it, as far as its cluster goes.

    A table that writes a name on each of its rows has no merged cells, and its blanks stay blank.
    """
    if any(name and name == below for name, below in pairwise(names)):
        return list(names)
    filled, last_cluster = [""], ""
    for name, cluster in zip_longest(names, clusters, fillvalue=""):
        starts_anew = cluster not in ("", last_cluster)
        filled.append(name if name or starts_anew else filled[-1])
        last_cluster = cluster or last_cluster
    return filled[1:]
