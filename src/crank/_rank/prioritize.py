"""Rank the communities of any network."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from crank._core.options import Options, read_metrics
from crank._core.recipe import Knowledge
from crank._core.statistical import CommunityModel
from crank._io.labels import check_unique
from crank._io.networks import is_matrix, read_communities, read_graph, warn_about_graph
from crank._messages import narrated, warn_unused
from crank._rank.knowledge import align_model, read_extra_metrics, read_known_good
from crank._rank.ranking import (
    check_metrics,
    measure_graph,
    rank_communities,
    run_crank,
    warn_about_ranking,
    warn_about_tiny_components,
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Prioritization:
    """What :func:`crank.prioritize` returns.

    Attributes
    ----------
    table
        One row per community, best first, with the columns of :func:`crank.get.ranking`. The
        grades of `separation` were set on cells, and call nearly all modules of proteins `diffuse`.
    nodes
        One row per node and community that it is in, indexed by node: `community`,
        `membership` (p_C(u)) and `likelihood`.
    features
        The paper's four features before and after rewiring.
    weights
        The importance weight of each voting metric (columns) in each bag (rows, best first).
    converged
        Whether the order stood within `max_iter` rounds.
    n_iter
        The number of rounds.
    params
        The settings that were used.
    """

    table: pd.DataFrame
    nodes: pd.DataFrame = field(repr=False)
    features: pd.DataFrame = field(repr=False)
    weights: pd.DataFrame = field(repr=False)
    converged: bool
    n_iter: int
    params: dict[str, Any] = field(repr=False)


@narrated
def prioritize(
    graph: Any,
    communities: Any,
    *,
    directed: bool = False,
    use_weights: bool = True,
    threshold: float | None = None,
    metrics: Iterable[str] | None = None,
    extra_metrics: Any = None,
    known_good: Iterable[Any] | None = None,
    min_size: int | None = None,
    max_size: int | None = None,
    model: CommunityModel | None = None,
    calibrate: bool = True,
    alpha: float = 0.15,
    prior: float = 0.05,
    n_bags: int | None = None,
    max_iter: int = 20,
    random_state: int = 0,
    n_jobs: int | None = None,
) -> Prioritization:
    """Rank the communities of any network, from its structure alone.

    The parameters that are not listed here are those of :func:`crank.tl.prioritize`.

    Parameters
    ----------
    graph
        A square scipy, numpy or dask matrix, whose nodes are its row numbers; or a networkx
        or igraph graph with its own node names and an optional edge attribute `weight`; or a
        square DataFrame.
    communities
        A label per node (a sequence in the graph's order, or a Series or dict by node),
        a list of node lists, a dict of name to nodes, or a nodes by communities matrix of
        membership probabilities; or an igraph partition. Communities may overlap and need not
        cover the graph. Whatever names its nodes is matched by name: see :doc:`/inputs`.
    extra_metrics
        As in :func:`crank.tl.prioritize`, except that a function is given node names.

    Returns
    -------
    Prioritization
        The ranking is its `table`.

    Examples
    --------
    >>> import crank
    >>> graph, communities, _ = crank.datasets.karate()
    >>> result = crank.prioritize(graph, communities)
    >>> result.table[["rank", "size"]].tail(3)
       rank  size
    0     3     5
    2     4    12
    4     5    10
    """
    options = Options(
        metrics=read_metrics(metrics),
        use_weights=use_weights,
        directed=directed,
        calibrate=calibrate,
        model=model,
        alpha=alpha,
        prior=prior,
        n_bags=n_bags,
        max_iter=max_iter,
        random_state=random_state,
        n_jobs=n_jobs,
        min_size=min_size,
        max_size=max_size,
    )
    source = read_graph(graph, options)
    check_unique(source.nodes.names, "nodes share a name")
    named = read_communities(communities, source.nodes, threshold).on(source.nodes)
    options = replace(options, model=align_model(model, source.nodes, named.names))
    supplied = read_extra_metrics(extra_metrics, named, source.nodes.names)
    gold = read_known_good(known_good, named.names)
    check_metrics(options, supplied)
    options.warn_about_unused(known_good=gold is not None)
    if not is_matrix(communities):
        warn_unused("unless `communities` is a matrix", threshold=threshold is not None)
    measured = measure_graph(source, named, options)
    warn_about_graph(measured.network, named_distances=False, unit="nodes")
    warn_about_ranking(measured)
    scores = run_crank(measured, options, Knowledge(supplied, gold))
    ranking = rank_communities(measured, scores, options, gold)
    warn_about_tiny_components(ranking.table, options)

    features, members = scores.features, named.communities
    per_member = {
        "community": pd.Categorical.from_codes(members.community, named.names.to_flat_index()),
        "membership": features.membership,
        "likelihood": features.node_likelihood,
    }
    index = source.nodes.names.to_flat_index()[members.nodes].rename("node")
    nodes = pd.DataFrame(per_member, index=index)[np.isin(members.community, measured.ranked)]
    return Prioritization(
        nodes=nodes,
        table=ranking.table,
        features=ranking.features,
        weights=ranking.weights,
        converged=ranking.converged,
        n_iter=ranking.n_iter,
        params=ranking.params,
    )
