"""Work out from an edge list's first lines where its edges start, and what its columns are."""

import re
from dataclasses import dataclass, replace
from itertools import pairwise

from crank._io.text.fields import N_TITLE_LINES, Text, TextRow, as_number
from crank._messages import listing, warn

SOURCE = r"(source|src|from)([ _.-]?(node|id|name))*"
TARGET = r"(target|dst|to)([ _.-]?(node|id|name))*"
FIRST_OF_PAIR = r"(node|vertex|gene|protein|cell|id)[ _.-]?[1a]"
SECOND_OF_PAIR = r"(node|vertex|gene|protein|cell|id)[ _.-]?[2b]"
WEIGHT = r"(edge[ _.-]?)?weights?"
LIKE_A_WEIGHT = r"w|(.*[ _.-])?(weight|score|value|count|strength|similarity|freq(uency)?)s?"
NOT_A_WEIGHT = r"(.*[ _.-])?(time(stamp|set)?|t|ts|date|day|year|id|key|type|label|layer|index)"
INDEX = r"|index|unnamed: 0"
OTHER_FORMAT = re.compile(r"<\?xml|<graphml|<gexf|graph \[|\*(vertices|network)\b", re.IGNORECASE)
MATRIX_MARKET = re.compile(r"%+\s*matrixmarket\s+matrix\s+(\w+)\s+(\w+)\s+(\S+)", re.IGNORECASE)
KONECT = re.compile(r"%\s*(sym|asym|bip)\s+(\w+)\s*", re.IGNORECASE)
SETTLE = "Name the columns of source and target, as in --columns 1,2, and then that of any weight."

