"""Test a ranking against known communities."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from crank._graph.matching import best_jaccard
from crank._input.communities import Written, is_matrix, read_communities
from crank._input.labels import NamedCommunities, find_labels
from crank._input.nodes import Nodes, is_default, plain_index
from crank._messages import listing, warn, warn_unused


@dataclass(frozen=True, eq=False, kw_only=True)
class Evaluation:
    """What :func:`crank.evaluate` returns.

    Attributes
    ----------
    table
        In the ranking's order: `rank`, the best-matching known community as `match`,
        and their `jaccard` index.
    spearman
        The rank correlation of the ranking with `jaccard`: 1 is perfect and 0 is chance.
        It is NaN if either is constant.
    """

    table: pd.DataFrame
    spearman: float


def evaluate(
    ranking: pd.DataFrame, communities: Any, truth: Any, *, threshold: float | None = None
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
    threshold
        For matrices of probabilities, as in :func:`crank.tl.prioritize`.

    Returns
    -------
    Evaluation
        Each community's best match, and the Spearman correlation.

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
    found, known = (read_communities(source, None, threshold) for source in (communities, truth))
    nodes = _shared_nodes(found, known)
    table, spearman = agreement_table(ranking, found.on(nodes), known.on(nodes, "`truth`"))
    return Evaluation(table=table, spearman=spearman)


def _shared_nodes(*both: Written) -> Nodes:
    """Choose the nodes that stand in for the graph, which is not at hand."""
    for own in both:
        if own.nodes.nameless:
            return own.nodes
    for own, other in (both, both[::-1]):
        names, others = own.nodes.names, other.nodes.names
        by_position = own.in_rows and other.in_rows and is_default(others)
        if names.equals(others) or (by_position and len(names) == len(others)):
            return own.nodes
    for own, other in (both, both[::-1]):
        # Default labels are positions, which digits in text say nothing about.
        exactly = any(side.in_rows and is_default(side.nodes.names) for side in both)
        if own.nodes.find(other.nodes.names, exactly=exactly) is not None:
            return own.nodes

    first, second = (own.nodes.names.to_flat_index() for own in both)
    n_shared, n_in_rows = first.isin(second).sum(), sum(own.in_rows for own in both)
    unrelated = n_shared == 0 and (n_in_rows or first.inferred_type != second.inferred_type)
    if unrelated or any(own.in_rows and is_default(own.nodes.names) for own in both):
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
