"""Sum the sampled genes by leaf and sample, once for all the checks and tests."""

import numpy as np

from crank._populations.coverage import find_unmeasured
from crank._populations.samples import SampleSums
from crank._shortlist.design import Design
from crank._view import View


def sum_by_sample(view: View, design: Design) -> SampleSums | None:
    """Sum what can be compared: a gene that some sample lacks would pass for a response."""
    if view.expression is None or (subsample := view.subsample) is None or len(design.samples) < 2:
        return None
    leaves = view.tree.leaves
    leaf, sample = leaves.community[subsample.cells], design.of_cell[subsample.cells]
    genes = subsample.sum_by(leaf, leaves.count, n_jobs=view.options.n_threads)
    is_lacking = (
        find_unmeasured(subsample, leaf, sample) if view.expression.units.zero is None else None
    )
    if is_lacking is not None:
        genes = genes.only(np.flatnonzero(~is_lacking.any(axis=0)[genes.positions]))
    return SampleSums.of(subsample, genes, leaves, design.of_cell, view.options.n_threads)
