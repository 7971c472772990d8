"""Split clusters that hide a population and join what belongs together, until none hides one."""

from dataclasses import dataclass, replace
from typing import Any, Self

import pandas as pd

from crank._advice.analysis import Analysis, Joined, analyse, judge_clusters
from crank._advice.merging import name_unions
from crank._advice.splitting import name_parts
from crank._graph.network import build_network
from crank._input.labels import NamedCommunities, as_clusters
from crank._input.options import DEFAULT_METRICS
from crank._populations.partition import Partition
from crank._populations.pieces import Pieces
from crank._read.dataset import Dataset

#: Up to this many cells, the new groups are cut afresh, just as a diagnosis of them would do.
#: Beyond it their pieces are the parts that they were joined from, which halves the time.
MAX_CELLS_CUT_AFRESH = 50_000


@dataclass(frozen=True)
class Refinement:
    """The parts of the user's clusters, and the middle level that their joins make."""

    first: Analysis
    partition: Partition
    joined: Joined
    #: The middle group of each part.
    merged: pd.Categorical
    #: The same evidence with the middle groups as its clusters, and what it says of them.
    middle: Dataset
    middle_analysis: Analysis

    @property
    def labels(self) -> pd.Categorical:
        """The middle group of each cell."""
        return self.merged.take(self.partition.parts.community, allow_fill=True)

    def with_params(self, **params: Any) -> Self:
        """Describe the middle level under other parameters than the user's clusters."""
        return replace(self, middle=replace(self.middle, params=self.middle.params | params))


def refine_clusters(dataset: Dataset, seed: int) -> Refinement:
    """Split and join. Each round only adds cuts and bars, so the rounds come to an end."""
    first = analyse(dataset, seed)
    partition = first.partition
    while True:
        names = name_parts(dataset.clusters.names, partition.source)
        joined = _join_parts(dataset, first, partition, names)
        merged = name_unions(names, joined.population)
        middle = _with_clusters(dataset, merged.take(partition.parts.community, allow_fill=True))
        known = None
        if len(dataset.shuffled) > MAX_CELLS_CUT_AFRESH:
            pieces = Pieces.between(middle.clusters.communities, partition.parts.community)
            known = pieces, first.subsample
        analysis = analyse(middle, known=known)
        if analysis.n_parts.max() == 1:
            return Refinement(first, partition, joined, merged, middle, analysis)
        partition = partition.keeping_apart(analysis.partition.parts, merged.codes)


def _join_parts(dataset: Dataset, first: Analysis, partition: Partition, names: pd.Index) -> Joined:
    if not partition.barred.any():
        return first.advised
    graph, directed = dataset.neighbors.graph.graph, dataset.options.directed
    network = build_network(graph, partition.parts, directed=directed)
    in_parts = replace(dataset, clusters=NamedCommunities(partition.parts, names))
    _, _, joined, _ = judge_clusters(in_parts, network, first.subsample, partition.barred)
    return joined


def _with_clusters(dataset: Dataset, labels: pd.Categorical) -> Dataset:
    options = replace(dataset.options, metrics=DEFAULT_METRICS)
    return replace(dataset, clusters=as_clusters(labels), column=None, options=options)
