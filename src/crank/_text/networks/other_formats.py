"""Networks that are no edge lists: Cytoscape's SIF, and GraphML and GML through networkx."""

import re
from collections import defaultdict
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError

import numpy as np
import pandas as pd
from scipy import sparse

from crank._messages import info, listing, warn
from crank._text.decoding import read_utf8
from crank._text.fields import Text
from crank._text.names import natural_order
from crank._text.networks.header import is_number
from crank._words import count

#: What stands between the nodes in a SIF file, as Cytoscape and Pathway Commons write it.
INTERACTION = re.compile(
    r"p[pdrm]|[rc][cr]|gl|mp|ppi|interacts?([ _-]with)?|activates|inhibits|binds|neighbor-of"
    r"|in-complex-with|(controls|catalysis)-[\w-]+",
    re.IGNORECASE,
)
EDGE_ID = re.compile(r"(.*_|su)?id|key|label|selected", re.IGNORECASE)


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
    graph = _with_plain_weights(graph, text.path) if weighted else _without_repeats(graph)
    matrix = nx.to_scipy_sparse_array(
        graph, [nodes[at] for at in order], float, "weight" if weighted else None
    )
    info(f"read {text.path} as {form}, with {len(nodes):,} nodes")
    return sparse.csr_array(matrix), pd.Index(names, dtype=object)[order]


def _without_repeats(graph: Any) -> Any:
    import networkx as nx

    return nx.DiGraph(graph) if graph.is_directed() else nx.Graph(graph)


def _with_plain_weights(graph: Any, path: Path) -> Any:
    """Check the weights, and name the other numbers on the edges. A repeat is the same edge."""
    attributes = pd.DataFrame([values for *_, values in graph.edges(data=True)])
    name = next((name for name in attributes if str(name).lower() == "weight"), None)
    if name is None:
        if unread := [n for n in attributes.select_dtypes("number") if not EDGE_ID.fullmatch(n)]:
            warn(
                f"The edges of {path} have {listing(unread)}, but no `weight`, so all count alike. "
                "To use one as the weight, give it that name in the file."
            )
        return _without_repeats(graph)
    if (is_missing := attributes[name].isna()).any():
        warn(f"{is_missing.sum():,} edges of {path} have no weight, and count as 1.")
    weights = pd.to_numeric(attributes[name].mask(is_missing, 1), errors="coerce")
    if (is_bad := ~(np.isfinite(weights) & (weights >= 0))).any():
        raise ValueError(
            f"{path} has the weight '{attributes[name][is_bad].iloc[0]}', which is no number of "
            "at least 0. Correct it, or pass --unweighted."
        )
    plain, of_edge = _without_repeats(graph), defaultdict(set)
    for ends, weight in zip(graph.edges(), weights, strict=True):
        of_edge[ends].add(weight)
    if n_clashes := sum(len(distinct) > 1 for distinct in of_edge.values()):
        warn(f"{path} gives {count(n_clashes, 'edge')} several weights, which are added up.")
    plain.add_weighted_edges_from((*ends, sum(distinct)) for ends, distinct in of_edge.items())
    return plain


def _read_sif(content: str, path: Path, *, directed: bool) -> Any:
    """Read lines of a node, a kind of interaction and any partners; or of a node alone."""
    import networkx as nx

    graph, separator = nx.DiGraph() if directed else nx.Graph(), "\t" if "\t" in content else None
    last_partners = []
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
        last_partners += fields[3:][-1:]
    numbers = list(filter(is_number, last_partners))
    could_be_nodes = is_number(next(iter(graph), "")) and all(map(str.isdigit, numbers))
    if 2 * len(numbers) > len(last_partners) and not could_be_nodes:
        raise ValueError(
            f"{path} has numbers such as {numbers[0]} after its interactions, which SIF would "
            "take for nodes. If they are weights, pass --columns 1,3,4, and otherwise 1,3."
        )
    return graph


def _parse(content: str, form: str, path: Path) -> Any:
    import networkx as nx

    try:
        if form == "GraphML":
            return nx.parse_graphml(content)
        # networkx refuses a repeated edge unless the file allows it.
        content = re.sub(r"\bmultigraph\s+\d", "", content)
        return nx.parse_gml(
            re.sub(r"\bgraph\s*\[", "graph [ multigraph 1", content, count=1), label="id"
        )
    except (nx.NetworkXError, ParseError, KeyError, ValueError) as error:
        raise ValueError(f"{path} cannot be read as {form} ({error}). Export it again.") from error


def _names(graph: Any) -> list[str]:
    """Give the nodes' names, which Cytoscape and igraph keep in an attribute."""
    for attribute in ("name", "label"):
        names = [name for _, name in graph.nodes(data=attribute)]
        if None not in names and len(set(map(str, names))) == len(names):
            return list(map(str, names))
    return list(map(str, graph))
