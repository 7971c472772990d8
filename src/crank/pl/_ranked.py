"""What the plots of a ranking draw: a stored one, or the result of `crank.prioritize`."""

from typing import Any

import pandas as pd

from crank._input.labels import text_index
from crank._rank.prioritize import Prioritization
from crank._store.diagnosis import open_any_ranking
from crank._store.ranking import StoredRanking
from crank.pl._colors import GRADES, cluster_colors


def open_ranked(source: Any, key: str) -> tuple[StoredRanking, pd.Series]:
    """Give the ranking with its labels as text, and each cluster's colour."""
    if isinstance(source, Prioritization):
        table = source.table.set_axis(text_index(source.table.index.to_flat_index()))
        table = table.assign(nearest=table["nearest"].astype(object).map(str, na_action="ignore"))
        names = table.index.to_series()
        stored = StoredRanking(
            table, source.weights, None, source.params, "community", len(table), names
        )
        colors = pd.Series("grey", table.index)
    else:
        stored = open_any_ranking(source, key)
        colors = cluster_colors(source, stored.column, stored.table.index)
    if set(colors) == {"grey"}:  # scanpy gives up on colours beyond about a hundred clusters
        colors = stored.table["separation"].astype(object).map(lambda grade: GRADES[grade][0])
    return stored, colors
