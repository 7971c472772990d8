"""Split text into fields: the first lines show the dialect, and pandas parses the rest.

`csv.Sniffer`, which is also what `read_csv(sep=None)` asks, takes a decimal comma for a separator,
and knows no titles, comments or mixed tabs and spaces. So the dialect is found here.
"""

import csv
import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from io import BytesIO
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from crank._compute import Array
from crank._io.text.decoding import read_utf8
from crank._messages import warn

#: The less likely a character is within a name, the earlier it is tried.
DELIMITERS = "\t;,"
N_HEAD_LINES = 1000
#: Titles and a header are looked for in this many lines.
N_TITLE_LINES = 10
PREAMBLE = re.compile(rb'(?:[ \t]*(?:(?:[#%]|"# )[^\n]*)?(?:\n|\Z))*+')
COMMENT_STARTS = (b"\n#", b" #", b"\t#", b'\n"# ', b"\n% ", b"\n%%")
COMMENT = re.compile(rb'(?m)^[ \t]*(?:#|"# |%[ %]).*|("[^"\n]*")|[ \t]#(?:[ \t].*|$)')
QUOTED = re.compile(r'"[^"]*"')
SPACED_WITH_DECIMAL_COMMA = re.compile(r"[^\s,]+ +[^\s,]+ +\d+(,\d+)?")
ENDS_IN_A_DICT = re.compile(rb"\{(?:'[^\n]*)?\}[ \t]*(?:\n|\Z)")
DICT = re.compile(rb"(?m)\{(?:.*?'weight': (?:np\.\w+\()?'?([^,})']*))?.*\}[ \t]*$")
#: The numbers of some lines, and their fields by column.
Columns: TypeAlias = tuple[pd.Index, dict[int, np.ndarray]]


class TextRow(NamedTuple):
    """A line's number in its file, and its fields, without trailing empty ones."""

    line: int
    fields: list[str]


