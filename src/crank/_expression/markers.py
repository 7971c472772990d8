"""Marker genes: those that are specific to a cluster, and those with the highest AUROC."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from crank._compute import Array, dense, divide, thread_map
from crank._core.communities import Communities
from crank._expression.contrast import (
    MIN_DETECTED,
    NO_DIFFERENCE,
    Difference,
    Genes,
    cohens_d,
    find_difference,
)
from crank._expression.gene_names import GENE_LISTS, read_var
from crank._expression.reading import NO_EXPRESSION, Expression
from crank._expression.sources import Source
from crank._expression.sums import MIN_CELLS, GeneProfile, GeneSums, Subsample, best_genes
from crank._io.labels import NamedCommunities, text_column
from crank._io.matrices import Matrix
from crank._io.objects import AnnDataLike, gene_holder, rows_in

#: A gene is a cluster's own if it lies this many standard deviations above its level in the next
#: highest cluster, this many standard errors, and this many times that level.
OWN_GENE_EFFECT = 1.0
OWN_GENE_ERRORS = 4.0
OWN_GENE_FOLD = 2.0

N_MARKERS = 5
GENES_AT_ONCE = 128

SIDES = ("first", "second")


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
    """Count each cluster's exclusive markers: genes well above their level outside its `kin`."""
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
    """Return the probability that a cell inside has more of a gene than one outside.

    scikit-learn's `roc_auc_score` gives the same, but it sorts every zero, and importing it takes
    longer than a small diagnosis.
    """
    level = np.unique(np.append(values, 0), return_inverse=True)[1]
    inside_by_level = np.bincount(level, np.append(inside, 1 - inside.sum()))
    outside_by_level = np.bincount(level, np.append(outside, 1 - outside.sum()))
    # Ties count half.
    outside_below = np.cumsum(outside_by_level) - outside_by_level / 2
    return float(inside_by_level @ outside_below)


def _beside_rivals(genes: GeneSums, kin: Array) -> Iterator[tuple[GeneProfile, GeneProfile | None]]:
    """Yield each cluster's profile, and for each gene the highest profile outside its `kin`."""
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
        yield genes.union([cluster]), GeneProfile(*fields) if has_rival else None


def markers_by_auroc(expression: Any, communities: Communities, n_jobs: int) -> tuple[Array, Array]:
    """Give each community's genes of highest AUROC, which is its mean rank rescaled, and that."""
    members, n = communities.membership().T, communities.sizes[:, None]
    if sparse.issparse(expression):
        expression = expression.tocsc()

    def score(first: int) -> Array:
        ranks = _ranks_above_zero(expression[:, first : first + GENES_AT_ONCE])
        excess = (members @ ranks).toarray() - n * ranks.sum(axis=0) / communities.n_nodes
        return 0.5 + divide(excess, n * (communities.n_nodes - n))

    genes, auroc = np.empty((communities.count, 0), int), np.empty((communities.count, 0))
    firsts = range(0, expression.shape[1], GENES_AT_ONCE)
    for first, scores in zip(firsts, thread_map(score, firsts, n_jobs), strict=True):
        numbers = np.broadcast_to(first + np.arange(scores.shape[1]), scores.shape)
        genes, auroc = np.hstack([genes, numbers]), np.hstack([auroc, scores])
        best = np.argsort(-auroc, axis=1, kind="stable")[:, :N_MARKERS]
        genes, auroc = (np.take_along_axis(values, best, axis=1) for values in (genes, auroc))
    return genes, auroc


def _ranks_above_zero(expression: Any) -> sparse.csc_array:
    """Rank each gene's cells, less the rank that all zeros share, so that it stays sparse."""
    genes = sparse.csc_array(expression.astype(np.float64))
    genes.sum_duplicates()
    if not np.isfinite(genes.data).all():
        raise ValueError(
            "The expression matrix has NaN or infinite values. "
            "Choose another with `layer` or `use_raw`."
        )
    for first, last in pairwise(genes.indptr):
        values = np.append(genes.data[first:last], 0)
        _, which, counts = np.unique(values, return_inverse=True, return_counts=True)
        counts[which[-1]] += genes.shape[0] - len(values)
        rank = np.cumsum(counts) - counts / 2
        genes.data[first:last] = rank[which[:-1]] - rank[which[-1]]
    return genes


