"""The dots that the plot and the page draw beside each listed group."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from crank._compute import Array
from crank._shortlist.making import Shortlist
from crank._shortlist.shares import SHARE_OF_CELLS
from crank._words import number


class Strip(NamedTuple):
    """A dot for each sample."""

    #: From 0 to 1, or NaN for a sample without the group.
    places: Array
    #: What they show, and the value at 1.
    shown: str
    highest: str


def strips(shortlist: Shortlist) -> Iterator[Strip]:
    """Yield the strip of each listed group."""
    is_listed = shortlist.table["listed"].to_numpy()
    units = shortlist.table.get("unit", pd.Series("", shortlist.table.index))
    for shown, unit, values in zip(
        shortlist.table["shown"][is_listed],
        units[is_listed],
        shortlist.per_sample[is_listed],
        strict=True,
    ):
        highest = np.nanmax(values)
        level = "counts per million" if str(unit).startswith("log2") else "mean"
        if shown == SHARE_OF_CELLS:
            yield Strip(values / highest, shown, f"{highest:.1%}")
        else:
            yield Strip(values / highest, f"{shown}, {level}", number(highest))
