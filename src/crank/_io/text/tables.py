"""Read small tables and lists: CSV from spreadsheets, Excel workbooks, JSON, YAML and GMT.

The readers of edge lists split by line and drop comments. Here `#` is a letter like any other, and
a field may span lines. The page's `csv.js` follows the same rules.
"""

import json
import re
import unicodedata
import warnings
import zipfile
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from crank._io.text.decoding import UnknownCodePageError, read_utf8
from crank._io.text.fields import DELIMITERS
from crank._messages import listing, warn

SEPARATORS = f"{DELIMITERS}|"
#: What Excel's plain "CSV" is in western Europe and the Americas.
USUAL_CODE_PAGE = "cp1252"
LINE_END = re.compile(r"\r\n?|\n")

ZIP = b"PK\x03\x04"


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
    """Return the rows by the lines that they start on.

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
    """Return the fields of each row of a file, whatever separates them."""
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


def is_workbook(path: Path) -> bool:
    """Tell a workbook by its content, whatever the file is called."""
    if not path.is_file():  # a pipe can be read only once
        return False
    with path.open("rb") as file:
        return file.read(len(ZIP)) == ZIP


def read_sheets(path: Path) -> dict[str, list[list[str]]]:
    """Return the rows of each sheet that has any."""
    try:
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):  # of its styles
            sheets = pd.read_excel(
                file, sheet_name=None, header=None, dtype=str, na_filter=False, engine="openpyxl"
            )
    except (zipfile.BadZipFile, KeyError, OSError, ValueError) as error:
        raise ValueError(
            f"{path} is no workbook that can be opened ({error}). Save it as .xlsx or as CSV."
        ) from error
    # Only a formula's error is missing here, since an empty cell is an empty text.
    return {
        str(name): [[tidy(field) for field in row] for row in sheet.fillna("#N/A").to_numpy()]
        for name, sheet in sheets.items()
        if sheet.size
    }


def tidy(text: str) -> str:
    """Give accents and spaces the form that they have in a decoded file."""
    return unicodedata.normalize("NFC", text).replace("\xa0", " ").strip()


def read_structured(text: str, path: Path) -> Any:
    """Read JSON or YAML. Every value stays text, or the gene NO would become False."""
    import yaml

    def mapping(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if repeated := [key for key, n in Counter(key for key, _ in pairs).items() if n > 1]:
            raise ValueError(f"{path} has {listing(repeated)} more than once. Keep one of each.")
        return dict(pairs)

    def plain(node: Any) -> Any:
        if isinstance(node, yaml.MappingNode):
            return mapping([(str(key.value), plain(value)) for key, value in node.value])
        return list(map(plain, node.value)) if isinstance(node, yaml.SequenceNode) else node.value

    with suppress(json.JSONDecodeError):
        return json.loads(text, object_pairs_hook=mapping)
    try:
        root = yaml.compose(text, yaml.BaseLoader)
    except yaml.YAMLError as error:
        line = getattr(getattr(error, "problem_mark", None), "line", 0) + 1
        raise ValueError(
            f"{path}, line {line}: this is neither JSON nor YAML. Check its brackets and indents."
        ) from error
    return None if root is None else plain(root)


def read_gmt(
    text: str, path: Path, find_known: Callable[[set[str]], Iterable[str]]
) -> dict[str, list[str]]:
    """Give each set's members. A line has its name, a description and those, between tabs.

    `find_known` picks the words that are genes or nodes, which shows if descriptions are missing.
    """
    lines = {}
    for number, line in enumerate(LINE_END.split(text), 1):
        name, *fields = (field.strip().strip('"') for field in line.split("\t"))
        if (name or any(fields)) and not name.startswith("#"):
            # Enrichr writes a weight after each gene.
            lines[number] = name, [re.sub(r",\d+\.\d+$", "", field) for field in fields]
    first = int(_has_descriptions(list(lines.values()), find_known))
    if not first:
        warn(f"{path} has members where a GMT file has descriptions, so they count as members.")

    sets: dict[str, list[str]] = {}
    for number, (name, fields) in lines.items():
        if not any(fields[first:]):
            raise ValueError(
                f"{path}, line {number}: a line of a GMT file needs a name, a description and "
                "members, with tabs between them."
            )
        sets[name] = list(dict.fromkeys([*sets.get(name, []), *filter(None, fields[first:])]))
    return sets


def _has_descriptions(
    lines: list[tuple[str, list[str]]], find_known: Callable[[set[str]], Iterable[str]]
) -> bool:
    """Tell whether the second fields are much less often known than the third ones."""
    seconds = {fields[0] for name, fields in lines if fields and fields[0] != name} - {""}
    thirds = {fields[1] for _, fields in lines if len(fields) > 1} - {""}
    known = set(find_known(seconds | thirds))
    if len(seconds) <= len(lines) / 2 or not seconds & known:
        return True
    return len(seconds & known) < len(thirds & known) / 2
