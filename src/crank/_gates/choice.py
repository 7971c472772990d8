"""The few hundred genes that are worth trying in a gate."""

from dataclasses import replace

import numpy as np

from crank._compute import Array
from crank._gates.gate import Target
from crank._graph.communities import Communities
from crank._populations.cells import MIN_CELLS
from crank._populations.genes import Subsample, best_genes, on_off_scores

#: Each group brings so many genes that it has more of, and so many more vary most between all
#: groups.
N_OWN_GENES, N_VARYING_GENES = 40, 200


def genes_to_try(
    cells: Subsample, is_allowed: Array, targets: list[Target], leaves: Communities, n_jobs: int
) -> Array:
    """Give the positions of the groups' own genes, and of those that may exclude other groups."""
    if is_allowed.sum() <= N_OWN_GENES + N_VARYING_GENES:
        return np.flatnonzero(is_allowed)
    leaf = leaves.community[cells.cells]
    leaf = np.where(leaf < 0, leaves.count, leaf)
    sums = replace(cells, eligible=is_allowed, lists=None).sum_by(
        leaf, leaves.count + 1, n_jobs=n_jobs
    )
    chosen = [sums.most_varying(N_VARYING_GENES).positions]
    mean, everyone = sums.each().mean, np.arange(leaves.count + 1)
    for target in targets:
        own = np.unique(leaf[target.is_own[cells.cells]])
        rest = np.setdiff1d(everyone, own)
        # Beside all other cells, and beside the group that it is most easily mistaken for.
        profile = sums.union(own)
        distance = ((mean[rest] - profile.mean) ** 2).sum(axis=1)
        nearest = rest[np.argsort(np.where(sums.weights[rest] >= MIN_CELLS, distance, np.inf))[:1]]
        beside_all, beside_nearest = (
            on_off_scores(profile, sums.union(other)) for other in (rest, nearest)
        )
        chosen.append(sums.positions[best_genes(beside_all, N_OWN_GENES // 2)])
        chosen.append(sums.positions[best_genes(abs(beside_nearest), N_OWN_GENES // 2)])
    return np.unique(np.concatenate(chosen))
