"""Write files whole or not at all, and keep labels as text in spreadsheets."""

import os
import re
import shutil
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd

#: What a spreadsheet would run as a formula, after any apostrophes that were there already.
FORMULA = re.compile(r"'*(\s*[=@+-]|[\t\r])")
#: A plain number, such as the label -1, is none.
NUMBER = re.compile(r"-\d+(\.\d+)?")
SPREADSHEET_ERROR = re.compile(r"#(NAME\?|REF!|VALUE!|DIV/0!|N/A|NUM!)|Err:\d{3}")


def write_whole(path: Path, content: bytes) -> None:
    """Write the whole file, or leave the path as it was."""
    if path.exists() and not path.is_file():  # a pipe or a device
        path.write_bytes(content)
        return
    with replacing(path) as draft:
        draft.write_bytes(content)


@contextmanager
def replacing(path: Path, like: Path | None = None) -> Iterator[Path]:
    """Lend a draft of a file or folder, which takes its place if all goes well.

    It keeps the permissions of what it replaces, or else is no more open than what it is `like`.
    """
    target = path.resolve()
    try:
        # Nobody else can look into this folder, so a private draft is never exposed.
        with TemporaryDirectory(prefix=f".{target.name}.", dir=target.parent) as folder:
            yield (draft := Path(folder) / "new")
            if target.exists():
                shutil.copymode(target, draft)
            elif like is not None:
                draft.chmod(draft.stat().st_mode & (like.stat().st_mode | stat.S_IRWXU))
            if target.is_dir():
                target.rename(Path(folder) / "old")
            draft.replace(target)
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, os.strerror(error.errno), str(path)) from error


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
