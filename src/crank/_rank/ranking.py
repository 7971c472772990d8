"""Rank named communities, make the tables, and warn where the ranking means little."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from crank._compute import MOST, TIE, Array
from crank._core.aggregation import (
    DECIMALS,
    Bayes,
    aggregate_bayes,
    mean_position,
    positions,
    ranks_by,
)
from crank._core.classic import conductance, higher_is_better, modularity
from crank._core.cohesion import MERGER_BELOW
from crank._core.features import FEATURES
from crank._core.graph import LazyGraph, MemoryGraph
from crank._core.network import Network, build_network, nearest_communities
from crank._core.options import Options
from crank._core.recipe import Measurements, count_passes, measure
from crank._io.labels import NamedCommunities
from crank._io.networks import NamedGraph, check_combination
from crank._messages import argument, listing, step, warn

SEPARATIONS = ("distinct", "borderline", "diffuse")
LEAK_LIMITS = (0.05, 0.15)
MAX_TINY_SIZE, N_BEST = 3, 5


@dataclass(frozen=True)
class MeasuredGraph:
    """Absolute measurements of communities, before any ranking."""

    names: pd.Index
    network: Network
    measurements: Measurements
    #: The numbers of the communities whose sizes let them be ranked.
    ranked: Array

    def grade_columns(self) -> dict[str, object]:
        """Give the columns that put the measurements into words."""
        leak = np.where(self.network.has_edges, self.measurements.leak, np.inf)
        columns: dict[str, object] = {"separation": separation(leak)}
        if (cohesion := self.measurements.metrics.get("cohesion")) is not None:
            columns["suspected_merger"] = cohesion < MERGER_BELOW
        return columns


def separation(leak: Array) -> pd.Categorical:
    """Grade leaks as distinct, borderline or diffuse."""
    codes = np.where(np.isnan(leak), -1, np.searchsorted(LEAK_LIMITS, leak.round(12)))
    return pd.Categorical.from_codes(codes, pd.Index(SEPARATIONS, dtype=object), ordered=True)


def measure_graph(graph: NamedGraph, named: NamedCommunities, options: Options) -> MeasuredGraph:
    """Check the graph, and measure every community on it."""
    with measuring(graph, named, options) as measured:
        return measured


@contextmanager
def measuring(
    graph: NamedGraph, named: NamedCommunities, options: Options
) -> Iterator[MeasuredGraph]:
    """Do as `measure_graph`, and keep a lazy graph's scratch copy for further passes."""
    check_combination(graph, named.communities, options)
    ranked = _within_sizes(named.communities.sizes, options)
    advance = step("measuring the graph", len(graph.nodes) * count_passes(options.metrics))
    with _with_scratch(graph.graph) as source:
        watched = replace(source, progress=advance)
        network = build_network(watched, named.communities, directed=options.directed)
        yield MeasuredGraph(named.names, network, measure(network, options), ranked)


def warn_about_graph(network: Network, *, named_distances: bool, unit: str) -> None:
    """Warn about distances and about nodes without edges."""
    if network.resembles_distances or named_distances:
        warn(
            "The graph looks like a matrix of distances, but larger weights are read as closer. "
            "Pass the `connectivities` instead, or "
            f"{argument('unweighted', python='use_weights=False')}."
        )
    if n_isolated := np.count_nonzero(network.n_neighbors == 0):
        warn(f"{n_isolated} of the {unit} have no edges, and lower the metrics of their clusters.")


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
    elif not (has_embedding or measured.measurements.leak[measured.network.has_edges].any()):
        warn(
            "There are no edges between clusters. All are perfectly separated, so their order "
            "means little. Try a higher resolution, or more neighbours."
        )


def warn_about_tiny_components(table: pd.DataFrame, options: Options) -> None:
    """Warn if pairs and triangles that touch nothing else crowd the top of a ranking."""
    is_tiny = (table["size"] <= MAX_TINY_SIZE) & (table["conductance"] < TIE)
    n_best = max(N_BEST, int(options.prior * len(table)))
    n_tiny = int(is_tiny.iloc[:n_best].sum())
    if options.min_size is None and n_tiny > MOST * n_best and not is_tiny.all():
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


@contextmanager
def _with_scratch(graph: MemoryGraph | LazyGraph) -> Iterator[MemoryGraph | LazyGraph]:
    """Lend a lazy graph a temporary folder, if that is a disk that all its tasks can reach."""
    if not isinstance(graph, LazyGraph) or (parent := _local_disk()) is None:
        yield graph
        return
    with tempfile.TemporaryDirectory(
        prefix="crank-", dir=parent, ignore_cleanup_errors=True
    ) as folder:
        yield replace(graph, scratch=Path(folder))


def _local_disk() -> Path | None:
    import dask

    # A cluster's workers need not share a disk.
    if dask.config.get("scheduler", None) not in (None, "threads", "sync", "synchronous"):
        return None
    try:
        import psutil
    except ImportError:
        return None
    parent = Path(dask.config.get("temporary-directory", None) or tempfile.gettempdir()).resolve()
    mounts = [m for m in psutil.disk_partitions(all=True) if parent.is_relative_to(m.mountpoint)]
    disk = max(reversed(mounts), key=lambda mount: len(mount.mountpoint), default=None)
    return parent if disk and disk.fstype not in ("tmpfs", "ramfs") and parent.is_dir() else None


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
