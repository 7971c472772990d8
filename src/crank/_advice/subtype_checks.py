"""Rank the subtypes, find those that are doublets, and count the samples that agree on a group."""

import numpy as np
import pandas as pd

from crank._advice.analysis import Joined, sum_clusters
from crank._advice.ranking import informed_scores
from crank._compute import Array
from crank._graph.network import Network
from crank._input.options import Options
from crank._populations.batches import seen_in_samples, with_shifts
from crank._populations.blends import find_carried_type
from crank._populations.cells import cross_counts
from crank._populations.genes import GeneSums, Profile, Subsample
from crank._populations.samples import SampleComparer
from crank._populations.strata import Part
from crank._populations.tuning import are_linked
from crank._rank.measurement import measure_graph
from crank._read.dataset import Dataset
from crank._verdicts import ARTEFACTS


def score_fine_level(fine: Dataset, subsample: Subsample) -> tuple[Network, GeneSums, Array]:
    """Sum the edges and genes of the fine groups, and give their informed scores."""
    measured = measure_graph(fine.neighbors.graph, fine.clusters, fine.options)
    groups, by_batch = sum_clusters(fine, measured.network, subsample)
    groups = groups if by_batch is None else with_shifts(groups, by_batch)
    # Genes have told all of these apart, so each is a population of its own.
    apart = Joined(groups, [], np.arange(groups.count))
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
        subtype, siblings = list(parts[row]), list(set(parts[parent[row]]) - set(parts[row]))
        is_smaller = genes.weights[subtype].sum() < genes.weights[siblings].sum()
        if is_smaller and not groups["is_stage"].iloc[row]:
            flow, volume = members @ flows[siblings].sum(axis=0), network.volume[siblings].sum()
            is_unrelated = ~are_linked(flow, volume, members @ network.volume, gap_share)
            is_unrelated &= parent[types] != parent[parent[row]]
            others = Profile(*(field[is_unrelated] for field in profiles))
            found = find_carried_type(
                genes.union(subtype), genes.union(siblings), others, genes.decides
            )
            carried[row] = np.append(types[is_unrelated], -1)[found]
    return carried


def count_seen(fine: Dataset, parts: list[Part], by_sample: SampleComparer | None) -> Array:
    """Count the samples in which each of some unions of fine groups is seen as the same kind."""
    assert fine.batches is not None
    by_fine = cross_counts(fine.clusters.communities, fine.batches.communities).toarray()
    counts = {part: by_fine[list(part)].sum(axis=0) for part in parts}
    distinct = fine.tuning.max_join_contrast
    for part, by_batch in counts.items():
        if by_sample and (found := by_sample.find_strangers(np.array(part), distinct)):
            by_batch[found.samples] = 0
    is_seen = seen_in_samples(np.array([counts[part] for part in parts]), by_fine.sum(axis=0))
    return is_seen.sum(axis=1)
