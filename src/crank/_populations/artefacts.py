"""Find the clusters that are damaged cells or doublets, rather than populations."""

from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from crank._compute import MOST, Array, divide
from crank._graph.communities import Communities, members_by
from crank._populations.cells import subsample_cells
from crank._populations.doublets import MIN_DOUBLET_DEPTH, find_hybrids, find_parents
from crank._populations.groups import Groups
from crank._populations.nuisance import HAEMOGLOBIN, find_contaminated
from crank._populations.own_genes import count_own_genes
from crank._verdicts import ARTEFACT_CAUSES

#: Depth is bad when low, the next three when high, and any other measure either way.
Role: TypeAlias = Literal["depth", "mitochondrial", "doublet score", "doublet call", "other"]

#: A median is extreme this many standard deviations out, as they are within clusters.
EXTREME_DEVIATIONS = 3.0
#: A depth, a mitochondrial share or a doublet score also has to be off by this factor.
EXTREME_FOLD = 2
#: Below these, a mitochondrial share or a doublet score is harmless, however unusual it is.
MAX_HEALTHY_MITOCHONDRIAL_SHARE = 0.05
MAX_SINGLET_SCORE = 0.25
MAD_TO_SD = 1.4826
N_SAMPLED_CELLS = 100_000


class QualityColumn(NamedTuple):
    """One measure of quality, with NaN for the cells that lack it."""

    values: Array
    role: Role
    #: For a mitochondrial share, the value that stands for all reads: 1, or 100 for percent.
    whole: float = 1.0


class Quality(NamedTuple):
    """One measure of quality, per cluster."""

    role: Role
    #: (n_clusters, 3): the quartiles; for doublet calls, the share called, three times.
    quartiles: Array
    #: The median of the other cells, in the cluster's own batches.
    elsewhere: Array
    is_extreme: Array

    @property
    def median(self) -> Array:
        """The middle quartile."""
        return self.quartiles[:, 1]


class Artefacts(NamedTuple):
    """Per cluster. Measures and clusters are given by their number, or -1."""

    #: For which clusters each cause of an artefact holds, the one that decides first.
    causes: dict[str, Array]
    #: It has little RNA, and there are no genes to tell whether that is its nature.
    is_suspect: Array
    #: The measure in which it is extreme.
    measure: Array
    #: (n_clusters, 2): what it lies between, with or without the RNA of both.
    parents: Array
    #: NaN without genes.
    n_own_genes: Array

    @property
    def is_artefact(self) -> Array:
        """Which clusters are artefacts, for any cause."""
        return np.logical_or.reduce([self.causes[cause] for cause in ARTEFACT_CAUSES])


def find_artefacts(groups: Groups, population: Array, qualities: list[Quality]) -> Artefacts:
    """Weigh the measures of quality against the genes. A real type has genes of its own."""
    has_calls = any(quality.role == "doublet call" for quality in qualities)
    doublet_role: Role = "doublet call" if has_calls else "doublet score"
    doublet_measure = _first_extreme(qualities, [doublet_role], groups.count)
    damage_measure = _first_extreme(qualities, ["mitochondrial", "depth", "other"], groups.count)
    is_extreme = damage_measure >= 0

    depth = next((quality for quality in qualities if quality.role == "depth"), None)
    parents = np.full((groups.count, 2), -1)
    if depth is not None and groups.coordinates is not None:
        parents = find_parents(groups, population, depth.median)
        if groups.batch_counts.shape[1] > 1:
            # A cluster from a deeper batch has more RNA than its neighbours without being doublets.
            within_batches = divide(depth.median, depth.elsewhere)
            parents[within_batches < MIN_DOUBLET_DEPTH * within_batches[parents].mean(axis=1)] = -1
    has_parents = parents[:, 0] >= 0

    if groups.genes is None:
        n_own_genes, is_contaminated = np.full(groups.count, np.nan), np.full(groups.count, False)
        # Only a low depth has innocent causes, which genes could show.
        is_damaged = _first_extreme(qualities, ["mitochondrial"], groups.count) >= 0
    else:
        # Two clusters of platelets must not deny each other their genes.
        kin = np.where(is_extreme, groups.count + population, np.arange(groups.count))
        # Red cells have little RNA, and may have nothing else to show.
        is_counted = groups.genes.decides | (groups.genes.lists == HAEMOGLOBIN)
        n_own_genes = count_own_genes(groups.genes, kin, is_counted)
        is_contaminated = find_contaminated(groups.genes, groups.tuning.distinct_contrast)
        is_damaged = is_extreme & (n_own_genes == 0)

    has_doublet_scores = doublet_measure >= 0
    # It lies between two populations, with the RNA of both and no gene of its own.
    is_between = has_parents & (n_own_genes == 0) & ~has_doublet_scores & ~is_damaged
    hybrids = find_hybrids(groups, population, n_own_genes == 0)
    causes = {"doublet scores": has_doublet_scores, "damaged": is_damaged}
    return Artefacts(
        causes=causes | {"between two": is_between, "contaminated": is_contaminated},
        is_suspect=is_extreme & ~is_damaged & np.isnan(n_own_genes),
        measure=np.where(has_doublet_scores, doublet_measure, damage_measure),
        parents=np.where(is_between[:, None], parents, hybrids),
        n_own_genes=n_own_genes,
    )


