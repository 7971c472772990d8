"""An edge list: two node names a line, and optionally a weight."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
from natsort import natsorted
from scipy import sparse

from crank._core.compute import Array
from crank._input.text import Row, is_header, read_rows

COLUMNS = ("source", "target", "weight")
SYNONYMS = {"from": "source", "to": "target"}
DECIMAL_COMMA = re.compile(r"\d*,\d+([eE][+-]?\d+)?")
MAYBE_THOUSANDS = re.compile(r"[1-9]\d{0,2},\d{3}")


def read_edge_list(
    path: Path, *, directed: bool, encoding: str | None, header: bool | None
) -> tuple[sparse.csr_array, pd.Index]:
    """Read the adjacency matrix, with its nodes in natural order whatever that of the lines."""
    rows = read_rows(path, encoding)
    if header is not False:
        rows = _named_columns(rows)
    for line, fields in rows[1:] if header else rows:
        if len(fields) not in (2, 3) or not all(fields):
            raise ValueError(
                f"{path}, line {line}: expected two node names and at most a weight, but found "
                f"{fields[:6]}. Quote names that hold the delimiter, and start comments with #."
            )
    if _starts_with_header(path, rows) if header is None else header:
        rows = rows[1:]
    if not rows:
        raise ValueError(f"{path} has a header but no edges. Check that it is the right file.")

    names = [name for row in rows for name in row.fields[:2]]
    nodes = pd.Index(natsorted(sorted(set(names))), dtype=object)
    ends = nodes.get_indexer(pd.Index(names, dtype=object)).reshape(-1, 2)
    if not directed:
        ends.sort(axis=1)
    weights = _weights(path, rows)
    # Many lists give each edge in both directions, so a repeat is the same edge.
    _, first, edge = np.unique(ends @ [len(nodes), 1], return_index=True, return_inverse=True)
    if len(clashes := np.flatnonzero(~np.isclose(weights, weights[first[edge]], atol=0))):
        earlier, later = rows[first[edge[clashes[0]]]], rows[clashes[0]]
        raise ValueError(
            f"{path}, lines {earlier.line} and {later.line}: the edge {later.fields[:2]} has two "
            "weights. Combine them" + ("." if directed else ", or pass --directed.")
        )
    matrix = sparse.csr_array((weights[first], tuple(ends[first].T)), shape=(len(nodes),) * 2)
    return matrix if directed else matrix + matrix.T, nodes


def _named_columns(rows: list[Row]) -> list[Row]:
    """Pick the source, target and weight out of a table whose header names all three."""
    names = [SYNONYMS.get(field.lower(), field.lower()) for field in rows[0].fields]
    if not set(COLUMNS) <= set(names):
        return rows
    picked = []
    for line, fields in rows:
        if len(fields) <= len(names):  # a longer line is left for the check that follows
            padded = fields + [""] * len(names)
            source, target, weight = (padded[names.index(column)] for column in COLUMNS)
            fields = [source, target, weight or "1"]
        picked.append(Row(line, fields))
    return picked


def _starts_with_header(path: Path, rows: list[Row]) -> bool:
    line, first = rows[0]
    if len(first) == 3 and _is_number(first[2]):
        return False
    others = {name for row in rows[1:] for name in row.fields[:2]}
    if others & set(first[:2]):
        return False
    if len(first) == 3 or is_header(first):
        return True
    if not others or any(map(_is_number, first)):
        return False
    if all(map(_is_number, others)):
        return True
    raise ValueError(
        f"{path}, line {line}: {first} could be a header or an edge, as neither name occurs again. "
        "Pass --header or --no-header."
    )


def _is_number(text: str) -> bool:
    try:
        float(text.replace(",", "."))
    except ValueError:
        return False
    return True


def _weights(path: Path, rows: list[Row]) -> Array:
    texts = [row.fields[2] if len(row.fields) == 3 else "1" for row in rows]
    with_comma = [i for i, text in enumerate(texts) if DECIMAL_COMMA.fullmatch(text)]
    if with_comma and (
        all(MAYBE_THOUSANDS.fullmatch(texts[i]) for i in with_comma) or "." in "".join(texts)
    ):
        raise ValueError(
            f"{path}, line {rows[with_comma[0]].line}: the comma in {texts[with_comma[0]]!r} could "
            "mark decimals or thousands. Write weights with a decimal point and no separators."
        )
    for i in with_comma:
        texts[i] = texts[i].replace(",", ".")
    weights = pd.to_numeric(pd.Series(texts), errors="coerce").to_numpy(dtype=float)
    if len(bad := np.flatnonzero(~(np.isfinite(weights) & (weights >= 0)))):
        raise ValueError(
            f"{path}, line {rows[bad[0]].line}: the weight {texts[bad[0]]!r} is not a finite "
            "number of at least 0. Correct it, or quote node names that hold spaces."
        )
    return weights
