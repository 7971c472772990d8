"""Find communities for users who bring none."""

from typing import Any

import numpy as np
from scipy import sparse


def leiden(matrix: Any, resolution: float = 1.0) -> np.ndarray:
    """Cluster the undirected form of a weighted graph, with a fixed seed."""
    import igraph
    import leidenalg

    if not 0 < resolution < np.inf:
        raise ValueError(f"--resolution must be a positive number, not {resolution}.")
    upper = sparse.triu(matrix + matrix.T, k=1).tocoo()
    partition = leidenalg.find_partition(
        igraph.Graph(matrix.shape[0], np.c_[upper.row, upper.col].tolist()),
        leidenalg.RBConfigurationVertexPartition,
        weights=upper.data.tolist(),
        resolution_parameter=resolution,
        seed=0,
    )
    return np.array(partition.membership)
