"""Compute the metrics that were asked for, and no others."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cache

from crank._compute import Array
from crank._core import cohesion
from crank._core.classic import CLASSIC
from crank._core.features import Features, calibrated_features
from crank._core.model import fit_auxiliary
from crank._core.network import Network
from crank._core.options import Options
from crank._core.printed import printed_features
from crank._core.retention import retention
from crank._core.statistical import model_features


@dataclass(frozen=True)
class Measurements:
    """What the graph says about each community."""

    metrics: dict[str, Array]
    #: They take a pass over the graph, which is spared until something needs them.
    features: Callable[[], Features]
    leak: Array


def count_passes(metrics: Collection[str]) -> int:
    """Count the passes over a symmetric graph: the scan, the features, and cohesion."""
    return 2 + cohesion.N_PASSES * ("cohesion" in metrics)


def measure(network: Network, options: Options) -> Measurements:
    """Measure every community. With any metric, the paper's four are among the results."""
    metrics, model = options.metrics, options.model
    alpha, seed = float(options.alpha), options.random_state
    values = {name: CLASSIC[name](network) for name in metrics if name in CLASSIC}
    # First, so that its working vectors are gone before the results take up memory.
    if "cohesion" in metrics:
        values["cohesion"] = cohesion.cohesion(network)
    if "retention" in metrics:
        values["retention"] = retention(network, options.n_threads)
    auxiliary = fit_auxiliary(network)

    @cache
    def features() -> Features:
        if model is not None:
            return model_features(network, model, alpha, calibrate=options.calibrate, seed=seed)
        if options.calibrate:
            return calibrated_features(network, auxiliary, alpha)
        return printed_features(network, auxiliary, alpha)

    return Measurements(features().metrics() | values if metrics else {}, features, auxiliary.leak)
