"""The informed order: CRank's, with what the embedding, genes, batches and quality add."""

import numpy as np

from crank._compute import Array, divide, squared_distances
from crank._core.aggregation import DECIMALS
from crank._core.network import Network, linked_batches
from crank._core.recipe import Knowledge, Scores
from crank._messages import argument, info, warn_unused
from crank._rank.ranking import MeasuredGraph, run_crank
from crank._refine.analysis import Merged
from crank._refine.causes import Neighborhood, find_mnn_pairs
from crank._refine.dataset import Dataset
from crank._refine.groups import Groups
from crank._refine.merging import LOPSIDED, batch_skew, population_shares

#: Above this, the mixing of batches is noise. So it casts no vote, and only lowers a score.
MIN_BATCH_MIXING = 1 - LOPSIDED

#: How sharply two clusters stop counting as alike, once genes tell them apart.
STEEPNESS = 4


def informed_scores(
    dataset: Dataset,
    measured: MeasuredGraph,
    joined: Merged,
    knowledge: Knowledge,
) -> Scores:
    """Score clusters by the graph and by the evidence that their merges were judged on."""
    options, supplied, known_good = dataset.options, knowledge.metrics, knowledge.known_good
    groups, population, near = joined.groups, joined.population, joined.near
    informed = informed_metrics(groups, population, near)
    if taken := informed.keys() & supplied.keys():
        raise ValueError(
            f"The table already has a column {min(taken)!r}. Rename that extra metric."
        )

    votes = None
    if groups.coordinates is not None:
        # Bayes factors reward agreement, so the graph's similar metrics would drown the embedding's
        # one dissenting view. They share one vote instead.
        from_graph = [name for name in options.metrics if name not in ("cohesion", "markers")]
        votes = {name: 1 / len(from_graph) for name in from_graph}
        if known_good is None:
            unused = options.changed("prior", "n_bags", "max_iter")
            warn_unused(f"with {argument('use_rep')}", **unused)
    voting = {name: informed[name] for name in informed if name != "batch_mixing"} | supplied
    if not voting and not options.metrics:
        voting = informed
    scores = run_crank(
        measured,
        options,
        Knowledge(voting, known_good, votes, _separate_samples(dataset, measured.network)),
    )
    of_graph = {name: scores.metrics[name] for name in options.metrics}
    further = {name: values[measured.ranked] for name, values in (informed | supplied).items()}
    scores = scores._replace(metrics=of_graph | further)
    if (mixing := informed.get("batch_mixing")) is None:
        return scores

    factor = np.minimum(mixing / MIN_BATCH_MIXING, 1)
    # Without an embedding there is no looking for MNN pairs, and all are in doubt.
    if groups.coordinates is not None:
        factor[find_mnn_pairs(groups, population, near) < 0] = 1
    return scores.scaled(factor[measured.ranked], mixing[measured.ranked])


def _separate_samples(dataset: Dataset, network: Network) -> Array | None:
    """Return each cell's part of the graph, if no edge joins some batches to the others."""
    is_needed = "cohesion" in dataset.options.metrics and network.communities.node is None
    if dataset.batch is None or not is_needed:
        return None
    part_of_batch = linked_batches(dataset.neighbors.graph.graph, dataset.batch)
    if part_of_batch.max() == 0:
        return None
    info("the graph has no edges between some batches, so cohesion is judged within each of them")
    return np.append(part_of_batch, -1)[dataset.batch]


def with_artefacts_last(scores: Scores, is_artefact: Array, purity: Array) -> Scores:
    """Scale each score by the share of its cluster that belongs there, and an artefact's to 0."""
    lowered = (scores.score * ~is_artefact * purity).round(DECIMALS)
    return scores._replace(score=lowered, tie_breakers=[~is_artefact, *scores.tie_breakers])


def informed_metrics(groups: Groups, population: Array, near: Neighborhood) -> dict[str, Array]:
    """Return the metrics that the evidence allows, each of shape (n_clusters,)."""
    sizes, metrics = groups.sizes, {}

    def share_among_kin(kinship: Array) -> Array:
        kin = np.bincount(near.cluster, kinship * sizes[near.neighbor], groups.count)
        return divide(sizes, sizes + kin)

    if groups.coordinates is not None:
        centroids = groups.centroids()
        from_centre = (centroids**2).sum(axis=1)
        spread = sizes @ from_centre / sizes.sum()
        nearness = np.exp(-divide(squared_distances(centroids), spread))
        metrics["wholeness"] = share_among_kin(near.evidence.probability)
        metrics["population_share"] = population_shares(sizes, population)
        metrics["isolation"] = divide(sizes, nearness @ sizes)
        metrics["contrast"] = divide(from_centre, from_centre + groups.variance)
        if groups.genes is not None:
            # One half at the contrast that tells groups apart, and falling quickly beyond.
            relative = near.evidence.gene_contrast / groups.tuning.distinct_contrast
            likeness = 1 / (1 + relative**STEEPNESS)
            metrics["gene_isolation"] = share_among_kin(likeness)
    if groups.batch_counts.shape[1] > 1:
        counts = groups.batch_counts[:, :-1]
        metrics["batch_mixing"] = 1 - batch_skew(counts, counts.sum(axis=0) / counts.sum())
    return metrics