HEADER_WORD = re.compile(
    r"(source|target|src|dst|from|to|head|tail|start|end|weight|node|vertex|gene|protein|cell"
    r"|barcode|id|name|label|cluster|community|group|class|module|member|leiden|louvain|type"
    r"|index|[ _.-])+s?[ _.-]?([12ab]|\(s\))?",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class EdgeLayout:
    """How to read an edge list. Columns count from 0."""

    #: The first of the lines that hold edges.
    rows: list[TextRow]
    source: int = 0
    target: int = 1
    weight: int | None = 2
    #: The most fields that a line may have.
    width: int = 3
    #: Gephi's column that calls each edge directed or undirected.
    kind: int | None = None
    #: What the file says of itself: that its edges go both ways, or one way.
    symmetric: bool | None = None
    bipartite: bool = False
    repeats_add_up: bool = False
    #: The numbers of nodes and of entries that a Matrix Market file declares.
    size: tuple[int, int] | None = None


def find_edge_layout(text: Text, *, header: bool | None, columns: list[str] | None) -> EdgeLayout:
    """Return the first data line and the columns of an edge list, and warn of any ambiguity."""
    rows, banner = text.head(), text.opening[0].rstrip("\n")
    if OTHER_FORMAT.match(" ".join(rows[0].fields)):
        raise text.error(
            rows[0].line,
            "this is no edge list, but GEXF, Pajek or the like. Export GraphML, or read it with "
            "networkx and call `crank.prioritize`.",
        )
    if {"SUID", "shared interaction"} <= {*rows[0].fields} and columns is None:
        raise text.error(
            rows[0].line,
            "this is Cytoscape's table of edges, which has both nodes in one column. Export the "
            "network itself as SIF or GraphML.",
        )
    if found := MATRIX_MARKET.match(banner):
        return _matrix_market(text, rows, *map(str.lower, found.groups()))
    names: list[str] = []
    comment, below = text.commented_header(rows)
    if found := KONECT.fullmatch(banner):
        layout = _konect(rows, *map(str.lower, found.groups()))
    elif header is not False and _names_a_pair(comment):
        text.warn_of_titles(rows[: -len(below)])
        names, rows, layout = comment, below, EdgeLayout(below)
    else:
        names, rows = _split_header(text, rows, header, chosen=columns is not None)
        if not rows:
            raise ValueError(
                f"{text.path} has a header but no edges. Check that it is the right file."
            )
        names = with_row_names(names, rows) if names else names
        layout = EdgeLayout(rows)
    if columns is not None:
        return _as_chosen(text, layout, names, columns)
    if names:
        return _by_header(text, rows, names)
    return layout if found else _by_position(text, rows)


def _matrix_market(
    text: Text, rows: list[TextRow], form: str, field: str, symmetry: str
) -> EdgeLayout:
    line, size = rows[0]
    readable = form == "coordinate" and field != "complex" and symmetry in ("general", "symmetric")
    if not (readable and len(size) == 3 and all(map(str.isdigit, size)) and size[0] == size[1]):
        raise text.error(line, "expected a square, real matrix in coordinates. Write a sparse one.")
    if len(rows) == 1:
        raise text.error(line, "the matrix has no entries. Check that it is the right file.")
    declared = (int(size[0]), int(size[2]))
    return EdgeLayout(
        rows[1:], symmetric=symmetry == "symmetric", repeats_add_up=True, size=declared
    )


def _konect(rows: list[TextRow], form: str, weights: str) -> EdgeLayout:
    return EdgeLayout(
        rows,
        width=4,  # the fourth is a time
        symmetric=form != "asym",
        bipartite=form == "bip",
        repeats_add_up=weights == "positive" or weights.startswith("multi"),
    )


def _names_a_pair(names: list[str]) -> bool:
    """Tell whether a comment is the header of a wide table, as STRING's is."""
    pairs = (FIRST_OF_PAIR, SECOND_OF_PAIR), (SOURCE, TARGET)
    has_ends = any(
        None not in (find_column(names, one), find_column(names, other)) for one, other in pairs
    )
    return has_ends and len(names) > 3


def _split_header(
    text: Text, rows: list[TextRow], header: bool | None, *, chosen: bool
) -> tuple[list[str], list[TextRow]]:
    """Return the names of the columns, if there are any, and the rows below them."""
    if header is False:
        return [], rows
    width = sorted(len(row.fields) for row in rows)[len(rows) // 2]
    titles: list[TextRow] = []
    for place, (line, fields) in enumerate(rows[:N_TITLE_LINES]):
        ends = [name for name in fields[:2] if name]
        is_new = not any(map(text.recurs, ends))
        if _names_the_ends(text, fields, first=place == 0) or (
            len(fields) > 1 and is_new and is_header(fields)
        ):
            return fields, rows[place + 1 :]
        prose = len(fields) > 2 and not is_number(fields[2]) and text.delimiter == " "
        is_title = len(fields) < 2 or (len(fields) > width and (prose or len(fields) > 3))
        # A title may have any form, if a header follows it.
        above_header = any(
            _names_the_ends(text, row.fields) for row in rows[place + 1 : N_TITLE_LINES]
        )
        if not above_header and not (is_title and is_new and place + 1 < len(rows)):
            if header or _looks_like_a_header(text, rows[place:], chosen=chosen):
                return fields, rows[place + 1 :]
            break
        titles.append(TextRow(line, fields))
    text.warn_of_titles(titles)
    return [], rows[len(titles) :]


def _names_the_ends(text: Text, fields: list[str], *, first: bool = False) -> bool:
    """Recognise a header by its source and target, unless those are the names of nodes."""
    ends = [fields[c] for end in (SOURCE, TARGET) if (c := find_column(fields, end)) is not None]
    if len(ends) < 2 or (first and len(fields) > 2):
        return len(ends) == 2 and not any(map(is_number, fields))
    return sum(map(text.recurs, ends)) < (2 if first else 1)


def _looks_like_a_header(text: Text, rows: list[TextRow], *, chosen: bool) -> bool:
    line, first = rows[0]
    if len(first) > 2 and not first[0]:
        return True
    # Per column: whether the fields below the first line are numbers, not, or both.
    numbers = [
        {is_number(row.fields[c]) for row in rows[1:] if c < len(row.fields)}
        for c in range(len(first))
    ]
    # pandas calls nameless columns 0, 1 and 2, which above words can be no nodes.
    is_default_header = first == [str(c) for c in range(len(first))] and numbers[0] == {False}
    if any(map(text.recurs, first[:2])) and not (is_default_header and len(first) <= 3):
        return False
    # A word above a column of numbers names it.
    if any(
        below == {True} and not is_number(name) for name, below in zip(first, numbers, strict=True)
    ):
        return True
    if is_default_header:
        return True
    if len(rows) == 1 or any(map(is_number, first)) or len(first) < 2:
        return False
    if len(first) > 2 and not chosen:
        return True
    raise text.error(
        line,
        f"{first} could be a header or an edge, as neither name occurs again. "
        "Pass --header or --no-header.",
    )


def _by_header(text: Text, rows: list[TextRow], names: list[str]) -> EdgeLayout:
    line = rows[0].line - 1
    if len(names) > 3 and names[1 : len(rows) + 1] == [row.fields[0] for row in rows]:
        raise text.error(line, "this is an adjacency matrix. Write its edges one a line instead.")
    weight = find_column(names, WEIGHT)
    rest = [c for c in range(len(names)) if c != weight and find_column([names[c]], INDEX) is None]
    for patterns in ((SOURCE, TARGET), (FIRST_OF_PAIR, SECOND_OF_PAIR)):
        if len(ends := [c for p in patterns if (c := find_column(names, p)) is not None]) == 2:
            break
    else:
        ends = rest[:2]
        if len(ends) < 2 or len(rest) > 3:
            raise text.error(line, f"it is unclear which of {listing(names)} are nodes. {SETTLE}")
    if weight is None:
        weight = _unnamed_weight(text, rows, names, [c for c in rest if c not in ends])
    width = max(len(names), 3 if weight == 2 else 0)
    return EdgeLayout(rows, ends[0], ends[1], weight, width, kind=find_column(names, "type"))


def _unnamed_weight(
    text: Text, rows: list[TextRow], names: list[str], others: list[int]
) -> int | None:
    """Choose the weight where no column is called that."""
    if len(names) == 2:
        return 2
    numeric = [c for c in others if any(is_number("".join(row.fields[c : c + 1])) for row in rows)]
    possible = [c for c in numeric if find_column([names[c]], NOT_A_WEIGHT) is None]
    likely = [c for c in possible if find_column([names[c]], LIKE_A_WEIGHT) is not None]
    if len(likely) == 1:
        return likely[0]
    if len(possible) > 1:
        among = listing(names[c] for c in possible)
        ends = [c for c in range(len(names)) if c not in others and names[c]][:2]
        example = ",".join(str(c + 1) for c in [*ends, possible[-1]])
        raise text.error(
            rows[0].line - 1,
            f"any of {among} could be the weight. Choose one, as in --columns {example}.",
        )
    if possible:
        warn(
            f"{text.path}: {names[possible[0]]!r} is read as a weight, larger meaning closer. "
            + SETTLE
        )
    elif numeric and len(names) == 3:
        warn(f"{text.path}: {names[numeric[0]]!r} is not read as a weight. {SETTLE}")
    return possible[0] if possible else None


def _by_position(text: Text, rows: list[TextRow]) -> EdgeLayout:
    thirds = [row.fields[2] for row in rows if len(row.fields) > 2]
    if text.delimiter != " " and may_be_an_index(rows):
        if not any(map(is_number, thirds)):
            return EdgeLayout(rows, 1, 2, 3, width=4)
        if all(map(str.isdigit, thirds)):
            raise text.error(
                rows[0].line, f"the first column could be nodes or row numbers. {SETTLE}"
            )
    if thirds and all(third.isdigit() and len(third) in (9, 10, 13) for third in thirds):
        warn(f"{text.path}: the third column looks like times, but is read as weights. {SETTLE}")
    return EdgeLayout(rows)


def _as_chosen(text: Text, layout: EdgeLayout, names: list[str], columns: list[str]) -> EdgeLayout:
    width = max(len(names), *(len(row.fields) for row in layout.rows))
    numbers = {str(c + 1): c for c in range(width)}
    known = {name: c for c, name in enumerate(names)} | numbers
    chosen = [known[column] for column in columns if column in known]
    if not 2 <= len(set(chosen)) == len(columns) <= 3:
        raise ValueError(
            f"--columns takes two or three different columns of {text.path}, by number from 1 to "
            f"{width}{f' or by name: {listing(names)}' if names else ''}."
        )
    weight = chosen[2] if len(chosen) == 3 else None
    return replace(layout, source=chosen[0], target=chosen[1], weight=weight, width=width)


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
