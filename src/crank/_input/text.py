"""Split a text file into fields, however it was saved."""

import codecs
import csv
import gzip
import re
import unicodedata
import zlib
from pathlib import Path
from typing import NamedTuple

BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
#: The less likely a character is within a name, the earlier it is tried.
DELIMITERS = "\t;,"
LINES_SAMPLED = 1000
QUOTED = re.compile(r'"[^"]*"')
QUOTED_OR_COMMENT = re.compile(r'("[^"]*")|\s#(?:\s.*|$)')
SPACED_WITH_DECIMAL_COMMA = re.compile(r"[^\s,]+ +[^\s,]+ +\d+(,\d+)?")
HEADER_WORD = re.compile(
    r"(source|target|src|dst|from|to|head|tail|start|end|weight|node|vertex|gene|protein|cell"
    r"|barcode|id|name|label|cluster|community|group|class|module|member|leiden|louvain|type"
    r"|index|[ _.-])+s?[ _.-]?([12ab]|\(s\))?",
    re.IGNORECASE,
)


class Row(NamedTuple):
    """A line's number in its file, and its fields."""

    line: int
    fields: list[str]


def read_rows(path: Path, encoding: str | None) -> list[Row]:
    """Read the lines that hold data, without comments, blank lines or trailing empty fields."""
    text = unicodedata.normalize("NFC", _decode(path, encoding)).replace("\ufeff", "")
    text = text.replace("\xa0", " ")  # spreadsheets and web pages leave non-breaking spaces
    lines = []
    for number, line in enumerate(re.split(r"\r\n|\r|\n", text.rstrip("\x1a")), start=1):
        if "#" in line:
            is_comment = line.lstrip().startswith(("#", '"# '))
            line = "" if is_comment else QUOTED_OR_COMMENT.sub(r"\1", line)
        if line.strip() and line.strip('"; ,\t') != "":
            lines.append((number, line))
    declared = re.fullmatch(r"sep=(.)", lines[0][1].strip('"')) if lines else None
    lines = lines[1:] if declared else lines
    if not lines:
        raise ValueError(f"{path} holds no data. Check that it is the right file.")
    delimiter = declared[1] if declared else _delimiter([line for _, line in lines[:LINES_SAMPLED]])
    rows = [Row(number, _split(line, delimiter, path, number)) for number, line in lines]
    return [row for row in rows if row.fields]


def is_header(fields: list[str]) -> bool:
    """Recognise the usual names of columns. An unnamed first one is how pandas and R write."""
    named = fields[1:] if len(fields) > 1 and not fields[0] else fields
    return all(HEADER_WORD.fullmatch(field) for field in named)


def _decode(path: Path, encoding: str | None) -> str:
    content = path.read_bytes()
    if content.startswith(b"\x1f\x8b"):
        try:
            content = gzip.decompress(content)
        except (OSError, EOFError, zlib.error) as error:
            raise ValueError(f"{path} is a damaged gzip file ({error}). Copy it again.") from error
    if content.startswith(b"PK\x03\x04"):
        raise ValueError(f"{path} is a zip archive or a workbook. Unpack it, or save it as CSV.")
    marked = next((name for bom, name in BYTE_ORDER_MARKS.items() if content.startswith(bom)), None)
    if marked is None and b"\0" in content:
        if content.count(0) < content.count(b"\n") * 2:  # too few for UTF-16
            line = len(content[: content.index(0) + 1].splitlines())
            raise ValueError(f"{path}, line {line}: a NUL byte, so this is not text. Remove it.")
        marked = "utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be"
    try:
        return content.decode(marked or "utf-8")
    except UnicodeDecodeError as error:
        if marked is not None:
            raise ValueError(f"{path} is not text, or is cut short. Save it as UTF-8.") from error
        line = len(content[: error.end].splitlines())
        problem = f"{path}, line {line}: this is not UTF-8, and its code page cannot be known."
    if encoding is None:
        raise ValueError(f"{problem} Name it with --encoding, such as cp1252 for Western Windows.")
    try:
        return content.decode(encoding)
    except (LookupError, UnicodeDecodeError) as error:
        raise ValueError(f"{path} cannot be read as {encoding}. Try another --encoding.") from error


def _delimiter(lines: list[str]) -> str:
    bare = [QUOTED.sub("x", line).strip(" ") for line in lines]
    if all(SPACED_WITH_DECIMAL_COMMA.fullmatch(line) for line in bare[1:] or bare):
        return " "
    for delimiter in DELIMITERS:
        # A tab at the end of a line is padding, and a line may be a lone name.
        n_with = sum(delimiter in line.rstrip() for line in bare)
        n_split = sum(bool(re.search(r"[\s;,]", line.strip())) for line in bare)
        if n_with > n_split / 2:
            return delimiter
    return " "


def _split(line: str, delimiter: str, path: Path, number: int) -> list[str]:
    # Hand-typed files mix tabs and spaces.
    if delimiter == " " or (delimiter == "\t" and "\t" not in line.rstrip()):
        if '"' not in line:
            return line.split()
        line, delimiter = line.strip().replace("\t", " "), " "
    if '"' in line:
        try:
            reader = csv.reader(
                [line.strip(" ")], delimiter=delimiter, skipinitialspace=True, strict=True
            )
            fields = next(reader)
        except csv.Error as error:
            raise ValueError(f"{path}, line {number}: stray quotes ({error}). Fix them.") from error
    else:
        fields = line.split(delimiter)
    fields = [field.strip() for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields
