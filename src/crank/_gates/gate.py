"""A gate, its text, and how well it does on cells that did not choose it."""

from keyword import iskeyword
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from crank._compute import Array, divide
from crank._input.labels import NamedCommunities
from crank._populations.cells import MIN_CELLS
from crank._words import percent

MINUS = "\N{MINUS SIGN}"
#: A gate has to bring the purity this much of the way from the group's share of all cells to 1,
#: pick this much of the group, and do so beyond chance.
MIN_PURITY_GAINED, MIN_YIELD, MAX_CHANCE = 0.25, 0.1, 1e-3


class Step(NamedTuple):
    """One gene, by its column in the user's matrix, above or else at most a threshold."""

    position: int
    threshold: float
    is_present: bool

    def holds(self, values: Array) -> Array:
        """Mark the cells that pass."""
        return (values.astype(float) > self.threshold) == self.is_present


class Target(NamedTuple):
    """A group, its cells, and the groups that any other cells are said to be from."""

    label: str
    is_own: Array
    groups: NamedCommunities


def write_rule(steps: list[Step], names: pd.Index) -> str:
    """Write a gate for `DataFrame.eval`."""
    clauses = []
    for position, threshold, is_present in steps:
        name = names[position]
        quoted = name if name.isidentifier() and not iskeyword(name) else f"`{name}`"
        clauses.append(f"{quoted} {'>' if is_present else '<='} {threshold:.10g}")
    return " and ".join(clauses)


def write_genes(steps: list[Step], symbols: pd.Index) -> str:
    """Write a gate for reading."""
    return " ".join(symbols[own.position] + ("+" if own.is_present else MINUS) for own in steps)


def measure_gate(
    target: Target, is_picked: Array, is_tried: Array, batch: Array | None
) -> dict[str, Any]:
    """Give the figures on the cells that it is tried on, and any lowest purity in a sample."""
    is_own, labels = target.is_own, target.groups.communities.community
    n_picked, n_hits = is_picked[is_tried].sum(), is_picked[is_tried & is_own].sum()
    others = np.bincount(labels + 1, is_picked * (is_tried & ~is_own))
    contaminant = None
    if others.any():
        label = ["unlabelled cells", *target.groups.names][others.argmax()]
        contaminant = f"{label} ({percent(others.max() / n_picked)})"

    lowest = np.nan
    if batch is not None:
        picked, hits = (np.bincount(batch + 1, own)[1:] for own in (is_picked, is_picked * is_own))
        lowest = pd.Series(divide(hits, picked))[picked >= MIN_CELLS].min()
    return {
        "purity": float(divide(n_hits, n_picked)),
        "yield": min(n_hits / (is_own & is_tried).sum(), 1.0),
        "contaminant": contaminant,
        "lowest_purity": lowest,
    }


def is_worth_giving(is_own: Array, is_picked: Array, n_rules: float) -> bool:
    """Tell whether a gate purifies a group more than the best of so many rules would by chance."""
    n_hits, n_picked, share = round(is_picked[is_own].sum()), round(is_picked.sum()), is_own.mean()
    if n_hits < max(MIN_YIELD * is_own.sum(), 1):
        return False
    is_pure = n_hits / n_picked - share >= MIN_PURITY_GAINED * (1 - share)
    return bool(is_pure and special.bdtrc(n_hits - 1, n_picked, share) * n_rules < MAX_CHANCE)
