"""Suggest a name for each group, from marker lists or from labels that the cells already have."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from crank._compute import MOST, Array
from crank._input.labels import NamedCommunities
from crank._names.signatures import ALIKE, MIN_FIT, Signature, choose_signatures, relative_levels
from crank._populations.cells import cross_counts
from crank._populations.genes import Subsample


class MarkerList(NamedTuple):
    """The genes of one name."""

    #: Those that the object has, as the user wrote them, with their columns.
    found: dict[str, int]
    missing: list[str]


@dataclass(frozen=True)
class Suggestions:
    """A row per group, and how well each name fits each group."""

    table: pd.DataFrame
    #: (n_groups, n_names): whether the name fits the group, and no unrelated one fits better.
    would_do: pd.DataFrame


def suggest_from_lists(
    lists: dict[str, MarkerList], subsample: Subsample, groups: NamedCommunities
) -> Suggestions:
    """Name the groups that one list fits clearly best."""
    lists = {name: own for name, own in lists.items() if own.found}
    positions = np.unique([position for own in lists.values() for position in own.found.values()])
    signatures = [
        Signature(
            np.searchsorted(positions, list(own.found.values())),
            len(own.found) / (len(own.found) + len(own.missing)),
        )
        for own in lists.values()
    ]
    labels = groups.communities.community[subsample.cells]
    genes = subsample.sum_by(labels, len(groups.names), positions)
    levels = relative_levels(genes.each().mean, genes.weights)
    fits, chosen = choose_signatures(levels, signatures)
    table = _table(list(lists), fits, chosen, groups.names)

    evidence: dict[str, list[str]] = {"genes_for": [], "genes_against": []}
    for level, best in zip(levels, table["best"], strict=True):
        found = {} if pd.isna(best) else lists[best].found
        level_of = {gene: level[np.searchsorted(positions, at)] for gene, at in found.items()}
        highest_first = sorted(level_of, key=lambda gene: -level_of[gene])
        evidence["genes_for"].append(", ".join(g for g in highest_first if level_of[g] >= MIN_FIT))
        evidence["genes_against"].append(
            ", ".join(g for g in highest_first if level_of[g] < MIN_FIT)
        )
    is_part_of = [
        [set(own.genes) <= set(other.genes) for own in signatures] for other in signatures
    ]
    agrees = np.vstack([is_part_of, np.full(len(lists), True)])[chosen]  # the last is for no name
    would_do = pd.DataFrame((fits >= MIN_FIT) & agrees, groups.names, list(lists))
    return Suggestions(table.assign(**evidence), would_do)


def suggest_from_labels(labels: NamedCommunities, groups: NamedCommunities) -> Suggestions:
    """Name the groups most of whose cells have one label. The fit is that label's share."""
    counts = cross_counts(groups.communities, labels.communities).toarray()
    shares = counts / groups.communities.sizes[:, None]
    second, first = np.sort(np.pad(shares, ((0, 0), (1, 0))), axis=1)[:, -2:].T
    chosen = np.where((first > MOST) & (second < ALIKE * first), shares.argmax(axis=1), -1)
    table = _table(list(labels.names), shares, chosen, groups.names)
    return Suggestions(
        table,
        pd.DataFrame(
            (shares >= MIN_FIT) & (shares >= ALIKE * first[:, None]), groups.names, labels.names
        ),
    )


def _table(names: list[str], fits: Array, chosen: Array, groups: pd.Index) -> pd.DataFrame:
    fits = np.pad(fits, ((0, 0), (0, 1)))  # so that a single name has a runner-up
    is_chosen = np.arange(fits.shape[1]) == chosen[:, None]
    best, runner_up = np.argsort(-(fits + is_chosen), axis=1, kind="stable")[:, :2].T
    fit, runner_up_fit = (fits[np.arange(len(fits)), own] for own in (best, runner_up))

    def named(numbers: Array) -> pd.Categorical:
        return pd.Categorical.from_codes(numbers, pd.Index(names, dtype=object))

    columns = {
        "name": named(chosen),
        "best": named(np.where(fit > 0, best, -1)),
        "fit": fit,
        "runner_up": named(np.where(runner_up_fit > 0, runner_up, -1)),
        "runner_up_fit": runner_up_fit,
    }
    return pd.DataFrame(columns, index=groups)
