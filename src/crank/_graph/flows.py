"""The graph between communities: where each one's outside weight goes."""

import numpy as np
from scipy import sparse

from crank._compute import TIE, Array, divide, entry_rows, row_maxima
from crank._graph.communities import Communities

#: A node in more communities than this would link each of them to all the others.
HUB_MEMBERSHIPS = 256


def overlapping_flows(edges: sparse.csr_array, communities: Communities) -> sparse.csr_array:
    """Share an edge that leaves a community equally among the communities that it enters.

    A last row and column stand for the nodes that are in no community, and for the hubs.
    """
    members = communities.membership()
    n_memberships = np.diff(members.indptr)
    pooled = (n_memberships == 0) | (n_memberships > HUB_MEMBERSHIPS)
    members = sparse.diags_array(1.0 - pooled) @ members
    members = sparse.hstack([members, sparse.csr_array(pooled[:, None] * 1.0)], format="csr")
    reached = edges @ members
    outside = reached - reached.multiply(members)
    shares = sparse.diags_array(divide(1, members.sum(axis=1))) @ members
    return (outside.T @ shares).tocsr()


def nearest_communities(flows: sparse.csr_array, rank: Array) -> Array:
    """Find who takes most of each community's leak: the better ranked on a tie, -1 for nobody."""
    between = flows[:-1, :-1]
    rows = entry_rows(between)
    heaviest = between.data >= row_maxima(between)[rows] * (1 - TIE)
    order = np.argsort(rank, kind="stable")
    place = np.full(len(rank), len(rank))
    np.minimum.at(place, rows[heaviest], np.argsort(order)[between.indices[heaviest]])
    return np.append(order, -1)[place]
