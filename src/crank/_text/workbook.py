"""Read the sheets of an Excel workbook as rows of text."""

import unicodedata
import warnings
import zipfile
from pathlib import Path

import pandas as pd

ZIP = b"PK\x03\x04"


def is_workbook(path: Path) -> bool:
    """Tell a workbook by its content, whatever the file is called."""
    if not path.is_file():  # a pipe can be read only once
        return False
    with path.open("rb") as file:
        return file.read(len(ZIP)) == ZIP


def read_sheets(path: Path) -> dict[str, list[list[str]]]:
    """Give the rows of each sheet that has any."""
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
