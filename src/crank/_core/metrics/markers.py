"""Marker strength: how well a community's best genes tell it from all other cells."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from crank._core.compute import Array, kernel, thread_map
from crank._core.graph.communities import Communities

N_MARKERS = 5
GENES_AT_ONCE = 128


class Markers(NamedTuple):
    """Each community's best genes, best first, and their one-versus-rest AUROC."""

    genes: Array
    auroc: Array


def find_markers(expression: Any, communities: Communities, n_jobs: int) -> Markers:
    """Rank each gene's stored values only: all zeros share one rank."""
    members = communities.indicator()
    if sparse.issparse(expression):
        expression = expression.tocsc()

    def score(first: int) -> Array:
        genes = expression[:, first : first + GENES_AT_ONCE]
        genes = sparse.csc_array(genes.astype(np.float64))
        genes.sum_duplicates()
        if not np.isfinite(genes.data).all():
            raise ValueError(
                "The expression matrix has NaN or infinite values. "
                "Choose another with `layer` or `use_raw`."
            )
        stored = (genes.indptr, genes.indices, genes.data)
        return _aurocs(*stored, members.indptr, members.indices, communities.sizes)

    best = Markers(np.empty((communities.count, 0), int), np.empty((communities.count, 0)))
    firsts = range(0, expression.shape[1], GENES_AT_ONCE)
    for first, auroc in zip(firsts, thread_map(score, firsts, n_jobs), strict=True):
        numbers = np.broadcast_to(first + np.arange(auroc.shape[1]), auroc.shape)
        candidates = (np.hstack([best.genes, numbers]), np.hstack([best.auroc, auroc]))
        top = np.argsort(-candidates[1], axis=1, kind="stable")[:, :N_MARKERS]
        best = Markers(*(np.take_along_axis(values, top, axis=1) for values in candidates))
    return best


@kernel
def _aurocs(
    indptr: Array, cells: Array, values: Array, member_ptr: Array, member_of: Array, sizes: Array
) -> Array:
    n_cells = len(member_ptr) - 1
    out = np.full((len(sizes), len(indptr) - 1), 0.5)
    for gene in range(len(indptr) - 1):
        own = values[indptr[gene] : indptr[gene + 1]]
        order = np.argsort(own)
        n_unstored = n_cells - len(own)
        zero_rank = (own < 0).sum() + (n_unstored + (own == 0).sum() + 1) / 2
        rank_sums = sizes * zero_rank
        first = 0
        while first < len(own):
            value, last = own[order[first]], first
            while last < len(own) and own[order[last]] == value:
                last += 1
            rank = (first + last + 1) / 2 + (n_unstored if value > 0 else 0)
            for entry in order[first:last]:
                cell = cells[indptr[gene] + entry]
                for m in range(member_ptr[cell], member_ptr[cell + 1]):
                    rank_sums[member_of[m]] += (rank - zero_rank) * (value != 0)
            first = last
        for c, size in enumerate(sizes):
            if 0 < size < n_cells:
                out[c, gene] = (rank_sums[c] - size * (size + 1) / 2) / (size * (n_cells - size))
    return out
