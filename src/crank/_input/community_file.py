"""A file of communities: one a line, or a table of nodes and labels."""

from pathlib import Path

import pandas as pd
from natsort import natsorted

from crank._input.text import Row, is_header, read_rows
from crank._messages import listing, warn


def read_community_file(
    path: Path, nodes: pd.Index, *, encoding: str | None, keep_unknown: bool
) -> tuple[dict[str, list[str]], pd.Index]:
    """Read each community's members, and the nodes with any unknown ones added at the end."""
    known = set(nodes)
    rows = [_with_split_members(row, known) for row in read_rows(path, encoding)]
    # Communities of one member each would be pointless, so two columns are a table.
    is_table = max(len(row.fields) for row in rows) == 2
    if _starts_with_header(path, rows, known, is_table=is_table):
        rows = rows[1:]
    if is_table and _labels_come_first(rows, known):
        rows = [Row(line, fields[::-1]) for line, fields in rows if len(fields) == 2]

    communities: dict[str, list[str]] = {}
    unknown: dict[str, int] = {}
    for line, (first, *rest) in rows:
        name, members = ("".join(rest), [first]) if is_table else (first, list(filter(None, rest)))
        if not first:
            raise ValueError(f"{path}, line {line}: the first field is empty. Fill it in.")
        if name in communities and not is_table:
            raise ValueError(f"{path}, line {line}: a second community {name!r}. Rename one.")
        if name:
            communities.setdefault(name, []).extend(members)
        unknown |= {node: line for node in members if node not in known and node not in unknown}
    if unknown and not keep_unknown:
        raise ValueError(
            f"{path}, line {min(unknown.values())}: nodes that are not in the edge list: "
            f"{listing(unknown)}. Correct them, start a header with #, or pass --keep-unknown to "
            "count them as nodes without edges."
        )
    if not any(communities.values()):
        raise ValueError(
            f"{path} gives no community a member. Check that it has two columns or more."
        )
    if unknown:
        warn(f"These nodes are not in the edge list: {listing(unknown)}.")
    ordered = {name: communities[name] for name in natsorted(communities)}
    return ordered, pd.Index([*nodes, *unknown], dtype=object)


def _with_split_members(row: Row, known: set[str]) -> Row:
    """Allow a tab or comma after the name, and spaces between the members."""
    if len(row.fields) == 2 and row.fields[1] not in known and row.fields[0] not in known:
        members = row.fields[1].split()
        if known.intersection(members):
            return Row(row.line, [row.fields[0], *members])
    return row


def _starts_with_header(path: Path, rows: list[Row], known: set[str], *, is_table: bool) -> bool:
    line, first = rows[0]
    if len(rows) == 1 or known.intersection(first):
        return False
    if not is_table:
        return len(first) > 1 and is_header(first[:2])
    if is_header(first[:1]) or not first[0]:
        return True
    # A row is data if its label recurs. If not, names unlike all the nodes give a header away.
    recurs = any(row.fields[1:] == first[1:] for row in rows[1:])
    if recurs or first[0].isdigit() or not all(node.isdigit() for node in known):
        return not recurs and is_header(first[1:]) and len(first) == 2
    warn(f"{path}, line {line}: {first} is read as a header.")
    return True


def _labels_come_first(rows: list[Row], known: set[str]) -> bool:
    """Tell a label,node table from a node,label one, if the names or their repeats allow."""
    firsts = {row.fields[0] for row in rows}
    seconds = [row.fields[1] for row in rows if len(row.fields) == 2]
    if not known.issuperset(seconds):
        return False
    return firsts.isdisjoint(known) or len(set(seconds)) == len(seconds) > len(firsts)
