"""The samples of an experiment, and which of them are set against which."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from crank._compute import Array
from crank._differential.regression import DesignMatrix
from crank._messages import and_list, argument, count


class Comparison(NamedTuple):
    """One condition against the reference, or a trend."""

    condition: str
    #: The samples, and the side of each: the reference or the lower half is False.
    samples: Array
    is_treated: Array
    #: The samples' values of the condition, from 0 to 1, and the range that this stands for.
    values: Array
    span: float
    #: (n_samples, n_terms), and each sample's donor.
    covariates: Array
    donor: Array

    def model(self, is_used: Array | slice = slice(None)) -> DesignMatrix | None:
        """Return the terms of some of the samples, unless those cannot show the condition."""
        if len(set(self.is_treated[is_used])) < 2:
            return None
        return DesignMatrix.of(self.values[is_used], self.covariates[is_used], self.donor[is_used])

    def has_replicates(self, is_used: Array | slice = slice(None)) -> bool:
        """Tell whether each side has two samples, and the model leaves a degree of freedom."""
        model, n_samples = self.model(is_used), np.bincount(self.is_treated[is_used]).tolist()
        return model is not None and min(n_samples) > 1 and model.df > 0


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

    @property
    def is_trend(self) -> bool:
        """Whether the condition is a number."""
        return "value" in self.samples

    @property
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
        """Tell whether anything may be claimed."""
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
                f"Without samples, {sentence}, and nothing is claimed. Pass the column of donors "
                f"or samples as {argument('sample_key')}."
            )
        sentence = f"With the values of {self.unit_key} as the units, {sentence}"
        n_samples = np.unique(comparison.donor, return_counts=True)[1]
        if n_samples.min() > 1:
            sentence += f", within each of the {len(n_samples)} units"
        elif n_samples.max() > 1:
            sentence += f", allowing for the {count(int(sum(n_samples > 1)), 'unit')} with pairs"
        if self.covariates.shape[1]:
            is_slope = (self.covariates.dtypes != "object") & (self.covariates.nunique() > 2)
            names = [f"{name} as a number" if is_slope[name] else name for name in is_slope.index]
            sentence += f", adjusted for {and_list(names)}"
        if self.is_testable(comparison):
            return f"{sentence}."
        return f"{sentence}. Nothing is claimed, because {self.doubt or 'there are no replicates'}."

    def _compare(self, condition: str, reference: Array, treated: Array) -> Comparison:
        samples = np.r_[reference, treated]
        is_treated = np.isin(samples, treated)
        values = self.samples["value"].to_numpy() if self.is_trend else is_treated.astype(float)
        columns = [np.empty((len(samples), 0))]
        for _, covariate in self.covariates.iloc[samples].items():
            is_number = covariate.dtype.kind == "f"
            terms = covariate.to_frame() if is_number else pd.get_dummies(covariate, dtype=float)
            columns.append(((terms - terms.mean()) / terms.std()).fillna(0).to_numpy())
        return Comparison(
            str(self.condition_key) if self.is_trend else condition,
            samples,
            is_treated,
            (values - values.min()) / np.ptp(values),
            float(np.ptp(values)),
            np.hstack(columns),
            self.samples["batch"].cat.codes.to_numpy()[samples],
        )
