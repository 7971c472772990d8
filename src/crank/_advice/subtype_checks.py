"""Rank the subtypes, find those that are doublets, and count the samples that agree on a group."""

from dataclasses import replace

import numpy as np
import pandas as pd

from crank._advice.analysis import Joined, sum_clusters
from crank._advice.ranking import informed_scores
from crank._compute import Array
from crank._graph.communities import Communities
from crank._graph.network import Network
from crank._input.labels import NamedCommunities
from crank._input.options import Options
from crank._populations.batches import count_samples, with_shifts
from crank._populations.blends import find_carried_type
from crank._populations.cells import cross_counts
from crank._populations.genes import GeneSums, Profile, Subsample
from crank._populations.samples import SampleSums, find_strangers
from crank._populations.strata import Part
from crank._populations.tuning import are_linked
from crank._rank.measurement import measure_graph
from crank._read.dataset import Dataset
from crank._verdicts import ARTEFACTS


def score_fine_level(
    dataset: Dataset, fine: Communities, subsample: Subsample
) -> tuple[Network, GeneSums, Array]:
    """Sum the edges and genes of the fine groups, and give their informed scores."""
    named = NamedCommunities(fine, pd.RangeIndex(fine.count))
    measured = measure_graph(dataset.neighbors.graph, named, dataset.options)
    groups, by_batch = sum_clusters(replace(dataset, clusters=named), measured.network, subsample)
    groups = groups if by_batch is None else with_shifts(groups, by_batch)
    # Genes have told all of these apart, so each is a population of its own.
    apart = Joined(groups, [], np.arange(fine.count))
    assert groups.genes is not None
    scores = informed_scores(measured, apart, Options(), {}, None)
    return measured.network, groups.genes, scores.score


def find_doublet_subtypes(
    groups: pd.DataFrame, genes: GeneSums, network: Network, gap_share: float
) -> Array:
    """Give each row of a tree the unrelated type whose genes it carries, or -1.

    A stage on the way to another type has that type's genes too. So a gap has to part the two
    types.
    """
    parent, parts = groups["parent"].to_numpy(), groups["fine"].tolist()
    types = np.flatnonzero((groups["level"] == "middle") & ~groups["verdict"].isin(ARTEFACTS))
    flows = network.flows[:-1, :-1].toarray()
    members = np.array([np.isin(np.arange(len(flows)), parts[row]) for row in types], dtype=float)
    profiles, carried = genes.unions([parts[row] for row in types]), np.full(len(groups), -1)
    for row in np.flatnonzero(
        (groups["level"] == "fine") & groups["parent"].duplicated(keep=False)
    ):
        own, siblings = list(parts[row]), list(set(parts[parent[row]]) - set(parts[row]))
        is_smaller = genes.weights[own].sum() < genes.weights[siblings].sum()
        if is_smaller and not groups["is_stage"].iloc[row]:
            flow, volume = members @ flows[siblings].sum(axis=0), network.volume[siblings].sum()
            is_unrelated = ~are_linked(flow, volume, members @ network.volume, gap_share)
            is_unrelated &= parent[types] != parent[parent[row]]
            others = Profile(*(field[is_unrelated] for field in profiles))
            found = find_carried_type(
                genes.union(own), genes.union(siblings), others, genes.decides
            )
            carried[row] = np.append(types[is_unrelated], -1)[found]
    return carried


def count_seen(
    dataset: Dataset, fine: Communities, parts: list[Part], sums: SampleSums | None
) -> Array:
    """Count the samples in which each of some unions of fine groups is seen as the same kind."""
    assert dataset.batches is not None
    batches = dataset.batches.communities
    by_fine = cross_counts(fine, batches).toarray()
    counts = {part: by_fine[list(part)].sum(axis=0) for part in parts}
    for part, by_batch in counts.items():
        if sums and (
            found := find_strangers(sums, np.array(part), dataset.tuning.max_join_contrast)
        ):
            by_batch[found.is_stranger] = 0
    return count_samples(np.array([counts[part] for part in parts]), by_fine.sum(axis=0))
