"""The paper's four features, whichever model they came from, and Eq. 1."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.stats import norm

from crank._core.compute import Array, kernel

FEATURES = ("likelihood", "density", "boundary", "allegiance")

# A Taylor series from the nearest grid point gives the normal distribution to 1e-12,
# in a fraction of the time of erfc.
GRID_STEPS = 256
GRID = np.arange(8 * GRID_STEPS + 1) / GRID_STEPS
GRID_CDF, GRID_PDF = norm.cdf(GRID), norm.pdf(GRID)


@dataclass(frozen=True)
class Features:
    """Features by communities, before and after rewiring, and two values per member."""

    original: Array
    rewired: Array
    membership: Array
    node_likelihood: Array
    #: Whether the three products, and the nodes' likelihoods, are natural logarithms.
    in_log_space: bool = False

    def metrics(self) -> dict[str, Array]:
        """Discount each feature by how much rewiring changes it (Eq. 1)."""
        metrics = {}
        for name, before, after in zip(FEATURES, self.original, self.rewired, strict=True):
            if self.in_log_space and name != "allegiance":
                metrics[name] = before - np.log1p(np.abs(np.exp(before) - np.exp(after)))
            else:
                metrics[name] = before / (1 + np.abs(before - after))
        return metrics


@kernel
def majority_probability(share: float, n_effective: float) -> float:
    """Give the probability that most of a node's weight is inside, judged from its edges."""
    variance = share * (1 - share)
    if n_effective == 0:
        return 0.0
    if variance <= 0:
        return 1.0 if share > 0.5 else 0.0
    return _normal_cdf((share - 0.5) * math.sqrt(n_effective / variance))


@kernel
def _normal_cdf(z: float) -> float:
    if z < 0:  # rare, and small values need their relative precision
        return 0.5 * math.erfc(-z / math.sqrt(2))
    if z >= GRID[-1]:
        return 1.0
    i = int(z * GRID_STEPS + 0.5)
    at, step = GRID[i], z - GRID[i]
    return GRID_CDF[i] + GRID_PDF[i] * step * (1 - step * (at / 2 - step * (at * at - 1) / 6))
