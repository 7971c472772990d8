"""Aggregate the measured metrics into the ranking and its tables."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from crank._compute import Array
from crank._graph.flows import nearest_communities
from crank._input.options import ALL_METRICS, Options
from crank._messages import argument, warn_unused
from crank._populations.batches import LOPSIDED
from crank._rank.aggregation.bayes import Bayes, aggregate_bayes, aggregate_fixed
from crank._rank.aggregation.positions import DECIMALS, mean_position, positions, ranks_by
from crank._rank.measurement import MeasuredGraph
from crank._rank.metrics.classic import conductance, higher_is_better, modularity
from crank._rank.metrics.cohesion import MERGER_BELOW
from crank._rank.metrics.features import FEATURES

#: These matter only where they are low: above that, cohesion mostly measures smallness, and the
#: mixing of batches is noise. So they cast no vote, and scale the score down below these limits.
GATES = {"cohesion": MERGER_BELOW, "batch_mixing": 1 - LOPSIDED}


class InformedMetrics(NamedTuple):
    """What an embedding, genes, batches and quality add to a ranking, per cluster."""

    metrics: dict[str, Array]
    #: A lopsided batch mix lowers the score of these clusters only.
    may_be_batch_effect: Array | bool = True
    #: These rank last.
    is_artefact: Array | bool = False
    #: The share of its cells that are in its largest part, which scales its score.
    purity: Array | float = 1.0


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


def rank_communities(
    measured: MeasuredGraph,
    options: Options,
    supplied: dict[str, Array],
    known_good: Array | None,
    informed: InformedMetrics | None = None,
) -> Ranking:
    """Rank by the measured metrics together with those `supplied` from outside the graph."""
    informed = informed or InformedMetrics({})
    if taken := informed.metrics.keys() & supplied.keys():
        raise ValueError(
            f"The table already has a column {min(taken)!r}. Rename that extra metric."
        )
    available = measured.measurements.metrics | informed.metrics | supplied
    metrics = {name: available[name] for name in (*options.metrics, *informed.metrics, *supplied)}
    rank, score, voters, bayes = _aggregate(
        metrics, informed, measured.network.has_edges, options, known_good
    )

    network, names, order = measured.network, measured.names, np.argsort(rank, kind="stable")
    nearest = nearest_communities(network.flows, rank)
    columns = {"rank": rank, "score": score, "size": network.communities.sizes} | metrics
    columns |= {
        "conductance": conductance(network),
        "modularity": modularity(network),
        "leak": measured.measurements.leak,
        "nearest": pd.Categorical.from_codes(nearest, names.to_flat_index()),
    }
    features = measured.measurements.features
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
        table=pd.DataFrame(columns | measured.grade_columns(), index=names).iloc[order],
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
    metrics: dict[str, Array],
    informed: InformedMetrics,
    has_edges: Array,
    options: Options,
    known_good: Array | None,
) -> tuple[Array, Array, list[str], Bayes]:
    gates = {name: GATES[name] for name in GATES if name in (*options.metrics, *informed.metrics)}
    voters = [name for name in metrics if name not in gates] or list(metrics)
    placed = positions(np.array([higher_is_better(name, metrics[name]) for name in voters]))
    votes = _votes(voters, informed.metrics)
    # Bayes factors reward agreement, so they would drown the embedding's one dissenting view.
    if votes is not None and known_good is None:
        warn_unused(f"with {argument('use_rep')}", **options.changed("prior", "n_bags", "max_iter"))
        bayes = aggregate_fixed(placed, votes)
    else:
        settings: dict[str, Any] = {
            "prior": options.prior,
            "n_bags": options.n_bags,
            "max_iter": options.max_iter,
        }
        bayes = aggregate_bayes(placed, known_good=known_good, votes=votes, **settings)
    is_sound = np.full(len(has_edges), True) & ~np.asarray(informed.is_artefact)
    score = bayes.score * has_edges * is_sound * informed.purity
    tie_breakers = [
        is_sound,
        has_edges,
        mean_position(placed, votes) * has_edges,
        *placed[np.argsort(voters)],
    ]
    for name, limit in gates.items():
        factor = np.minimum(metrics[name] / limit, 1)
        if name == "batch_mixing":
            factor = np.where(informed.may_be_batch_effect, factor, 1)
        score = (score * factor).round(DECIMALS)
        tie_breakers.append(positions(metrics[name][None])[0])
    return ranks_by(score, tie_breakers), score, voters, bayes


def _votes(voters: list[str], informed: dict[str, Array]) -> Array | None:
    """Beside an embedding, the graph's metrics are one view, and share one vote."""
    if "wholeness" not in informed:
        return None
    from_graph = [name for name in voters if name in ALL_METRICS and name != "markers"]
    return np.array([1 / len(from_graph) if name in from_graph else 1.0 for name in voters])
