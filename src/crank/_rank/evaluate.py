"""Test a ranking against known communities."""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype
from scipy import sparse

from crank._compute import MAX_Q, Array, indicator
from crank._core.communities import Communities, best_enrichment, best_jaccard
from crank._core.options import Options
from crank._io.labels import (
    NamedCommunities,
    Nodes,
    find_labels,
    is_default,
    plain_index,
    text_index,
)
from crank._io.networks import GivenCommunities, is_matrix, read_communities, read_graph
from crank._io.text.tables import read_gmt, read_spreadsheet, split_into_rows
from crank._messages import info, listing, warn, warn_unused

#: As in Supplementary Note 11.4.
BEST_SHARE = 0.05


@dataclass(frozen=True, eq=False, kw_only=True)
class Evaluation:
    """What :func:`crank.evaluate` returns.

    Attributes
    ----------
    table
        In the ranking's order: `rank`, the best-matching known community as `match`,
        and their `jaccard` index; and the known community that it is most `enriched_in`, with their
        `overlap` and its hypergeometric `q_value` over all pairs.
    spearman
        The rank correlation of the ranking with `jaccard`: 1 is perfect and 0 is chance.
        It is NaN if either is constant.
    enriched_best, enriched_all
        The share of the best 5%, and of all communities, that is enriched at a q-value of 0.05.
    """

    table: pd.DataFrame
    spearman: float
    enriched_best: float = np.nan
    enriched_all: float = np.nan


def evaluate(
    ranking: pd.DataFrame,
    communities: Any,
    truth: Any,
    *,
    graph: Any = None,
    threshold: float | None = None,
) -> Evaluation:
    """Measure how well a ranking puts first the communities that match known ones.

    Parameters
    ----------
    ranking
        A table with a column `rank`, indexed by community.
    communities
        The communities that were ranked, in any form that :func:`crank.prioritize` takes.
    truth
        The known communities over the same nodes, in any of those forms. Nodes are matched
        as in :func:`crank.prioritize`; those of plain vectors and matrices are numbered from 0.
        It may also be a GMT file, or a table or a CSV file with a column of sets and one of their
        members. These members need not all be in the network.
    graph
        The network, whose nodes are the background of the enrichment. Known members that it lacks
        are then left out. The default is the nodes that `communities` names.
    threshold
        For matrices of probabilities, as in :func:`crank.tl.prioritize`.

    Returns
    -------
    Evaluation
        Each community's best match and enrichment, and how well the ranking follows them.

    Examples
    --------
    >>> import crank
    >>> graph, communities, factions = crank.datasets.karate()
    >>> ranking = crank.prioritize(graph, communities).table
    >>> crank.evaluate(ranking, communities, factions).table["jaccard"].max().round(2).item()
    0.94
    """
    if not isinstance(ranking, pd.DataFrame) or "rank" not in ranking:
        raise TypeError(
            "`ranking` must be a table with a column 'rank'. "
            "Pass a result's `.table`, or `crank.get.ranking(adata)`."
        )
    if not (is_matrix(communities) or is_matrix(truth)):
        warn_unused("without a matrix of memberships", threshold=threshold is not None)
    nodes = None if graph is None else read_graph(graph, Options()).nodes
    found = read_communities(communities, nodes, threshold)
    network = found.nodes if nodes is None else nodes
    gene_sets = _read_gene_sets(truth, network)
    known = read_communities(truth if gene_sets is None else gene_sets, None, threshold)
    if nodes is None and gene_sets is None:
        _check_letter_case(known.nodes, network)
        nodes = _shared_nodes(found, known)
        ranked, sets = found.on(nodes), known.on(nodes, "`truth`")
        is_in_network = np.full(len(nodes), True)
        if len(nodes) > len(network):
            is_in_network = np.isin(
                np.arange(len(nodes)), nodes.locate(network.names, "`communities`")
            )
    else:
        ranked, sets = found.on(network), _within(known, network)
        is_in_network = np.full(len(network), True)

    table, spearman = agreement_table(ranking, ranked, sets)
    table = table.assign(**_enrichment(table.index, ranked, sets, is_in_network))
    is_enriched = table["q_value"] < MAX_Q
    is_best = table["rank"].rank(method="min") <= np.ceil(BEST_SHARE * len(table))
    return Evaluation(
        table=table,
        spearman=spearman,
        enriched_best=float(is_enriched[is_best].mean()),
        enriched_all=float(is_enriched.mean()),
    )


