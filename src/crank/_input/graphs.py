"""Any kind of graph, as row blocks and node names."""

import sys
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from crank._core.graph.blocks import MemoryGraph
from crank._core.graph.communities import Communities
from crank._core.graph.lazy import LazyGraph
from crank._core.model.affiliation import AffiliationModel
from crank._input.labels import check_unique
from crank._input.options import Options


class NamedGraph(NamedTuple):
    """A graph and the names of its rows, which are numbers if it came without any."""

    graph: MemoryGraph | LazyGraph
    nodes: pd.Index


def is_a(value: object, module: str, name: str) -> bool:
    """Test for a class of another library, without importing that."""
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], name))


def plain_index(values: Any) -> pd.Index:
    """Make an index in which tuples stay single names."""
    return pd.Index(list(values), tupleize_cols=False)


def read_graph(source: Any, options: Options) -> NamedGraph:
    """Wrap a matrix without copying it where possible, or convert a graph object."""
    nodes = None
    if is_a(source, "networkx", "Graph"):
        source, nodes = _from_networkx(source)
    elif is_a(source, "igraph", "Graph"):
        source, nodes = _from_igraph(source)
    elif isinstance(source, pd.DataFrame):
        if not source.index.equals(source.columns):
            raise ValueError(
                "A DataFrame is read as an adjacency matrix, so its index and columns must be "
                "the same nodes. For an edge list, use `networkx.from_pandas_edgelist` first."
            )
        source, nodes = source.to_numpy(), source.index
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
        nodes = pd.RangeIndex(source.shape[0])
    check_unique(nodes, "nodes share a name")
    settings = (bool(options.use_weights), options.n_threads)
    if lazy:
        return NamedGraph(LazyGraph(_row_chunked(source), *settings), nodes)
    return NamedGraph(MemoryGraph(_as_csr(source, directed=options.directed), *settings), nodes)


def check_combination(graph: NamedGraph, communities: Communities, options: Options) -> None:
    """Refuse, before any work, a model of other data, and whatever would load a lazy graph."""
    shape = (communities.n_nodes, communities.count)
    if isinstance(options.model, AffiliationModel) and options.model.shape != shape:
        raise ValueError(
            f"The affiliation matrix has shape {options.model.shape}, but nodes by communities "
            f"is {shape}. Give it a row per node and a column per community, in their order."
        )
    if not isinstance(graph.graph, LazyGraph):
        return
    needs_memory = {
        "Overlapping communities": communities.node is not None,
        "`directed=True`": options.directed,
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
        supported = dense.dtype.isnative and dense.dtype != np.float16
        return sparse.csr_array(dense if supported else dense.astype(np.float64))
    if matrix.format == "csc" and not directed:
        return matrix.T  # the same undirected graph, and CSR without a copy
    if matrix.format == "coo":
        # Conversion sums repeated entries, which must not overflow a narrow dtype.
        return sparse.csr_array((matrix.data.astype(np.float64), matrix.coords), matrix.shape)
    return matrix.tocsr()


def _row_chunked(array: Any) -> Any:
    if array.numblocks[0] == 1 < array.numblocks[1]:
        return array.T  # column blocks, as from a CSC store; lazy graphs are symmetric
    return array if array.numblocks[1] == 1 else array.rechunk({1: -1})


def _from_networkx(graph: Any) -> tuple[Any, pd.Index]:
    import networkx as nx

    matrix = nx.to_scipy_sparse_array(graph, dtype=float) if len(graph) else np.empty((0, 0))
    return matrix, plain_index(graph)


def _from_igraph(graph: Any) -> tuple[Any, pd.Index | None]:
    ends = np.array(graph.get_edgelist(), dtype=np.int64).reshape(-1, 2)
    weights = np.array(graph.es["weight"], float) if graph.is_weighted() else np.ones(len(ends))
    matrix = sparse.csr_array((weights, tuple(ends.T)), shape=(graph.vcount(),) * 2)
    names = plain_index(graph.vs["name"]) if graph.is_named() else None
    return matrix if graph.is_directed() else matrix + matrix.T, names
