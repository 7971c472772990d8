"""Find what a user wants names suggested from: a column of labels, or lists of genes."""

import os
import re
from collections.abc import Iterable, Mapping
from itertools import zip_longest
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from crank._expression.gene_names import match_genes
from crank._expression.reading import Expression
from crank._files import SPREADSHEET_ERROR
from crank._io.entries import stored_keys
from crank._io.labels import as_objects
from crank._io.objects import AnnDataLike, read_column, read_texts
from crank._io.ownership import owner_of
from crank._io.text.tables import (
    is_workbook,
    read_gmt,
    read_sheets,
    read_spreadsheet,
    read_structured,
    split_into_rows,
)
from crank._messages import argument, count, info, listing, warn
from crank._names.annotation import read_annotation
from crank._names.marker_tables import (
    Entry,
    GeneFinder,
    Rows,
    as_text,
    find_columns,
    find_fields_with_genes,
    gather_lists,
    read_grid,
    read_headed,
    sign_of_key,
    warn_about_unread,
)

MAX_MISSING_NAMED = 40
#: What classifiers and people write where they have no label.
NO_LABEL = re.compile(
    r"|n/?a|nan|none|null|\?+|-1?|others?|heterogeneous|ambiguous|low.?confidence"
    r"|not.?(assigned|determined)|un(known|assigned|determined|defined|classified|annotated"
    r"|identified|label+ed|clear|certain)([ _.-].*)?",
    re.IGNORECASE,
)

#: Every list is set against every other.
MAX_LISTS = 2000
MAX_TITLE_ROWS = 20
GARNETT = re.compile(r"^>.*\n(.*\n)*?\s*expressed[ \w]*:", re.MULTILINE)
#: A line of YAML, or a typed one such as "T cell: CD3D, CD3E".
YAML_LINE = re.compile(r"|[ #-].*|[^;|\t]+:( .*)?")


class MarkerList(NamedTuple):
    """The genes of one name."""

    #: Those that the object has, as the user wrote them, with their columns.
    found: dict[str, int]
    negative: dict[str, int]
    missing: list[str]
    #: How many of the genes that speak for the name are missing.
    n_lacking: int


class NameSource(NamedTuple):
    """What names are suggested from: lists of genes, or else the labels that cells have."""

    lists: dict[str, MarkerList]
    labels: pd.Categorical | None
    #: What they are, and how they were read.
    source: str
    how: str


def read_labels_as_markers(adata: AnnDataLike, markers: Any) -> NameSource | None:
    """Read the column of `obs` that `markers` names, if it names one."""
    if not isinstance(markers, str):
        return None
    is_column, is_file = markers in adata.obs.columns, Path(markers).expanduser().exists()
    if is_column and is_file and Path(markers).expanduser().is_file():
        raise ValueError(
            f"{markers!r} is both a column of `obs` and a file. For the file, pass './{markers}'. "
            "For the column, rename one of them."
        )
    if not is_column and not is_file:
        raise ValueError(
            f"{argument('markers')} is {markers!r}, which is neither a file nor a column of `obs`. "
            f"Check the path, or use one of {listing(adata.obs.columns)}."
        )
    if not is_column:
        return None

    read_column(adata, markers)  # refuses what cannot be labels
    labels = read_texts(adata, markers)
    is_name = np.array([not NO_LABEL.fullmatch(label.strip()) for label in labels.categories])
    if (key := owner_of(adata, markers)) and key in stored_keys(adata, "annotate"):
        # A cluster that nobody named has kept its label, which is no name either.
        is_named = read_annotation(adata, key).current(adata).is_named
        is_name &= ~labels.categories.isin(as_objects(labels)[~is_named])
    labels = labels.set_categories(labels.categories[is_name])
    how = f"only the {labels.notna().sum():,} of {len(labels):,} cells that have a name count"
    info(f"suggesting names from `obs[{markers!r}]`: {how}")
    return NameSource({}, labels, f"the labels in {markers}", how)


