"""A file of communities: one a line, or a table of nodes and labels."""

import re
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from crank._compute import Array
from crank._files import SPREADSHEET_ERROR
from crank._io.text.decoding import read_utf8
from crank._io.text.edge_layout import find_column, is_header, may_be_an_index, with_row_names
from crank._io.text.fields import N_TITLE_LINES, Text, TextRow, natural_order, read_text
from crank._io.text.tables import read_gmt
from crank._messages import NO_VALUE, count, listing, notice, warn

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
AS_A_MEMBER = 0.8
AS_A_NAME = 0.4

#: Perhaps a name and a separator, and then a list that ends the line.
LINE = re.compile(
    r"""(?:(?P<name>.*?)\s*[\s,;:=]\s*)??"?(?:(?:frozenset|set|c|array)\()?"""
    r"""[\[{(]?(?<=[\[{(])(?P<members>.*?)[\]})]{1,2}"?[\s,;]*"""
)
#: One member: in quotes, in the name of a NumPy type, or bare.
MEMBER = re.compile(r"""(?:np\.\w+\()?(?:'([^']*)'|"+([^"]+)"+|([^\s,;'"()]+))\)?""")


class Mentions(NamedTuple):
    """Every mention of a node in a file: its line, and its positions in `members` and `names`."""

    line: Array
    member: Array
    #: -1 for a node without a label.
    community: Array
    members: pd.Index
    names: pd.Index


def read_community_file(
    path: Path,
    nodes: pd.Index,
    graph: sparse.csr_array,
    *,
    encoding: str | None,
    form: str | None,
    unknown_members: Literal["refuse", "keep", "drop"],
) -> tuple[pd.Categorical | dict[str, Array], pd.Index]:
    """Read communities over row numbers, and the nodes with any unknown ones added at the end."""
    text = read_text(path, encoding)
    if is_gmt := form is None and _is_gmt(text):
        layout = CommunityLayout(text.head(), None, True)
    elif (plain := without_brackets(text, nodes)) is not None:
        text, is_named = plain
        layout = CommunityLayout(text.head(), None, is_named)
    else:
        layout = find_community_layout(text, nodes, form)
    is_table = layout.columns is not None
    if is_gmt:
        sets = read_gmt(read_utf8(path, encoding).decode(), path, set(nodes).intersection)
        found = _mentions(sets, [row.line for row in text.rows()][: len(sets)])
    else:
        found = _from_table(text, layout) if is_table else _from_lists(text, layout, nodes, graph)
    if (found.community < 0).all():
        raise ValueError(
            f"{path} gives no community a member. Check that it has two columns or more."
        )

    rows = nodes.get_indexer(found.members)
    if len(unknown := found.members[rows < 0]):
        if unknown_members == "refuse" or (unknown_members == "drop" and (rows < 0).all()):
            advice = f"The network's are called like {listing(nodes, 3)}. Correct them"
            if (rows >= 0).any():
                advice += (
                    ", or pass --drop-unknown to leave them out, or --keep-unknown to count them "
                    "as nodes without edges"
                )
            line = found.line[rows[found.member] < 0].min()
            raise text.error(
                line, f"nodes that are not in the edge list: {listing(unknown)}. {advice}."
            )
        if unknown_members == "keep":
            warn(f"These nodes are not in the edge list: {listing(unknown)}.")
            rows[rows < 0] = len(nodes) + np.arange(len(unknown))
            nodes = nodes.append(unknown)
        else:
            notice(
                f"left out {count(len(unknown), 'member')} that the network lacks: "
                f"{listing(unknown, 5)}"
            )

    has_label = (found.community >= 0) & (rows[found.member] >= 0)
    node, community = rows[found.member[has_label]], found.community[has_label]
    if unknown_members == "drop":  # and so are the communities that this has emptied
        kept, community = np.unique(community, return_inverse=True)
        found = found._replace(names=found.names[kept])
    left_out = nodes[np.bincount(node, minlength=len(nodes)) == 0]
    if len(left_out):
        notice(
            f"{len(left_out):,} of the {len(nodes):,} nodes are in no community: "
            f"{listing(left_out)}. They stay in the graph."
        )
    if is_table and np.bincount(node).max() == 1:
        labels = np.full(len(nodes), -1)
        labels[node] = community
        return pd.Categorical.from_codes(labels, found.names), nodes
    ends = np.cumsum(np.bincount(community, minlength=len(found.names)))[:-1]
    lists = np.split(node[np.argsort(community, kind="stable")], ends)
    return dict(zip(found.names, lists, strict=True)), nodes


class CommunityLayout(NamedTuple):
    """The first of the lines that hold data, and for a table its columns of nodes and labels."""

    rows: list[TextRow]
    columns: tuple[int, int] | None
    #: For lists: whether each starts with its name, if that is known yet.
    named: bool | None = None


