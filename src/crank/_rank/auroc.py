"""Marker strength: how well a community's best genes tell it from all other cells."""

from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from crank._compute import Array, divide, thread_map
from crank._graph.communities import Communities

N_MARKERS = 5
GENES_AT_ONCE = 128


def find_markers(expression: Any, communities: Communities, n_jobs: int) -> tuple[Array, Array]:
    """Give each community's genes of highest AUROC, which is its mean rank rescaled, and that."""
    members, n = communities.membership().T, communities.sizes[:, None]
    if sparse.issparse(expression):
        expression = expression.tocsc()

    def score(first: int) -> Array:
        ranks = _ranks_above_zero(expression[:, first : first + GENES_AT_ONCE])
        excess = (members @ ranks).toarray() - n * ranks.sum(axis=0) / communities.n_nodes
        return 0.5 + divide(excess, n * (communities.n_nodes - n))

    genes, auroc = np.empty((communities.count, 0), int), np.empty((communities.count, 0))
    firsts = range(0, expression.shape[1], GENES_AT_ONCE)
    for first, scores in zip(firsts, thread_map(score, firsts, n_jobs), strict=True):
        numbers = np.broadcast_to(first + np.arange(scores.shape[1]), scores.shape)
        genes, auroc = np.hstack([genes, numbers]), np.hstack([auroc, scores])
        best = np.argsort(-auroc, axis=1, kind="stable")[:, :N_MARKERS]
        genes, auroc = (np.take_along_axis(values, best, axis=1) for values in (genes, auroc))
    return genes, auroc


def _ranks_above_zero(expression: Any) -> sparse.csc_array:
    """Rank each gene's cells, less the rank that all zeros share, so that it stays sparse."""
    genes = sparse.csc_array(expression.astype(np.float64))
    genes.sum_duplicates()
    if not np.isfinite(genes.data).all():
        raise ValueError(
            "The expression matrix has NaN or infinite values. "
            "Choose another with `layer` or `use_raw`."
        )
    for first, last in pairwise(genes.indptr):
        values = np.append(genes.data[first:last], 0)
        _, which, counts = np.unique(values, return_inverse=True, return_counts=True)
        counts[which[-1]] += genes.shape[0] - len(values)
        rank = np.cumsum(counts) - counts / 2
        genes.data[first:last] = rank[which[:-1]] - rank[which[-1]]
    return genes
