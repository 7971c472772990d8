"""Suggest a name for each group, from marker lists or from labels that the cells already have."""

import re
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from crank._compute import Array, divide
from crank._core.communities import cross_counts
from crank._expression.sums import MIN_CELLS_PER_MEAN, Subsample
from crank._io.labels import NamedCommunities, as_clusters
from crank._names.marker_lists import MarkerList, NameSource
from crank._refine.verdicts import ARTEFACTS

#: A group's name will hold for those within it. So it has to do for each with this share of its
#: cells.
MIN_CHILD_SHARE = 0.1
#: Up to this many genes say little of a list that is this long, and mostly missing.
MAX_FEW_FOUND = 2
MIN_LONG_LIST = 6
#: A group is new if its share of named cells is under this much of that among all cells.
MIN_NAMED_SHARE = 0.25
#: A row per group, and whether each name fits each group, with no unrelated one that fits better.
Suggestions: TypeAlias = tuple[pd.DataFrame, Array]

#: A gene's level is relative to the highest group's, or to this share of fully on if that is more.
MIN_HIGHEST_LEVEL = 0.1
#: A list fits a group from this mean level on.
MIN_FIT = 1 / 3
#: Two lists fit alike if the one reaches this share of the other's fit.
ALIKE = 0.75


def suggest_names(
    markers: NameSource,
    cuts: list[NamedCommunities],
    subsample: Subsample | None,
    is_artefact: Array,
) -> list[pd.DataFrame]:
    """Return a table for each of some nested clusterings, which are listed from the broadest.

    `is_artefact` marks the cells that may be damaged or doublets, whose groups get no name.
    """
    tables: list[pd.DataFrame] = []
    below: tuple[NamedCommunities, Array] | None = None
    for groups in reversed(cuts):
        if markers.labels is not None:
            table, would_do = _from_labels(markers.labels, groups)
        else:
            assert subsample is not None
            table, would_do = _from_lists(markers.lists, subsample, groups)
        sizes = groups.communities.sizes
        if below is not None:
            counts = cross_counts(groups.communities, below[0].communities).toarray()
            unfit = (counts >= MIN_CHILD_SHARE * sizes[:, None]) @ ~below[1]
            codes = table["name"].cat.codes.to_numpy()
            is_unfit = (codes >= 0) & unfit[np.arange(len(codes)), codes]
            _withhold(table, is_unfit, "{} does not fit all the groups within it.")
        is_doubtful = groups.communities.sum(is_artefact) >= MIN_CHILD_SHARE * sizes
        _withhold(table, is_doubtful, "{} fits, but the cells may be damaged or doublets.")
        tables.insert(0, table)
        below = groups, would_do
    return tables


def find_vanished(table: pd.DataFrame, labels: pd.Categorical) -> list[str]:
    """List the earlier types that lead no group."""
    leading = set(table["best"][table["relation"] != "new"])
    return [name for name in labels.categories if name not in leading]


def artefact_cells(diagnosis: pd.DataFrame, clusters: NamedCommunities) -> Array:
    """Mark the cells of the clusters that a diagnosis calls artefacts, or a blend of two types."""
    is_doubtful = diagnosis["verdict"].isin(ARTEFACTS) | diagnosis["first_parent"].notna()
    is_doubtful = is_doubtful.reindex(clusters.names, fill_value=False)
    return np.append(is_doubtful, False)[clusters.communities.community]


def _from_lists(
    lists: dict[str, MarkerList], subsample: Subsample, groups: NamedCommunities
) -> Suggestions:
    """Name the groups that one list fits clearly best."""
    lists = {name: listed for name, listed in lists.items() if listed.found}
    positions, signatures = _as_signatures(lists)
    labels = groups.communities.community[subsample.cells]
    genes = subsample.sum_by(labels, len(groups.names), positions)
    levels = relative_levels(genes.each().mean, genes.weights)
    fits, chosen = choose_signatures(levels, signatures)

    table = _table(list(lists), fits, chosen, groups.names)
    evidence = [
        _evidence(lists.get(best), dict(zip(positions, level, strict=True)))
        for level, best in zip(levels, table["best"], strict=True)
    ]
    table[["genes_for", "genes_against"]] = np.array(evidence, dtype=object)
    is_related = signatures.is_kind_of | signatures.is_kind_of.T
    related_fits = fits * is_related[table["best"].cat.codes] * (fits >= MIN_FIT)
    also = np.where(related_fits.any(axis=1), related_fits.argmax(axis=1), -1)
    table["also"] = pd.Categorical.from_codes(also, table["name"].cat.categories)
    table["reason"] = [_why_no_list(row) for row in table.itertuples()]
    is_thin = {name: _is_mostly_missing(listed) for name, listed in lists.items()}
    too_few = table["name"].astype(object).map(is_thin).eq(True).to_numpy()
    _withhold(table, too_few, "{} fits, but the object has too few of its genes to tell.")
    is_trace = _rests_on_a_trace(table, lists, levels >= MIN_FIT, genes.each().detected, positions)
    _withhold(table, is_trace, "{} fits, but only by a trace of one of its genes.")

    holds = signatures.is_kind_of | np.eye(len(lists), dtype=bool)
    agrees = np.vstack([holds, np.full(len(lists), True)])[chosen]  # the last is for no name
    return table, (fits >= MIN_FIT) & agrees


