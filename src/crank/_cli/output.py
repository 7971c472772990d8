"""Print a ranking, or write it as CSV."""

import io
import sys
from pathlib import Path

import pandas as pd

from crank._files import for_spreadsheets, write_whole


def print_table(table: pd.DataFrame) -> None:
    """Print every row and column."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    with pd.option_context("display.max_colwidth", None):
        print(table.reset_index().to_string(index=False, float_format="%.3f", na_rep="-"))


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write the whole file, or leave the path as it was."""
    text = for_spreadsheets(table).to_csv(index=False, lineterminator="\n")
    # Excel needs a byte-order mark to read UTF-8.
    write_whole(path, text.encode("utf-8" if text.isascii() else "utf-8-sig"))
