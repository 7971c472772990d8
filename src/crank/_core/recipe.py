"""CRank, from a network with communities to their scores. `score_communities` is the recipe."""

from collections.abc import Collection
from typing import NamedTuple, Self

import numpy as np

from crank._compute import Array
from crank._core.aggregation import DECIMALS, Bayes, aggregate_bayes, mean_position, positions
from crank._core.classic import CLASSIC, higher_is_better
from crank._core.cohesion import MERGER_BELOW, N_PASSES, cohesion, cohesion_within
from crank._core.features import Features, calibrated_features, robust_metrics
from crank._core.model import AuxiliaryModel, fit_auxiliary
from crank._core.network import Network
from crank._core.options import Options
from crank._core.printed import printed_features
from crank._core.retention import retention
from crank._core.statistical import model_features


class Scores(NamedTuple):
    """What CRank gives. All but the `features` are only for the communities that are ranked."""

    features: Features
    metrics: dict[str, Array]
    score: Array
    tie_breakers: list[Array]
    #: The metrics that were aggregated, and their importance weights.
    voters: list[str]
    bayes: Bayes

    def scaled(self, factor: Array, tie_breaker: Array) -> Self:
        """Multiply the scores by a factor, for a metric that is not aggregated."""
        tie_breakers = [*self.tie_breakers, positions(tie_breaker[None])[0]]
        return self._replace(score=(self.score * factor).round(DECIMALS), tie_breakers=tie_breakers)


class Knowledge(NamedTuple):
    """What is known beyond the graph. Its arrays have one value per community, except `strata`."""

    #: Further metrics, for which higher is better.
    metrics: dict[str, Array]
    #: The gold standard of supervised aggregation.
    known_good: Array | None = None
    #: Fixed weights of the metrics, in place of the learnt ones. A metric that is left out has 1.
    votes: dict[str, float] | None = None
    #: If the graph was built for each sample apart: each node's sample, or -1.
    strata: Array | None = None


def score_communities(
    network: Network, options: Options, ranked: Array, knowledge: Knowledge
) -> Scores:
    """Run CRank (Zitnik, Sosič and Leskovec, 2018) for the communities numbered in `ranked`."""
    # These come first, so that their working vectors are gone before the features take up memory.
    further = _further_metrics(network, options, knowledge.strata)

    model = fit_auxiliary(network)
    features = _four_features(network, model, options)  # Eqs. 2 to 5
    metrics = robust_metrics(features)  # Eq. 1
    return _aggregate(network, features, metrics | further, options, ranked, knowledge)


def count_passes(metrics: Collection[str]) -> int:
    """Return the number of passes over the graph that `score_communities` makes."""
    return 1 + (N_PASSES if "cohesion" in metrics else 0)


def _four_features(network: Network, model: AuxiliaryModel, options: Options) -> Features:
    alpha = float(options.alpha)
    if options.model is not None:
        return model_features(
            network, options.model, alpha, calibrate=options.calibrate, seed=options.random_state
        )
    if options.calibrate:
        return calibrated_features(network, model, alpha)
    return printed_features(network, model, alpha)


def _further_metrics(network: Network, options: Options, strata: Array | None) -> dict[str, Array]:
    """Return the metrics of the graph that were asked for, other than the paper's four."""
    metrics = {name: CLASSIC[name](network) for name in options.metrics if name in CLASSIC}
    if "cohesion" in options.metrics:
        metrics["cohesion"] = (
            cohesion(network) if strata is None else cohesion_within(network, strata)
        )
    if "retention" in options.metrics:
        metrics["retention"] = retention(network, options.n_threads)
    return metrics


def _aggregate(
    network: Network,
    features: Features,
    of_graph: dict[str, Array],
    options: Options,
    ranked: Array,
    knowledge: Knowledge,
) -> Scores:
    """Combine the metrics by Bayes factors, and lower the scores of suspected mergers."""
    available = of_graph | knowledge.metrics
    metrics = {name: available[name][ranked] for name in (*options.metrics, *knowledge.metrics)}
    # Cohesion matters only where it is low. Above that, it mostly measures smallness.
    voters = [name for name in metrics if name != "cohesion"] or list(metrics)
    placed = positions(np.array([higher_is_better(name, metrics[name]) for name in voters]))
    votes = None
    if knowledge.votes is not None:
        votes = np.array([knowledge.votes.get(name, 1.0) for name in voters])

    if votes is not None and knowledge.known_good is None:
        fixed = np.exp(votes)[:, None]
        bayes = Bayes(mean_position(placed, votes), fixed, converged=True, n_iter=0)
    else:
        bayes = aggregate_bayes(
            placed,
            known_good=None if knowledge.known_good is None else knowledge.known_good[ranked],
            votes=votes,
            prior=options.prior,
            n_bags=options.n_bags,
            max_iter=options.max_iter,
        )

    has_edges = network.has_edges[ranked]
    by_name = placed[np.argsort(voters)]
    tie_breakers = [has_edges, mean_position(placed, votes) * has_edges, *by_name]
    scores = Scores(features, metrics, bayes.score * has_edges, tie_breakers, voters, bayes)
    if "cohesion" not in metrics:
        return scores
    return scores.scaled(np.minimum(metrics["cohesion"] / MERGER_BELOW, 1), metrics["cohesion"])
