"""Set aside the cells that a gate is tried on: whole samples where there are enough."""

import numpy as np
import pandas as pd

from crank._compute import Array
from crank._populations.cells import MIN_CELLS

#: One in so many cells or samples is set aside.
ONE_IN = 3
MIN_SAMPLES = 4
#: A group gets figures if it has this many cells, of which a third are then tried.
MIN_CELLS_FOR_FIGURES = ONE_IN * MIN_CELLS


def set_aside(labels: Array, shuffled: Array, batch: Array | None) -> dict[str, Array]:
    """Mark the cells that do not choose a gate, in each possible way, the most telling first."""
    turn = pd.Series(labels[shuffled]).groupby(labels[shuffled]).cumcount().to_numpy()
    by_cell = np.full(len(labels), False)
    by_cell[shuffled] = turn % ONE_IN == 1
    ways = {"other cells": by_cell, "": np.full(len(labels), False)}
    if batch is None or batch.max() + 1 < MIN_SAMPLES:
        return ways
    # Samples tend to be listed by condition, so every third is a fair part of each.
    return {"other samples": (batch >= 0) & (batch % ONE_IN == 1)} | ways


def choose_way(is_own: Array, ways: dict[str, Array]) -> str:
    """Take the first way that leaves a group enough cells on both sides; else set none aside."""
    n_cells = is_own.sum()
    for way, is_aside in ways.items():
        n_aside = (is_own & is_aside).sum()
        is_even = n_aside >= n_cells / ONE_IN**2 and n_aside <= n_cells * (1 - 1 / ONE_IN)
        if n_cells >= MIN_CELLS_FOR_FIGURES and n_aside >= MIN_CELLS and is_even:
            return way
    return ""
