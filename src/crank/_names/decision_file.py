"""Read the file of decisions that the report saves, even after a spreadsheet has been at it."""

from pathlib import Path

import pandas as pd

from crank._messages import listing
from crank._text.spreadsheet import LINE_END, SEPARATORS, Field, read_spreadsheet, split_rows
from crank._text.workbook import is_workbook, read_sheets

REQUIRED_COLUMNS = ("cluster", "cells", "name")
#: What the page had opened with. A file from before version 0.5 does not say.
BEFORE = ("name_before", "drop_before", "note_before", "broader_name_before")
COLUMNS = (*REQUIRED_COLUMNS, "drop", "note", "tree_level", "broader_name", *BEFORE)


def read_decision_file(path: Path, encoding: str | None = None) -> pd.DataFrame:
    """Give the known columns as text, indexed by the number of each row's line."""
    if is_workbook(path):
        return _read_workbook(path)
    text = read_spreadsheet(path, encoding)
    for delimiter in SEPARATORS:
        rows = split_rows(text, delimiter)
        for line, fields in rows.items():
            header = [field.text.lower() for field in fields]
            if set(REQUIRED_COLUMNS) <= set(header):
                below = {number: row for number, row in rows.items() if number > line}
                _check_quotes(path, below, header, delimiter)
                texts = {number: [field.text for field in row] for number, row in below.items()}
                return _as_table(path, header, texts)
    raise _no_headings(path)


def _read_workbook(path: Path) -> pd.DataFrame:
    tables = {}
    for sheet, rows in read_sheets(path).items():
        for line, fields in enumerate(rows, 1):
            if set(REQUIRED_COLUMNS) <= set(header := [field.lower() for field in fields]):
                tables[sheet] = _as_table(path, header, dict(enumerate(rows[line:], line + 1)))
                break
    if not tables:
        raise _no_headings(path)
    if len(tables) > 1:
        raise ValueError(f"{path} has decisions on the sheets {listing(tables)}. Keep only one.")
    return tables.popitem()[1]


def _no_headings(path: Path) -> ValueError:
    return ValueError(
        f"{path} has no line with the headings {listing(REQUIRED_COLUMNS)}. Save the decisions "
        "from the report, or add that line."
    )


def _check_quotes(
    path: Path, rows: dict[int, list[Field]], header: list[str], delimiter: str
) -> None:
    """Refuse a quote that is never closed, or that takes in what looks like further rows."""

    def is_row(line: str) -> bool:
        fields = line.split(delimiter)
        if len(fields) < len(REQUIRED_COLUMNS) or len(fields) <= header.index("cells"):
            return False
        return fields[header.index("cells")].strip(' "').isdigit()

    for line, fields in rows.items():
        for field in fields:
            if field.has_open_quote or any(map(is_row, LINE_END.split(field.text)[1:])):
                raise ValueError(f"{path}, line {line}: a quote is not closed. Close or delete it.")


def _as_table(path: Path, header: list[str], rows: dict[int, list[str]]) -> pd.DataFrame:
    if repeated := [name for name in COLUMNS if header.count(name) > 1]:
        raise ValueError(f"{path} has several columns called {listing(repeated)}. Keep one.")
    places = {name: header.index(name) for name in COLUMNS if name in header}
    records = {}
    for line, fields in rows.items():
        is_header_again = [field.lower() for field in fields] == header
        is_comment = bool(fields) and fields[0].startswith("#") and not any(fields[1:])
        if not any(fields) or is_header_again or is_comment:
            continue
        if any(fields[len(header) :]):
            raise ValueError(
                f"{path}, line {line}: more fields than headings. Put double quotes around a name "
                "or note that holds the separator."
            )
        padded = fields + [""] * len(header)
        records[line] = [padded[place] for place in places.values()]
    table = pd.DataFrame(list(records.values()), list(records), list(places), dtype=object)
    table.attrs["file"] = str(path)
    return table