def read_lists_as_markers(markers: Any, expression: Expression) -> NameSource:
    """Read the lists, find their genes in the object, and say which it lacks."""
    var = expression.var

    def find_genes(words: Iterable[str]) -> set[str]:
        return {gene for gene, positions in match_genes(var, words).items() if positions}

    given, how = read_marker_lists(markers, find_genes)
    positions = match_genes(var, (gene for genes in given.values() for gene in genes))
    missing = [gene for gene, found in positions.items() if not found]
    if len(missing) == len(positions):
        raise ValueError(
            f"The object has none of the markers, such as {listing(missing, 3)}. Its genes are "
            f"called like {listing(var.index, 3)}. If those are ids, add their symbols to `var`."
        )

    # Of the genes that share a symbol, the one that most cells have is meant.
    n_cells_with = (expression.reference > 0).sum(axis=0)
    meant = {gene: max(at, key=lambda p: n_cells_with[p]) for gene, at in positions.items() if at}

    def with_sign(genes: dict[str, int], sign: int) -> dict[str, int]:
        # Two spellings of one gene count once.
        by_position = {meant[g]: g for g in genes if g in meant and genes[g] == sign}
        return {gene: position for position, gene in by_position.items()}

    lists = {}
    for name, genes in given.items():
        lacking = [gene for gene in genes if not positions[gene]]
        n_lacking = sum(genes[gene] > 0 for gene in lacking)
        lists[name] = MarkerList(with_sign(genes, 1), with_sign(genes, -1), lacking, n_lacking)
    if not any(listed.found for listed in lists.values()):
        raise ValueError("The object has only negative markers of these lists. Add positive ones.")
    if missing:
        empty = [name for name, listed in lists.items() if not listed.found]
        consequence = f" So these cannot be suggested: {listing(empty)}." if empty else ""
        warn(f"The object lacks these markers: {listing(missing, MAX_MISSING_NAMED)}.{consequence}")
    how = f"read as {how}, which gave {count(len(lists), 'list')}: {listing(lists, 5)}"
    info(f"the markers were {how}")
    return NameSource(
        lists, None, f"{count(len(lists), 'list')} of marker genes", f"they were {how}"
    )


class GivenLists(NamedTuple):
    """Each name's genes as they were written, with -1 for a negative marker and else 1."""

    lists: dict[str, dict[str, int]]
    #: How they were read, in words.
    how: str


def read_marker_lists(markers: Any, find_genes: GeneFinder) -> GivenLists:
    """Read a mapping, a table or a file."""
    where = "`markers`"
    if isinstance(markers, Mapping | pd.Series):
        found, how = _from_mapping(markers, where), "a mapping from names to genes"
    elif isinstance(markers, pd.DataFrame):
        found, how = _from_rows(_as_rows(markers), find_genes, where)
    elif isinstance(markers, str | os.PathLike):
        where = str(path := Path(markers).expanduser())
        found, how = _from_file(path, find_genes)
    else:
        raise TypeError(
            "`markers` must map names to their genes, or be a DataFrame, a file's path or a "
            f"column of `obs`, and not a {type(markers).__name__}."
        )
    lists = gather_lists(found, find_genes, where)
    if len(lists) > MAX_LISTS:
        raise ValueError(
            f"{where} has {len(lists):,} lists, but at most {MAX_LISTS:,} can be compared. Keep "
            "those of your tissue."
        )
    return GivenLists(lists, how)


def _from_file(path: Path, find_genes: GeneFinder) -> tuple[list[Entry], str]:
    where, suffixes = str(path), [suffix.lower() for suffix in path.suffixes]
    if is_workbook(path):
        if len(sheets := read_sheets(path)) > 1:
            raise ValueError(
                f"{path} has the sheets {listing(sheets)}. Keep one, or pass it as "
                "`pandas.read_excel(path, sheet_name=...)`."
            )
        return _from_rows(next(iter(sheets.values()), []), find_genes, where)

    text = read_spreadsheet(path)
    if GARNETT.search("\n".join(text.splitlines())):
        raise ValueError(
            f"{path} is a Garnett file, whose rules crank does not read. Write its genes into a "
            "table with the columns cell_type, genes and negative_genes."
        )
    if ".gmt" in suffixes:
        sets = read_gmt(text, path, find_genes)
        return [Entry(name, as_text(genes)) for name, genes in sets.items()], "a GMT file"
    is_structured = text.lstrip().startswith(("{", "[")) or (
        ":" in text and all(map(YAML_LINE.fullmatch, text.splitlines()))
    )
    if not {".json", ".yaml", ".yml"} & set(suffixes) and not is_structured:
        return _from_rows(split_into_rows(text, path), find_genes, where)
    content = read_structured(text, path)
    if isinstance(content, Mapping):
        return _from_mapping(content, where), "a mapping from names to genes"
    if isinstance(content, list) and all(isinstance(item, Mapping) for item in content):
        return _from_rows(_as_rows(pd.DataFrame(content)), find_genes, where)
    raise ValueError(
        f"{path} has no cell types. Write each name, a colon, and a list of its genes."
    )


