"""Test a ranking against known communities."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from crank._input.communities import list_nodes, read_communities
from crank._result.agreement import agreement_table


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
        The known communities over the same nodes, in any of those forms. Nodes are named by
        the index of a Series or DataFrame, and numbered from 0 in other vectors and matrices.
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
    nodes = list_nodes(truth, communities)
    found, known = (read_communities(c, nodes, threshold=threshold) for c in (communities, truth))
    table, spearman = agreement_table(ranking, found, known)
    return Evaluation(table=table, spearman=spearman)
