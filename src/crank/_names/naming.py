"""Work out each cell's names from the rounds, in their order."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from crank._compute import MOST, Array
from crank._names.rounds import Round

#: What `np.where` takes for None.
NO_NAME = np.array(None)


class Names(NamedTuple):
    """Per cell. A cell that nobody named has its cluster's label, and a dropped one has None."""

    finest: Array
    broadest: Array
    #: Whether it was named or dropped.
    is_decided: Array
    #: The names that it was given on the way, from the broadest, with "" for none.
    layers: tuple[Array, ...] = ()

    @property
    def is_dropped(self) -> Array:
        """Which cells were dropped."""
        return self.is_decided & pd.isna(self.finest)

    @property
    def is_named(self) -> Array:
        """Which cells have a name."""
        return self.is_decided & pd.notna(self.finest)


def derive_names(rounds: list[Round], ids: pd.Index) -> Names:
    """Let each round rename or drop the cells that it decides on."""
    nothing = np.full(len(ids), None, dtype=object)
    names = Names(nothing, nothing, np.full(len(ids), False))
    for round_ in rounds:
        later = spread_round(round_, ids)
        # A few dropped cells in a named cluster were not meant. If they are most of it, they were.
        groups = round_.rows(round_.cells.columns[-1], ids) + 1
        is_meant = (np.bincount(groups, names.is_dropped) > MOST * np.bincount(groups))[groups]
        is_decided = later.is_decided & (~names.is_dropped | is_meant)
        names = continue_names(names, later._replace(is_decided=is_decided))
    return names


def spread_round(round_: Round, ids: pd.Index) -> Names:
    """Give the names of one round alone. The finest decision on a cell holds."""

    def per_cell(values: Any, level: str, otherwise: object) -> Array:
        return np.array([*values, otherwise], dtype=object)[round_.rows(level, ids)]

    finest = per_cell([label or None for label in round_.table.index], "middle", None)
    is_decided, layers = np.full(len(ids), False), []
    for level in round_.cells.columns:
        for field in ("broader_name", "name"):
            layers.append(name := per_cell(round_.table[field], level, ""))
            finest = np.where(name != "", name, finest)
            is_decided |= name != ""
        is_dropped = per_cell(round_.table["drop"], level, False).astype(bool)
        finest[is_dropped] = None
        is_decided |= is_dropped

    broadest = finest
    for name in reversed(layers):
        broadest = np.where((name != "") & pd.notna(finest), name, broadest)
    return Names(finest, broadest, is_decided, tuple(name for name in layers if name.any()))


def continue_names(earlier: Names, later: Names) -> Names:
    """Let the cells that a later round leaves open keep their names, or else their labels."""
    is_new = later.is_decided | (~earlier.is_decided & pd.isna(earlier.finest))
    finest = np.where(is_new, later.finest, earlier.finest)
    broadest = np.where(is_new, later.broadest, earlier.broadest)
    lineages = _lineages(earlier, later)
    broadest[later.is_named] = renamed(later.broadest[later.is_named], lineages)

    layers = [np.where(broadest == earlier.broadest, name, "") for name in earlier.layers]
    layers += [np.where(later.is_decided, name, "") for name in later.layers]
    return Names(finest, broadest, earlier.is_decided | later.is_decided, tuple(layers))


def renamed(names: Array, new_names: dict[str, str]) -> Array:
    """Replace some names by others."""
    place = pd.Index(list(new_names), dtype=object).get_indexer(pd.Index(names, dtype=object))
    return np.where(place >= 0, np.array([*new_names.values(), None], dtype=object)[place], names)


def majorities(keys: Array, values: Array) -> dict[str, str]:
    """Give each key the value that most of its cells have, if there is one."""
    sizes, pairs = Counter(keys), Counter(zip(keys, values, strict=True))
    commonest = [pair for pair, n_cells in pairs.items() if n_cells > MOST * sizes[pair[0]]]
    return {key: value for key, value in commonest if pd.notna(key) and pd.notna(value)}


def _lineages(earlier: Names, later: Names) -> dict[str, str]:
    """Find the broadest name of each later one.

    A name that is in use keeps its own. A new one gets that of the cells which it is given to,
    unless it merely replaces that name.
    """
    before = np.where(earlier.is_named, earlier.broadest, NO_NAME)
    parents = majorities(later.broadest[later.is_named], before[later.is_named])
    n_children = Counter(parents.values())
    remaining = {*before[~later.is_decided], *before[earlier.finest != earlier.broadest]}
    lineages = {name: up for name, up in parents.items() if n_children[up] > 1 or up in remaining}
    lineages |= majorities(earlier.finest[earlier.is_named], before[earlier.is_named])
    return lineages | {name: name for name in set(before) - {None}}
