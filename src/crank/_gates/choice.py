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
) -> list[Array]:
    """Give the positions of each group's own genes, and of those that may exclude other groups.

    They do not depend on the other targets, so a group has one gate whoever asks for it.
    """
    if is_allowed.sum() <= N_OWN_GENES + N_VARYING_GENES:
        return [np.flatnonzero(is_allowed)] * len(targets)
    leaf = leaves.community[cells.cells]
    leaf = np.where(leaf < 0, leaves.count, leaf)
    sums = replace(cells, eligible=is_allowed, lists=None).sum_by(
        leaf, leaves.count + 1, n_jobs=n_jobs
    )
    varying, chosen = sums.most_varying(N_VARYING_GENES).positions, []
    mean, everyone = sums.each().mean, np.arange(leaves.count + 1)
    for target in targets:
        inside = np.unique(leaf[target.is_own[cells.cells]])
        rest = np.setdiff1d(everyone, inside)
        # Beside all other cells, and beside the group that it is most easily mistaken for.
        profile = sums.union(inside)
        distance = ((mean[rest] - profile.mean) ** 2).sum(axis=1)
        nearest = rest[np.argsort(np.where(sums.weights[rest] >= MIN_CELLS, distance, np.inf))[:1]]
        beside_all, beside_nearest = (
            on_off_scores(profile, sums.union(other)) for other in (rest, nearest)
        )
        best = [
            best_genes(scores, N_OWN_GENES // 2) for scores in (beside_all, abs(beside_nearest))
        ]
        chosen.append(np.union1d(varying, sums.positions[np.concatenate(best)]))
    return chosen