def judge_quality(
    column: QualityColumn, clusters: Communities, batch: Array | None, shuffled: Array
) -> Quality:
    """Set each cluster's values beside those of the other cells, and find the extreme ones."""
    is_known = np.isfinite(column.values) & (clusters.community >= 0)
    if column.role == "doublet call":
        n_known = clusters.sum(is_known)
        n_called = clusters.sum(np.nan_to_num(column.values))
        share = divide(n_called, n_known, np.nan)
        elsewhere = divide(n_called.sum() - n_called, n_known.sum() - n_known, np.nan)
        return Quality(column.role, np.column_stack([share] * 3), elsewhere, share > MOST)

    quartiles, elsewhere = np.full((clusters.count, 3), np.nan), np.full(clusters.count, np.nan)
    if not is_known.any():
        return Quality(column.role, quartiles, elsewhere, np.zeros(clusters.count, dtype=bool))
    cells, weights = subsample_cells(
        clusters.community, shuffled[is_known[shuffled]], N_SAMPLED_CELLS
    )
    ascending = np.argsort(column.values[cells], kind="stable")
    cells, weights = cells[ascending], weights[ascending]
    values, labels = column.values[cells], clusters.community[cells]
    own_batch = np.zeros(len(cells), dtype=int) if batch is None else batch[cells] + 1

    batch_weights = np.bincount(own_batch, weights)
    for cluster, rows in enumerate(members_by(labels, clusters.count)):
        if len(rows) == 0:
            continue
        quartiles[cluster] = np.quantile(values[rows], [0.25, 0.5, 0.75])
        # Batches differ in depth, so the other cells count as often as their batch does here.
        inside = np.bincount(own_batch[rows], weights[rows], len(batch_weights))
        outside = (batch_weights - inside).round(6)
        batch_factor = divide(inside, outside)
        others = weights * batch_factor[own_batch] if batch_factor.any() else weights.copy()
        others[rows] = 0
        elsewhere[cluster] = _weighted_median(values, others)

    medians = quartiles[:, 1]
    is_positive_depth = column.role == "depth" and values[0] >= 0
    scale = np.log1p if is_positive_depth else np.asarray
    deviations = np.abs(scale(values) - scale(medians)[labels])
    by_size = np.argsort(deviations)
    spread = MAD_TO_SD * _weighted_median(deviations[by_size], weights[by_size])
    is_extreme = np.abs(scale(medians) - scale(elsewhere)) > EXTREME_DEVIATIONS * spread
    match column.role:
        case "depth":
            is_extreme &= medians < (elsewhere / EXTREME_FOLD if is_positive_depth else elsewhere)
        case "mitochondrial":
            floor = MAX_HEALTHY_MITOCHONDRIAL_SHARE * column.whole
            is_extreme &= medians > np.maximum(EXTREME_FOLD * elsewhere, floor)
        case "doublet score":
            is_extreme &= medians > np.maximum(EXTREME_FOLD * elsewhere, MAX_SINGLET_SCORE)
    return Quality(column.role, quartiles, elsewhere, is_extreme)


def _weighted_median(ascending: Array, weights: Array) -> float:
    reached = np.cumsum(weights)
    return ascending[np.searchsorted(reached, reached[-1] / 2)] if reached[-1] else np.nan


def _first_extreme(qualities: list[Quality], roles: list[Role], n_clusters: int) -> Array:
    """Give the number of the first measure, by role, in which each cluster is extreme."""
    first = np.full(n_clusters, -1)
    for role in roles:
        for number, quality in enumerate(qualities):
            if quality.role == role:
                first[(first < 0) & quality.is_extreme] = number
    return first
