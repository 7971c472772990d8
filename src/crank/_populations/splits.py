"""Find the populations that a cluster hides.

Leiden cuts each cluster into pieces, and would do so in pure noise too. So the pieces are joined
again until genes tell all that are left apart. Those are the cluster's *parts*, and nearly always
there is only one.
"""

from collections.abc import Callable
from itertools import count

import numpy as np

from crank._compute import Array, divide, thread_map
from crank._graph.communities import members_by
from crank._populations.cells import indicator, sum_terms
from crank._populations.genes import (
    TIE_BREAK,
    Profile,
    Subsample,
    best_genes,
    contrast_of,
    on_off_scores,
)
from crank._populations.groups import MAX_TWIN_OVERLAP, batch_overlap
from crank._populations.pieces import Pieces
from crank._populations.strata import Part, Strata

#: Only the genes that vary most between a cluster's pieces can split it.
N_CANDIDATE_GENES = 300


def find_parts(
    pieces: Pieces, subsample: Subsample | None, batch: Array | None, distinct: float, n_jobs: int
) -> Array:
    """Give each piece its part within its cluster, from 0 for the largest.

    `batch` is each cell's batch, or -1, and `distinct` the contrast that parts have to reach.
    Without genes, only a gap can part a cluster.
    """
    n_pieces, n_clusters, sizes = len(pieces.cluster), pieces.cluster[-1] + 1, pieces.cells.sizes
    if subsample is not None:
        piece_of_row = pieces.of_cell[subsample.cells]
        cluster_of_row = np.append(pieces.cluster, -1)[piece_of_row]
        rows_by_cluster = members_by(cluster_of_row, n_clusters)
    elif batch is not None:
        batch_counts = (indicator(batch, batch.max() + 1) @ pieces.cells.membership()).toarray().T

    def parts_of(cluster: int) -> list[Part]:
        span = pieces.of_cluster(cluster)
        if subsample is None:
            counts = None if batch is None else batch_counts[span]
            return _parts_by_gaps(pieces.island[span], counts)
        rows = rows_by_cluster[cluster]
        cells = subsample.rows(rows)
        own_batch = None if batch is None else batch[cells.cells]
        return _parts_by_genes(cells, piece_of_row[rows] - span.start, own_batch, distinct)

    part_of_piece = np.zeros(n_pieces, dtype=int)
    cut_clusters = np.flatnonzero(np.bincount(pieces.cluster) > 1).tolist()
    found = thread_map(parts_of, cut_clusters, n_jobs)
    for cluster, parts in zip(cut_clusters, found, strict=True):
        span = pieces.of_cluster(cluster)
        part_sizes = np.array([sizes[span][list(part)].sum() for part in parts])
        for number, place in enumerate(np.argsort(-part_sizes, kind="stable")):
            part_of_piece[span][list(parts[place])] = number
    return part_of_piece


def _parts_by_genes(
    cells: Subsample, piece: Array, batch: Array | None, distinct: float
) -> list[Part]:
    """Join one cluster's pieces until genes tell them apart, in any batch and at any depth."""
    n_pieces = piece.max() + 1
    candidates = _most_variable_genes(cells, piece, n_pieces)
    sums = cells.sum_by(piece, n_pieces, candidates)

    def contrasts(part: Part, others: list[Part]) -> Array:
        profiles = sums.unions([part, *others])
        one, rest = (Profile(*(field[rows] for field in profiles)) for rows in (0, slice(1, None)))
        return contrast_of(on_off_scores(one, rest))

    rough = _join_until_distinct([(number,) for number in range(n_pieces)], contrasts, distinct)
    if len(rough) == 1:
        return rough
    strata = Strata.of(cells, piece, batch, candidates)

    def fair_contrasts(part: Part, others: list[Part]) -> Array:
        fair = contrast_of(strata.scores(*strata.matched(part, others)))
        # Among pairs that the batches alone part, the most alike go first.
        plain = contrasts(part, others)
        return np.minimum(fair + TIE_BREAK * plain, plain)

    return _join_until_distinct(rough, fair_contrasts, distinct)


def _most_variable_genes(cells: Subsample, piece: Array, n_pieces: int) -> Array:
    (sums,) = sum_terms(cells.values, [np.asarray], piece, n_pieces, cells.weights)
    means = divide(sums, np.bincount(piece, cells.weights, n_pieces)[:, None])
    highest = means.max(axis=0)
    best_possible_score = divide((highest - means.min(axis=0)) ** 2, highest)
    return np.sort(best_genes(best_possible_score * cells.deciding, N_CANDIDATE_GENES))


def _parts_by_gaps(island: Array, batch_counts: Array | None) -> list[Part]:
    """Take a cluster's islands as its parts, except where they are from different batches."""
    parts = [tuple(np.flatnonzero(island == number).tolist()) for number in np.unique(island)]
    if batch_counts is None:
        return parts

    def mix_of(part: Part) -> Array:
        counts = batch_counts[list(part)].sum(axis=0)
        return divide(counts, counts.sum())

    def share_batches(part: Part, others: list[Part]) -> Array:
        overlap = batch_overlap(mix_of(part), np.array([mix_of(other) for other in others]))
        return overlap >= MAX_TWIN_OVERLAP

    return _join_until_distinct(parts, share_batches, distinct=1)


def _join_until_distinct(
    parts: list[Part], contrasts: Callable[[Part, list[Part]], Array], distinct: float
) -> list[Part]:
    """Join the two parts with the least contrast, for as long as that is not distinct."""
    # Each union gets the next number, and a row with its contrast to each part that is left.
    left: dict[int, Part] = {}
    contrast, numbers = np.full((2 * len(parts),) * 2, np.inf), count()

    def add(part: Part) -> None:
        number = next(numbers)
        if left:
            contrast[number, list(left)] = contrasts(part, list(left.values()))
        left[number] = part

    for part in parts:
        add(part)
    while contrast.min() < distinct:
        pair = list(divmod(int(contrast.argmin()), len(contrast)))
        contrast[pair] = contrast[:, pair] = np.inf
        add(left.pop(pair[0]) + left.pop(pair[1]))
    return list(left.values())
