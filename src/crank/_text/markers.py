"""Split a file of marker lists into rows, whatever separates its fields."""

import re
from pathlib import Path

from crank._text.spreadsheet import LINE_END, SEPARATORS, read_spreadsheet, split_rows


def read_marker_file(path: Path) -> list[list[str]]:
    """Give the fields of each row."""
    text = re.sub(r'\A"?sep=."?\n', "", read_spreadsheet(path))
    lines = LINE_END.split(re.sub(r'"[^"]*"', "", text))
    first_separators = [found[0] for line in lines if (found := re.search(f"[{SEPARATORS}]", line))]

    def support(separator: str) -> tuple[int, int]:
        # A list of genes within a field has a separator of its own, which comes later.
        return sum(separator in line for line in lines), first_separators.count(separator)

    rows = split_rows(text, max(SEPARATORS, key=support))
    for line, fields in rows.items():
        if any(field.has_open_quote for field in fields):
            raise ValueError(f"{path}, line {line}: a quote is not closed. Close or delete it.")
    return [[field.text for field in fields] for fields in rows.values()]
