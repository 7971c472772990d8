"""Retention: a community's share of the population that a long walk from it explores."""

from functools import partial

import numpy as np
from scipy import linalg, sparse

from crank._compute import Array, divide, entry_rows, thread_map
from crank._core.network import Network, lift

#: The walk's rate of stopping. It is of the order of the squared coupling between two
#: communities that exchange 1% of their weight; weaker links do not join populations.
STOP_RATE = 2e-4
#: Up to this many communities, one dense solve takes under a second.
EXACT_UP_TO = 3000
#: Beyond, each walk is solved on this many communities, and all others are pooled.
REACH = 16
IMPROBABLE = 1e-3
WALKS_AT_ONCE = 2048


def retention(network: Network, n_jobs: int) -> Array:
    """Return the probability that a walk between communities ends where it began, beyond chance."""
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

    reached = _neighborhoods(system, n_jobs)
    reached.sort_indices()
    system.sort_indices()

    def solve(first: int) -> Array:
        region = reached[first : first + WALKS_AT_ONCE]
        walk, stops = entry_rows(region), stop[region.indices]
        is_home = region.indices == first + walk
        local = splu(lift(system, region).tocsc(), permc_spec="NATURAL")
        visits, stopped = local.solve(np.c_[is_home, stops]).T
        # The pool of all other communities is one more unknown, eliminated by hand.
        pool = stop.sum() - np.bincount(walk, stops * stopped)
        return visits[is_home] + divide((1 - stopped[is_home]) ** 2, pool)

    return np.concatenate(list(thread_map(solve, range(0, len(stop), WALKS_AT_ONCE), n_jobs)))


def _neighborhoods(system: sparse.csr_array, n_jobs: int) -> sparse.csr_array:
    """Find where a walk from each community is likeliest to be after eight steps or rests."""
    walks = _likeliest(abs(sparse.diags_array(0.5 / system.diagonal()) @ system))
    for _ in range(3):
        parts = [walks[i : i + WALKS_AT_ONCE] for i in range(0, walks.shape[0], WALKS_AT_ONCE)]
        twice = partial(_likeliest_after, walks)
        walks = sparse.vstack(list(thread_map(twice, parts, n_jobs)), format="csr")
    return walks + sparse.eye_array(walks.shape[0])


def _likeliest_after(second: sparse.csr_array, first: sparse.csr_array) -> sparse.csr_array:
    return _likeliest(first @ second)


def _likeliest(walks: sparse.csr_array) -> sparse.csr_array:
    """Keep the `REACH` largest entries of each row. Ties stay or go together."""
    walks.data[walks.data < IMPROBABLE] = 0
    walks.eliminate_zeros()
    rows, crowded = entry_rows(walks), np.flatnonzero(np.diff(walks.indptr) > REACH)
    key = rows - walks.data  # sorts by row, and then by falling probability
    limit = np.full(walks.shape[0], np.inf)
    limit[crowded] = np.sort(key)[walks.indptr[crowded] + REACH] - 1e-8
    walks.data[key > limit[rows]] = 0
    walks.eliminate_zeros()
    return walks
