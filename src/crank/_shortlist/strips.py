"""The dots that the plots and the page draw for a finding: one for each sample."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from crank._compute import Array, divide
from crank._shortlist.making import Shortlist
from crank._shortlist.shares import SHARE_OF_CELLS
from crank._words import number


class Strip(NamedTuple):
    """A value for each sample, and what it is."""

    #: From 0 to 1, or NaN for a sample without the group.
    places: Array
    texts: list[str]
    shown: str
    #: The values at 0 and at 1.
    lowest: str
    highest: str

    @classmethod
    def of(cls, shown: str, unit: Any, values: Array) -> "Strip":
        """Take a share of the cells, or else the gene of this name."""
        write = "{:.1%}".format if shown == SHARE_OF_CELLS else number
        if shown != SHARE_OF_CELLS:
            shown += ", normalised CPM" if str(unit).startswith("log2") else ", mean"
        lowest, highest = min(np.nanmin(values), 0), np.nanmax(values)
        places = np.where(np.isnan(values), np.nan, divide(values - lowest, highest - lowest))
        texts = ["too few cells" if np.isnan(value) else write(value) for value in values]
        return cls(places, texts, shown, write(lowest) if lowest else "0", write(highest))


def listed_strips(shortlist: Shortlist) -> list[Strip]:
    """Give the strip of each listed group."""
    listed = shortlist.table[shortlist.table["listed"]].to_dict("records")
    values = shortlist.per_sample[: len(listed)]
    return [
        Strip.of(row["shown"], row.get("unit"), of) for row, of in zip(listed, values, strict=True)
    ]


def finding_strips(shortlist: Shortlist, finding: Any) -> dict[str, Strip]:
    """Give a strip for each thing that a row of the changes has shown."""
    assert shortlist.findings is not None
    levels = shortlist.findings["levels"][finding.Index]
    shown = zip(finding.shown.split(", "), levels, strict=False)
    return {name: Strip.of(name, finding.unit, values) for name, values in shown}


def partners(samples: pd.DataFrame) -> list[Array]:
    """List the samples of each unit that has several."""
    of_units = samples.groupby("batch", observed=True).indices
    return [rows for rows in of_units.values() if len(rows) > 1]


def effect_text(found: Any) -> str:
    """Write an effect with its interval."""
    if pd.isna(getattr(found, "unit", None)):
        return ""
    interval = ""
    if pd.notna(found.effect_low):
        interval = f" ({found.effect_low:.2g} to {found.effect_high:.2g})"
    mean = "largest genes: " * (getattr(found, "measure", "") == "genes")
    return f"{mean}{found.unit} {found.effect:.2g}{interval}"
