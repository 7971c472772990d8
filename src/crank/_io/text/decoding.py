"""Bring a text file into plain UTF-8, however it was packed and encoded."""

import bz2
import codecs
import gzip
import lzma
import unicodedata
import zlib
from collections.abc import Callable
from io import BytesIO
from pathlib import Path
from typing import Any

#: SNAP's Orkut, with 117 million edges, has 1.7 GB.
MAX_BYTES = 2**32
PIECE_BYTES = 2**24
PACKERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ\0": lzma.open,
}
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


class UnknownCodePageError(ValueError):
    """A file is not Unicode, and nothing in it says what it is instead."""


def read_utf8(path: Path, encoding: str | None) -> bytes:
    """Read a file as normalised UTF-8, with a line feed at the end of each line but the last."""
    content = _unpacked(path)
    if content.startswith(b"PK\x03\x04") or content[257:262] == b"ustar":
        raise ValueError(f"{path} is an archive or a workbook. Unpack it, or save it as CSV.")
    if not content.isascii() or b"\0" in content:
        text = unicodedata.normalize("NFC", _decode(path, content, encoding))
        # Spreadsheets and web pages leave non-breaking spaces.
        content = text.replace("\ufeff", "").replace("\xa0", " ").encode()
    return content.replace(b"\r\n", b"\n").replace(b"\r", b"\n").rstrip(b"\x1a").rstrip(b"\n")


def _unpacked(path: Path) -> bytes:
    _check_size(path, path.stat().st_size)
    content = path.read_bytes()
    unpack = next((opener for magic, opener in PACKERS.items() if content.startswith(magic)), None)
    if unpack is None:
        return content
    try:
        # Measure first, so that a file that unpacks to too much never fills the memory.
        with unpack(BytesIO(content)) as file:
            while file.read(PIECE_BYTES):
                _check_size(path, file.tell())
        with unpack(BytesIO(content)) as file:
            return file.read()
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise ValueError(
            f"{path} is a damaged compressed file ({error}). Copy it again."
        ) from error


def _check_size(path: Path, n_bytes: int) -> None:
    if n_bytes > MAX_BYTES:
        raise ValueError(
            f"{path} holds more than the limit of {MAX_BYTES / 2**30:g} GiB of text. Store so "
            "large a graph as a sparse matrix in an h5ad file or zarr store, which can stream."
        )


def _decode(path: Path, content: bytes, encoding: str | None) -> str:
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
        raise UnknownCodePageError(
            f"{problem} Name it with --encoding, such as cp1252 for Western Windows."
        )
    try:
        return content.decode(encoding)
    except (LookupError, UnicodeDecodeError) as error:
        raise ValueError(f"{path} cannot be read as {encoding}. Try another --encoding.") from error