class Signatures(NamedTuple):
    """Lists of markers, with a row each."""

    #: (n_lists, n_genes): 1 for the genes that speak for a name, and for those that speak against.
    positive: sparse.csr_array
    negative: sparse.csr_array
    #: The share of each list that the object has.
    share_found: Array
    #: (n_lists, n_lists): whether the one names a kind of the other, as "CD4 T" does of "T".
    is_kind_of: Array


def _as_signatures(lists: dict[str, MarkerList]) -> tuple[Array, Signatures]:
    """Return the columns of all the genes, and the lists in terms of those."""
    positive = [list(listed.found.values()) for listed in lists.values()]
    negative = [list(listed.negative.values()) for listed in lists.values()]
    positions = np.unique([position for found in positive + negative for position in found])

    def marks(genes: list[list[int]]) -> sparse.csr_array:
        rows = np.repeat(np.arange(len(genes)), list(map(len, genes)))
        columns = np.searchsorted(positions, [position for found in genes for position in found])
        return sparse.csr_array((np.ones(len(rows)), (rows, columns)), (len(genes), len(positions)))

    n_found = np.array(list(map(len, positive)))
    n_shared = (marks(positive) @ marks(positive).T).toarray()
    has_more_genes = (n_shared == n_found) & (n_found[:, None] > n_found)
    words = list(map(_words_of, lists))
    has_more_words = np.array([[set() < other < these for other in words] for these in words])
    share_found = n_found / (n_found + [listed.n_lacking for listed in lists.values()])
    is_kind_of = has_more_genes | (has_more_words & ~has_more_genes.T)
    return positions, Signatures(marks(positive), marks(negative), share_found, is_kind_of)


def _words_of(name: str) -> set[str]:
    """Return the words of a name. "Non-classical" is one word, and no kind of "classical"."""
    words = re.split(r"[\s_,]+", re.sub(r"\b(non|not)[ _]", r"\1-", name.lower()))
    return {re.sub(r"(?<=\w{3})s$", "", word) for word in words} - {"cell", ""}


def _is_mostly_missing(listed: MarkerList) -> bool:
    n_found = len(listed.found)
    return n_found <= MAX_FEW_FOUND and n_found + listed.n_lacking >= MIN_LONG_LIST


def _rests_on_a_trace(
    table: pd.DataFrame, lists: dict[str, MarkerList], is_high: Array, detected: Array, genes: Array
) -> Array:
    """Mark the groups in which only one gene of a longer list is detected, and in few cells."""
    is_trace = np.full(len(table), False)
    for group, name in enumerate(table["name"]):
        if name in lists and len(lists[name].found) + lists[name].n_lacking > MAX_FEW_FOUND:
            shares = detected[group, is_high[group] & np.isin(genes, [*lists[name].found.values()])]
            is_trace[group] = len(shares) == 1 and shares[0] < MIN_FIT
    return is_trace


def _evidence(best: MarkerList | None, level_at: dict[int, float]) -> tuple[str, str]:
    """List the genes that speak for a name and against it."""
    if best is None:
        return "", ""
    highest_first = sorted(best.found, key=lambda gene: -level_at[best.found[gene]])
    present = [gene for gene in highest_first if level_at[best.found[gene]] >= MIN_FIT]
    against = [gene for gene in highest_first if gene not in present]
    against += [f"{gene}+" for gene, at in best.negative.items() if level_at[at] >= MIN_FIT]
    return ", ".join(present), ", ".join(against)


def _why_no_list(row: Any) -> str:
    if pd.notna(row.name):
        return ""
    if row.fit < MIN_FIT or pd.isna(row.runner_up):
        return "No list fits it."
    return f"{row.best} and {row.runner_up} fit alike."


