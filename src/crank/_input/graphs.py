"""Any kind of graph, as row blocks and node names."""

import sys
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from crank._graph.blocks import MemoryGraph
from crank._graph.communities import Communities
from crank._graph.lazy import LazyGraph
from crank._input.nodes import Nodes, plain_index
from crank._input.options import Options
from crank._messages import argument, warn


class NamedGraph(NamedTuple):
    """A graph and its nodes."""

    graph: MemoryGraph | LazyGraph
    nodes: Nodes

    def on(self, nodes: Nodes, what: str) -> "NamedGraph":
        """Put the graph in the order of as many other nodes."""
        rows = nodes.match(self.nodes, what)
        if rows is None or not isinstance(self.graph, MemoryGraph):  # lazy ones have no names
            return self
        order = np.argsort(rows)
        return NamedGraph(replace(self.graph, matrix=self.graph.matrix[order][:, order]), nodes)


def is_a(value: object, module: str, name: str) -> bool:
    """Test for a class of another library, without importing that."""
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], name))


def read_graph(source: Any, options: Options) -> NamedGraph:
    """Wrap a matrix without copying it where possible, or convert a graph object."""
    nodes = None
    if is_a(source, "networkx", "Graph"):
        source, nodes = _from_networkx(source, options), Nodes(plain_index(source))
    elif is_a(source, "igraph", "Graph"):
        source, nodes = _from_igraph(source), igraph_nodes(source)
    elif isinstance(source, pd.DataFrame):
        source, nodes = _from_frame(source), Nodes(source.index)
    elif isinstance(source, list):
        source = np.array(source)

    lazy = is_a(source, "dask.array", "Array")
    if not (lazy or sparse.issparse(source) or isinstance(source, np.ndarray)):
        raise TypeError(
            f"Cannot read a graph from {type(source).__name__}. Pass a scipy, numpy or dask "
            "matrix, or a networkx or igraph graph; for an AnnData, use `crank.tl.prioritize`."
        )
    _check_matrix(source)
    if nodes is None:
        nodes = Nodes.counted(source.shape[0])
    settings = (bool(options.use_weights), options.n_threads)
    if lazy:
        return NamedGraph(LazyGraph(_row_chunked(source), *settings), nodes)
    return NamedGraph(MemoryGraph(_as_csr(source, directed=options.directed), *settings), nodes)


def igraph_nodes(graph: Any) -> Nodes:
    """Name an igraph's vertices. `Graph.from_networkx` keeps their names as `_nx_name`."""
    if graph.is_named():
        return Nodes(plain_index(graph.vs["name"]))
    if "_nx_name" in graph.vs.attributes():
        return Nodes(plain_index(graph.vs["_nx_name"]), numbered=True)
    return Nodes.counted(graph.vcount())


def check_combination(graph: NamedGraph, communities: Communities, options: Options) -> None:
    """Refuse, before any work, whatever would load a lazy graph."""
    if not isinstance(graph.graph, LazyGraph):
        return
    needs_memory = {
        "Overlapping communities": communities.node is not None,
        argument("directed", python="directed=True"): options.directed,
        "`calibrate=False`": not options.calibrate,
        "`model`": options.model is not None,
        "The metric 'tpr'": "tpr" in options.metrics,
    }
    for option, used in needs_memory.items():
        if used:
            raise NotImplementedError(
                f"{option} cannot run out of core. Leave that out, or load the graph into "
                "memory first with its `.compute()`."
            )


def _check_matrix(matrix: Any) -> None:
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(
            f"The graph has shape {matrix.shape}. Pass a square matrix of nodes by nodes."
        )
    if matrix.shape[0] == 0:
        raise ValueError("The graph has no nodes, so there is nothing to rank. Check its source.")
    if matrix.dtype.kind not in "biuf":
        raise TypeError(f"The graph's weights are {matrix.dtype}. Convert them to real numbers.")


def _as_csr(matrix: Any, *, directed: bool) -> Any:
    if not sparse.issparse(matrix):
        dense = np.asarray(matrix)
        if dense.dtype.kind == "f" and np.count_nonzero(dense) > dense.size - len(dense) - 1:
            _check_no_gaps(dense)
        supported = dense.dtype.isnative and dense.dtype != np.float16
        return sparse.csr_array(dense if supported else dense.astype(np.float64))
    if matrix.format == "csc" and not directed:
        return matrix.T  # the same undirected graph, and CSR without a copy
    if matrix.format == "coo":
        # Conversion sums repeated entries, which must not overflow a narrow dtype.
        return sparse.csr_array((matrix.data.astype(np.float64), matrix.coords), matrix.shape)
    return matrix.tocsr()


def _check_no_gaps(dense: np.ndarray) -> None:
    """In a table without zeros, as from `pivot`, NaN is no missing weight but a missing edge."""
    if np.isnan(dense).any():
        raise ValueError(
            "The graph has NaN, infinite or negative weights, and no zeros. If NaN means that "
            "there is no edge, replace it with 0."
        )


def _row_chunked(array: Any) -> Any:
    if array.numblocks[0] == 1 < array.numblocks[1]:
        return array.T  # column blocks, as from a CSC store; lazy graphs are symmetric
    return array if array.numblocks[1] == 1 else array.rechunk({1: -1})


def _from_frame(frame: pd.DataFrame) -> np.ndarray:
    if frame.index.equals(frame.columns):
        return frame.to_numpy()
    places = Nodes(frame.index).find(frame.columns)
    if places is None or sorted(places) != list(range(len(frame))):
        raise ValueError(
            "A DataFrame is read as an adjacency matrix, so its index and columns must be "
            "the same nodes. For an edge list, use `networkx.from_pandas_edgelist` first."
        )
    return frame.to_numpy()[:, np.argsort(places)]


def _from_networkx(graph: Any, options: Options) -> Any:
    number = {node: i for i, node in enumerate(graph)}
    edges = list(graph.edges(data=True))
    n_weighted = sum("weight" in data for *_, data in edges)
    if options.use_weights and 0 < n_weighted < len(edges):
        warn(
            f"{len(edges) - n_weighted:,} of the edges have no `weight`, and count as 1. "
            "Give them one, or pass `use_weights=False`."
        )
    ends = [(number[u], number[v]) for u, v, _ in edges]
    weights = [data.get("weight", 1) for *_, data in edges]
    return _from_edges(ends, weights, len(graph), directed=graph.is_directed())


def _from_igraph(graph: Any) -> Any:
    weights = graph.es["weight"] if graph.is_weighted() else np.ones(graph.ecount())
    return _from_edges(graph.get_edgelist(), weights, graph.vcount(), directed=graph.is_directed())


def _from_edges(ends: Any, weights: Any, n_nodes: int, *, directed: bool) -> sparse.csr_array:
    u, v = np.array(ends, dtype=np.int64).reshape(-1, 2).T
    matrix = sparse.csr_array((np.array(weights, dtype=float), (u, v)), shape=(n_nodes, n_nodes))
    return matrix if directed else matrix + matrix.T
