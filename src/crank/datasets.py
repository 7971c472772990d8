"""Small networks with known communities, to try crank on."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

__all__ = ["karate", "planted"]

# The example communities of CRank's authors.
_KARATE = (
    (5, 6, 7, 11, 17),
    (1, 2, 3, 4, 5, 6, 7, 8, 11, 12, 13, 14, 17, 18, 20, 22),
    (1, 2, 3, 4, 14, 16, 19, 20, 21, 30, 33, 34),
    (9, 10, 15, 16, 19, 21, 23, 24, 25, 26, 27, 28, 29, 30, 31, 32, 33, 34),
    (1, 8, 10, 13, 15, 16, 23, 27, 30, 31),
)


def karate() -> tuple[Any, list[list[int]], pd.Series]:
    """Load Zachary's karate club (1977), with five overlapping candidate communities.

    Returns
    -------
    graph
        An unweighted networkx graph, whose members are numbered from 1.
    communities
        The five communities of the example by CRank's authors: two are the real factions.
    factions
        The club that each member joined after the split.

    Examples
    --------
    >>> import crank
    >>> graph, communities, factions = crank.datasets.karate()
    >>> len(graph), len(communities), factions[34]
    (34, 5, 'Officer')
    """
    import networkx as nx

    club = nx.karate_club_graph()
    graph = nx.Graph()
    graph.add_nodes_from(member + 1 for member in club)
    graph.add_edges_from((u + 1, v + 1) for u, v in club.edges)
    factions = pd.Series({member + 1: name for member, name in club.nodes(data="club")})
    return graph, [list(members) for members in _KARATE], factions


def planted(
    n_communities: int = 10,
    *,
    size: int = 30,
    p_in: tuple[float, float] = (0.6, 0.2),
    p_out: float = 0.02,
    random_state: int = 0,
) -> tuple[sparse.csr_array, np.ndarray]:
    """Draw the benchmark of the paper's Figure 2: a block model with easy and hard communities.

    Parameters
    ----------
    n_communities
        The number of planted communities.
    size
        The nodes in each.
    p_in
        The edge probability within the first half of the communities, and within the others.
    p_out
        The edge probability between communities.
    random_state
        The seed.

    Returns
    -------
    graph
        A symmetric, unweighted adjacency matrix.
    labels
        The planted community of each node.

    Examples
    --------
    >>> import crank
    >>> graph, labels = crank.datasets.planted()
    >>> sorted(crank.prioritize(graph, labels).table.index[:5])
    [0, 1, 2, 3, 4]
    """
    if n_communities < 1 or size < 1:
        raise ValueError("`n_communities` and `size` must be at least 1.")
    if not all(0 <= p <= 1 for p in (*p_in, p_out)):
        raise ValueError("`p_in` and `p_out` must be probabilities from 0 to 1.")
    rng = np.random.default_rng(random_state)
    labels = np.repeat(np.arange(n_communities), size)
    rows = []
    for community in range(n_communities):
        p = np.where(labels == community, p_in[2 * community >= n_communities], p_out)
        rows.append(sparse.csr_array(rng.random((size, len(labels))) < p, dtype=np.float64))
    upper = sparse.triu(sparse.vstack(rows), k=1)
    return sparse.csr_array(upper + upper.T), labels
