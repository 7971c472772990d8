"""Read the file of decisions that the report saves, even after a spreadsheet has been at it."""

import csv
import re
from io import StringIO
from pathlib import Path

import pandas as pd

from crank._messages import listing, warn
from crank._text.decoding import UnknownCodePageError, read_utf8
from crank._text.fields import DELIMITERS

REQUIRED_COLUMNS = ("cluster", "cells", "name")
COLUMNS = (*REQUIRED_COLUMNS, "drop", "note")
#: What Excel's plain "CSV" is in western Europe and the Americas.
USUAL_CODE_PAGE = "cp1252"


def read_decision_file(path: Path, encoding: str | None = None) -> pd.DataFrame:
    """Give the known columns as text, indexed by the number of each row's line.

    The other readers split by line and drop comments. Here `#` is a letter like any other, and a
    note may span lines, so the fields are left to the `csv` module.
    """
    try:
        text = read_utf8(path, encoding).decode()
    except UnknownCodePageError:
        text = read_utf8(path, USUAL_CODE_PAGE).decode()
        words = dict.fromkeys(word for word in re.split(r'[\s,;"|]+', text) if not word.isascii())
        warn(
            f"{path} is not UTF-8, so it is read as {USUAL_CODE_PAGE}, which gives "
            f"{listing(words)}. If that is wrong, save it as “CSV UTF-8”."
        )

    for delimiter in (*DELIMITERS, "|"):
        reader = csv.reader(StringIO(text), delimiter=delimiter, skipinitialspace=True)
        rows = {}
        try:
            for fields in reader:
                rows[reader.line_num] = [field.strip() for field in fields]
        except csv.Error as error:
            raise ValueError(
                f"{path}, line {reader.line_num}: {error}. Check its quotes."
            ) from error
        for line, fields in rows.items():
            header = [field.lower() for field in fields]
            if set(REQUIRED_COLUMNS) <= set(header):
                below = {number: row for number, row in rows.items() if number > line}
                return _as_table(path, header, below)
    raise ValueError(
        f"{path} has no line with the headings {listing(REQUIRED_COLUMNS)}. Save the decisions "
        "from the report, or add that line."
    )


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
    return pd.DataFrame(list(records.values()), list(records), list(places), dtype=object)