def auroc_marker_table(
    adata: AnnDataLike, source: Source, named: NamedCommunities, n_jobs: int
) -> pd.DataFrame:
    """List each community's genes of highest AUROC, for the metric `markers`.

    Names can repeat, so each gene also has its `position`.
    """
    matrix = source.matrix(adata)
    if matrix is None:
        raise ValueError(NO_EXPRESSION)
    if not (sparse.issparse(matrix) or isinstance(matrix, np.ndarray)):
        raise NotImplementedError(
            "The metric 'markers' cannot run out of core. Leave it out, or load the expression "
            "first with `adata.to_memory()`."
        )
    if (rows := rows_in(gene_holder(adata), adata)) is not None:
        matrix = Matrix(matrix, rows=rows).take_sparse(np.arange(len(rows)))
    genes = read_var(adata, use_raw=source.use_raw).index
    best, auroc = markers_by_auroc(matrix, named.communities, n_jobs)
    positions, index = best.ravel(), named.names.repeat(best.shape[1])
    table = pd.Series(genes[positions], index=index, dtype=object).to_frame("gene")
    return table.assign(auroc=auroc.ravel(), position=positions)


def name_genes(expression: Expression | None, positions: Array) -> dict[str, Any]:
    """Return the columns that identify some genes. Names can repeat, and positions cannot."""
    names = symbols = pd.Index([], dtype=object)
    if expression is not None:
        names, symbols = expression.names[positions], expression.symbols[positions]
    return {"gene": text_column(names), "symbol": text_column(symbols), "position": positions}


def difference_table(
    expression: Expression | None, differences: list[Difference], keys: pd.Index
) -> pd.DataFrame:
    """Stack some differences, each under its key."""
    tables = [difference.genes for difference in differences]
    stacked = Genes(*map(np.concatenate, zip(NO_DIFFERENCE.genes, *tables, strict=True)))
    columns = name_genes(expression, stacked.position) | {
        "higher_in": pd.Categorical.from_codes(stacked.side, pd.Index(SIDES, dtype=object)),
        "effect": stacked.effect,
        "first_detected": stacked.first_detected,
        "second_detected": stacked.second_detected,
    }
    lengths = np.array([len(table.position) for table in tables], dtype=int)
    return pd.DataFrame(columns, index=keys[: len(differences)].repeat(lengths))


def marker_table(
    expression: Expression,
    subsample: Subsample,
    genes: GeneSums,
    clusters: NamedCommunities,
    population: Array,
    n_genes: int,
) -> pd.DataFrame:
    """List each cluster's most specific genes, best first."""
    markers = find_markers(genes, population, n_genes)
    cluster = np.repeat(np.arange(len(markers)), [len(found) for found in markers])
    positions = genes.positions[np.concatenate(markers)]
    labels = clusters.communities.community[subsample.cells]
    columns = name_genes(expression, positions) | marker_statistics(
        subsample, labels, cluster, positions
    )
    return pd.DataFrame(columns, index=clusters.names[cluster])


def compare_sides(
    expression: Expression, side: Array, shuffled: Array, n_genes: int, distinct: float
) -> pd.DataFrame:
    """List the genes between the cells of side 0 and side 1, reading no others."""
    subsample = expression.subsample(side, shuffled[side[shuffled] >= 0], is_shown=True)
    labels = side[subsample.cells]
    genes = subsample.sum_by(labels, 2, np.flatnonzero(expression.is_finite))
    difference = find_difference(genes, [0], [1], n_genes, distinct)

    # The numbers are shown in the user's own units, unless those are counts.
    if expression.units.form == "counts":
        values = dense(subsample.values[:, difference.genes.position]) * expression.high_level
    else:
        values = dense(expression.as_given(subsample.cells)[:, difference.genes.position])
    first, second = (_moments(values[labels == number]) for number in (0, 1))
    table = difference_table(expression, [difference], pd.RangeIndex(1)).reset_index(drop=True)
    table["effect"] = cohens_d(first, second)
    at = table.columns.get_loc("first_detected")
    table.insert(at, "first_mean", first.mean)
    table.insert(at + 1, "second_mean", second.mean)
    return table


def drivers(differences: list[Difference], n_rows: int) -> pd.Categorical:
    """Name the list of genes that drives each difference. Without genes, there are none."""
    titles = [*(genes.title for genes in GENE_LISTS.values()), ""]
    return text_column([titles[pair.driver] for pair in differences] or [""] * n_rows)


def list_genes(genes: pd.DataFrame, keys: pd.Index) -> dict[str, list[str]]:
    """Write each side's genes as one text for each key."""
    columns = {}
    for side in SIDES:
        names = genes.loc[(genes["higher_in"] == side).to_numpy(), "gene"].astype(object)
        texts = names.groupby(level=0).agg(", ".join).to_dict()
        columns[f"{side}_genes"] = [texts.get(key, "") for key in keys]
    return columns


def _moments(values: Array) -> GeneProfile:
    values = values.astype(np.float64)
    return GeneProfile(
        values.mean(axis=0), values.var(axis=0), (values > 0).mean(axis=0), np.ones(1)
    )
