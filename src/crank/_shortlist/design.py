"""The samples of an experiment, and which of them are set against which."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from crank._compute import MOST, Array
from crank._input.labels import (
    NamedCommunities,
    as_clusters,
    find_labels,
    is_continuous,
    text_column,
    text_index,
)
from crank._messages import argument, listing, warn_unused
from crank._populations.cells import MIN_CELLS
from crank._read.clusters import read_batches, read_column
from crank._read.lazy import AnnDataLike, obs_column

#: A column of plain numbers with more values than this is a measurement, such as age.
MAX_NUMERIC_CONDITIONS = 5


class Comparison(NamedTuple):
    """One condition against the reference. If they are paired, the same place is the same donor."""

    condition: str
    samples: Array
    reference_samples: Array
    is_paired: bool

    @property
    def can_be_tested(self) -> bool:
        """Whether each side has replicates."""
        return min(len(self.samples), len(self.reference_samples)) > 1


@dataclass(frozen=True)
class Design:
    """A sample is the cells of one batch in one condition."""

    #: (n_cells,): each cell's sample, or -1.
    of_cell: Array
    #: A row per sample: its `batch`, its `condition` and its `n_cells`. The reference comes first.
    samples: pd.DataFrame
    has_batches: bool
    has_conditions: bool

    @property
    def conditions(self) -> dict[str, Array]:
        """The samples of each condition."""
        names = self.samples["condition"].to_numpy(dtype=object)
        return {name: np.flatnonzero(names == name) for name in dict.fromkeys(names)}

    @cached_property
    def comparisons(self) -> list[Comparison]:
        """Each further condition against the first."""
        (_, reference), *others = self.conditions.items()
        batch, found = self.samples["batch"].cat.codes.to_numpy(), []
        for name, own in others:
            _, here, there = np.intersect1d(batch[own], batch[reference], return_indices=True)
            # Pairing leaves out the donors of one side alone, so it pays only if most are on both.
            if len(here) > max(1, MOST * max(len(own), len(reference))):
                found.append(Comparison(name, own[here], reference[there], is_paired=True))
            else:
                found.append(Comparison(name, own, reference, is_paired=False))
        return found


def read_design(
    adata: AnnDataLike,
    is_labelled: Array,
    batch_key: str | None,
    condition_key: str | None,
    reference: Any,
) -> Design:
    """Divide the labelled cells into samples."""
    nothing = as_clusters(
        pd.Categorical.from_codes(np.zeros(len(is_labelled), int), text_index([""]))
    )
    batches = nothing if batch_key is None else read_batches(adata, batch_key)
    conditions = nothing if condition_key is None else _read_conditions(adata, condition_key)
    order = np.arange(len(conditions.names))
    if condition_key is None:
        warn_unused(f"without {argument('condition_key')}", reference=reference is not None)
    elif reference is not None:
        (first,) = find_labels([reference], conditions.names, argument("reference"))
        order = np.r_[first, np.delete(order, first)]

    batch, condition = batches.communities.community, conditions.communities.community
    both = np.argsort(order)[condition] * len(batches.names) + batch
    both[(batch < 0) | (condition < 0) | ~is_labelled] = -1
    sizes = np.bincount(both + 1)[1:]
    # A few stray cells are no sample, and must not make a donor seem paired.
    kept = np.flatnonzero(sizes >= np.minimum(MIN_CELLS, sizes.max(initial=1)))
    place, batch = np.divmod(kept, len(batches.names))
    if condition_key is not None and (place[:1].any() or not place.any()):
        raise ValueError(
            f"`obs[{condition_key!r}]` needs cells in the reference {conditions.names[order[0]]!r} "
            f"and in another condition. Pass another {argument('condition_key')} or "
            f"{argument('reference')}."
        )
    columns = {"batch": batches.names[batch], "condition": conditions.names[order[place]]}
    samples = pd.DataFrame(
        {name: text_column(own) for name, own in columns.items()}, np.arange(len(kept))
    )
    of_cell = pd.Index(kept).get_indexer(both)
    return Design(
        of_cell,
        samples.assign(n_cells=sizes[kept]),
        batch_key is not None,
        condition_key is not None,
    )


def _read_conditions(adata: AnnDataLike, key: str) -> NamedCommunities:
    name = argument("condition_key")
    if not isinstance(key, str):
        raise TypeError(f"{name} names one column of `obs`, and cannot be a {type(key).__name__}.")
    if key not in adata.obs.columns:
        raise KeyError(
            f"`obs` has no column {key!r} for {name}. It has {listing(adata.obs.columns)}."
        )
    values = obs_column(adata, key)
    if values.dtype.kind in "iuf" and (
        is_continuous(values) or values.nunique() > MAX_NUMERIC_CONDITIONS
    ):
        raise ValueError(
            f"`obs[{key!r}]` is continuous, but {name} needs a few conditions. Divide it into "
            "some, as with `pandas.cut`, or convert it with `.astype('category')` if these are "
            "conditions."
        )
    return read_column(adata, key)
