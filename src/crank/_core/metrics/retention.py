"""Retention: a community's share of the population that a long walk from it explores."""

import numpy as np
from scipy import sparse

from crank._core.compute import TIE, Array, divide, kernel, thread_map
from crank._core.graph.network import Network

#: The walk's rate of stopping. It is of the order of the squared coupling between two
#: communities that exchange 1% of their weight; weaker links do not join populations.
STOP_RATE = 2e-4
BATCH = 2048


def retention(network: Network, flows: sparse.csr_array, n_jobs: int) -> Array:
    """Give the probability that a walk between communities ends where it began, beyond chance.

    A fragment's walk spreads over its whole population, so this estimates its share of it.
    """
    communities = network.communities
    homeless = np.ones(communities.n_nodes, dtype=bool)
    homeless[communities.nodes[communities.community >= 0]] = False
    volume = np.append(network.volume, network.degree[homeless].sum())
    # Only flow in both directions joins two communities. A rare type leaks into its large
    # neighbour too, but takes next to nothing of that neighbour's weight.
    if communities.node is None:
        links = sparse.csr_array((flows.data**2, flows.indices, flows.indptr), shape=flows.shape)
    else:
        links = flows.multiply(flows.T).tocsr()
    _scale_by_ends(links.indptr, links.indices, links.data, divide(1, np.sqrt(volume)))
    leaving = STOP_RATE * volume + links.sum(axis=1)

    # Each walk is solved exactly on the communities that it reaches most, with all others
    # pooled. More communities get smaller neighbourhoods, which keeps the total cost level.
    reach = int(np.clip(np.sqrt(1e7 / communities.count), 8, 64))
    least = 0.0 if communities.count < reach else 1e-7 * communities.count
    batches = np.split(np.arange(communities.count), range(BATCH, communities.count, BATCH))

    def solve(batch: Array) -> Array:
        stored = (links.indptr, links.indices, links.data)
        return _return_probabilities(*stored, volume, leaving, batch, reach, least)

    stays = np.concatenate(list(thread_map(solve, batches, n_jobs)))
    chance = network.volume / volume.sum()
    beyond_chance = divide(stays - chance, 1 - chance, otherwise=1.0)
    # What one unseen edge to an equal community would leave: a tiny component proves little.
    evidence = 1 - 1 / (1 + STOP_RATE * network.volume**2)
    return np.clip(beyond_chance, 0, 1) * evidence * network.has_edges


@kernel
def _scale_by_ends(indptr: Array, indices: Array, weights: Array, factor: Array) -> None:
    for c in range(len(indptr) - 1):
        for e in range(indptr[c], indptr[c + 1]):
            weights[e] *= factor[c] * factor[indices[e]]


@kernel
def _return_probabilities(
    indptr: Array,
    indices: Array,
    links: Array,
    volume: Array,
    leaving: Array,
    sources: Array,
    reach: int,
    least: float,
) -> Array:
    out = np.zeros(len(sources))
    total = volume.sum()
    slot = np.full(len(volume), -1, dtype=np.int32)
    chosen, frontier = np.empty(reach, dtype=np.int64), np.empty(len(volume), dtype=np.int64)
    visits = np.zeros(len(volume))
    system, stop = np.empty((reach + 1, reach + 1)), np.empty(reach + 1)
    for i, source in enumerate(sources):
        if volume[source] == 0:
            continue
        n = _neighborhood(
            indptr, indices, links, leaving, source, least, slot, chosen, frontier, visits
        )
        system[:] = 0
        pooled = total
        for j in range(n):
            c = chosen[j]
            pooled -= volume[c]
            stop[j] = STOP_RATE * volume[c]
            for e in range(indptr[c], indptr[c + 1]):
                other = slot[indices[e]]
                system[other if other >= 0 else n, j] += links[e]
        stop[n] = STOP_RATE * max(pooled, 0.0)
        out[i] = STOP_RATE * volume[source] / _eliminate(system, stop, n)
        for j in range(n):
            slot[chosen[j]] = -1
    return out


@kernel
def _neighborhood(
    indptr: Array,
    indices: Array,
    links: Array,
    leaving: Array,
    source: int,
    least: float,
    slot: Array,
    chosen: Array,
    frontier: Array,
    visits: Array,
) -> int:
    """Fill `chosen` and `slot` with the most visited communities, best first, and count them.

    Steps of probability `least` or less are not followed. Ties enter together or not at all,
    so that the order of the communities does not matter.
    """
    frontier[0], visits[source] = source, 1.0
    n_frontier, n_chosen = 1, 0
    while n_frontier and n_chosen < len(chosen):
        most = 0.0
        for f in range(n_frontier):
            most = max(most, visits[frontier[f]])
        n_waiting = n_frontier
        for f in range(n_frontier - 1, -1, -1):
            if visits[frontier[f]] >= most * (1 - TIE):
                n_waiting -= 1
                frontier[f], frontier[n_waiting] = frontier[n_waiting], frontier[f]
        first, last = n_chosen, n_chosen + n_frontier - n_waiting
        if last > len(chosen):
            break
        for j in range(first, last):
            chosen[j] = frontier[n_waiting + j - first]
            slot[chosen[j]], visits[chosen[j]] = j, 0.0
        n_frontier, n_chosen = n_waiting, last
        for c in chosen[first:last]:
            unit = most / leaving[c]
            for e in range(indptr[c], indptr[c + 1]):
                other, step = indices[e], unit * links[e]
                if step > least and slot[other] < 0:
                    if visits[other] == 0:
                        frontier[n_frontier] = other
                        n_frontier += 1
                    visits[other] += step
    for f in range(n_frontier):
        visits[frontier[f]] = 0.0
    return n_chosen


@kernel
def _eliminate(system: Array, stop: Array, last: int) -> float:
    """Fold states into the first, and give the rate at which walks from it stop anywhere.

    This is Gaussian elimination on the lower triangle, in a form that never subtracts.
    """
    for j in range(last, 0, -1):
        leaving = stop[j] + system[j, :j].sum()
        for i in range(j):
            if system[j, i] > 0:
                share = system[j, i] / leaving
                stop[i] += share * stop[j]
                for k in range(i):
                    system[i, k] += share * system[j, k]
    return stop[0]
