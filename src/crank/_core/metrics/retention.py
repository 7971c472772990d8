"""Retention: a community's share of the population that a long walk from it explores."""

import numpy as np
from scipy import linalg, sparse

from crank._core.compute import TIE, Array, divide, entry_rows, thread_map
from crank._core.graph.lift import lift
from crank._core.graph.network import Network

#: The walk's rate of stopping. It is of the order of the squared coupling between two
#: communities that exchange 1% of their weight; weaker links do not join populations.
STOP_RATE = 2e-4
#: Up to this many communities, one dense solve takes under a second.
EXACT_UP_TO = 3000
#: Beyond, each walk is solved on this many communities, and all others are pooled.
REACH = 16
WALKS_AT_ONCE = 2048


def retention(network: Network, n_jobs: int) -> Array:
    """Give the probability that a walk between communities ends where it began, beyond chance."""
    communities, flows = network.communities, network.flows
    unlabelled = np.ones(communities.n_nodes, dtype=bool)
    unlabelled[communities.nodes[communities.community >= 0]] = False
    volume = np.append(network.volume, network.degree[unlabelled].sum())
    # Only flow in both directions joins two communities. A rare type leaks into its large
    # neighbour too, but takes next to nothing of that neighbour's weight.
    per_root_volume = sparse.diags_array(divide(1, np.sqrt(volume)))
    links = (per_root_volume @ flows.multiply(flows.T) @ per_root_volume).tocsr()
    stop = STOP_RATE * np.where(volume > 0, volume, 1e-12)
    system = (sparse.diags_array(stop + links.sum(axis=1)) - links).tocsr()  # a D + L
    if communities.count <= EXACT_UP_TO:
        home = stop * _inverse_diagonal(system)
    else:
        home = stop * _local_inverse_diagonal(system, stop, n_jobs)
    chance = network.volume / volume.sum()
    beyond_chance = divide(home[:-1] - chance, 1 - chance, otherwise=1.0)
    # What one unseen edge to an equal community would leave: a tiny component proves little.
    evidence = 1 - 1 / (1 + STOP_RATE * network.volume**2)
    return np.clip(beyond_chance, 0, 1) * evidence * network.has_edges


def _inverse_diagonal(system: sparse.csr_array) -> Array:
    factor = linalg.cholesky(system.toarray(order="F"), overwrite_a=True)
    inverse = linalg.lapack.dtrtri(factor, overwrite_c=True)[0]
    return np.einsum("ij,ij->i", inverse, inverse)


def _local_inverse_diagonal(system: sparse.csr_array, stop: Array, n_jobs: int) -> Array:
    """Bound the diagonal from below, by solving each walk on the communities that it reaches."""
    from scipy.sparse.linalg import splu

    n = len(stop)
    steps = _likeliest(abs(sparse.diags_array(1 / system.diagonal()) @ system))
    reached = steps
    for _ in range(REACH // 2 - 1):
        reached = _likeliest(reached @ steps)
    reached = reached + sparse.eye_array(n)
    reached.sort_indices()
    system.sort_indices()

    def solve(first: int) -> Array:
        own = reached[first : first + WALKS_AT_ONCE]
        walk, stops = entry_rows(own), stop[own.indices]
        is_home = own.indices == first + walk
        local = splu(lift(system, own).tocsc(), permc_spec="NATURAL")
        visits, stopped = local.solve(np.c_[is_home, stops]).T
        # The pool of all other communities is one more unknown, eliminated by hand.
        pool = stop.sum() - np.bincount(walk, stops * stopped)
        return visits[is_home] + divide((1 - stopped[is_home]) ** 2, pool)

    return np.concatenate(list(thread_map(solve, range(0, n, WALKS_AT_ONCE), n_jobs)))


def _likeliest(walks: sparse.csr_array) -> sparse.csr_array:
    """Keep `REACH` entries a row. Ties stay or go together, so that order does not matter."""
    rows, crowded = entry_rows(walks), np.flatnonzero(np.diff(walks.indptr) > REACH)
    descending = walks.data[np.lexsort((-walks.data, rows))]
    too_low = np.zeros(walks.shape[0])
    too_low[crowded] = descending[walks.indptr[crowded] + REACH] * (1 + TIE)
    walks.data[walks.data <= too_low[rows]] = 0
    walks.eliminate_zeros()
    return walks
