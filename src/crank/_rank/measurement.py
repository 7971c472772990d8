"""Measure named communities, and warn about input that makes the result mean little."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from crank._compute import MOST, TIE, Array
from crank._graph.blocks import MemoryGraph
from crank._graph.lazy import LazyGraph
from crank._graph.network import Network, build_network
from crank._input.graphs import NamedGraph, check_combination
from crank._input.labels import NamedCommunities
from crank._input.options import Options
from crank._messages import argument, listing, step, warn
from crank._rank.metrics.cohesion import MERGER_BELOW
from crank._rank.metrics.measure import Measurements, count_passes, measure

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
