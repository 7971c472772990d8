"""Find the genes that a batch has no values for, as after an outer join of two references.

A zero there says nothing. But a batch also has zeros for the markers of the types that it lacks,
so it first has to show that it is missing genes which no cell is without.
"""

import numpy as np

from crank._compute import Array, divide, indicator
from crank._expression.contrast import MIN_DETECTED
from crank._expression.sums import MIN_CELLS, Subsample, sum_terms

#: A batch has to lack this many common genes, and have enough cells to expect each this often.
MIN_EVIDENCE = 3
#: A gene that is switched off, rather than missing, is mostly still seen in a few cells: in up to
#: this share of as many as in the batch that has it most.
STRAY_SHARE = 0.1
#: A gene of a few clusters may be a marker. One of this share of all clusters is not.
WIDESPREAD = 1 / 3


def find_unmeasured(
    subsample: Subsample, cluster: Array, batch: Array, n_jobs: int
) -> Array | None:
    """Return the (n_batches, n_genes) mask of unmeasured genes, or None if there are none.

    `cluster` and `batch` are those of each of all cells, or -1.
    """
    cluster, batch = cluster[subsample.cells], batch[subsample.cells]
    values, n_batches, ones = subsample.values, batch.max() + 1, np.ones(len(batch))
    by_batch = indicator(batch, n_batches).astype(np.float32)
    (n_detected,) = sum_terms(values, [subsample.is_detected], batch, n_batches, ones, n_jobs)
    n_cells = by_batch.sum(axis=1)[:, None]
    is_absent = (n_detected == 0) & (n_cells * MIN_DETECTED >= MIN_EVIDENCE)
    highest = divide(n_detected, n_cells * (n_cells >= MIN_CELLS)).max(axis=0)
    is_stray = (n_detected > 0) & (n_detected <= STRAY_SHARE * highest * n_cells)
    is_lacking = is_absent | is_stray
    genes = np.flatnonzero(is_lacking.any(axis=0) & (highest >= MIN_DETECTED) & subsample.eligible)
    if is_absent[:, genes].sum(axis=1).max() < MIN_EVIDENCE:
        return None

    # A gene is common if every cluster has it, in the batches that do.
    by_cluster = indicator(cluster, cluster.max() + 1).astype(np.float32)
    n_could_have = (by_cluster @ by_batch.T) @ ~is_lacking[:, genes]
    share = divide((by_cluster @ subsample.detected()[:, genes]).toarray(), n_could_have)
    is_judged = n_could_have >= MIN_CELLS
    is_common = ((share >= MIN_DETECTED) | ~is_judged).all(axis=0) & (is_judged.sum(axis=0) > 1)
    is_widespread = is_common & (is_judged.mean(axis=0) >= WIDESPREAD)

    def lack(some: Array) -> Array:
        n_absent, n_stray = (marked[:, genes[some]].sum(axis=1) for marked in (is_absent, is_stray))
        return (n_absent >= MIN_EVIDENCE) & (n_absent > n_stray)

    if not lack(is_widespread).any():
        return None
    return (
        is_absent & (lack(is_widespread) | lack(is_common))[:, None] & (n_detected.sum(axis=0) > 0)
    )
