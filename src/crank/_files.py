"""Write files whole or not at all, and keep labels as text in spreadsheets."""

import os
import re
from pathlib import Path

import pandas as pd

#: What a spreadsheet would run as a formula, after any apostrophes that were there already.
FORMULA = re.compile(r"'*(\s*[=@+-]|[\t\r])")
#: A plain number, such as the label -1, is none.
NUMBER = re.compile(r"-\d+(\.\d+)?")


def write_whole(path: Path, content: bytes) -> None:
    """Write the whole file, or leave the path as it was."""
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


def for_spreadsheets(table: pd.DataFrame) -> pd.DataFrame:
    """Make the index a column, and put an apostrophe before any text that would run."""
    table = table.reset_index()
    for column in table.select_dtypes(exclude=["number", "bool"]):
        table[column] = table[column].astype(object).map(_as_text, na_action="ignore")
    return table


def from_spreadsheet(text: str) -> str:
    """Take off the apostrophe that kept a text from running."""
    return text[1:] if text.startswith("'") and FORMULA.match(text) else text


def _as_text(label: object) -> str:
    text = str(label)
    return f"'{text}" if FORMULA.match(text) and not NUMBER.fullmatch(text) else text
