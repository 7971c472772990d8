"""The informed order: CRank's, with what the embedding, genes, batches and quality add."""

import numpy as np

from crank._advice.analysis import Joined
from crank._compute import Array
from crank._input.options import Options
from crank._messages import argument, warn_unused
from crank._populations.batches import LOPSIDED
from crank._populations.metrics import informed_metrics
from crank._populations.verdicts import find_twin_pairs
from crank._rank.aggregation.positions import DECIMALS
from crank._rank.measurement import MeasuredGraph
from crank._rank.ranking import Scores, score_communities

#: Above this, the mixing of batches is noise. So it casts no vote, and only lowers a score.
MIN_BATCH_MIXING = 1 - LOPSIDED


def informed_scores(
    measured: MeasuredGraph,
    joined: Joined,
    options: Options,
    supplied: dict[str, Array],
    known_good: Array | None,
) -> Scores:
    """Score clusters by the graph and by the evidence that their joins were judged on."""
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
    scores = score_communities(measured, options, voting, known_good, votes)
    of_graph = {name: scores.metrics[name] for name in options.metrics}
    further = {name: values[measured.ranked] for name, values in (informed | supplied).items()}
    scores = scores._replace(metrics=of_graph | further)
    if (mixing := informed.get("batch_mixing")) is None:
        return scores

    factor = np.minimum(mixing / MIN_BATCH_MIXING, 1)
    # Without an embedding there is no looking for twins, and all are in doubt.
    if groups.coordinates is not None:
        factor[find_twin_pairs(groups, population, near) < 0] = 1
    return scores.scaled(factor[measured.ranked], mixing[measured.ranked])


def with_artefacts_last(scores: Scores, is_artefact: Array, purity: Array) -> Scores:
    """Scale each score by the share of its cluster that belongs there, and an artefact's to 0."""
    lowered = (scores.score * ~is_artefact * purity).round(DECIMALS)
    return scores._replace(score=lowered, tie_breakers=[~is_artefact, *scores.tie_breakers])
