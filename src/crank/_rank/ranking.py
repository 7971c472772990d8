"""Rank named communities, make the tables, and warn where the ranking means little."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from crank._compute import TIE, Array
from crank._core.aggregation import Bayes, ranks_by
from crank._core.classic import conductance, modularity
from crank._core.cohesion import MERGER_BELOW
from crank._core.model import fit_auxiliary
from crank._core.network import Network, build_network, nearest_communities
from crank._core.options import Options
from crank._core.recipe import Knowledge, Scores, count_passes, score_communities
from crank._io.labels import NamedCommunities
from crank._io.networks import NamedGraph, check_combination
from crank._messages import argument, listing, step, warn

SEPARATIONS = ("distinct", "borderline", "diffuse")
LEAK_LIMITS = (0.05, 0.15)
#: The share of the clusters of each grade that a bootstrap finds stable: `benchmarks/stability.py`.
STABLE_SHARES = {"distinct": 0.9, "borderline": 0.6, "diffuse": 0.2}
MAX_TINY_SIZE = 3
N_BEST = 5


@dataclass(frozen=True)
class MeasuredGraph:
    """A checked graph with its named communities, and the sums from the first pass over it."""

    names: pd.Index
    network: Network
    #: The numbers of the communities whose sizes let them be ranked.
    ranked: Array

    @cached_property
    def leak(self) -> Array:
        """Each community's conductance, relative to that of a random set."""
        return fit_auxiliary(self.network).leak

    def grade_columns(self, scores: Scores) -> dict[str, Any]:
        """Return `separation` and `suspected_merger` for the ranked communities."""
        leak = np.where(self.network.has_edges, self.leak, np.inf)
        columns: dict[str, Any] = {"separation": separation(leak[self.ranked])}
        if "cohesion" in scores.metrics:
            columns["suspected_merger"] = scores.metrics["cohesion"] < MERGER_BELOW
        return columns


def separation(leak: Array) -> pd.Categorical:
    """Grade leaks as distinct, borderline or diffuse."""
    codes = np.where(np.isnan(leak), -1, np.searchsorted(LEAK_LIMITS, leak.round(12)))
    return pd.Categorical.from_codes(codes, pd.Index(SEPARATIONS, dtype=object), ordered=True)


def measure_graph(graph: NamedGraph, named: NamedCommunities, options: Options) -> MeasuredGraph:
    """Check the graph, and sum the edges of every community."""
    check_combination(graph, named.communities, options)
    ranked = _within_sizes(named.communities.sizes, options)
    advance = step("measuring the graph", len(graph.nodes))
    watched = replace(graph.graph, progress=advance)
    network = build_network(watched, named.communities, directed=options.directed)
    return MeasuredGraph(named.names, network, ranked)


def run_crank(measured: MeasuredGraph, options: Options, knowledge: Knowledge) -> Scores:
    """Score the communities with the core's `score_communities`, and show its progress."""
    known_good = knowledge.known_good
    if known_good is not None and np.delete(known_good, measured.ranked).any():
        raise ValueError(f"{argument('known_good')} names communities that their size leaves out.")
    n_nodes = measured.network.communities.n_nodes
    step("ranking", n_nodes * count_passes(options.metrics))
    return score_communities(measured.network, options, measured.ranked, knowledge)


def warn_about_ranking(measured: MeasuredGraph, *, has_embedding: bool = False) -> None:
    """Warn where the order of the communities carries no information."""
    sizes = measured.network.communities.sizes
    if not sizes.all():
        empty = listing(measured.names[sizes == 0])
        warn(f"These communities have no members, and rank last: {empty}.")
    if len(sizes) == 1:
        warn("There is only one cluster, so its rank means nothing. Try a higher resolution.")
    elif not measured.network.has_edges.any():
        warn("No cluster has an inside edge, so the ranking means nothing. Check the labels.")
    elif not (has_embedding or measured.leak[measured.network.has_edges].any()):
        warn(
            "There are no edges between clusters. All are perfectly separated, so their order "
            "means little. Try a higher resolution, or more neighbours."
        )


def warn_about_tiny_components(table: pd.DataFrame, options: Options) -> None:
    """Warn if pairs and triangles that touch nothing else crowd the top of a ranking."""
    is_tiny = (table["size"] <= MAX_TINY_SIZE) & (table["conductance"] < TIE)
    n_best = max(N_BEST, int(options.prior * len(table)))
    n_tiny = int(is_tiny.iloc[:n_best].sum())
    if options.min_size is None and n_tiny > 0.5 * n_best and not is_tiny.all():
        warn(
            f"{n_tiny} of the best {n_best} communities are tiny components of their own, which no "
            f"edge can leave. To leave them out, pass {argument('min_size')} {MAX_TINY_SIZE + 1}."
        )


def _within_sizes(sizes: Array, options: Options) -> Array:
    ranked = np.flatnonzero(
        (sizes >= (options.min_size or 0)) & (sizes <= (options.max_size or np.inf))
    )
    if len(ranked) == 0:
        raise ValueError(
            f"No community is within {argument('min_size')} and {argument('max_size')}. Their "
            f"sizes run from {sizes.min():,} to {sizes.max():,}."
        )
    return ranked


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


def rank_communities(
    measured: MeasuredGraph, scores: Scores, options: Options, known_good: Array | None
) -> Ranking:
    """Put the communities in the order of their scores, and make the tables."""
    features, metrics, score, tie_breakers, voters, bayes = scores
    rank = ranks_by(score, tie_breakers)
    network, names, ranked = measured.network, measured.names, measured.ranked
    order, rank_of_all = np.argsort(rank, kind="stable"), np.full(len(names), len(names) + 1)
    rank_of_all[ranked] = rank
    nearest = nearest_communities(network.flows, rank_of_all)
    scored = {"rank": rank, "score": score, "size": network.communities.sizes[ranked]} | metrics
    columns: dict[str, Any] = {
        "conductance": conductance(network),
        "modularity": modularity(network),
        "leak": measured.leak,
        "nearest": pd.Categorical.from_codes(nearest, names.to_flat_index()),
    }
    absolute = {name: values[ranked] for name, values in columns.items()}
    absolute |= measured.grade_columns(scores)

    before_and_after = features.original._asdict() | {
        f"{name}_rewired": values for name, values in features.rewired._asdict().items()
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
