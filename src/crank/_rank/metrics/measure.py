"""Compute the metrics that were asked for, and no others."""

from collections.abc import Collection
from dataclasses import dataclass

from crank._compute import Array
from crank._graph.network import Network
from crank._rank.metrics import cohesion
from crank._rank.metrics.calibrated import calibrated_features
from crank._rank.metrics.classic import CLASSIC
from crank._rank.metrics.features import Features
from crank._rank.metrics.from_model import model_features
from crank._rank.metrics.printed import printed_features
from crank._rank.metrics.retention import retention
from crank._rank.model.auxiliary import fit_auxiliary
from crank._rank.model.statistical import CommunityModel


@dataclass(frozen=True)
class Measurements:
    """What the graph says about each community."""

    metrics: dict[str, Array]
    features: Features
    leak: Array


def count_passes(metrics: Collection[str]) -> int:
    """Count the passes over a symmetric graph: the scan, the features, and cohesion."""
    return 2 + cohesion.N_PASSES * ("cohesion" in metrics)


def measure(
    network: Network,
    metrics: Collection[str],
    *,
    alpha: float,
    calibrate: bool,
    model: CommunityModel | None,
    seed: int,
    n_jobs: int,
) -> Measurements:
    """Measure every community. The paper's four features are always among the results."""
    values = {name: CLASSIC[name](network) for name in metrics if name in CLASSIC}
    # First, so that its working vectors are gone before the results take up memory.
    if "cohesion" in metrics:
        values["cohesion"] = cohesion.cohesion(network)
    if "retention" in metrics:
        values["retention"] = retention(network, n_jobs)
    auxiliary = fit_auxiliary(network)
    if model is not None:
        features = model_features(network, model, alpha, calibrate=calibrate, seed=seed)
    elif calibrate:
        features = calibrated_features(network, auxiliary, alpha)
    else:
        features = printed_features(network, auxiliary, alpha)
    return Measurements(features.metrics() | values, features, auxiliary.leak)
