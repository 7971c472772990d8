"""Every way to write down communities."""

from collections.abc import Iterable, Mapping
from itertools import chain
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from crank._compute import entry_rows, row_maxima, summed_copy
from crank._graph.communities import Communities
from crank._input.graphs import igraph_nodes, is_a
from crank._input.labels import NamedCommunities, check_unique, read_labels, warn_about_unassigned
from crank._input.nodes import Nodes, plain_index
from crank._messages import warn


class Written(NamedTuple):
    """Communities over the nodes that they mention themselves."""

    named: NamedCommunities
    nodes: Nodes
    #: Whether those nodes come as rows, which have an order. In lists and dicts they have none.
    in_rows: bool

    def on(self, nodes: Nodes, what: str = "`communities`") -> NamedCommunities:
        """Give the same communities over the nodes of a graph."""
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


def read_communities(source: Any, graph: Nodes | None, threshold: float | None) -> Written:
    """Read labels, node lists, a mapping, a partition or a matrix, going through it only once."""
    if is_a(source, "igraph", "VertexClustering") or is_a(source, "igraph", "VertexCover"):
        nodes, lists = igraph_nodes(source.graph), list(source)
        matrix = _incidence(np.fromiter(chain.from_iterable(lists), int), lists, len(nodes))
        return Written(_named(matrix, pd.RangeIndex(len(lists))), nodes, in_rows=True)
    if is_matrix(source):
        return Written(read_memberships(source, threshold), _rows_of(source), in_rows=True)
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
    return Written(named, keys, in_rows=not isinstance(source, Mapping))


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


def _from_lists(lists: Any, keys: Nodes, graph: Nodes | None) -> Written:
    if not all(map(_is_collection, lists)):
        raise TypeError("`communities` mixes lists of nodes with single values. Use one form.")
    lists = [
        members.tolist() if isinstance(members, np.ndarray) else list(members) for members in lists
    ]
    codes, listed = pd.factorize(plain_index(chain.from_iterable(lists)), use_na_sentinel=False)
    matrix = _incidence(codes, lists, len(listed))
    if _lists_labels(keys, listed, graph):
        return Written(_named(matrix.T.tocsc(), listed), keys, in_rows=False)
    return Written(_named(matrix, keys.names), Nodes(listed), in_rows=False)


def _lists_labels(keys: Nodes, listed: pd.Index, graph: Nodes | None) -> bool:
    """Tell each node's list of communities from each community's list of nodes."""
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
