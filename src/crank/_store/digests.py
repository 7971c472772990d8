"""Digests of the evidence behind a diagnosis, by which later calls know whether it still holds.

Columns are hashed whole. Matrices are hashed on the reference cells, and on some cells of every
cluster, however rare. No digest depends on the order of the cells, or on whether a matrix is dense.
"""

import hashlib
from typing import Any

import numpy as np
from scipy import sparse

from crank._compute import Array
from crank._populations.cells import subsample_cells
from crank._read.dataset import Dataset
from crank._read.embedding import graph_rows
from crank._read.expression import N_REFERENCE_CELLS, subsample_size


def digest_evidence(dataset: Dataset) -> dict[str, str]:
    """Give one short text for each kind of evidence, and one for the settings."""
    shuffled, params = dataset.shuffled, dataset.params
    reference = shuffled[:N_REFERENCE_CELLS]

    # A neighbour is known by its place in the shuffled order, not by its row.
    edges = graph_rows(dataset.neighbors, reference)[:, shuffled]
    parts: dict[str, list[Any]] = {"graph": stored_values(edges)}
    if dataset.embedding is not None:
        parts["embedding"] = stored_values(dataset.embedding.take(reference))
    if dataset.batches is not None and dataset.batch is not None:
        parts["batches"] = [list(dataset.batches.names), dataset.batch[shuffled].astype(np.int64)]
    parts["quality"] = []
    for name, column in dataset.quality.items():
        parts["quality"] += [name, column.role, column.values[shuffled]]
    if (expression := dataset.expression) is not None:
        parts["genes"] = [
            *stored_values(expression.reference.copy()),
            list(expression.names),
            list(expression.symbols),
            expression.is_eligible,
        ]
    parts["clusters"] = _rows_of_each_cluster(dataset)
    parts["settings"] = [sorted((name, str(value)) for name, value in params.items())]
    return {kind: digest(part) for kind, part in parts.items()}


def _rows_of_each_cluster(dataset: Dataset) -> list[Any]:
    labels, shuffled = dataset.clusters.communities.community, dataset.shuffled
    cells = subsample_cells(labels, shuffled, 0)[0]
    parts = stored_values(graph_rows(dataset.neighbors, cells)[:, shuffled])
    if dataset.embedding is not None:
        parts += stored_values(dataset.embedding.take(cells))
    if (expression := dataset.expression) is not None:
        # Any subsample has each cluster's first cells, and in a small object it has them all.
        subsample = expression.latest or expression.subsample(labels, shuffled)
        values = subsample.values
        if len(shuffled) > subsample_size(expression.units, len(expression.names)):
            values = values[np.flatnonzero(np.isin(subsample.cells, cells))]
        parts += stored_values(values.copy())
    return parts


def stored_values(matrix: Any) -> list[Array]:
    """Give the arrays that identify a matrix, whether it is dense or not."""
    matrix = sparse.csr_array(matrix)
    matrix.eliminate_zeros()
    matrix.sort_indices()
    return [matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data]


def digest(parts: list[Any]) -> str:
    """Hash some arrays and plain values."""
    hashed = hashlib.blake2b(digest_size=12)
    for part in parts:
        hashed.update(part.tobytes() if isinstance(part, np.ndarray) else ascii(part).encode())
    return hashed.hexdigest()
