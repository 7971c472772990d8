"""Read any kind of graph, and any way to write down communities, into the arrays of the core."""

import sys
import tempfile
from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import chain
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from crank._compute import entry_rows, row_maxima, summed_copy
from crank._core.communities import Communities
from crank._core.graph import LazyGraph, MemoryGraph
from crank._core.network import Network
from crank._core.options import Options
from crank._io.labels import (
    NamedCommunities,
    Nodes,
    check_unique,
    plain_index,
    read_labels,
    warn_about_unassigned,
)
from crank._messages import CALL, argument, warn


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
        return NamedGraph(
            LazyGraph(_row_chunked(source), *settings, scratch=_scratch_folder()), nodes
        )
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
    """Refuse NaN in a dense table without zeros, where it probably stands for a missing edge."""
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


class GivenCommunities(NamedTuple):
    """Communities as the user gave them, over the nodes that they mention."""

    named: NamedCommunities
    nodes: Nodes
    #: Whether those nodes come as rows, which have an order. In lists and dicts they have none.
    in_rows: bool

    def on(self, nodes: Nodes, what: str = "`communities`") -> NamedCommunities:
        """Return the same communities over the nodes of a graph."""
        rows = (
            nodes.match(self.nodes, what) if self.in_rows else nodes.locate(self.nodes.names, what)
        )
        if rows is None:
            return self.named
        if np.bincount(rows).max() > 1:
            raise ValueError("A node has several labels. For overlap, pass lists of nodes instead.")
        members = self.named.communities
        kept = members.community >= 0
        values = np.ones(kept.sum()) if members.probability is None else members.probability[kept]
        entries = (values, (rows[members.nodes[kept]], members.community[kept]))
        return _named(sparse.csc_array(entries, (len(nodes), members.count)), self.named.names)


