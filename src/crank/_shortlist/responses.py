"""Test whether a group's genes have changed."""

from typing import NamedTuple

import numpy as np

from crank._compute import MAX_Q, TINY, Array, divide, q_values
from crank._populations.cells import MIN_CELLS
from crank._populations.groups import cell_shares
from crank._populations.samples import MIN_SHARE_TO_SUM, SampleSums
from crank._shortlist.design import Comparison
from crank._shortlist.regression import Arm, Effects, regress

#: Sex and genotype part any few donors by a gene or two. So a response needs this many.
N_RESPONDING_GENES = 3
N_GENES_SHOWN = 5
#: A gene is tested if each side can expect it in this many cells.
MIN_EXPECTED_CELLS = 5


class Response(NamedTuple):
    """The evidence on one group, in the units of its sums."""

    p: float
    #: It goes on where `p` has reached 1, and so orders what is not proven.
    surprise: float
    #: The mean size of the largest changes, and half the width of its interval.
    effect: float
    margin: float
    #: The columns of the genes that changed most, and their changes.
    genes: Array
    changes: Array


def find_response(sums: SampleSums, leaves: Array, comparison: Comparison) -> Response | None:
    """Compare each gene's mean per sample in some leaves, unless they have too few cells."""
    means, n_cells = _within_leaves(sums, leaves)
    sides = comparison.samples, comparison.reference_samples
    n_fewest = min(n_cells[own].sum() for own in sides)
    profile = sums.genes.union(leaves)
    is_common = profile.detected >= max(MIN_SHARE_TO_SUM, MIN_EXPECTED_CELLS / max(n_fewest, 1))
    genes = np.flatnonzero(is_common & sums.genes.decides & (profile.variance > TINY))
    if n_fewest < MIN_CELLS or len(genes) < N_RESPONDING_GENES:
        return None

    # In units of each gene's spread between cells, all genes have the same noise.
    scale = np.sqrt(profile.variance[genes])
    values, noise = means[:, genes] / scale, divide(1, n_cells, np.inf)[:, None]
    found = regress(
        *(Arm(values[own], noise[own]) for own in sides), is_paired=comparison.is_paired
    )
    if np.isnan(found.error).any():
        return None

    # Simes' test, without the first genes: a test that at least so many have changed.
    gene_p, n_spared = found.p, N_RESPONDING_GENES - 1
    others = np.sort(gene_p)[n_spared:]
    p = (others * len(others) / np.arange(1, len(others) + 1)).min()
    surprise = -np.log(max(p if p < MAX_Q else others[0] * len(others), TINY**2))

    n_sure = max(np.count_nonzero(q_values(gene_p) < MAX_Q), N_RESPONDING_GENES)
    sure, changes = np.argsort(gene_p)[:n_sure], found.effect * scale
    shown = sure[np.argsort(-abs(changes[sure]))][:N_GENES_SHOWN]
    largest = shown[:N_RESPONDING_GENES]
    margin = Effects(*(own[largest] for own in found)).margin @ scale[largest] / len(largest)
    return Response(p, surprise, abs(changes[largest]).mean(), margin, genes[shown], changes[shown])


def change_in(sums: SampleSums, leaves: Array, comparison: Comparison, genes: Array) -> Array:
    """Give how much some genes differ between the two sides, over all cells of some leaves."""
    treated, reference = (
        divide(
            sums.values[np.ix_(leaves, own, genes)].sum(axis=(0, 1)),
            sums.weights[np.ix_(leaves, own)].sum(),
            np.nan,
        )
        for own in (comparison.samples, comparison.reference_samples)
    )
    return treated - reference


def _within_leaves(sums: SampleSums, leaves: Array) -> tuple[Array, Array]:
    """Set each cell against its leaf's mean, or a change of shares would pass for a response."""
    means, n_cells = sums.by_sample(leaves)
    mix = cell_shares(sums.weights[leaves].T).astype(np.float32)
    return means - mix @ sums.genes.each(leaves).mean, n_cells
