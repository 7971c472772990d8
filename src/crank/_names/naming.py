"""Spread decisions over the cells, and add a later round of them to an earlier one."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from crank._compute import MOST, Array
from crank._input.labels import NamedCommunities, as_objects


class Names(NamedTuple):
    """Per cell. A cell that nobody named has its cluster's label, and a dropped one has none."""

    finest: pd.Categorical
    broadest: pd.Categorical
    #: Whether it was named or dropped.
    is_decided: Array

    @property
    def do_nest(self) -> bool:
        """Whether any cell has two names."""
        return bool((as_objects(self.finest) != as_objects(self.broadest)).any())


def spread_decisions(
    levels: list[tuple[NamedCommunities, pd.DataFrame]], labels: NamedCommunities
) -> Names:
    """Go from the broadest level to the finest. Each has its groups, and a row for each."""
    finest = np.array([*labels.names, None], dtype=object)[labels.communities.community]
    broadest, is_decided = np.full(len(finest), "", dtype=object), np.full(len(finest), False)
    for groups, table in levels:
        group = groups.communities.community
        name, broader = (
            np.array([*table[own], ""], dtype=object)[group] for own in ("name", "broader_name")
        )
        name = np.where(name == "", broader, name)
        is_dropped = np.append(table["drop"], False)[group]
        broadest = np.where(broadest != "", broadest, np.where(broader != "", broader, name))
        finest = np.where(name != "", name, finest)
        finest[is_dropped] = None
        is_decided |= (name != "") | is_dropped
    broadest = np.where((broadest == "") | pd.isna(finest), finest, broadest)
    by_group = np.argsort(levels[-1][0].communities.community, kind="stable")
    return Names(
        _in_order(finest, finest[by_group]), _in_order(broadest, broadest[by_group]), is_decided
    )


def continue_names(earlier: Names, later: Names) -> Names:
    """Let the cells that a later round leaves open keep their names.

    An earlier name becomes the broadest one of the later names that divide it.
    """

    def combined(old: pd.Categorical, new: pd.Categorical) -> Array:
        return np.where(later.is_decided, as_objects(new), as_objects(old))

    finest, broadest = (
        combined(earlier.finest, later.finest),
        combined(earlier.broadest, later.broadest),
    )
    before = as_objects(earlier.broadest)
    before[~earlier.is_decided] = None
    shares = (
        pd.Series(before, dtype=object).groupby(broadest).value_counts(normalize=True, dropna=False)
    )
    parent = pd.Series(
        {new: old for (new, old), share in shares.items() if share > MOST}, dtype=object
    ).dropna()
    parent = parent[parent.duplicated(keep=False)]
    place = parent.index.get_indexer(broadest)
    broadest = np.where(place >= 0, np.array([*parent, None], dtype=object)[place], broadest)

    order = [
        name
        for own in (earlier, later)
        for name in (*own.finest.categories, *own.broadest.categories)
    ]
    is_decided = earlier.is_decided | later.is_decided
    return Names(_in_order(finest, order), _in_order(broadest, order), is_decided)


def _in_order(names: Array, order: Array | list[str]) -> pd.Categorical:
    categories = pd.Index(order, dtype=object).dropna().unique()
    return pd.Categorical(names, categories).remove_unused_categories()