def _from_mapping(markers: Any, where: str) -> list[Entry]:
    found, unread = [], []
    for name, genes in markers.items():
        if not isinstance(genes, Mapping):
            found.append(Entry(as_text(name), as_text(genes)))
            continue
        signs = {key: sign_of_key(str(key)) for key in genes}
        if not any(signs.values()) or any(map(_is_nested, genes.values())):
            raise TypeError(
                f"{where} is nested: {name!r} holds {listing(genes, 3)}. Pass one mapping from "
                "names to their genes, or to their 'positive' and 'negative' genes."
            )
        found += [
            Entry(as_text(name), as_text(genes[k]), sign) for k, sign in signs.items() if sign
        ]
        unread += [str(key) for key, sign in signs.items() if not sign]
    warn_about_unread(list(dict.fromkeys(unread)), "keys", where)
    return found


def _is_nested(value: Any) -> bool:
    """Tell a further level of names and markers from a list of genes or of remarks."""
    if isinstance(value, list):
        keys = [str(key) for item in value if isinstance(item, Mapping) for key in item]
        return any(map(sign_of_key, keys))
    return isinstance(value, Mapping)


def _as_rows(table: pd.DataFrame) -> Rows:
    """Lay a table out as its file would be."""
    if not pd.api.types.is_numeric_dtype(table.index):
        names = [name or "" for name in table.index.names]
        table = table.reset_index(names=names, allow_duplicates=True)
    texts = table.astype(object).map(as_text).to_numpy(dtype=object).tolist()
    return [list(map(as_text, table.columns)), *texts]


def _from_rows(rows: Rows, find_genes: GeneFinder, where: str) -> tuple[list[Entry], str]:
    """Tell the form from the headings, or else from where the object's genes stand."""
    rows = [row for row in rows if any(row) and not _is_comment(row[0])]
    # A title has one field. So has the heading of a single column, but that stands beside an index.
    is_title = [sum(map(bool, row)) == 1 and (len(row) != 2 or bool(row[0])) for row in rows]
    rows = rows[0 if all(is_title) else is_title.index(False) :]
    if not rows:
        return [], ""
    rows = _without_row_numbers(_with_heading_of_row_names(rows, find_genes))
    for place, row in enumerate(rows[:MAX_TITLE_ROWS]):
        if (columns := find_columns(row)) is not None:
            return read_headed(
                row, [below for below in rows[place + 1 :] if below != row], columns, where
            )
    return read_grid(rows, find_genes, where)


def _is_comment(first_field: str) -> bool:
    return first_field.startswith(("#", "```")) and not SPREADSHEET_ERROR.fullmatch(first_field)


def _with_heading_of_row_names(rows: Rows, find_genes: GeneFinder) -> Rows:
    """R's `write.table` gives the row names no heading, so its first line is one field short."""
    headings, *below = rows
    if {len(row) for row in below} != {len(headings) + 1}:
        return rows
    # Or else every list has two genes below one heading. Then no names stand a column further.
    name = columns.name if (columns := find_columns(headings)) else 0
    has_genes = find_fields_with_genes([[row[name + 1]] for row in below], find_genes)
    are_numbered = all(row[0].isdigit() for row in below) and columns is None
    return [["", *headings], *below] if are_numbered or not has_genes.any() else rows


def _without_row_numbers(rows: Rows) -> Rows:
    """Drop empty columns, and the row numbers of pandas and R."""

    def is_margin(column: tuple[str, ...]) -> bool:
        heading, *fields = column
        has_no_heading = heading == "" or heading.startswith("Unnamed: ")
        return has_no_heading and all(field.isdigit() for field in fields if field)

    columns = [column for column in zip_longest(*rows, fillvalue="") if not is_margin(column)]
    return [list(row) for row in zip(*columns, strict=True)]
