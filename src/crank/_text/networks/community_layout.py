"""Work out whether a file lists communities line by line or is a table, and which way round."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from crank._messages import warn
from crank._text.fields import N_TITLE_LINES, Text, TextRow
from crank._text.networks.header import find_column, is_header, may_be_an_index, with_row_names

COMMUNITY = (
    r"(community|cluster|module)[ _.-]?(number|id)",
    r".*(communit(y|ies)|cluster|group|class|module|partition|membership|leiden|louvain|type).*",
    r"labels?",
)
NODE = (
    r"(node|vertex|cell|barcode|gene|protein|member)s?([ _.-]?(id|name))?",
    r"id",
    r"name",
    r"index|",
)
#: How often, beside the other members, a line's first field must belong to it to be a member,
#: and how seldom to be its name.
AS_A_MEMBER, AS_A_NAME = 0.8, 0.4


class CommunityLayout(NamedTuple):
    """The first of the lines that hold data, and for a table its columns of nodes and labels."""

    rows: list[TextRow]
    columns: tuple[int, int] | None
    #: For lists: whether each starts with its name, if that is known yet.
    named: bool | None = None


def find_community_layout(text: Text, nodes: pd.Index, chosen: str | None) -> CommunityLayout:
    """Believe a header, or else the flag or the evidence."""
    head = [split_members(row, nodes) for row in text.head()]
    header, rows = _split_header(text, head, nodes)
    if chosen in ("named", "unnamed"):
        return CommunityLayout(rows, None, chosen == "named")
    comment, below = text.commented_header(head)
    is_as_wide = len(header) < len(comment) == max(len(row.fields) for row in below)
    if is_as_wide and text.delimiter != " " and (not header or _by_header(comment, len(comment))):
        text.warn_of_titles(head[: -len(below)])
        header, rows = comment, below
    width = max(len(row.fields) for row in rows)
    if chosen is not None:
        # The last two, since an index may come first.
        node, label = max(width, 2) - 2, max(width, 2) - 1
        return CommunityLayout(rows, (node, label) if chosen == "node-label" else (label, node))
    if header and (columns := _by_header(with_row_names(header, rows), width)):
        return CommunityLayout(rows, columns)
    if width <= 2:
        return CommunityLayout(
            rows, (0, 1) if width < 2 or _nodes_come_first(text, rows, nodes) else (1, 0)
        )
    if header and find_column(header[:1], "|".join([*COMMUNITY, "id", "name"])) is not None:
        return CommunityLayout(rows, None, named=True)
    few_lasts = 4 * len({row.fields[-1] for row in rows}) <= len(rows)
    if width == 3 and text.delimiter != " " and may_be_an_index(rows) and few_lasts:
        raise _unclear(text, rows, "the first column could be row numbers", "node-label", "named")
    return CommunityLayout(rows, None)


def split_members(row: TextRow, nodes: pd.Index) -> TextRow:
    """Allow a tab or comma after the name, and spaces between the members."""
    if len(row.fields) == 2 and " " in row.fields[1] and row.fields[1] not in nodes:
        members = row.fields[1].split()
        n_known = sum(member in nodes for member in members)
        if n_known > (1 if row.fields[0] in nodes else 0):
            return TextRow(row.line, [row.fields[0], *members])
    return row


def start_with_names(
    text: Text, rows: list[TextRow], nodes: pd.Index, graph: sparse.csr_array
) -> bool:
    """Tell whether each line's first field is its community's name, or one of its members."""
    firsts = [row.fields[0] for row in rows]
    if 2 * sum(first in nodes for first in firsts) <= len(firsts):
        return True
    if len(set(firsts)) < len(firsts):
        return False
    if any(first in rest for _, (first, *rest) in rows):
        return True
    # A member has more of its edges among the others than chance would give it.
    graph = graph + graph.T
    degree = graph.sum(axis=1)
    total, of_firsts, of_others = degree.sum(), [], []
    for row in rows[:: 1 + len(rows) // 200]:
        at = nodes.get_indexer(pd.Index(row.fields, dtype=object))
        if at[0] >= 0 and len(at := at[at >= 0]) > 2:
            inside = graph[at][:, at].sum(axis=1)
            belongs = inside * (total - degree[at]) > degree[at] * (degree[at].sum() - degree[at])
            of_firsts.append(belongs[0])
            of_others.append(belongs[1:].mean())
    if of_firsts and np.mean(of_others) >= 0.5:
        ratio = np.mean(of_firsts) / np.mean(of_others)
        if not AS_A_NAME < ratio < AS_A_MEMBER:
            return bool(ratio <= AS_A_NAME)
    raise _unclear(text, rows, f"{firsts[0]!r} could be a name or a member", "named", "unnamed")


def _unclear(text: Text, rows: list[TextRow], doubt: str, *formats: str) -> ValueError:
    return text.error(rows[0].line, f"{doubt}. Pass --communities-format {' or '.join(formats)}.")


def _split_header(
    text: Text, rows: list[TextRow], nodes: pd.Index
) -> tuple[list[str], list[TextRow]]:
    """Give the names of the columns, if there are any, and the rows below them and any title."""
    for place, (line, fields) in enumerate(rows[: min(N_TITLE_LINES, len(rows) - 1)]):
        below = rows[place + 1 :]
        if len(fields) > 1 and not fields[0]:
            return fields, below
        if any(field in nodes for field in fields):
            if any(is_header(row.fields) and len(row.fields) > 1 for row in below[:2]):
                continue  # a title with a number in it
            break
        if len(fields) < 2:
            continue
        is_table = max(len(row.fields) for row in below) == 2
        recurs = any(row.fields[1:] == fields[1:] for row in below)
        if is_header(fields[:2]) or (_by_header(fields, len(fields)) and not recurs):
            return fields, below
        if is_table and len(fields) == 2 and not is_header(below[0].fields):
            if is_header(fields[:1]) or (not recurs and is_header(fields[1:])):
                return fields, below
            # A row is data if its label recurs. If not, names unlike all nodes give a header away.
            if not (recurs or fields[0].isdigit()) and all(map(str.isdigit, nodes[:1000])):
                warn(f"{text.path}, line {line}: {fields} is read as a header.")
                return fields, below
            break
    return [], rows


def _by_header(header: list[str], width: int) -> tuple[int, int] | None:
    """Find a table's columns of nodes and labels. Lists of members have no such columns."""
    found = (find_column(header, pattern) for pattern in COMMUNITY)
    label = next((column for column in found if column is not None), None)
    others = [name if column != label else "-" for column, name in enumerate(header)]
    found = (find_column(others, pattern) for pattern in NODE)
    node = next((column for column in found if column is not None), None)
    if width > len(header) or (label is None and node is None):
        return None
    if len(header) == 2:
        if label is None and find_column(header, NODE[0]) is None and header[0]:
            return None  # "id" and "name" fit either
        return (node or 0, 1 - (node or 0)) if label is None else (1 - label, label)
    numbered = sum(find_column([name], r"(node|member)[ _.-]?\d+") is not None for name in header)
    return None if node is None or label is None or numbered else (node, label)


def _nodes_come_first(text: Text, rows: list[TextRow], nodes: pd.Index) -> bool:
    """Tell a node,label table from a label,node one: nodes are known, and labels repeat."""
    table, (first, second) = text.table(rows, [0], [1])
    known = [column.isin(nodes).mean() > 0.5 for column in (first, second)]
    if not all(known):
        return known[0] or not known[1]
    fewer, more = sorted([len(first), len(second)])
    if fewer < more and (2 * fewer <= more or more == len(table)):
        return len(first) == more
    raise _unclear(text, rows, "either column could be the nodes", "node-label", "label-node")
