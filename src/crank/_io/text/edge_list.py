"""Read a network from an edge list, or from SIF, GraphML or GML."""

import re
from collections import defaultdict
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError

import numpy as np
import pandas as pd
from scipy import sparse

from crank._compute import Array
from crank._io.text.decoding import read_utf8
from crank._io.text.edge_layout import SETTLE, EdgeLayout, find_edge_layout, is_header, is_number
from crank._io.text.fields import Text, natural_order, read_text
from crank._messages import count, info, listing, warn, warn_unused

DECIMAL_COMMA = r"\d*,\d+(?:[eE][+-]?\d+)?"
MAYBE_THOUSANDS = r"[1-9]\d{0,2},\d{3}"
MISSING = ("", "na", "nan", "n/a", "none", "null")

#: What stands between the nodes in a SIF file, as Cytoscape and Pathway Commons write it.
INTERACTION = re.compile(
    r"p[pdrm]|[rc][cr]|gl|mp|ppi|interacts?([ _-]with)?|activates|inhibits|binds|neighbor-of"
    r"|in-complex-with|(controls|catalysis)-[\w-]+",
    re.IGNORECASE,
)
SIF_HEADING = re.compile(r"(interaction|relation(ship)?|edge)([ _.-]?type)?|type", re.IGNORECASE)
EDGE_ID = re.compile(r"(.*_|su)?id|key|label|selected", re.IGNORECASE)


def read_edge_list(
    path: Path,
    *,
    directed: bool,
    weighted: bool,
    encoding: str | None,
    header: bool | None,
    columns: list[str] | None,
) -> tuple[sparse.csr_array, pd.Index]:
    """Read the adjacency matrix, with its nodes in natural order whatever that of the lines."""
    text = read_text(path, encoding)
    if columns is None and (form := find_format(text)) is not None:
        warn_unused(f"for {form}", header=header is not None)
        return read_other_format(
            text, form, directed=directed, weighted=weighted, encoding=encoding
        )
    layout = find_edge_layout(text, header=header, columns=columns)
    table, (nodes,) = text.table(layout.rows, [layout.source, layout.target], weight=layout.weight)
    ends, nodes = _ends(text, layout, table, nodes)
    weights = _weights(text, layout, table.get(layout.weight), len(table), weighted=weighted)
    lines, both_ways = table.index.to_numpy(), np.full(len(table), bool(layout.symmetric))
    if directed and layout.kind in table:
        both_ways = (table[layout.kind].str.strip().str.lower() == "undirected").to_numpy()
    del table

    if directed and both_ways.any():
        ends = np.hstack([ends, ends[::-1, both_ways]])
        weights, lines = np.r_[weights, weights[both_ways]], np.r_[lines, lines[both_ways]]
    # Arcs that are declared as such keep their own weights, and are averaged when ranked.
    keeps_directions = directed or layout.symmetric is False
    if not keeps_directions:
        ends = np.array([ends.min(axis=0), ends.max(axis=0)])
    matrix = sparse.csr_array((weights, tuple(ends)), shape=(len(nodes),) * 2)
    # Many lists give each edge in both directions, so a repeat is the same edge.
    if matrix.nnz < len(weights) and not layout.repeats_add_up:
        if weighted and np.ptp(weights) > 0:
            _check_repeats(text, ends, weights, lines, nodes, directed=directed)
        matrix.data /= sparse.csr_array((np.ones(len(weights)), tuple(ends)), matrix.shape).data
    return matrix if keeps_directions else matrix + matrix.T, nodes


def _ends(
    text: Text, layout: EdgeLayout, table: pd.DataFrame, nodes: pd.Index
) -> tuple[Array, pd.Index]:
    """Return the two ends of each edge as numbers, and the names of the numbers."""
    ends = np.array([table[layout.source], table[layout.target]])
    wrong = (ends == 0).any(axis=0) & (nodes[0] == "")
    wrong |= (table.iloc[:, layout.width :] != "").any(axis=1).to_numpy()
    if wrong.any():
        line, fields = next(row for row in text.rows() if row.line >= table.index[wrong.argmax()])
        raise text.error(
            line,
            f"expected two node names and at most a weight, but found {fields[:6]}. "
            f"Quote names that hold the delimiter, and start comments with #. {SETTLE}",
        )
    if layout.size is not None:
        return _matrix_rows(text, ends, nodes, *layout.size)
    if layout.bipartite:
        warn(f"{text.path} numbers its two sides apart, so its nodes are named L1, R1 and so on.")
        used, ends = np.unique([ends[0], ends[1] + len(nodes)], return_inverse=True)
        return ends.reshape(2, -1), ("L" + nodes).append("R" + nodes)[used]
    return ends, nodes


