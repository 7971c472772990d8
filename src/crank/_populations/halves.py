"""Cut each cluster in two, and judge the halves as a pair."""

import numpy as np
from scipy import special

from crank._core.compute import Array
from crank._populations.groups import similarity

#: Fewer cells show no halves, only noise.
LEAST_CELLS = 20
N_ROUNDS = 3
#: The log odds of "mixed" are a weighted sum of 1, log(1 - similarity) and log leak.
MIXED_WEIGHTS = (2.9, 1.0, 0.8)


def halves_similarity(points: Array, variance: float) -> float:
    """Cut by 2-means, started along the main axis, and give the similarity of the halves."""
    if len(points) < LEAST_CELLS:
        return np.nan
    centred = points - points.mean(axis=0)
    side = _main_scores(centred) > 0
    for _ in range(N_ROUNDS):
        if side.all() or not side.any():
            return 1.0
        first, second = points[side].mean(axis=0), points[~side].mean(axis=0)
        side = (points - (first + second) / 2) @ (first - second) > 0
    return similarity(first[None], second[None], variance).item()


def probability_mixed(alike: Array, leak: Array) -> Array:
    """Give the probability that no type has 70% of a cluster: unlike halves, and a loose edge."""
    constant, per_unlike, per_leak = MIXED_WEIGHTS
    log_unlike = np.log(np.maximum(1 - alike, 1e-4))
    return special.expit(constant + per_unlike * log_unlike + per_leak * np.log(leak + 0.01))


def _main_scores(centred: Array) -> Array:
    """Project on the first principal component, through the smaller of the two Gram matrices."""
    if centred.shape[1] > len(centred):
        return np.linalg.eigh(centred @ centred.T)[1][:, -1]
    return centred @ np.linalg.eigh(centred.T @ centred)[1][:, -1]
