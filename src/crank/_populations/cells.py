"""Matrices with a row per cell, and subsamples that do not depend on the cells' order."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from crank._compute import Array, thread_map
from crank._graph.communities import Communities

#: A function of a sparse matrix's entries that leaves 0 at 0.
Term: TypeAlias = Callable[[Array], Array]

#: Fewer cells than this are too few to judge, or to be split off.
MIN_CELLS = 10
#: No mean over fewer cells is shown, or taken as a gene's highest.
MIN_CELLS_PER_MEAN = 5
#: Two sides can be compared within batches if they have this many cells' worth in common.
MIN_SHARED_CELLS = MIN_CELLS / 2
#: However many groups share a subsample, each may have this many cells in it.
MIN_SAMPLED_PER_GROUP = 15
BLOCK_ENTRIES = 2**21


class Pairs(NamedTuple):
    """The pairs of two labels that cells have, in the order of the first and then of the second."""

    #: (n_cells,): each cell's pair, or -1 if it lacks either label.
    of_cell: Array
    #: (n_pairs,)
    first: Array
    second: Array


def dense(values: Any) -> Array:
    """Give any small matrix as a NumPy array."""
    return values.toarray() if sparse.issparse(values) else np.asarray(values)


def indicator(labels: Array, n_groups: int, weights: Array | None = None) -> sparse.csr_array:
    """Build the (n_groups, len(labels)) matrix that sums by label. Label -1 is in no group."""
    labelled = np.flatnonzero(labels >= 0)
    values = np.ones(len(labelled)) if weights is None else weights[labelled]
    return sparse.csr_array((values, (labels[labelled], labelled)), (n_groups, len(labels)))


def cross_counts(first: Communities, second: Communities) -> sparse.csr_array:
    """Count the cells that each of some groups shares with each of some others."""
    counts = indicator(first.community, first.count) @ indicator(second.community, second.count).T
    return sparse.csr_array(counts, dtype=int)


def pair_labels(first: Array, second: Array) -> Pairs:
    """Divide the cells by two labels at once."""
    has_both, n_second = (first >= 0) & (second >= 0), int(second.max(initial=0)) + 1
    codes = (first.astype(np.int64) * n_second + second)[has_both]
    of_cell = np.full(len(first), -1, dtype=np.int32)
    codes, of_cell[has_both] = np.unique(codes, return_inverse=True)
    return Pairs(of_cell, *np.divmod(codes, n_second))


def sum_terms(
    values: sparse.csr_array,
    terms: list[Term],
    labels: Array,
    n_groups: int,
    weights: Array,
    n_jobs: int = 1,
    positions: Array | None = None,
) -> Array:
    """Give `indicator(labels, n_groups, weights) @ term(values)` for each term, as dense arrays.

    With `positions`, only those columns are summed.
    """

    def of_block(rows: Array) -> tuple[Array, Array]:
        block = values[rows] if positions is None else values[rows][:, positions]
        return sum_block(block, terms, labels[rows], weights[rows])

    # With the rows in the order of their labels, a block's few sums stay in the processor's cache.
    rows = Communities(len(labels), n_groups, np.where(weights > 0, labels, -1)).by_community()
    blocks = np.array_split(rows, 1 + values.nnz // BLOCK_ENTRIES)
    n_columns = values.shape[1] if positions is None else len(positions)
    sums = np.zeros((len(terms), n_groups, n_columns), np.float32)
    for groups, of_groups in thread_map(of_block, blocks, n_jobs):
        for place, group in enumerate(groups):
            sums[:, group] += of_groups[:, place]
    return sums


def sum_block(
    block: sparse.csr_array, terms: list[Term], labels: Array, weights: Array
) -> tuple[Array, Array]:
    """Give the labels that a few rows have, and the (n_terms, n_labels, n_columns) sums by those.

    Each label gets columns of its own, which makes this a product with a vector. That is over
    three times as fast as the product of two sparse matrices.
    """
    groups, place = np.unique(labels, return_inverse=True)
    n_rows, n_columns = block.shape
    columns = np.repeat((place * n_columns).astype(block.indices.dtype), np.diff(block.indptr))
    columns += block.indices
    sums = np.empty((len(terms), len(groups) * n_columns), np.float32)
    for of_term, term in zip(sums, terms, strict=True):
        parts = term(block.data).astype(np.float32, copy=False), columns, block.indptr
        of_term[:] = sparse.csc_array(parts, (len(of_term), n_rows)) @ weights.astype(np.float32)
    return groups, sums.reshape(len(terms), len(groups), n_columns)


def subsample_cells(labels: Array, shuffled: Array, n_cells: int) -> tuple[Array, Array]:
    """Choose about `n_cells` cells, as evenly over the labels as their sizes allow.

    Each label takes its first cells in `shuffled`, which lists the cells that may be chosen.
    Also give each chosen cell its weight: the number of cells that it stands for.
    """
    if len(shuffled) == 0:
        return shuffled, np.empty(0)
    group = labels[shuffled].astype(np.intp) + 1  # unlabelled cells are a group too
    sizes = np.bincount(group)
    quota = max(_even_quota(sizes, n_cells), MIN_SAMPLED_PER_GROUP)

    by_group = np.argsort(group, kind="stable")
    group_start = np.cumsum(sizes) - sizes
    place_in_group = np.arange(len(group)) - np.repeat(group_start, sizes)
    chosen = np.sort(by_group[place_in_group < quota])

    weight_of_group = np.maximum(sizes / quota, 1)
    return shuffled[chosen], weight_of_group[group[chosen]]


def _even_quota(sizes: Array, total: int) -> int:
    """Find the most cells per group for which all groups together stay within a total."""
    ascending = np.sort(sizes)
    taken_by_smaller = np.cumsum(ascending) - ascending
    n_remaining = np.arange(len(ascending), 0, -1)
    return int(((total - taken_by_smaller) // n_remaining).max())
