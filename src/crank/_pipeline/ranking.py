"""Aggregate a survey's metrics into the ranking and its tables."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from crank._core.aggregation.bayes import Bayes, aggregate_bayes
from crank._core.aggregation.positions import DECIMALS, mean_position, positions, ranks_by
from crank._core.compute import Array
from crank._core.graph.flows import nearest_communities
from crank._core.metrics.classic import conductance, higher_is_better, modularity
from crank._core.metrics.cohesion import MERGER_BELOW
from crank._core.metrics.features import FEATURES
from crank._input.options import Options
from crank._pipeline.survey import Survey


@dataclass(frozen=True)
class Ranking:
    """The tables are best first; `rank` and `score` are in the communities' own order."""

    table: pd.DataFrame
    features: pd.DataFrame
    weights: pd.DataFrame
    converged: bool
    n_iter: int
    params: dict[str, Any]
    rank: Array
    score: Array


def check_metrics(options: Options, supplied: dict[str, Array]) -> None:
    """Make sure that there is something to rank by."""
    if "markers" in options.metrics and "markers" not in supplied:
        raise ValueError("The metric 'markers' needs expression. Use `crank.tl.prioritize`.")
    if not options.metrics and not supplied:
        raise ValueError("`metrics` is empty. Name at least one, or pass `extra_metrics`.")


def rank_survey(
    found: Survey, options: Options, supplied: dict[str, Array], known_good: Array | None
) -> Ranking:
    """Rank by the measured metrics together with those `supplied` from outside the graph."""
    available = found.measurements.metrics | supplied
    metrics = {name: available[name] for name in (*options.metrics, *supplied)}
    rank, score, voters, bayes = _aggregate(metrics, found.network.has_edges, options, known_good)

    network, names, order = found.network, found.names, np.argsort(rank, kind="stable")
    nearest = nearest_communities(network.flows, rank)
    columns = {"rank": rank, "score": score, "size": network.communities.sizes} | metrics
    columns |= {
        "conductance": conductance(network),
        "modularity": modularity(network),
        "leak": found.measurements.leak,
        "nearest": pd.Categorical.from_codes(nearest, names.to_flat_index()),
    }
    features = found.measurements.features
    before_and_after = dict(zip(FEATURES, features.original, strict=True)) | {
        f"{name}_rewired": values for name, values in zip(FEATURES, features.rewired, strict=True)
    }
    params = {
        "metrics": list(metrics),
        "alpha": float(options.alpha),
        "prior": float(options.prior),
        "n_bags": bayes.weights.shape[1],
        "max_iter": int(options.max_iter),
        "use_weights": bool(options.use_weights),
        "directed": bool(options.directed),
        "symmetrized": network.symmetrized,
        "calibrate": bool(options.calibrate),
    }
    if options.model is not None:
        params |= {"model": type(options.model).__name__, "random_state": int(options.random_state)}
    if known_good is not None:
        params["known_good"] = list(names[known_good])
    return Ranking(
        table=pd.DataFrame(columns | found.verdicts(), index=names).iloc[order],
        features=pd.DataFrame(before_and_after, index=names).iloc[order],
        weights=weights_frame(bayes, voters),
        converged=bool(bayes.converged),
        n_iter=bayes.n_iter,
        params=params,
        rank=rank,
        score=score,
    )


def weights_frame(bayes: Bayes, metrics: Any) -> pd.DataFrame:
    """Label the importance weights: a row per bag, best first, and a column per metric."""
    bags = pd.Index(np.arange(bayes.weights.shape[1]) + 1, name="bag")
    return pd.DataFrame(bayes.weights.T, index=bags, columns=metrics)


def _aggregate(
    metrics: dict[str, Array], has_edges: Array, options: Options, known_good: Array | None
) -> tuple[Array, Array, list[str], Bayes]:
    # Cohesion only matters where it is very low; above that it mostly measures smallness.
    # So it casts no vote, and scales down the scores of suspected mergers instead.
    voters = [name for name in metrics if name != "cohesion"] or ["cohesion"]
    placed = positions(np.array([higher_is_better(name, metrics[name]) for name in voters]))
    bayes = aggregate_bayes(
        placed,
        known_good=known_good,
        prior=options.prior,
        n_bags=options.n_bags,
        max_iter=options.max_iter,
    )
    score = bayes.score * has_edges
    tie_breakers = [has_edges, mean_position(placed) * has_edges, *placed[np.argsort(voters)]]
    if "cohesion" in metrics:
        score = (score * np.minimum(metrics["cohesion"] / MERGER_BELOW, 1)).round(DECIMALS)
        tie_breakers.append(positions(metrics["cohesion"][None])[0])
    return ranks_by(score, tie_breakers), score, voters, bayes
