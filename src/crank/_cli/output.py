"""Print a table, or write it as CSV."""

import io
import shutil
import sys
import textwrap
from pathlib import Path

import pandas as pd

from crank._files import for_spreadsheets, write_whole
from crank._messages import count, notice

LINE_LENGTH = 100
MAX_TEXT_LENGTH = 32
ALWAYS_PRINTED = ("rank", "score", "size", "enriched_in", "q_value", "members", "genes", "purity")


def print_table(table: pd.DataFrame) -> None:
    """Print every row. Long texts are cut, and a terminal gets only the columns that fit."""
    _allow_any_letter()
    table = table.reset_index()
    for name in table.filter(["members", "match", "enriched_in"]):
        table[name] = table[name].astype(object).map(_shortened, na_action="ignore")

    def as_text(columns: list[str]) -> str:
        style = {"q_value": "{:.1g}".format}
        return table[columns].to_string(
            index=False, float_format="%.3f", na_rep="-", formatters=style
        )

    columns, width = list(table.columns), shutil.get_terminal_size((sys.maxsize, 0)).columns
    dispensable = [name for name in columns[1:] if name not in ALWAYS_PRINTED]
    while dispensable and len(as_text(columns).partition("\n")[0]) > width:
        columns.remove(dispensable.pop())
    print(as_text(columns))
    if len(columns) < table.shape[1]:
        notice(
            f"{count(table.shape[1] - len(columns), 'column')} did not fit. Pass -o to write them "
            "all."
        )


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
            purity = f", {row.purity:.0%} pure in {row.n_picked:.0f} cells"
            print(f"   Gate: {row.gate_genes}{purity if pd.notna(row.purity) else ''}")
        elif pd.notna(row.gate_remark) and row.gate_remark:
            print(f"   Gate: {row.gate_remark}")


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write the whole file, or leave the path as it was."""
    text = for_spreadsheets(table).to_csv(index=False, lineterminator="\n")
    # Excel needs a byte-order mark to read UTF-8.
    write_whole(path, text.encode("utf-8" if text.isascii() else "utf-8-sig"))


def _shortened(text: object) -> str:
    whole = str(text)
    return whole if len(whole) <= MAX_TEXT_LENGTH else whole[: MAX_TEXT_LENGTH - 3] + "..."


def _allow_any_letter() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
