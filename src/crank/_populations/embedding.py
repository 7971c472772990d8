"""What one pass over an embedding tells about clusters and batches."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from crank._core.compute import Array, divide
from crank._core.graph.communities import Communities
from crank._populations.tiles import Tile, Tiles, dense, sum_by, take_rows, thinned

#: A cluster is cut in two on at most this many of its cells, and on fewer in a wide embedding.
SAMPLE_CELLS = (40, 1000)
SAMPLE_VALUES = 2**24


class Embedding(NamedTuple):
    """Sums of the coordinates, which are centred, and divided by the root of their spread.

    The first few axes hold most of the variance, and the later ones tell related types apart.
    This scaling is half way to giving all the same say.
    """

    by_cluster: Array
    by_batch: Array
    #: The mean squared distance of a cell from that mean.
    variance: float
    #: Some members of each cluster, and their coordinates.
    sampled: Array
    sample: Array


def sum_embedding(tiles: Tiles, clusters: Communities, batches: Communities) -> Embedding:
    """Sum the coordinates by cluster and by batch, and keep a sample of each cluster."""
    n_cells, n_dimensions = tiles.shape
    # A batch is summed over the clusters' members, so that it lacks the unlabelled cells too.
    members = clusters.indicator()
    in_batches = sparse.diags_array(members.sum(axis=1)) @ batches.indicator()
    groups = sparse.hstack([members, in_batches], format="csr")
    most = np.clip(SAMPLE_VALUES // (n_dimensions * clusters.count), *SAMPLE_CELLS)
    sampled = thinned(clusters, most)
    cells = clusters.nodes[sampled]

    def of_tile(tile: Tile) -> tuple[Array, Array, slice, Array]:
        values = tile.values.astype(np.float64)
        at, own = take_rows(tile, cells)
        moments = np.array([values.sum(axis=0), (values * values).sum(axis=0)])
        return sum_by(groups, tile.rows, values), moments, at, dense(own)

    sums, moments = np.zeros((groups.shape[1], n_dimensions)), np.zeros((2, n_dimensions))
    sample = np.empty((len(cells), n_dimensions))
    for columns, (part, part_moments, at, own) in tiles.map(of_tile):
        sums[:, columns] += part
        moments[:, columns] += part_moments / n_cells
        sample[at, columns] = own
    mean, variances = moments[0], moments[1] - moments[0] ** 2
    # Within rounding of its mean, an axis is constant.
    spread = np.sqrt(variances * (variances > 1e-12 * mean**2))
    scale, variance = divide(1, np.sqrt(spread)), spread.sum()
    sums = (sums - np.outer(groups.sum(axis=0), mean)) * scale
    sample -= mean
    sample *= scale
    return Embedding(sums[: clusters.count], sums[clusters.count :], variance, sampled, sample)