def _from_labels(labels: pd.Categorical, groups: NamedCommunities) -> Suggestions:
    """Name the groups most of whose named cells have one label. The fit is that label's share."""
    if len(labels.categories) == 0:
        raise ValueError("No cell has a name in that column. Pass another as the markers.")
    counts = cross_counts(groups.communities, as_clusters(labels).communities).toarray()
    n_named, sizes = counts.sum(axis=1), groups.communities.sizes
    is_new = n_named < MIN_NAMED_SHARE * sizes * n_named.sum() / sizes.sum()
    is_new |= n_named < np.minimum(MIN_CELLS_PER_MEAN, sizes)
    shares = divide(counts, n_named[:, None])
    second, first = np.sort(np.pad(shares, ((0, 0), (1, 0))), axis=1)[:, -2:].T
    is_clear, best = (first > 0.5) & (second < ALIKE * first), shares.argmax(axis=1)
    is_whole = counts.max(axis=1) >= ALIKE * counts.sum(axis=0)[best]

    names = list(labels.categories)
    table = _table(names, shares, np.where(is_clear & ~is_new, best, -1), groups.names)
    relation = np.select([is_new, first < ALIKE, is_whole], ["new", "mixture", "same"], "part")
    reason = np.select(
        [is_new, is_clear],
        ["Too few of its cells have a name.", ""],
        "Its cells have several names.",
    )
    table = table.assign(
        n_named=n_named, relation=relation.astype(object), reason=reason.astype(object)
    )
    return table, (shares >= MIN_FIT) & (shares >= ALIKE * first[:, None]) & ~is_new[:, None]


def _withhold(table: pd.DataFrame, where: Array, reason: str) -> None:
    """Take back some suggestions, and say why."""
    has_name = where & table["name"].notna().to_numpy()
    table.loc[has_name, "reason"] = [reason.format(name) for name in table["name"][has_name]]
    table.loc[where, table.columns.intersection(["name", "also"])] = np.nan


def _table(names: list[str], fits: Array, chosen: Array, groups: pd.Index) -> pd.DataFrame:
    fits = np.pad(fits, ((0, 0), (0, 1)))  # so that a single name has a runner-up
    is_chosen = np.arange(fits.shape[1]) == chosen[:, None]
    best, runner_up = np.argsort(-(fits + is_chosen), axis=1, kind="stable")[:, :2].T
    fit, runner_up_fit = (fits[np.arange(len(fits)), place] for place in (best, runner_up))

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


def relative_levels(means: Array, sizes: Array) -> Array:
    """Scale the (n_groups, n_genes) means to run from 0 to 1.

    What every group has counts half: it may be ambient RNA, or else the mark of their lineage.
    """
    is_large = sizes >= min(MIN_CELLS_PER_MEAN, sizes.max())
    lowest, highest = means[is_large].min(axis=0), means[is_large].max(axis=0)
    return np.clip(divide(means - lowest / 2, np.maximum(highest, MIN_HIGHEST_LEVEL)), 0, 1)


def choose_signatures(levels: Array, signatures: Signatures) -> tuple[Array, Array]:
    """Return the (n_groups, n_lists) fits, and for each group the list that beats all, or -1."""
    positive, negative = signatures.positive, signatures.negative
    n_genes, sums = positive.sum(axis=1), levels @ positive.T
    # Variable genes are chosen on the types that are there, so missing ones speak against.
    doubt = (1 - signatures.share_found) / 2
    against = divide(levels @ negative.T, negative.sum(axis=1))
    fits = np.maximum(sums / (n_genes + doubt) - against, 0)

    contenders = np.flatnonzero((fits >= ALIKE * MIN_FIT).any(axis=0))
    genes, doubt = positive[contenders], doubt[contenders, None]
    n_unshared = n_genes[contenders, None] - (genes @ genes.T).toarray()
    # Of a type and a kind of it that fit alike, the kind wins if the type has other groups too.
    is_fit = (fits[:, contenders] >= MIN_FIT).astype(int)
    is_kind_of = signatures.is_kind_of[np.ix_(contenders, contenders)] & (
        (1 - is_fit).T @ is_fit > 0
    )
    chosen = np.full(len(levels), -1)
    for group, level in enumerate(levels):
        # Each list is compared with each other on the genes that they do not share.
        unshared = sums[group, contenders, None] - ((genes * level) @ genes.T).toarray()
        beside = divide(unshared, n_unshared + doubt) - against[group, contenders, None]
        fit = fits[group, contenders]
        beats = _beats(np.maximum(beside, 0), n_unshared > 0, fit)
        beats |= (is_kind_of & ~beats.T) | np.eye(len(contenders), dtype=bool)
        winners = contenders[beats.all(axis=1) & (fit >= MIN_FIT)]
        chosen[group] = winners[0] if len(winners) else -1
    return fits, chosen


def _beats(beside: Array, has_own: Array, fit: Array) -> Array:
    """Tell for each pair of lists whether the first fits clearly better.

    One may contain the other.
    """
    return np.select(
        [has_own & has_own.T, has_own, has_own.T],
        [ALIKE * beside > beside.T, beside >= MIN_FIT, beside.T < MIN_FIT],
        fit < ALIKE * fit[:, None],
    )
