"""The samples of an experiment, and which of them are set against which."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from crank._compute import Array
from crank._differential.linear import DesignMatrix
from crank._messages import and_list, argument, count


class Stratum(NamedTuple):
    """Samples that are fitted together, by their positions among those that are used."""

    rows: Array
    design: DesignMatrix


class Comparison(NamedTuple):
    """One condition against the reference, or a trend."""

    condition: str
    #: The samples, and the side of each: the reference or the lower half is False.
    samples: Array
    is_treated: Array
    #: The samples' values of the condition, from 0 to 1, and the range that this stands for.
    values: Array
    span: float
    donor: Array
    #: (n_samples, n_numbers): the numeric covariates. The others are numbered levels, most first.
    numbers: Array
    factors: list[Array]

    def only(self, is_used: Array) -> Self:
        """Keep some of the samples."""
        return self._replace(
            samples=self.samples[is_used],
            is_treated=self.is_treated[is_used],
            values=self.values[is_used],
            donor=self.donor[is_used],
            numbers=self.numbers[is_used],
            factors=[levels[is_used] for levels in self.factors],
        )

    @property
    def is_paired(self) -> Array:
        """Which samples have a partner from the same donor."""
        return np.bincount(self.donor)[self.donor] > 1

    @property
    def group_size(self) -> float:
        """The number of samples in the smallest condition.

        For a trend, 1 over the largest leverage.
        """
        n_samples = np.unique(self.values, return_counts=True)[1]
        if len(n_samples) == 2 or n_samples.min() > 1:
            return float(n_samples.min())
        squares = (self.values - self.values.mean()) ** 2
        return float(1 / (1 / len(squares) + squares.max() / squares.sum()))

    def strata(self) -> list[Stratum]:
        """Return the independent models whose estimates are combined.

        Without any, it is confounded. Donors with several samples are blocks, as in edgeR. The
        other donors form an unpaired model if they have replicates on both sides. A single pair is
        too little for a model of its own.
        """
        is_paired = self.is_paired
        everyone = self._stratum(np.arange(len(self.samples)), paired=False)
        if len(np.unique(self.donor[is_paired])) < 2:
            return everyone
        pairs = self._stratum(np.flatnonzero(is_paired), paired=True)
        others = self._stratum(np.flatnonzero(~is_paired), paired=False)
        return [part for part in pairs + others if part.design.has_replicates] or pairs

    def has_replicates(self) -> bool:
        """Tell whether each side has two samples, and the model leaves a degree of freedom."""
        return any(part.design.has_replicates for part in self.strata())

    def _stratum(self, rows: Array, *, paired: bool) -> list[Stratum]:
        if len(set(self.is_treated[rows])) < 2:
            return []
        factors = [self.donor] if paired else []
        block, *further = [*factors, *self.factors] or [np.zeros_like(self.donor)]
        dummies = [levels[rows, None] == np.unique(levels[rows]) for levels in further]
        covariates = np.hstack([self.numbers[rows], *dummies])
        design = DesignMatrix.of(self.values[rows], self.is_treated[rows], covariates, block[rows])
        return [] if design is None else [Stratum(rows, design)]


@dataclass(frozen=True)
class Design:
    """A sample is the cells of one unit, such as a donor, in one condition."""

    #: (n_cells,): each cell's sample, or -1.
    of_cell: Array
    #: A row per sample, the reference first: its unit as `batch`, its `condition`, its `n_cells`,
    #: and for a trend its `value`. A trend's conditions are its lower and its upper half.
    samples: pd.DataFrame
    unit_key: str | None
    condition_key: str | None
    #: A row per sample.
    covariates: pd.DataFrame
    #: Why the samples are no replicates, if they are not.
    doubt: str = ""
    #: Sentences on what `obs` suggests, but the tests do not allow for.
    caveats: tuple[str, ...] = ()
    #: A sentence for each reason for which samples were left out.
    left_out: tuple[str, ...] = ()

    @property
    def is_trend(self) -> bool:
        """Whether the condition is a number."""
        return "value" in self.samples

    @cached_property
    def conditions(self) -> dict[str, Array]:
        """The samples of each condition."""
        names = self.samples["condition"].to_numpy(dtype=object)
        return {name: np.flatnonzero(names == name) for name in dict.fromkeys(names)}

    @cached_property
    def comparisons(self) -> list[Comparison]:
        """Each further condition against the first."""
        (_, reference), *others = self.conditions.items()
        return [self._compare(name, reference, samples) for name, samples in others]

    def is_testable(self, comparison: Comparison) -> bool:
        """Tell whether the samples are replicates, so that there can be p-values."""
        return not self.doubt and comparison.has_replicates()

    def describe(self, comparison: Comparison) -> str:
        """Say in a sentence what was compared with what."""
        n_reference, n_treated = np.bincount(comparison.is_treated).tolist()
        sentence = (
            f"{comparison.condition} ({count(n_treated, 'sample')}) was compared with "
            f"{next(iter(self.conditions))} ({count(n_reference, 'sample')})"
        )
        if self.is_trend:
            sentence = (
                f"{self.condition_key} was tested as a trend over {len(self.samples)} samples"
            )
        if self.unit_key is None:
            return (
                f"Without samples, {sentence}, and nothing is tested. Pass the column of donors "
                f"or samples as {argument('sample_key')}."
            )
        sentence = f"With the values of {self.unit_key} as biological replicates, {sentence}"
        n_samples = np.unique(comparison.donor, return_counts=True)[1]
        n_paired, n_single = int(sum(n_samples > 1)), int(sum(n_samples == 1))
        n_unused = len(comparison.samples) - sum(len(part.rows) for part in comparison.strata())
        if n_paired > 1 and n_single == 0:
            sentence += f", paired within each of the {n_paired} replicates"
        elif n_paired > 1 and n_unused == n_single:
            sentence += (
                f", within the {n_paired} replicates with pairs and without the other {n_single}"
            )
        elif n_paired > 1 and n_unused == 0:
            sentence += f", allowing for the {n_paired} replicates with pairs"
        if comparison.numbers.size or comparison.factors:
            is_slope = (self.covariates.dtypes != "object") & (self.covariates.nunique() > 2)
            names = [f"{name} (continuous)" if is_slope[name] else name for name in is_slope.index]
            sentence += f", adjusted for {and_list(names)}"
        if self.is_testable(comparison):
            return f"{sentence}."
        return f"{sentence}. Nothing is tested, because {self.doubt or 'there are no replicates'}."

    def _compare(self, condition: str, reference: Array, treated: Array) -> Comparison:
        samples = np.r_[reference, treated]
        is_treated = np.isin(samples, treated)
        values = self.samples["value"].to_numpy() if self.is_trend else is_treated.astype(float)
        # A side of one sample is only described, and could not be told from any covariate.
        covariates = self.covariates.iloc[
            samples, : None if min(len(reference), len(treated)) > 1 else 0
        ]
        numbers = covariates.select_dtypes(float)
        factors = [
            pd.factorize(levels)[0]
            for _, levels in covariates.drop(columns=numbers.columns).items()
        ]
        return Comparison(
            condition=str(self.condition_key) if self.is_trend else condition,
            samples=samples,
            is_treated=is_treated,
            values=(values - values.min()) / np.ptp(values),
            span=float(np.ptp(values)),
            donor=self.samples["batch"].cat.codes.to_numpy()[samples],
            numbers=((numbers - numbers.mean()) / numbers.std()).fillna(0).to_numpy(dtype=float),
            factors=sorted(factors, key=lambda levels: -levels.max()),
        )
