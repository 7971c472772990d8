"""Print a ranking, or write it as CSV."""

import io
import os
import re
import sys
from pathlib import Path

import pandas as pd

#: What a spreadsheet would run as a formula. A plain number, such as the label -1, is not one.
FORMULA = re.compile(r"\s*[=@+-]|[\t\r]")
NUMBER = re.compile(r"-\d+(\.\d+)?")


def print_table(table: pd.DataFrame) -> None:
    """Print every row and column."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    with pd.option_context("display.max_colwidth", None):
        print(table.reset_index().to_string(index=False, float_format="%.3f", na_rep="-"))


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write the whole file, or leave the path as it was."""
    table = table.reset_index()
    for column in table.select_dtypes(exclude=["number", "bool"]):
        table[column] = table[column].astype(object).map(_as_text, na_action="ignore")
    text = table.to_csv(index=False, lineterminator="\n")
    # Excel needs a byte-order mark to read UTF-8.
    content = text.encode("utf-8" if text.isascii() else "utf-8-sig")
    if path.exists() and not path.is_file():  # a pipe or a device
        path.write_bytes(content)
        return
    path = path.resolve()
    draft = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        draft.write_bytes(content)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _as_text(label: object) -> str:
    text = str(label)
    return f"'{text}" if FORMULA.match(text) and not NUMBER.fullmatch(text) else text