@dataclass(frozen=True)
class Text:
    """A file's data, in which comments are blank so that the lines keep their numbers."""

    path: Path
    #: The lines up to and around the first rows, with their comments.
    opening: list[str]
    content: bytes
    first_line: int
    delimiter: str

    def error(self, line: int, problem: str) -> ValueError:
        """Make an error that names a line."""
        return ValueError(f"{self.path}, line {line}: {problem}")

    def rows(self) -> Iterator[TextRow]:
        """Split the lines one by one."""
        for number, line in _data_lines(self.content, self.first_line):
            if fields := self._split(line, number):
                yield TextRow(number, fields)

    def head(self) -> list[TextRow]:
        """Split the first lines."""
        if not (rows := list(islice(self.rows(), N_HEAD_LINES))):
            raise ValueError(f"{self.path} holds no data. Check that it is the right file.")
        return rows

    def commented_header(self, rows: list[TextRow]) -> tuple[list[str], list[TextRow]]:
        """Find a comment that may name the columns below it, as STRING's does, and those rows."""
        usual_width = len(rows[len(rows) // 2].fields)
        for place, (line, fields) in enumerate(rows[:N_TITLE_LINES]):
            above = "".join([text for text in self.opening[: line - 1] if text.strip()][-1:])
            names = above.strip(f"#% \n{self.delimiter}").split(self.delimiter.strip(" ") or None)
            if above.lstrip().startswith(("#", "%")) and len(names) >= max(usual_width, 3):
                return [name.strip() for name in names], rows[place:]
            if len(fields) == usual_width:
                break
        return [], rows

    def warn_of_titles(self, titles: list[TextRow]) -> None:
        """Name the lines above the data that are passed over."""
        for line, fields in titles:
            warn(f"{self.path}, line {line}: {' '.join(fields)!r} is read as a title.")

    def recurs(self, name: str) -> bool:
        """Tell whether a name stands as a field more than once."""
        edge = b'\\s"' + re.escape(self.delimiter.encode())
        word = re.escape(name.encode())
        pattern = b"%s(?<![^%s]%s)(?![^%s])" % (word, edge, word, edge)
        return bool(name) and len(list(islice(re.finditer(pattern, self.content), 2))) == 2

    def table(
        self, rows: list[TextRow], *groups: list[int], weight: int | None = None
    ) -> tuple[pd.DataFrame, list[pd.Index]]:
        """Parse from the first of these rows on, into a table indexed by line.

        Each group of columns shares one list of names, and holds places in it. The column of
        `weight` is float if it can be. All else is text, with "" for an empty field.
        """
        named = [column for group in groups for column in group]
        width = max(max(named) + 1, *(len(row.fields) for row in rows))
        as_text: dict[int, Any] = dict.fromkeys(range(width), object)
        # Bytes of one width parse many times faster than strings.
        longest = max(len("".join(row.fields[c : c + 1]).encode()) for row in rows for c in named)
        as_bytes = as_text | dict.fromkeys(named, f"S{(longest // 8 + 2) * 8}")
        attempts = [as_bytes | {weight: float}] if weight in as_text else []
        for types in (*attempts, as_bytes, as_text):
            with suppress(ValueError, pd.errors.ParserWarning):
                lines, columns = self._parse(rows[0].line, types, named)
                break
        else:
            lines, columns = self._parse_by_line(rows[0].line, max(width, (weight or 0) + 1))
        lists = []
        for group in groups:
            codes, names = factorize_names(np.concatenate([columns.pop(c) for c in group]))
            columns |= dict(zip(group, np.split(codes, len(group)), strict=True))
            lists.append(names)
        series = {
            c: pd.Series(columns[c], lines, columns[c].dtype, copy=False) for c in sorted(columns)
        }
        return pd.DataFrame(series, copy=False), lists

    def _parse(self, line: int, types: dict[int, Any], named: list[int]) -> Columns:
        """Let pandas parse. A `ValueError` says that these types or this dialect do not fit."""
        source = BytesIO(self.content)
        for _ in range(line - self.first_line):
            source.readline()
        n_lines = self.content.count(b"\n", source.tell()) + 1
        with warnings.catch_warnings(action="error", category=pd.errors.ParserWarning):
            table = pd.read_csv(
                source,
                sep=r"\s+" if self.delimiter == " " else self.delimiter,
                header=None,
                names=list(types),
                dtype=types,
                index_col=False,
                na_filter=False,
                skip_blank_lines=False,
                skipinitialspace=True,
            )
        columns = {c: np.ascontiguousarray(table.pop(c), dtype) for c, dtype in types.items()}
        fixed = [values for values in columns.values() if values.dtype.kind == "S"]
        last_bytes = (names.view(np.uint8)[names.itemsize - 1 :: names.itemsize] for names in fixed)
        if any(ends.any() for ends in last_bytes):  # a name that fits leaves its last byte empty
            raise ValueError("A name was cut short.")
        if len(table) != n_lines:
            raise ValueError("A quote is left open.")
        short = np.flatnonzero(columns[max(named)] == (b"" if fixed else ""))
        texts = [[_as_text(values[row]) for values in columns.values()] for row in short]
        if self.delimiter == "\t" and any(" " in fields[0] for fields in texts):
            raise ValueError("Some lines have spaces for tabs.")
        lines = pd.RangeIndex(line, line + n_lines)
        if blank := [row for row, fields in zip(short, texts, strict=True) if not any(fields)]:
            return lines.delete(blank), {c: np.delete(columns[c], blank) for c in columns}
        return lines, columns

    def _parse_by_line(self, line: int, width: int) -> Columns:
        """Parse lines that differ in their form, as those of a hand-typed file do."""
        rows = [row for row in self.rows() if row.line >= line]
        # All that lies beyond the first lines' width goes into one more column.
        cells = np.full((len(rows), width + 1), "", dtype=object)
        for cell, (_, fields) in zip(cells, rows, strict=True):
            cell[: len(fields)] = [*fields[:width], " ".join(fields[width:])][: len(fields)]
        return pd.Index([row.line for row in rows]), dict(enumerate(cells.T))

    def _split(self, line: str, number: int) -> list[str]:
        delimiter = self.delimiter
        # Hand-typed files mix tabs and spaces.
        if delimiter == " " or (delimiter == "\t" and "\t" not in line.rstrip()):
            if '"' not in line:
                return line.split()
            line, delimiter = line.strip().replace("\t", " "), " "
        fields = line.split(delimiter)
        if '"' in line:
            dialect: dict[str, Any] = {"delimiter": delimiter, "skipinitialspace": True}
            try:
                fields = next(csv.reader([line.strip(" ")], strict=True, **dialect))
            except csv.Error as error:
                raise self.error(number, f"stray quotes ({error}). Fix them.") from error
        fields = [field.strip() for field in fields]
        while fields and not fields[-1]:
            fields.pop()
        return fields


def read_text(path: Path, encoding: str | None) -> Text:
    """Read a file, set its comments aside, and find its delimiter."""
    content = read_utf8(path, encoding)
    preamble = next(PREAMBLE.finditer(content))[0]
    first_line = preamble.count(b"\n") + 1
    opening = [line.decode() for line in islice(BytesIO(content), first_line + N_TITLE_LINES)]
    content = content[len(preamble) :]
    if (b"#" in content or b"%" in content) and any(start in content for start in COMMENT_STARTS):
        content = COMMENT.sub(rb"\1", content)
    if ENDS_IN_A_DICT.match(content, max(0, content.find(b"{", 0, 1000))):
        content = _weights_for_dicts(content)
    lines = [line for _, line in islice(_data_lines(content, 1), N_HEAD_LINES)]
    declared = re.fullmatch(r"sep=(.)", lines[0].strip('"')) if lines else None
    if declared:
        content = content.replace(lines[0].encode(), b"", 1)
    delimiter = declared[1] if declared else _delimiter(lines)
    return Text(path, opening, content, first_line, delimiter)


def _as_text(value: object) -> str:
    return (value.decode() if isinstance(value, bytes) else str(value)).strip()


def _data_lines(content: bytes, first_line: int) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(BytesIO(content), start=first_line):
        if line.strip().strip(b'"; ,\t'):
            yield number, line.decode().rstrip("\n")


def _weights_for_dicts(content: bytes) -> bytes:
    """Replace the attributes that networkx writes, as in `{'weight': 2}`, by the weight alone."""
    content = content.replace(b"{}", b"")
    if content.count(b"{'weight': ") == content.count(b"'") // 2 and b"(" not in content:
        return content.replace(b"{'weight': ", b"").replace(b"}", b"")  # many times faster
    return DICT.sub(rb"\1", content)


def _delimiter(lines: list[str]) -> str:
    bare = [QUOTED.sub("x", line).strip(" ") for line in lines]
    if all(SPACED_WITH_DECIMAL_COMMA.fullmatch(line) for line in bare[1:] or bare):
        return " "
    n_split = sum(bool(re.search(r"[\s;,]", line.strip())) for line in bare)
    for delimiter in DELIMITERS:
        # A tab at the end of a line is padding, and a line may be a lone name.
        if sum(delimiter in line.rstrip() for line in bare) > n_split / 2:
            return delimiter
    return " "


def factorize_names(values: Array) -> tuple[Array, pd.Index]:
    """Give each value's place among the tidied names, which are in natural order."""
    if values.dtype.kind == "S":
        codes, distinct = _factorize_bytes(values)
        names = b"\n".join(distinct.tolist()).decode().split("\n")
    else:
        codes, distinct = pd.factorize(values)
        names = distinct.tolist()
    tidy = [name.strip() for name in names]
    # pandas writes a column of integers as 1.0 once it has had a gap, and the other as 1.
    if any(map(str.isdigit, tidy)) and all(name.removesuffix(".0").isdigit() for name in tidy):
        tidy = [name.removesuffix(".0") for name in tidy]
    if tidy != names:
        merged, distinct = pd.factorize(np.array(tidy, dtype=object))
        codes, tidy = merged[codes], distinct.tolist()
    order = natural_order(tidy)
    place = np.argsort(order).astype(np.int32)
    return place[codes], pd.Index(np.array(tidy, dtype=object)[order], dtype=object)


def natural_order(names: list[str]) -> Array:
    """Return the order that puts n2 before n10, as natsort does in several times as long."""
    prefix, joined = re.sub("[0-9]+$", "", names[0]), "\n".join(names) + "\n"
    if re.fullmatch(rf"(?:{re.escape(prefix)}(?:0|[1-9][0-9]{{0,17}})\n)*+", joined):
        return np.argsort([int(name[len(prefix) :]) for name in names])
    parts = re.split("0*([0-9]+)", joined)
    parts[1::2] = [f"\1{len(digits) + 32:c}{digits}" for digits in parts[1::2]]
    keys = [f"{key}\0{name}" for key, name in zip("".join(parts).split("\n"), names, strict=False)]
    return np.array(sorted(range(len(names)), key=keys.__getitem__))


def _factorize_bytes(values: Array) -> tuple[Array, Array]:
    """Factorize names of one width as integers, eight bytes at a time."""
    first, *rest = values.view(np.uint64).reshape(len(values), -1).T
    codes = pd.factorize(first)[0]
    for word in filter(np.any, rest):
        word_codes, distinct = pd.factorize(word)
        codes = pd.factorize(codes * len(distinct) + word_codes)[0]
    example = np.empty(codes.max() + 1, dtype=np.intp)
    example[codes] = np.arange(len(codes))
    return codes, values[example]


def as_number(text: str) -> float | None:
    """Read a number with a decimal point or comma, if the text is one."""
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return None
