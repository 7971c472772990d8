"""Sum the genes by leaf and sample, once for all the checks and tests."""

from typing import Any, NamedTuple, Self

import numpy as np

from crank._compute import Array
from crank._graph.communities import Communities
from crank._input.options import Options
from crank._populations.coverage import find_unmeasured
from crank._populations.genes import Subsample
from crank._populations.samples import SampleSums
from crank._read.expression import Expression
from crank._shortlist.design import Design


class SampledGenes(NamedTuple):
    """An object's genes, a subsample of its cells, and their sums."""

    expression: Expression
    subsample: Subsample
    sums: SampleSums

    @classmethod
    def of(
        cls, expression: Expression, subsample: Subsample, leaves: Communities, design: Design
    ) -> Self:
        """Sum what can be compared: a gene that some sample lacks would pass for a response."""
        leaf, sample = leaves.community[subsample.cells], design.of_cell[subsample.cells]
        genes = subsample.sum_by(leaf, leaves.count, n_jobs=Options().n_threads)
        if expression.units.zero is None and len(design.samples) > 1:
            is_lacking = find_unmeasured(subsample, leaf, sample)
            if is_lacking is not None:
                genes = genes.only(np.flatnonzero(~is_lacking.any(axis=0)[genes.positions]))
        return cls(
            expression,
            subsample,
            SampleSums.of(subsample, genes, leaf, sample, len(design.samples)),
        )

    def in_log2(self, value: Any) -> Any:
        """Turn a difference of the sums' units into a log2 fold change."""
        return value * self.expression.high_level / np.log(2)

    def symbols(self, columns: Array) -> list[str]:
        """Name some columns of the sums."""
        return list(self.expression.symbols[self.sums.genes.positions[columns]])
