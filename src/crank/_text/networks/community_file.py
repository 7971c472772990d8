"""A file of communities: one a line, or a table of nodes and labels."""

from itertools import chain
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from crank._compute import Array
from crank._files import SPREADSHEET_ERROR
from crank._messages import listing, notice, warn
from crank._text.decoding import read_utf8
from crank._text.fields import Text, read_text
from crank._text.names import natural_order
from crank._text.networks.bracketed import without_brackets
from crank._text.networks.community_layout import (
    CommunityLayout,
    find_community_layout,
    split_members,
    start_with_names,
)
from crank._text.structured import read_gmt
from crank._words import NO_VALUE, count


class Mentions(NamedTuple):
    """Each time that a file names a node: its line, its place in `members` and in `names`."""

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