def _matrix_rows(
    text: Text, ends: Array, nodes: pd.Index, n_nodes: int, n_entries: int
) -> tuple[Array, pd.Index]:
    """Give a Matrix Market file all the nodes that it declares, named from 1."""
    rows = pd.to_numeric(nodes, errors="coerce").to_numpy()
    whole = rows.dtype.kind == "i" and rows.min() >= 1 and rows.max() <= n_nodes
    if not whole or ends.shape[1] != n_entries or n_nodes > 1e6 + 100 * n_entries:
        raise text.error(
            text.first_line,
            f"the {ends.shape[1]:,} entries below do not fit this size. Is the file whole?",
        )
    return rows[ends] - 1, pd.Index(list(map(str, range(1, n_nodes + 1))), dtype=object)


def _weights(
    text: Text, layout: EdgeLayout, column: pd.Series | None, n_edges: int, *, weighted: bool
) -> Array:
    if column is None:
        return np.ones(n_edges)
    numbers = column
    if column.dtype == object:
        codes, distinct = pd.factorize(column)
        texts = pd.Series(distinct, dtype=object).str.strip()
        texts.index = column.index[np.unique(codes, return_index=True)[1]]
        missing = texts.str.lower().isin(MISSING if not weighted else [""])
        if weighted and missing.any() and not missing.all():
            warn(
                f"{text.path}, line {missing.idxmax()}: no weight, though others have one. "
                f"{np.count_nonzero(missing.to_numpy()[codes]):,} such edges count as 1. Fill "
                "them in, or pass --unweighted."
            )
        numbers = _as_numbers(text, texts.mask(missing, "1")).iloc[codes]
    weights = numbers.to_numpy(dtype=float)
    if not weighted:
        weights = np.where(np.isnan(weights) & (column.dtype != object), 1, weights)
    if (bad := ~(np.isfinite(weights) & (weights >= 0))).any():
        value = column.iloc[bad.argmax()]
        shown = value if isinstance(value, str) else f"{value:g}"
        raise text.error(
            column.index[bad.argmax()],
            f"the weight '{shown}' is not a finite "
            "number of at least 0. Correct it, or quote node names that hold spaces. To leave "
            f"that column out, pass --columns {layout.source + 1},{layout.target + 1}.",
        )
    return weights


def _as_numbers(text: Text, texts: pd.Series) -> pd.Series:
    with_comma = texts[texts.str.fullmatch(DECIMAL_COMMA)]
    if len(with_comma) and (
        with_comma.str.fullmatch(MAYBE_THOUSANDS).all()
        or texts.str.contains(".", regex=False).any()
    ):
        raise text.error(
            with_comma.index[0],
            f"the comma in {with_comma.iloc[0]!r} could mark decimals or thousands. Write weights "
            "with a decimal point and no separators.",
        )
    texts[with_comma.index] = with_comma.str.replace(",", ".")
    return pd.to_numeric(texts, errors="coerce")


def _check_repeats(
    text: Text, ends: Array, weights: Array, lines: Array, nodes: pd.Index, *, directed: bool
) -> None:
    keys = ends[0].astype(np.int64) * len(nodes) + ends[1]
    _, first, edge = np.unique(keys, return_index=True, return_inverse=True)
    if len(clashes := np.flatnonzero(~np.isclose(weights, weights[first[edge]], atol=0))):
        later, flags = clashes[0], "--unweighted" if directed else "--directed or --unweighted"
        raise ValueError(
            f"{text.path}, lines {lines[first[edge[later]]]} and {lines[later]}: the edge "
            f"{nodes[ends[:, later]].tolist()} has two weights. Combine them, or pass {flags}."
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
    if is_sif and text.delimiter not in (" ", "\t"):
        raise text.error(
            rows[0].line,
            f"the second column holds a kind of interaction, {kinds[0]!r}. To read the nodes on "
            "either side of it, pass --columns 1,3.",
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
    names, nodes = _names(graph, text.path), list(graph)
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
        if graph.number_of_nodes() == 0 and _is_sif_header(fields):
            info(f"{path}, line {number} is read as a header")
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


def _is_sif_header(fields: list[str]) -> bool:
    return (
        len(fields) == 3 and SIF_HEADING.fullmatch(fields[1]) is not None and is_header(fields[::2])
    )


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


def _names(graph: Any, path: Path) -> list[str]:
    """Return the nodes' names, which Cytoscape and igraph keep in an attribute."""
    ids = pd.Series(list(map(str, graph)), dtype=object)
    attributes = [
        pd.Series([name for _, name in graph.nodes(data=attribute)], dtype=object)
        for attribute in ("name", "label")
    ]
    complete = [names.map(str) for names in attributes if names.notna().all()]
    if not complete:
        return list(ids)
    names = max(complete, key=lambda names: names.nunique())
    is_repeated = names.duplicated(keep=False)
    if 2 * is_repeated.sum() > len(names):  # these are kinds of nodes, and no names
        return list(ids)
    if is_repeated.any():
        warn(
            f"Several nodes of {path} have one name, so their ids are added to it: "
            f"{listing(names[is_repeated].unique())}."
        )
    return list(names.mask(is_repeated, names + " (" + ids + ")"))
