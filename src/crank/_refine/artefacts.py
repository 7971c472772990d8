"""Find the clusters that are damaged cells or doublets, rather than populations."""

from typing import NamedTuple

import numpy as np

from crank._compute import Array, divide, squared_distances
from crank._core.communities import Communities, members_by
from crank._expression.contrast import N_DECIDING_GENES, contrast_of, on_off_scores, switched_genes
from crank._expression.gene_names import LIST_NAMES
from crank._expression.markers import count_own_genes
from crank._expression.sums import GeneProfile, GeneSums, best_genes, subsample_cells
from crank._io.quality import QualityColumn, Role
from crank._refine.groups import Groups
from crank._refine.verdicts import ARTEFACT_CAUSES

#: A median is extreme this many standard deviations out, as they are within clusters.
EXTREME_DEVIATIONS = 3.0
#: A depth, a mitochondrial share or a doublet score also has to be off by this factor.
EXTREME_FOLD = 2
#: Below these, a mitochondrial share or a doublet score is harmless, however unusual it is.
MAX_HEALTHY_MITOCHONDRIAL_SHARE = 0.05
MAX_SINGLET_SCORE = 0.25
MAD_TO_SD = 1.4826
N_SAMPLED_CELLS = 100_000

#: A doublet cluster lies at most this far from the line between its parents, and at least this
#: far from either end, as a share of the line's length.
MAX_OFF_THE_LINE = 0.35
MIN_FROM_THE_ENDS = 0.2
#: Two cells hold twice the RNA of one. This much more is asked, to leave room for noise.
MIN_DOUBLET_DEPTH = 1.4
#: Whatever lies between two clusters has them among this many nearest.
MAX_POSSIBLE_PARENTS = 100

HAEMOGLOBIN = LIST_NAMES.index("haemoglobin")
#: Haemoglobin takes up a cell's counts, so all its other genes may be lower by this share.
DILUTION = 0.25
#: A cluster is set beside this many that are most like it in the genes that decide.
N_LOOKALIKES = 3

#: A subtype carries another type if it has this share of the level of three in four of that type's
#: so many best genes.
MIN_CARRIED_SHARE = 0.2
N_CARRIED_GENES = 20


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
    """Return the clusters of damaged cells or doublets. A real type has exclusive markers."""
    has_calls = any(quality.role == "doublet call" for quality in qualities)
    doublet_role: Role = "doublet call" if has_calls else "doublet score"
    doublet_measure = _first_extreme(qualities, [doublet_role], groups.count)
    damage_measure = _first_extreme(qualities, ["mitochondrial", "depth", "other"], groups.count)
    is_extreme = damage_measure >= 0
    # A low depth has innocent causes, which genes can show. A high mitochondrial share has none.
    is_mitochondrial = _first_extreme(qualities, ["mitochondrial"], groups.count) >= 0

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
        is_damaged = is_mitochondrial
    else:
        # Two clusters of platelets must not deny each other their genes. Nor must the few cells
        # of a small type that happen to have more RNA than most of it.
        is_shallow = is_extreme & ~is_mitochondrial
        lead = np.bincount(population, np.where(is_shallow, groups.sizes, -groups.sizes))
        is_alike = is_extreme | (lead[population] > 0)
        kin = np.where(is_alike, groups.count + population, np.arange(groups.count))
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
    """Compare each cluster's median with that of the other cells, and flag outliers by the MAD."""
    is_known = np.isfinite(column.values) & (clusters.community >= 0)
    if column.role == "doublet call":
        n_known = clusters.sum(is_known)
        n_called = clusters.sum(np.nan_to_num(column.values))
        share = divide(n_called, n_known, np.nan)
        elsewhere = divide(n_called.sum() - n_called, n_known.sum() - n_known, np.nan)
        return Quality(column.role, np.column_stack([share] * 3), elsewhere, share > 0.5)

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
    """Return the number of the first measure, by role, in which each cluster is extreme."""
    first = np.full(n_clusters, -1)
    for role in roles:
        for number, quality in enumerate(qualities):
            if quality.role == role:
                first[(first < 0) & quality.is_extreme] = number
    return first


def find_parents(groups: Groups, population: Array, depth: Array | None) -> Array:
    """Return the two clusters whose doublets each one could be, by place and any depth; or -1."""
    distance = squared_distances(groups.centroids())
    sizes = groups.sizes
    population_sizes = np.bincount(population, sizes)[population]
    parents = np.full((groups.count, 2), -1)
    for cluster in range(groups.count):
        # Doublets are rarer than either kind of parent, and have more RNA than each.
        is_possible = population_sizes > sizes[cluster]
        if depth is not None:
            lowest_depth = np.min(depth, initial=np.inf, where=~np.isnan(depth))
            is_possible &= depth < depth[cluster]
            is_possible &= depth[cluster] >= MIN_DOUBLET_DEPTH * (depth + lowest_depth) / 2
        possible = np.flatnonzero(is_possible)
        possible = possible[
            np.argsort(distance[cluster, possible], kind="stable")[:MAX_POSSIBLE_PARENTS]
        ]
        if len(possible) < 2:
            continue

        # Per pair of possible parents, in units of their distance, by the law of cosines.
        length = distance[np.ix_(possible, possible)]
        to_parent = distance[cluster, possible]
        along = divide(to_parent[:, None] - to_parent + length, 2 * length)
        squared_off = divide(to_parent[:, None], length, np.inf) - along**2

        fits = np.minimum(along, 1 - along) >= MIN_FROM_THE_ENDS
        fits &= squared_off <= MAX_OFF_THE_LINE**2
        fits &= population[possible, None] != population[possible]
        if depth is not None:
            fits &= (
                depth[cluster] >= MIN_DOUBLET_DEPTH * (depth[possible, None] + depth[possible]) / 2
            )
        if fits.any():
            best = np.unravel_index(np.where(fits, squared_off, np.inf).argmin(), fits.shape)
            parents[cluster] = np.sort(possible[list(best)])
    return parents