def _read_gene_sets(truth: Any, network: Nodes) -> dict[Any, list[Any]] | None:
    """Read a GMT file or a long table of sets and members, if `truth` is one of these."""
    names = set(text_index(network.names))
    if isinstance(truth, str | os.PathLike):
        path = Path(truth).expanduser()
        text = read_spreadsheet(path)
        if ".gmt" in path.name.lower() or re.search(r"\t.+\t\S", text) or not text.strip():
            return read_gmt(text, path, names.intersection)
        table = pd.DataFrame(split_into_rows(text, path))
        truth = table[table != ""].dropna(axis=1, how="all").rename(columns=lambda c: c + 1)
    if not isinstance(truth, pd.DataFrame) or all(map(is_numeric_dtype, truth.dtypes)):
        return None
    if truth.shape[1] != 2:
        raise ValueError(
            f"`truth` has the columns {listing(truth.columns)}. Keep two, with the name of a "
            "known set and one of its members in each row."
        )
    in_capitals = {name.upper() for name in names}
    n_known = [truth[c].astype(str).str.upper().isin(in_capitals).sum() for c in truth]
    sets, members = truth.columns if n_known[1] >= n_known[0] else truth.columns[::-1]
    info(f"read `truth` as sets in {sets!r}, with their members in {members!r}")
    return {name: list(rows) for name, rows in truth.dropna().groupby(sets, observed=True)[members]}


def _check_letter_case(known: Nodes, network: Nodes) -> None:
    """Refuse sets such as the human ones for a mouse, of which a few names match by chance."""
    members, names = text_index(known.names), text_index(network.names)
    is_exact, is_alike = members.isin(names), members.str.upper().isin(names.str.upper())
    if is_alike.sum() > 2 * is_exact.sum():
        raise ValueError(
            f"Known members such as {listing(members[is_alike & ~is_exact], 3)} are in the "
            "network only in another letter case. Use the sets of the network's species, or "
            "write both in capitals."
        )


def _within(known: GivenCommunities, network: Nodes) -> NamedCommunities:
    """Return known communities over a network's nodes, without the members that it lacks."""
    if known.nodes.nameless or network.find(known.nodes.names) is not None:
        return known.on(network, "`truth`")
    _check_letter_case(known.nodes, network)
    rows = text_index(network.names).get_indexer(text_index(known.nodes.names))
    if (rows < 0).all():
        raise ValueError(
            f"The network has none of the known members, such as {listing(known.nodes.names, 3)}. "
            f"Its nodes are called like {listing(network.names, 3)}. Give both the same kind of "
            "name."
        )
    info(f"{(rows < 0).sum():,} of the {len(rows):,} known members are not in the network")
    members = indicator(rows, len(network)) @ known.named.communities.membership()
    return NamedCommunities(_as_communities(members), known.named.names)


def _enrichment(
    labels: pd.Index, found: NamedCommunities, known: NamedCommunities, is_in_network: Array
) -> dict[str, Any]:
    rows = find_labels(labels, found.names, "The ranking")
    ranked = _as_communities(found.communities.membership()[is_in_network][:, rows])
    best, overlap, q = best_enrichment(
        ranked, _as_communities(known.communities.membership()[is_in_network])
    )
    return {
        "enriched_in": pd.Categorical.from_codes(best, known.names.to_flat_index()),
        "overlap": overlap,
        "q_value": q,
    }


def _as_communities(members: Any) -> Communities:
    members = sparse.csc_array(members > 0, dtype=float)
    members.sort_indices()
    return Communities.from_matrix(members)


def _shared_nodes(*both: GivenCommunities) -> Nodes:
    """Choose the nodes that stand in for the graph, which is not at hand."""
    for given in both:
        if given.nodes.nameless:
            return given.nodes
    for given, other in (both, both[::-1]):
        names, others = given.nodes.names, other.nodes.names
        by_position = given.in_rows and other.in_rows and is_default(others)
        if names.equals(others) or (by_position and len(names) == len(others)):
            return given.nodes
    for given, other in (both, both[::-1]):
        # Default labels are positions, which digits in text say nothing about.
        exactly = any(side.in_rows and is_default(side.nodes.names) for side in both)
        if given.nodes.find(other.nodes.names, exactly=exactly) is not None:
            return given.nodes

    first, second = (given.nodes.names.to_flat_index() for given in both)
    n_shared, n_in_rows = first.isin(second).sum(), sum(given.in_rows for given in both)
    unrelated = n_shared == 0 and (n_in_rows or first.inferred_type != second.inferred_type)
    if unrelated or any(given.in_rows and is_default(given.nodes.names) for given in both):
        raise ValueError(
            f"The nodes of `communities` ({listing(first, 3)}) do not fit those of `truth` "
            f"({listing(second, 3)}). Give both the same names."
        )
    if n_in_rows == 2:
        warn(f"`communities` and `truth` share only {n_shared:,} nodes. Check their names.")
    return Nodes(plain_index(dict.fromkeys([*first, *second])))


def agreement_table(
    ranking: pd.DataFrame, found: NamedCommunities, known: NamedCommunities
) -> tuple[pd.DataFrame, float]:
    """Give each ranked community's best match, and the ranking's correlation with their fit."""
    rows = find_labels(ranking.index, found.names, "The ranking")
    match, jaccard = best_jaccard(found.communities, known.communities)
    table = ranking[["rank"]].assign(
        match=pd.Categorical.from_codes(match[rows], known.names.to_flat_index()),
        jaccard=jaccard[rows],
    )
    varies = table["rank"].nunique() > 1 and table["jaccard"].nunique() > 1
    return table, -float(table["rank"].rank().corr(table["jaccard"].rank())) if varies else np.nan
