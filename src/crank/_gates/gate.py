"""A gate, its text, and how well it does on cells that did not choose it."""

from keyword import iskeyword
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from crank._compute import Array, divide
from crank._input.labels import NamedCommunities
from crank._populations.cells import MIN_CELLS
from crank._words import count, percent, shortened

MINUS = "\N{MINUS SIGN}"
#: A gate has to bring the purity this much of the way from the group's share of all cells to 1,
#: pick this much of the group, and do so beyond chance.
MIN_PURITY_GAINED, MIN_YIELD, MAX_CHANCE = 0.25, 0.1, 1e-3


class Step(NamedTuple):
    """One gene, by its column in the user's matrix, above or else at most a threshold."""

    position: int
    name: str
    symbol: str
    threshold: float
    is_present: bool
    #: Whether the threshold parts the cells that have the gene from those that lack it.
    is_on_off: bool

    def holds(self, values: Array) -> Array:
        """Mark the cells that pass."""
        return (values.astype(float) > self.threshold) == self.is_present

    @property
    def rule(self) -> str:
        """Its text for `DataFrame.eval`."""
        name = (
            self.name if self.name.isidentifier() and not iskeyword(self.name) else f"`{self.name}`"
        )
        return f"{name} {'>' if self.is_present else '<='} {self.threshold:.10g}"

    def __str__(self) -> str:
        signs = (MINUS, "+") if self.is_on_off else ("-low", "-high")
        return self.symbol + signs[self.is_present]


class Target(NamedTuple):
    """A group, its cells, and the groups that any other cells are said to be from."""

    label: str
    is_own: Array
    groups: NamedCommunities


def measure_gate(
    target: Target, picked: Array, tried: Array, batch: Array | None
) -> dict[str, Any]:
    """Give the figures on the cells that it is tried on, and any lowest purity in a sample.

    `picked` and `tried` say how many cells each cell stands for, with 0 for the others.
    """
    is_own, counted = target.is_own, picked * (tried > 0)
    others = np.bincount(target.groups.communities.community + 1, counted * ~is_own)
    label = ["unlabelled cells", *target.groups.names][others.argmax()]
    lowest, n_picked = np.nan, int(np.count_nonzero(counted))
    if batch is not None and batch.max() > 0:
        in_samples, hits = (
            np.bincount(batch + 1, cells)[1:] for cells in (picked, picked * is_own)
        )
        lowest = pd.Series(divide(hits, in_samples))[in_samples >= MIN_CELLS].min()
    return {
        "purity": counted[is_own].sum() / counted.sum(),
        "yield": counted[is_own].sum() / tried[is_own].sum(),
        "contaminant": f"{shortened(label)} ({percent(others.max() / counted.sum())})"
        if others.any()
        else None,
        "lowest_purity": lowest,
        "n_picked": n_picked,
        "remark": f"The purity is that of {count(n_picked, 'picked cell')}, set aside beforehand.",
    }


def is_worth_giving(is_own: Array, picked: Array, tried: Array, n_rules: float) -> bool:
    """Tell whether a gate purifies a group more than the best of so many rules would by chance."""
    counted, share = picked * (tried > 0), tried[is_own].sum() / tried.sum()
    if counted[is_own].sum() < max(MIN_YIELD * tried[is_own].sum(), 1):
        return False
    purity, n_picked = counted[is_own].sum() / counted.sum(), np.count_nonzero(counted)
    chance = special.bdtrc(round(purity * n_picked) - 1, n_picked, share) * n_rules
    return bool(purity - share >= MIN_PURITY_GAINED * (1 - share) and chance < MAX_CHANCE)
