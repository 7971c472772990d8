"""The genes that set one cluster apart from all the others."""

from collections.abc import Iterator

import numpy as np

from crank._compute import Array, divide
from crank._populations.cells import MIN_CELLS
from crank._populations.genes import (
    MIN_DETECTED,
    GeneSums,
    Profile,
    Subsample,
    best_genes,
    cohens_d,
)

#: A gene is a cluster's own if it lies this many standard deviations above its level in the next
#: highest cluster, this many standard errors, and this many times that level.
OWN_GENE_EFFECT = 1.0
OWN_GENE_ERRORS = 4.0
OWN_GENE_FOLD = 2.0


def find_markers(genes: GeneSums, population: Array, n_genes: int) -> list[Array]:
    """Find each cluster's markers: high against all other cells, and low in other populations."""
    pairs = genes.beside_the_rest([[cluster] for cluster in range(len(population))])
    markers = []
    for pair, (group, rival) in zip(pairs, _beside_rivals(genes, population), strict=True):
        rest = pair.union([1])
        rival_level = np.minimum((rest if rival is None else rival).mean, group.mean)
        elsewhere = (rest.mean + rival_level) / 2
        specificity = np.clip(1 - divide(elsewhere, group.mean, 1.0), 0, 1)
        scores = np.maximum(cohens_d(group, rest), 0) * specificity
        scores[group.detected < MIN_DETECTED] = 0
        markers.append(best_genes(scores, n_genes if len(population) > 1 else 0))
    return markers


def count_own_genes(genes: GeneSums, kin: Array, is_counted: Array) -> Array:
    """Count the genes that each cluster has well above all others, except those of its `kin`."""
    counts = np.zeros(len(kin))
    for cluster, (group, rival) in enumerate(_beside_rivals(genes, kin)):
        if rival is not None:
            error = np.sqrt(group.variance / group.n_cells)
            is_own = group.mean - rival.mean > OWN_GENE_ERRORS * error
            is_own &= cohens_d(group, rival) >= OWN_GENE_EFFECT
            is_own &= group.mean >= OWN_GENE_FOLD * rival.mean
            counts[cluster] = (is_own & is_counted).sum()
    return counts


def marker_statistics(
    subsample: Subsample, labels: Array, clusters: Array, positions: Array
) -> dict[str, Array]:
    """Set gene `positions[i]` in cluster `clusters[i]` against all other cells, labelled or not."""
    genes, column_of = np.unique(positions, return_inverse=True)
    by_gene = subsample.values[:, genes].tocsc()
    cluster_weights = np.bincount(labels + 1, subsample.weights)[1:]
    statistics = np.empty((3, len(positions)))
    for i, (cluster, column) in enumerate(zip(clusters, column_of, strict=True)):
        entries = slice(by_gene.indptr[column], by_gene.indptr[column + 1])
        rows, values = by_gene.indices[entries], by_gene.data[entries]
        is_inside = labels[rows] == cluster
        # Each stored cell's share of its own side. The rest of each side is at zero.
        weight_outside = subsample.weights.sum() - cluster_weights[cluster]
        inside = subsample.weights[rows] * is_inside / cluster_weights[cluster]
        outside = divide(subsample.weights[rows] * ~is_inside, weight_outside)
        has_gene = values > subsample.detection_limit
        auroc = _auroc(values, inside, outside)
        statistics[:, i] = auroc, inside[has_gene].sum(), outside[has_gene].sum()
    names = ("auroc", "detected", "detected_elsewhere")
    return dict(zip(names, statistics.round(12), strict=True))


def _auroc(values: Array, inside: Array, outside: Array) -> float:
    """Give the probability that a cell inside has more of a gene than one outside.

    scikit-learn's `roc_auc_score` gives the same, but it sorts every zero, and importing it takes
    longer than a small diagnosis.
    """
    level = np.unique(np.append(values, 0), return_inverse=True)[1]
    inside_by_level = np.bincount(level, np.append(inside, 1 - inside.sum()))
    outside_by_level = np.bincount(level, np.append(outside, 1 - outside.sum()))
    # Ties count half.
    outside_below = np.cumsum(outside_by_level) - outside_by_level / 2
    return float(inside_by_level @ outside_below)


def _beside_rivals(genes: GeneSums, kin: Array) -> Iterator[tuple[Profile, Profile | None]]:
    """Yield each cluster's profile, and for each gene that of the highest cluster not its kin."""
    # A tiny cluster's level is too noisy to deny another cluster a gene.
    can_rival, profiles = genes.weights >= MIN_CELLS, genes.each()
    level = np.where(can_rival[:, None], profiles.mean, -np.inf)  # (n_clusters, n_genes)
    highest = level.argmax(axis=0)
    level[kin[:, None] == kin[highest]] = -np.inf
    highest_of_other_kin = level.argmax(axis=0)

    for cluster, of_cluster in enumerate(kin):
        rivals = np.where(kin[highest] == of_cluster, highest_of_other_kin, highest)
        fields = (np.take_along_axis(field, rivals[None], axis=0)[0] for field in profiles)
        has_rival = (can_rival & (kin != of_cluster)).any()
        yield genes.union([cluster]), Profile(*fields) if has_rival else None
