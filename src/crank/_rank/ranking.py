"""Aggregate the measured metrics into the ranking and its tables."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from crank._compute import Array
from crank._graph.flows import nearest_communities
from crank._input.options import Options
from crank._messages import argument
from crank._rank.aggregation.bayes import Bayes, aggregate_bayes
from crank._rank.aggregation.positions import DECIMALS, mean_position, positions, ranks_by
from crank._rank.measurement import MeasuredGraph
from crank._rank.metrics.classic import conductance, higher_is_better, modularity
from crank._rank.metrics.cohesion import MERGER_BELOW
from crank._rank.metrics.features import FEATURES


class Scores(NamedTuple):
    """What the aggregation gives, per community."""

    metrics: dict[str, Array]
    score: Array
    tie_breakers: list[Array]
    #: The metrics that voted, and their weights.
    voters: list[str]
    bayes: Bayes

    def scaled(self, factor: Array, tie_breaker: Array) -> "Scores":
        """Lower the scores by a metric that casts no vote."""
        tie_breakers = [*self.tie_breakers, positions(tie_breaker[None])[0]]
        return self._replace(score=(self.score * factor).round(DECIMALS), tie_breakers=tie_breakers)


@dataclass(frozen=True)
class Ranking:
    """The tables are best first; `rank` and `score` are in the ranked communities' own order."""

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


def score_communities(
    measured: MeasuredGraph,
    options: Options,
    supplied: dict[str, Array],
    known_good: Array | None,
    votes: dict[str, float] | None = None,
) -> Scores:
    """Aggregate the measured metrics together with those `supplied` from outside the graph.

    The metrics' weights are learnt, as in the paper, unless they are given as `votes`.
    """
    available = measured.measurements.metrics | supplied
    metrics = {name: available[name][measured.ranked] for name in (*options.metrics, *supplied)}
    if known_good is not None:
        if np.delete(known_good, measured.ranked).any():
            name = argument("known_good")
            raise ValueError(f"{name} names communities that their size leaves out.")
        known_good = known_good[measured.ranked]
    # Cohesion matters only where it is low. Above that, it mostly measures smallness.
    voters = [name for name in metrics if name != "cohesion"] or list(metrics)
    placed = positions(np.array([higher_is_better(name, metrics[name]) for name in voters]))
    weights = None if votes is None else np.array([votes.get(name, 1.0) for name in voters])
    if weights is not None and known_good is None:
        fixed = np.exp(weights)[:, None]
        bayes = Bayes(mean_position(placed, weights), fixed, converged=True, n_iter=0)
    else:
        bayes = aggregate_bayes(
            placed,
            known_good=known_good,
            votes=weights,
            prior=options.prior,
            n_bags=options.n_bags,
            max_iter=options.max_iter,
        )
    has_edges, by_name = measured.network.has_edges[measured.ranked], placed[np.argsort(voters)]
    tie_breakers = [has_edges, mean_position(placed, weights) * has_edges, *by_name]
    scores = Scores(metrics, bayes.score * has_edges, tie_breakers, voters, bayes)
    if "cohesion" not in metrics:
        return scores
    return scores.scaled(np.minimum(metrics["cohesion"] / MERGER_BELOW, 1), metrics["cohesion"])


def rank_communities(
    measured: MeasuredGraph, scores: Scores, options: Options, known_good: Array | None
) -> Ranking:
    """Put the communities in the order of their scores, and make the tables."""
    metrics, score, tie_breakers, voters, bayes = scores
    rank = ranks_by(score, tie_breakers)
    network, names, ranked = measured.network, measured.names, measured.ranked
    order, rank_of_all = np.argsort(rank, kind="stable"), np.full(len(names), len(names) + 1)
    rank_of_all[ranked] = rank
    nearest = nearest_communities(network.flows, rank_of_all)
    scored = {"rank": rank, "score": score, "size": network.communities.sizes[ranked]} | metrics
    columns = {
        "conductance": conductance(network),
        "modularity": modularity(network),
        "leak": measured.measurements.leak,
        "nearest": pd.Categorical.from_codes(nearest, names.to_flat_index()),
    }
    of_all = pd.DataFrame(columns | measured.grade_columns()).iloc[ranked]
    absolute = {name: values.array for name, values in of_all.items()}

    features = measured.measurements.features()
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
    params |= {
        name: int(size) for name in ("min_size", "max_size") if (size := getattr(options, name))
    }
    if options.model is not None:
        params |= {"model": type(options.model).__name__, "random_state": int(options.random_state)}
    if known_good is not None:
        params["known_good"] = list(names[known_good])
    return Ranking(
        table=pd.DataFrame(scored, index=names[ranked]).assign(**absolute).iloc[order],
        features=pd.DataFrame(before_and_after, index=names).iloc[ranked[order]],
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
