"""The paper's four features, whichever model they came from, and Eq. 1."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from crank._compute import Array

FEATURES = ("likelihood", "density", "boundary", "allegiance")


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


def majority_probability(s: Array, d: Array) -> Array:
    """Give the probability that most of a node's weight is inside, judged from its d edges."""
    return special.ndtr((s - 0.5) * np.sqrt(d / np.maximum(s * (1 - s), 1e-100))) * (d > 0)
