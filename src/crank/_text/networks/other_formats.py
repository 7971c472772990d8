"""Networks that are no edge lists: Cytoscape's SIF, and GraphML and GML through networkx."""

import re
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError

import pandas as pd
from scipy import sparse

from crank._messages import info
from crank._text.decoding import read_utf8
from crank._text.fields import Text
from crank._text.names import natural_order

#: What stands between the nodes in a SIF file, as Cytoscape and Pathway Commons write it.
INTERACTION = re.compile(
    r"p[pdrm]|[rc][cr]|gl|mp|ppi|interacts?([ _-]with)?|activates|inhibits|binds|neighbor-of"
    r"|in-complex-with|(controls|catalysis)-[\w-]+",
    re.IGNORECASE,
)


def find_format(text: Text) -> str | None:
    """Name the format, by the file's name or else by its first lines. None is an edge list."""
    rows, suffixes = text.head(), {suffix.lower() for suffix in text.path.suffixes}
    start = " ".join(field for row in rows[:5] for field in row.fields)
    if "<graphml" in start:
        return "GraphML"
    if re.match(r"((Creator|Version) .*)?graph \[", start):
        return "GML"
    kinds = [row.fields[1] for row in rows if len(row.fields) > 2]
    is_sif = (
        bool(kinds)
        and all(len(row.fields) != 2 for row in rows)
        and all(map(INTERACTION.fullmatch, kinds))
    )
    return "SIF" if is_sif or ".sif" in suffixes else None


def read_other_format(
    text: Text, form: str, *, directed: bool, weighted: bool, encoding: str | None
) -> tuple[sparse.csr_array, pd.Index]:
    """Read the adjacency matrix, with its nodes in natural order."""
    import networkx as nx

    content = read_utf8(text.path, encoding).decode()
    graph = (
        _read_sif(content, text.path, directed=directed)
        if form == "SIF"
        else _parse(content, form, text.path)
    )
    if graph.number_of_edges() == 0:
        raise ValueError(f"{text.path} has no edges. Check that it is the right file.")
    names, nodes = _names(graph), list(graph)
    order = natural_order(names)
    try:
        matrix = nx.to_scipy_sparse_array(
            graph, [nodes[at] for at in order], float, "weight" if weighted else None
        )
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{text.path} has a weight that is no number. Pass --unweighted."
        ) from error
    info(f"read {text.path} as {form}, with {len(nodes):,} nodes")
    return sparse.csr_array(matrix), pd.Index(names, dtype=object)[order]


def _read_sif(content: str, path: Path, *, directed: bool) -> Any:
    """Read lines of a node, a kind of interaction and any partners; or of a node alone."""
    import networkx as nx

    graph, separator = nx.DiGraph() if directed else nx.Graph(), "\t" if "\t" in content else None
    for number, line in enumerate(content.splitlines(), 1):
        fields = [field.strip() for field in line.split(separator) if field.strip()]
        if not fields or fields[0].startswith("#"):
            continue
        if len(fields) == 2:
            raise ValueError(
                f"{path}, line {number}: a SIF file needs a kind of interaction between the nodes, "
                "as in 'A pp B'. If this is an edge list, end its name in .txt."
            )
        graph.add_node(fields[0])
        graph.add_edges_from((fields[0], partner) for partner in fields[2:])
    return graph


def _parse(content: str, form: str, path: Path) -> Any:
    import networkx as nx

    try:
        return nx.parse_graphml(content) if form == "GraphML" else nx.parse_gml(content, label="id")
    except (nx.NetworkXError, ParseError, KeyError, ValueError) as error:
        raise ValueError(f"{path} cannot be read as {form} ({error}). Export it again.") from error


def _names(graph: Any) -> list[str]:
    """Give the nodes' names, which Cytoscape and igraph keep in an attribute."""
    for attribute in ("name", "label"):
        names = [name for _, name in graph.nodes(data=attribute)]
        if None not in names and len(set(map(str, names))) == len(names):
            return list(map(str, names))
    return list(map(str, graph))
