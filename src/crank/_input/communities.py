"""Every way to write down communities."""

from collections.abc import Iterable, Mapping
from itertools import chain, islice
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from crank._core.compute import Array
from crank._core.graph.blocks import entry_rows, summed_copy
from crank._core.graph.communities import Communities
from crank._input.graphs import is_a, plain_index
from crank._input.labels import NamedCommunities, check_unique, read_labels
from crank._messages import listing


def read_communities(
    source: Any, nodes: pd.Index, *, threshold: float | None = None
) -> NamedCommunities:
    """Read labels, node lists, a mapping or a matrix, against the graph's nodes."""
    if is_a(source, "igraph", "VertexClustering") or is_a(source, "igraph", "VertexCover"):
        return _from_lists(list(source), pd.RangeIndex(len(source)), pd.RangeIndex(len(nodes)))
    if _is_matrix(source):
        return read_memberships(source, nodes, threshold)
    if isinstance(source, str | bytes) or not isinstance(source, Iterable):
        raise TypeError(
            f"Cannot read communities from {type(source).__name__}. Pass a label per node, lists "
            "of nodes, a dict of name to nodes, or a nodes by communities matrix."
        )
    if isinstance(source, Mapping):
        if any(map(_is_collection, source.values())):
            return _from_lists(list(source.values()), plain_index(source), nodes)
        by_node = pd.Series(list(source.values()), index=plain_index(source))
        return read_labels(_aligned(by_node, nodes))
    if not isinstance(source, np.ndarray | pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        source = list(source)
    if len(source) and _is_collection(next(iter(source))):
        names = source.index if isinstance(source, pd.Series) else pd.RangeIndex(len(source))
        return _from_lists(list(source), names, nodes)
    return read_labels(_one_per_node(source, nodes))


def list_nodes(*sources: Any) -> pd.Index:
    """Find the nodes that sets of communities speak of, where no graph lists them."""
    indexed = [s.index for s in sources if isinstance(s, pd.Series | pd.DataFrame)]
    named: list[Any] = []
    length = None
    for source in sources:
        values = source.values() if isinstance(source, Mapping) else source
        if not _is_matrix(source) and any(map(_is_collection, islice(values, 1))):
            named.extend(chain.from_iterable(values))
            indexed = [index for index in indexed if index is not getattr(source, "index", None)]
        elif isinstance(source, Mapping):
            named.extend(source)
        elif not isinstance(source, pd.Series | pd.DataFrame):
            length = np.shape(source)[0]
    if length is not None:
        return indexed[0] if indexed and len(indexed[0]) == length else pd.RangeIndex(length)
    if indexed and not named and all(index.equals(indexed[0]) for index in indexed):
        return indexed[0]  # as they are, since cell names may repeat
    return plain_index(dict.fromkeys(chain(*indexed, named)))


def _is_matrix(source: Any) -> bool:
    return getattr(source, "ndim", 1) == 2


def read_memberships(source: Any, nodes: pd.Index, threshold: float | None) -> NamedCommunities:
    """Read a matrix of membership probabilities, in which 0 and 1 mean hard membership."""
    if threshold is not None and not (isinstance(threshold, Real) and 0 < threshold <= 1):
        raise ValueError(f"`threshold` must be above 0 and at most 1, not {threshold!r}.")
    names = source.columns if isinstance(source, pd.DataFrame) else pd.RangeIndex(source.shape[1])
    source = _one_per_node(source, nodes)
    if isinstance(source, pd.DataFrame):
        source = source.fillna(0)  # nodes that the frame leaves out
    if not sparse.issparse(source):
        source = np.asarray(source, dtype=np.float64)
    matrix = summed_copy(sparse.csr_array(source))
    if not ((matrix.data >= 0) & (matrix.data <= 1 + 1e-6)).all():
        raise ValueError(
            "Memberships must be probabilities from 0 to 1, without NaN. Normalise them first; "
            "BigCLAM's affiliation strengths go into `crank.AffiliationModel`."
        )
    if matrix.nnz:
        strongest = matrix.max(axis=1).toarray().ravel()[entry_rows(matrix)]
        matrix.data[matrix.data < (threshold or strongest / 2)] = 0
    matrix.data = np.minimum(matrix.data, 1)
    matrix.eliminate_zeros()
    return _named(matrix.tocsc(), names)


def _from_lists(lists: list[Any], names: pd.Index, nodes: pd.Index) -> NamedCommunities:
    if not all(map(_is_collection, lists)):
        raise TypeError("`communities` mixes lists of nodes with single values. Use one form.")
    lists = [list(members) for members in lists]
    rows = _locate(plain_index(chain.from_iterable(lists)), nodes)
    columns = np.repeat(np.arange(len(lists)), [len(members) for members in lists])
    matrix = sparse.csc_array((np.ones(len(rows)), (rows, columns)), (len(nodes), len(lists)))
    matrix.data[:] = 1  # a node that is listed twice is a member once
    return _named(matrix, names)


def _named(matrix: sparse.csc_array, names: pd.Index) -> NamedCommunities:
    if matrix.nnz == 0:
        raise ValueError("No community has a member. Check the communities, or lower `threshold`.")
    check_unique(names, "communities share a name")
    return NamedCommunities(Communities.from_matrix(matrix), names)


def _is_collection(value: object) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes)


def _one_per_node(values: Any, nodes: pd.Index) -> Any:
    """Match rows to nodes: by the index if both have names, else by position."""
    length = values.shape[0] if hasattr(values, "shape") else len(values)
    if isinstance(values, pd.Series | pd.DataFrame) and not values.index.equals(nodes):
        numbered = values.index.dtype.kind in "iu"
        if isinstance(nodes, pd.RangeIndex):
            by_name = numbered and values.index.isin(nodes).all()
        else:
            by_name = not isinstance(values.index, pd.RangeIndex) or values.index.isin(nodes).all()
        if by_name:
            return _aligned(values, nodes)
    if length != len(nodes):
        raise ValueError(
            f"The communities cover {length:,} rows, but the graph has {len(nodes):,} nodes. "
            "Give one row per node, in the graph's order, with missing values where needed."
        )
    return values


def _aligned(values: Any, nodes: pd.Index) -> Any:
    if values.index.has_duplicates:
        raise ValueError("A node has several labels. For overlap, pass lists of nodes instead.")
    rows = _locate(values.index.to_flat_index(), nodes)
    return values.set_axis(rows).reindex(range(len(nodes)))


def _locate(wanted: pd.Index, nodes: pd.Index) -> Array:
    rows = nodes.get_indexer(wanted)
    if (rows < 0).any():
        raise ValueError(
            f"The communities name nodes that the graph lacks: "
            f"{listing(wanted[rows < 0].unique())}. Add them to the graph, or remove them; "
            f"the graph's nodes look like {nodes[:3].tolist()}."
        )
    return rows
