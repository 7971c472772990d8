"""Print a table, or write it as CSV."""

import io
import sys
import textwrap
from pathlib import Path

import pandas as pd

from crank._files import for_spreadsheets, write_whole

LINE_LENGTH = 100


def print_table(table: pd.DataFrame) -> None:
    """Print every row and column."""
    _allow_any_letter()
    with pd.option_context("display.max_colwidth", None):
        print(table.reset_index().to_string(index=False, float_format="%.3f", na_rep="-"))


def print_shortlist(table: pd.DataFrame) -> None:
    """Print a short paragraph for each group."""
    _allow_any_letter()
    if table.empty:
        print("No group can be recommended. Add --all-groups to see why.")
    for row in table.itertuples():
        name = "" if pd.isna(row.name) else f" ({row.name})"
        print(f"{row.Index}. {row.label}{name}, {row.size:,} cells")
        print(textwrap.fill(row.reason, LINE_LENGTH, initial_indent="   ", subsequent_indent="   "))
        if pd.notna(row.gate):
            print(
                f"   Gate: {row.gate_genes}"
                + ("" if pd.isna(row.purity) else f", {row.purity:.0%} pure")
            )


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write the whole file, or leave the path as it was."""
    text = for_spreadsheets(table).to_csv(index=False, lineterminator="\n")
    # Excel needs a byte-order mark to read UTF-8.
    write_whole(path, text.encode("utf-8" if text.isascii() else "utf-8-sig"))


def _allow_any_letter() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