def _from_table(text: Text, layout: CommunityLayout) -> Mentions:
    assert layout.columns is not None
    table, (members, names) = text.table(layout.rows, *([c] for c in layout.columns))
    width = max(max(layout.columns) + 1, *(len(row.fields) for row in layout.rows))
    if (longer := (table.iloc[:, width:] != "").any(axis=1)).any():
        raise text.error(
            longer.idxmax(),
            "more fields than the lines above. For a community a line, pass "
            "--communities-format named or unnamed.",
        )
    member, label = (table[c].to_numpy() for c in layout.columns)
    if members[0] == "":
        raise text.error(table.index[member.argmin()], "the node is empty. Fill it in.")
    n_empty = int(names[0] == "")
    labels = names[n_empty:]
    if odd := [name for name in labels if name in NO_VALUE or SPREADSHEET_ERROR.fullmatch(name)]:
        warn(f"{text.path}: {listing(odd)} is read as a community. Leave missing labels empty.")
    return Mentions(table.index.to_numpy(), member, label - n_empty, members, labels)


def _from_lists(
    text: Text, layout: CommunityLayout, nodes: pd.Index, graph: sparse.csr_array
) -> Mentions:
    rows = [split_members(row, nodes) for row in text.rows() if row.line >= layout.rows[0].line]
    named = start_with_names(text, rows, nodes, graph) if layout.named is None else layout.named
    lists: dict[str, list[str]] = {}
    for number, (line, fields) in enumerate(rows):
        name = fields[0] if named else str(number)
        if not name:
            raise text.error(line, "the first field is empty. Fill it in.")
        if name in lists:
            raise text.error(line, f"a second community {name!r}. Rename one.")
        lists[name] = list(filter(None, fields[1:] if named else fields))
    return _mentions(lists, [row.line for row in rows])


def _is_gmt(text: Text) -> bool:
    """Tell a GMT file by its name, or by the addresses that stand for its descriptions."""
    addresses = ([field.startswith("http") for field in row.fields[:3]] for row in text.head())
    return ".gmt" in text.path.name.lower() or all(at == [False, True, False] for at in addresses)


def _mentions(lists: dict[str, list[str]], first_lines: list[int]) -> Mentions:
    names = pd.Index(lists, dtype=object)[natural_order(list(lists))]
    sizes = [len(members) for members in lists.values()]
    member, members = pd.factorize(np.array(list(chain(*lists.values())), dtype=object))
    community = np.repeat(names.get_indexer(list(lists)), sizes)
    lines = np.repeat(first_lines, sizes)
    return Mentions(lines, member, community, pd.Index(members, dtype=object), names)


def find_community_layout(text: Text, nodes: pd.Index, chosen: str | None) -> CommunityLayout:
    """Return the layout that a header states, or else what the flag or the content indicates."""
    head = [split_members(row, nodes) for row in text.head()]
    if head[0].fields[:2] == ["nodeName", "altName"]:
        raise text.error(
            head[0].line,
            "this is WGCNA's table of nodes. Keep only its first and its third column, and call "
            "them node and module.",
        )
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
    """Return the names of the columns, if there are any, and the rows below them and any title."""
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


def without_brackets(text: Text, nodes: pd.Index) -> tuple[Text, bool] | None:
    """Rewrite a file of such lists with tabs, if it is one. Also tell whether they have names."""
    if not re.search(rb"[\]})]\"?[ \t,;]*(\n|\Z)", text.content):
        return None
    lines = text.content.decode().split("\n")
    parsed = {
        number: _parse(line, nodes) for number, line in enumerate(lines) if line.strip(" \t,;[]{}")
    }
    lists = {number: listed for number, listed in parsed.items() if listed is not None}
    if 2 * len(lists) < len(parsed) or not lists:
        return None

    is_named = bool(lists[min(lists)][0])
    rewritten = [""] * len(lines)  # the lines keep their numbers
    for number, listed in parsed.items():
        if number < min(lists):
            continue  # a title or a header
        if listed is None or bool(listed[0]) != is_named:
            problem = "this is no list of nodes in brackets like those above. Correct it."
            raise text.error(text.first_line + number, problem)
        name, members = listed
        fields = [name, *members] if is_named else members
        rewritten[number] = "\t".join('"{}"'.format(field.replace('"', '""')) for field in fields)
    return replace(text, content="\n".join(rewritten).encode(), delimiter="\t"), is_named


def _parse(line: str, nodes: pd.Index) -> tuple[str, list[str]] | None:
    """Return a line's name, which may be empty, and its members."""
    found = LINE.fullmatch(line.strip())
    if found is None:
        return None
    members = ["".join(forms) for forms in MEMBER.findall(found["members"])]
    # A label such as "T cells (CD4)" has brackets too, but no nodes in them.
    if 2 * sum(member in nodes for member in members) < len(members):
        return None
    name = (found["name"] or "").strip("\"' \t,;:")
    if name in nodes and len(members) == 1 and line.rstrip().endswith(")"):
        return None  # a node, and a label such as "(2)"
    return name, members