def read_communities(source: Any, graph: Nodes | None, threshold: float | None) -> GivenCommunities:
    """Read labels, node lists, a mapping, a partition or a matrix, going through it only once."""
    if is_a(source, "igraph", "VertexClustering") or is_a(source, "igraph", "VertexCover"):
        nodes, lists = igraph_nodes(source.graph), list(source)
        matrix = _incidence(np.fromiter(chain.from_iterable(lists), int), lists, len(nodes))
        return GivenCommunities(_named(matrix, pd.RangeIndex(len(lists))), nodes, in_rows=True)
    if is_matrix(source):
        return GivenCommunities(read_memberships(source, threshold), _rows_of(source), in_rows=True)
    if isinstance(source, str | bytes) or not isinstance(source, Iterable):
        raise TypeError(
            f"Cannot read communities from {type(source).__name__}. Pass a label per node, lists "
            "of nodes, a dict of name to nodes, or a nodes by communities matrix."
        )
    values: Any = source.values() if isinstance(source, Mapping) else source
    if not isinstance(values, np.ndarray | pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        values = list(values)
    keys = Nodes(plain_index(source)) if isinstance(source, Mapping) else _rows_of(values)
    # A million labels need not all be looked at: in a sequence, the first shows the form.
    telling = values if isinstance(source, Mapping) else list(values[:1])
    if any(map(_is_collection, telling)):
        return _from_lists(values, keys, graph)
    named = read_labels(values)
    warn_about_unassigned(named.names)
    return GivenCommunities(named, keys, in_rows=not isinstance(source, Mapping))


def is_matrix(source: Any) -> bool:
    """Tell a matrix of memberships from the other forms."""
    return getattr(source, "ndim", 1) == 2


def read_memberships(source: Any, threshold: float | None) -> NamedCommunities:
    """Read a matrix of membership probabilities, in which 0 and 1 mean hard membership."""
    if threshold is not None and not (isinstance(threshold, Real) and 0 < threshold <= 1):
        raise ValueError(f"`threshold` must be above 0 and at most 1, not {threshold!r}.")
    names = pd.RangeIndex(source.shape[1])
    if isinstance(source, pd.DataFrame):
        names, source = source.columns, source.fillna(0)
    if not sparse.issparse(source):
        source = np.asarray(source, dtype=np.float64)
    matrix = summed_copy(sparse.csr_array(source))
    if not ((matrix.data >= 0) & (matrix.data <= 1 + 1e-6)).all():
        raise ValueError(
            "Memberships must be probabilities from 0 to 1, without NaN. Normalise them first; "
            "BigCLAM's affiliation strengths go into `crank.AffiliationModel`."
        )
    if matrix.nnz:
        limit = row_maxima(matrix)[entry_rows(matrix)] / 2 if threshold is None else threshold
        matrix.data[matrix.data < limit] = 0
    matrix.data = np.minimum(matrix.data, 1)
    matrix.eliminate_zeros()
    return _named(matrix.tocsc(), names)


def _rows_of(source: Any) -> Nodes:
    if isinstance(source, pd.Series | pd.DataFrame):
        return Nodes(source.index)
    return Nodes.counted(source.shape[0] if is_matrix(source) else len(source))


def _from_lists(lists: Any, keys: Nodes, graph: Nodes | None) -> GivenCommunities:
    if not all(map(_is_collection, lists)):
        raise TypeError("`communities` mixes lists of nodes with single values. Use one form.")
    lists = [
        members.tolist() if isinstance(members, np.ndarray) else list(members) for members in lists
    ]
    codes, listed = pd.factorize(plain_index(chain.from_iterable(lists)), use_na_sentinel=False)
    matrix = _incidence(codes, lists, len(listed))
    if _lists_labels(keys, listed, graph):
        return GivenCommunities(_named(matrix.T.tocsc(), listed), keys, in_rows=False)
    return GivenCommunities(_named(matrix, keys.names), Nodes(listed), in_rows=False)


def _lists_labels(keys: Nodes, listed: pd.Index, graph: Nodes | None) -> bool:
    """Tell whether a mapping goes from nodes to labels, rather than from labels to nodes."""
    few = 0 < 2 * len(listed) <= len(keys)
    if keys.nameless:
        if few and graph is not None and len(keys) == len(graph):
            raise ValueError(
                "`communities` has a list for each node, but lists are read as the members of "
                "one community each. Pass a dict of node to labels, or an array of memberships."
            )
        return False
    if graph is not None:
        if 2 * len(keys) <= len(graph) or graph.find(keys.names) is None:
            return False
        if graph.find(listed) is None:
            return few or not listed.isin(graph.names).any()
    if few:
        warn(
            f"{len(keys):,} keys share only {len(listed):,} values, so the keys are read as nodes "
            "and the values as their communities. To be explicit, pass lists of nodes."
        )
    return few


def _incidence(rows: np.ndarray, lists: list[list[Any]], n_rows: int) -> sparse.csc_array:
    columns = np.repeat(np.arange(len(lists)), [len(members) for members in lists])
    matrix = sparse.csc_array((np.ones(len(rows)), (rows, columns)), (n_rows, len(lists)))
    matrix.sum_duplicates()
    matrix.data[:] = 1  # a node that is listed twice is a member once
    return matrix


def _named(matrix: sparse.csc_array, names: pd.Index) -> NamedCommunities:
    if matrix.nnz == 0:
        raise ValueError("No community has a member. Check the communities, or lower `threshold`.")
    check_unique(names, "communities share a name")
    matrix.sort_indices()
    return NamedCommunities(Communities.from_matrix(matrix), names)


def _is_collection(value: object) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes)


def warn_about_graph(network: Network, *, named_distances: bool, unit: str) -> None:
    """Warn about distances and about nodes without edges."""
    if network.resembles_distances or named_distances:
        warn(
            "The graph looks like a matrix of distances, but larger weights are read as closer. "
            "Pass the `connectivities` instead, or "
            f"{argument('unweighted', python='use_weights=False')}."
        )
    if n_isolated := np.count_nonzero(network.n_neighbors == 0):
        warn(f"{n_isolated} of the {unit} have no edges, and lower the metrics of their clusters.")


def _scratch_folder() -> Path | None:
    """Return a temporary folder for the rest of the call, if all of dask's tasks can reach one."""
    call = CALL.get()
    if call is None or (parent := _local_disk()) is None:
        return None
    folder = tempfile.TemporaryDirectory(prefix="crank-", dir=parent, ignore_cleanup_errors=True)
    return Path(call.cleanup.enter_context(folder))


def _local_disk() -> Path | None:
    import dask

    # A cluster's workers need not share a disk.
    if dask.config.get("scheduler", None) not in (None, "threads", "sync", "synchronous"):
        return None
    try:
        import psutil
    except ImportError:
        return None
    parent = Path(dask.config.get("temporary-directory", None) or tempfile.gettempdir()).resolve()
    mounts = [m for m in psutil.disk_partitions(all=True) if parent.is_relative_to(m.mountpoint)]
    disk = max(reversed(mounts), key=lambda mount: len(mount.mountpoint), default=None)
    return parent if disk and disk.fstype not in ("tmpfs", "ramfs") and parent.is_dir() else None
