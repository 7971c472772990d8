"""Split a small table that a person typed, or that a spreadsheet saved.

The readers of edge lists split by line and drop comments. Here `#` is a letter like any other, and
a field may span lines. The page's `csv.js` follows the same rules.
"""

import re
from pathlib import Path
from typing import NamedTuple

from crank._messages import listing, warn
from crank._text.decoding import UnknownCodePageError, read_utf8
from crank._text.fields import DELIMITERS

SEPARATORS = f"{DELIMITERS}|"
#: What Excel's plain "CSV" is in western Europe and the Americas.
USUAL_CODE_PAGE = "cp1252"
LINE_END = re.compile(r"\r\n?|\n")


class Field(NamedTuple):
    """One field of a file, without the quotes and spaces around it."""

    text: str
    was_quoted: bool

    @property
    def has_open_quote(self) -> bool:
        """Whether it begins with a quote that is never closed."""
        return not self.was_quoted and self.text.startswith('"') and self.text.count('"') % 2 == 1


def read_spreadsheet(path: Path, encoding: str | None = None) -> str:
    """Read a file's text. One that is not Unicode gets the usual code page, and a warning."""
    try:
        text = read_utf8(path, encoding).decode()
    except UnknownCodePageError:
        text = read_utf8(path, USUAL_CODE_PAGE).decode()
        words = dict.fromkeys(word for word in re.split(r'[\s,;"|]+', text) if not word.isascii())
        warn(
            f"{path} is not UTF-8, so it is read as {USUAL_CODE_PAGE}, which gives "
            f"{listing(words)}. If that is wrong, save it as “CSV UTF-8”."
        )
    return text


def split_rows(text: str, delimiter: str) -> dict[int, list[Field]]:
    """Give the rows by the lines that they start on.

    The `csv` module would read on to the next quote, however far, without saying so.
    """
    pattern = rf' *(?:"((?:[^"]|"")*)" *|([^{delimiter}\r\n]*))([{delimiter}]|\r\n?|\n|\Z)'
    rows: dict[int, list[Field]] = {}
    start = line = 1
    for found in re.finditer(pattern, text):
        quoted, bare, end = found.groups()
        value = bare if quoted is None else quoted.replace('""', '"')
        rows.setdefault(start, []).append(Field(value.strip(), quoted is not None))
        if not end:
            break
        line += len(LINE_END.findall(found[0]))
        if end != delimiter:
            start = line
    return rows


def split_into_rows(text: str, path: Path) -> list[list[str]]:
    """Give the fields of each row of a file, whatever separates them."""
    text = re.sub(r'\A"?sep=."?\n', "", text)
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
