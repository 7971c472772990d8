"""Files of decisions as people save them, which Python and the page have to read alike."""

import unicodedata
from pathlib import Path

import pandas as pd

SIZES = {"0": 1200, "01": 30, "1": 20, "1-2": 12, "1.10": 9, "T/NK ä": 7, "=A1": 5}
ROWS = [
    ["cluster", "cells", "name", "drop", "note"],
    ["0", "1200", "'=Tλδ", "", ""],
    ["01", "30", "B, naïve #2", "", "two\nlines; here"],
    ["1", "20", "B, naïve #2", "", ""],
    ["1-2", "12", "", "yes", "dying"],
    ["1.10", "9", "NA", "", ""],
    ["T/NK ä", "7", "", "", ""],
    ["'=A1", "5", "'+", "", ""],
]
NAMES = ["=Tλδ", "B, naïve #2", "B, naïve #2", None, "NA", "T/NK ä", "+"]


def text(rows, separator=","):
    return pd.DataFrame(rows).to_csv(sep=separator, header=False, index=False, lineterminator="\n")


def changed(*changes):
    return text([[dict(changes).get(field, field) for field in row] for row in ROWS])


SAVED_AS = {
    "as the page writes it": text(ROWS).replace("\n", "\r\n").encode("utf-8-sig"),
    "by LibreOffice 7.4": (
        Path(__file__).parent / "data/decisions_from_libreoffice.csv"
    ).read_bytes(),
    "semicolons": "sep=;\n" + text(ROWS, ";"),
    "UTF-16 with tabs": text(ROWS, "\t").encode("utf-16"),
    "headings in capitals": text([[f" {name.upper()} " for name in ROWS[0]], *ROWS[1:]]),
    "rows reordered": text([ROWS[0], *ROWS[:0:-1]]),
    "columns reordered": text([["x", *row[::-1]] for row in ROWS]),
    "title and empty rows": "My cluster names, v2\n,,,,\n"
    + text(ROWS[:3])
    + "\n,,,,\n"
    + text(ROWS[3:]),
    "a row of totals": text([*ROWS, ["Total", "1283", "", "", ""]]),
    "thousands": changed(("1200", "1,200"), ("30", "30.0"), ("20", "20,00")),
    "a comment, and the headings again": text(
        [*ROWS[:3], ["# more", "", "", "", ""], ROWS[0], *ROWS[3:]]
    ),
    "UTF-16 without its mark": text(ROWS).encode("utf-16-be"),
    "decomposed accents, and hard spaces": unicodedata.normalize("NFD", text(ROWS)).replace(
        "B, ", "B,\xa0"
    ),
    "old line ends": text(ROWS).replace("\n", "\r"),
    "scientific": changed(("1200", "1.20E+03")),
    "other words": changed(("yes", "WAHR")),
    "labels as numbers": changed(("01", "1"), ("1.10", "1.1")),
    "a label as a date": changed(("1-2", "02-Jan")),
    "a label as a day's number": changed(("1-2", "46024")),
}
#: `test_browser.py` tries these and the good ones on the page's Load too.
BAD_FILES = [
    (changed(("1200", "1199")), r"line 2: cluster '0' has 1,199 cells.*another clustering"),
    (changed(("0", "7")), "no such cluster.*another clustering"),
    (changed(("1.10", "1.2")), "no such cluster"),
    (changed(("1200", "")), "line 2: `cells` is ''"),
    (changed(("yes", "maybe")), "`drop` is 'maybe'"),
    (changed(("'+", "#NAME?")), "a spreadsheet has turned the name"),
    (text([*ROWS, ROWS[1]]), "more than once"),
    (text(ROWS[1:]), "no line with the headings"),
    ("cluster,cells,name\n0,1200,B, naive\n", "line 2: more fields"),
    ('cluster,cells,name\n0,1200,"B\n01,30,T\n', "line 2: a quote is not closed"),
    ('cluster,cells,name\n0,1200,"B\n01,30,"T, naive"\n', "line 2: a quote is not closed"),
    ('cluster;cells;name\n1;20;\n0;1200;"B\n01;30;T"\n', "line 3: a quote is not closed"),
    ("cluster,cells,name,Name\n0,1200,A,B\n", "several columns"),
    ("cluster,cells,name,tree_level\n0,1200,A,top\n", "`tree_level` is 'top'"),
    ("cluster,cells,name,tree_level\n0,1200,A,middle\n", "no such result"),
    ("cluster,cells,name\n0,1200 cells,A\n", "`cells` is"),
    ("cluster,cells,name\n0,1200,A\0\n", "NUL byte"),
    ("PK\x03\x04", "workbook"),
]
