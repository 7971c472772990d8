"""Tell titles and headers from the data below them."""

import re
from itertools import pairwise

from crank._text.fields import TextRow
from crank._text.names import as_number

HEADER_WORD = re.compile(
    r"(source|target|src|dst|from|to|head|tail|start|end|weight|node|vertex|gene|protein|cell"
    r"|barcode|id|name|label|cluster|community|group|class|module|member|leiden|louvain|type"
    r"|index|[ _.-])+s?[ _.-]?([12ab]|\(s\))?",
    re.IGNORECASE,
)


def is_header(fields: list[str]) -> bool:
    """Recognise the usual names of columns. An unnamed first one is how pandas and R write."""
    named = fields[1:] if len(fields) > 1 and not fields[0] else fields
    return all(HEADER_WORD.fullmatch(field) for field in named)


def find_column(names: list[str], pattern: str) -> int | None:
    """Find the first column whose whole name fits a pattern, in any letter case."""
    return next((i for i, name in enumerate(names) if re.fullmatch(pattern, name, re.I)), None)


def is_number(text: str) -> bool:
    """Recognise a number, with a decimal point or comma."""
    return as_number(text) is not None


def counts_rows(rows: list[TextRow]) -> bool:
    """Tell whether the first column just numbers the lines, as pandas and R do by default."""
    firsts = [row.fields[0] for row in rows]
    return len(rows) > 3 and any(firsts == [str(i + n) for i in range(len(rows))] for n in (0, 1))


def with_row_names(header: list[str], rows: list[TextRow]) -> list[str]:
    """Add the name that R's `write.table` leaves out for its first column."""
    wider = all(len(row.fields) == len(header) + 1 for row in rows)
    return ["", *header] if wider and counts_rows(rows) and not _is_chain(rows) else header


def may_be_an_index(rows: list[TextRow]) -> bool:
    """Tell whether headerless rows might start with their own number, and not with a node."""
    return min(len(row.fields) for row in rows) >= 3 and counts_rows(rows) and not _is_chain(rows)


def _is_chain(rows: list[TextRow]) -> bool:
    return all(row.fields[1] == below.fields[0] for row, below in pairwise(rows))