def find_hybrids(groups: Groups, population: Array, is_candidate: Array) -> Array:
    """Return two parent types for each cluster whose cells express the markers of both, or -1.

    Without twice the RNA such cells are not called doublets, but neither are they a type to pursue.
    """
    if groups.genes is None or groups.coordinates is None or not is_candidate.any():
        return np.full((groups.count, 2), -1)
    parents = find_parents(groups, population, None)
    genes, centroids = groups.genes, groups.centroids()
    parents[~is_candidate] = -1
    for cluster in np.flatnonzero(parents[:, 0] >= 0).tolist():
        first, second = parents[cluster]
        one, other = genes.union([first]), genes.union([second])
        is_shown = switched_genes(one, other) & genes.decides
        is_shown &= genes.union([cluster]).detected > 0.5
        has_both = {-1, 1} <= set(np.sign(one.mean - other.mean)[is_shown])
        are_related = centroids[first] @ centroids[second] >= 0 or second in groups.linked_to(first)
        if are_related or not has_both:
            parents[cluster] = -1
    return parents


def find_nuisance_gaps(genes: GeneSums, distinct: float) -> Array | None:
    """Mark the (n_groups, n_groups) pairs that nuisance genes, as of stress, may have separated."""
    profiles, decides = genes.each(), genes.decides
    # No gene's score exceeds the range of its means.
    if not (np.ptp(profiles.mean[:, ~decides], axis=0) >= distinct).any():
        return None
    distance = squared_distances(profiles.mean[:, decides])
    np.fill_diagonal(distance, np.inf)
    excused = np.zeros(distance.shape, dtype=bool)
    for others in np.argsort(distance, axis=1, kind="stable")[:, :N_LOOKALIKES].T:
        scores = on_off_scores(profiles, genes.each(others))[:, ~decides]
        excused[np.arange(len(others)), others] = np.abs(scores).max(axis=1) >= distinct
    return excused | excused.T


def find_contaminated(genes: GeneSums, distinct: float) -> Array:
    """Mark the clusters that are another cluster's cells with ambient haemoglobin.

    True red cells lack the other cluster's genes, and have more markers of their own.
    """
    profiles, is_haemoglobin = genes.each(), genes.lists == HAEMOGLOBIN
    is_contaminated = np.full(len(genes.weights), False)
    is_red = (profiles.detected[:, is_haemoglobin] > 0.5).any(axis=1)
    for cluster in np.flatnonzero(is_red).tolist():
        scores = on_off_scores(genes.union([cluster]), profiles, -DILUTION * profiles.mean)
        is_host = scores[:, is_haemoglobin].max(axis=1) >= distinct
        # Only what the host has and the cluster lacks counts here.
        lacking = np.minimum(scores, 0) * genes.decides
        is_contaminated[cluster] = (is_host & (2 * contrast_of(lacking) < distinct)).any()
    if not is_contaminated.any():
        return is_contaminated
    # Two stages of red cells must not deny each other their genes.
    level = profiles.mean[:, is_haemoglobin].sum(axis=1)
    kin = np.where(level >= level[is_contaminated].min(), -1, np.arange(len(level)))
    return is_contaminated & (count_own_genes(genes, kin, genes.decides) == 0)


def find_carried_type(
    group: GeneProfile, siblings: GeneProfile, others: GeneProfile, decides: Array
) -> int:
    """Return the row of `others` whose genes a subtype has gained all together, or -1.

    A true subtype may share a few genes with a distant type, but not most of that type's markers.
    And its own best genes are not all higher in that type.
    """
    gained = best_genes(on_off_scores(group, siblings) * decides, N_CARRIED_GENES // 2)
    if len(gained) < N_DECIDING_GENES:
        return -1
    is_source = (others.mean[:, gained] > group.mean[gained]).mean(axis=1) > 0.5
    for row in np.flatnonzero(is_source).tolist():
        other = GeneProfile(*(field[row] for field in others))
        markers = best_genes(on_off_scores(other, siblings) * decides, N_CARRIED_GENES)
        carried = (group.mean - siblings.mean)[markers] / (other.mean - siblings.mean)[markers]
        if len(markers) >= N_DECIDING_GENES and np.quantile(carried, 0.25) >= MIN_CARRIED_SHARE:
            return row
    return -1
