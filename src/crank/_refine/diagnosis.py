"""Give every cluster its verdict, and put the verdicts and their evidence into tables."""

from dataclasses import dataclass
from itertools import compress, repeat
from typing import Any

import numpy as np
import pandas as pd

from crank._compute import Array
from crank._core.recipe import Knowledge
from crank._expression.contrast import NO_DIFFERENCE
from crank._expression.gene_names import knows_species
from crank._expression.markers import difference_table, marker_table, name_genes
from crank._messages import step
from crank._rank.ranking import rank_communities
from crank._refine.analysis import Analysis
from crank._refine.artefacts import Quality
from crank._refine.dataset import Dataset
from crank._refine.groups import Groups, halves_similarity
from crank._refine.informed import informed_scores, with_artefacts_last
from crank._refine.merges import describe_merges, describe_splits, name_unions, replay_merges
from crank._refine.merging import population_shares
from crank._refine.reasons import Facts, ReasonWriter, fill_reasons
from crank._refine.verdicts import VERDICT_OF_CAUSE, VERDICTS

RANKING_COLUMNS = [
    *("score", "size", "leak", "cohesion"),
    *("wholeness", "isolation", "contrast", "gene_isolation", "batch_mixing"),
]
#: What a diagnosis cannot tell without each kind of evidence.
UNCHECKED = {
    "embedding": "No embedding: clusters were not matched across batches, and doublets only by "
    "their scores. Pass `use_rep`.",
    "batches": "No batches: a cluster that one sample makes looks like a population. "
    "Pass `batch_key`.",
    "quality": "No quality columns for depth, the mitochondrial share or doublets: damaged cells "
    "and doublets were not looked for. Run `sc.pp.calculate_qc_metrics`, or pass `qc`.",
    "depth": "No depth: cells with little RNA, and doublets without scores, were not looked for. "
    "Run `sc.pp.calculate_qc_metrics` on the counts, or pass the column as `qc`.",
    "mitochondrial share": "No mitochondrial share: damaged cells of normal depth were not looked "
    "for. Run `sc.pp.calculate_qc_metrics` with `qc_vars=['mt']`, or pass the column as `qc`.",
    "doublet scores": "No doublet scores or calls: doublets are found only if they lie between "
    "two unlike types. Run `sc.pp.scrublet`, or pass the column as `qc`.",
    "genes": "No genes: merges are more cautious, only a gap can show a mixed cluster, and real "
    "types with little RNA cannot be told from damaged cells. Keep the expression in `X`, `raw` "
    "or a `layer`.",
    "species": "The species was not recognised from the genes' names, so genes of stress, "
    "haemoglobin and organelles count like any others. Add the symbols to `var`, or pass those "
    "genes as `ignore_genes`.",
}


@dataclass(frozen=True, kw_only=True)
class Diagnosis:
    """What each cluster is, and why. What could not be checked is None."""

    #: A row per cluster, best first; and for each its reason as a template, with the genes in it.
    table: pd.DataFrame
    reasons: Array
    reason_genes: pd.DataFrame
    one_population: bool
    ranking: pd.DataFrame
    weights: pd.DataFrame
    #: What `merge` and `refine` would do, and the genes of each row.
    joins: pd.DataFrame
    join_genes: pd.DataFrame
    splits: pd.DataFrame
    split_genes: pd.DataFrame
    #: What was taken for what, and a sentence for each kind of evidence that was missing.
    params: dict[str, Any]
    unchecked: dict[str, str]
    # Each indexed by cluster. `differences` has its genes, as the first side, against its closest.
    batches: pd.DataFrame | None = None
    quality: pd.DataFrame | None = None
    markers: pd.DataFrame | None = None
    differences: pd.DataFrame | None = None


def diagnose_clusters(dataset: Dataset, analysis: Analysis) -> Diagnosis:
    """Rank the analysed clusters, and give each its verdict with the reason."""
    names, expression, n_genes = dataset.clusters.names, dataset.expression, dataset.n_genes
    groups, population = analysis.advised.groups, analysis.advised.population
    scores = informed_scores(dataset, analysis.measured, analysis.unbarred, Knowledge({}))
    scores = with_artefacts_last(scores, analysis.artefacts.is_artefact, analysis.purity)
    ranking = rank_communities(analysis.measured, scores, dataset.options, None)

    step("finding each cluster's genes")
    # The genes: against each cluster's closest, and between the parts of mixed clusters.
    closest, differences = analysis.closest, {}
    if groups.genes is not None:
        for cluster in np.flatnonzero(closest >= 0).tolist():
            differences[cluster] = dataset.compare(groups.genes, [cluster], [closest[cluster]])
    splits, of_parts = describe_splits(dataset, analysis.subsample, analysis.partition)

    table = _table(dataset, analysis, ranking.table.loc[names])
    merges = describe_merges(analysis.advised, dataset)
    table["same_population"] = _as_merged(
        table["same_population"].to_numpy(), closest, merges.table
    )
    writer, templates = ReasonWriter(), []
    parts = list(zip(splits.table["size"], of_parts or repeat(NO_DIFFERENCE), strict=False))
    for cluster, row in enumerate(table.itertuples()):
        its_parts = list(compress(parts, splits.table["source"] == cluster))
        facts = Facts(analysis, cluster, row, differences.get(cluster), its_parts)
        templates.append(writer.write(analysis.verdicts.cause[cluster], facts))
    named_genes = pd.DataFrame(name_genes(expression, np.array(writer.gene_positions, dtype=int)))
    reasons = fill_reasons(templates, table, list(named_genes["symbol"]))
    table.insert(3, "reason", pd.Series(reasons, names, dtype=object))

    markers = against_closest = None
    if expression is not None and analysis.subsample is not None and groups.genes is not None:
        markers = marker_table(
            expression, analysis.subsample, groups.genes, dataset.clusters, population, n_genes
        )
        compared = names[list(differences)]
        against_closest = difference_table(expression, list(differences.values()), compared)
    best_first, batches = np.argsort(ranking.rank, kind="stable"), dataset.batches
    return Diagnosis(
        table=table.iloc[best_first],
        reasons=np.array(templates, dtype=object)[best_first],
        reason_genes=named_genes,
        one_population=analysis.one_population,
        ranking=ranking.table,
        weights=ranking.weights,
        joins=merges.table,
        join_genes=merges.genes,
        splits=splits.table,
        split_genes=splits.genes,
        params={name: ranking.params[name] for name in ("metrics", "symmetrized")} | dataset.params,
        unchecked=_unchecked(dataset),
        batches=None if batches is None else _batch_table(groups, names, batches.names),
        quality=_quality_table(analysis.qualities, names) if analysis.qualities else None,
        markers=markers,
        differences=against_closest,
    )


def _table(dataset: Dataset, analysis: Analysis, ranked: pd.DataFrame) -> pd.DataFrame:
    """Return all columns but the reason, in the clusters' own order."""
    names, near, verdicts = dataset.clusters.names, analysis.advised.near, analysis.verdicts
    groups, population = analysis.advised.groups, analysis.advised.population

    def of_closest(per_pair: Array, otherwise: float) -> Array:
        return np.append(per_pair, otherwise)[verdicts.closest_pair]

    verdict = [VERDICT_OF_CAUSE[cause] for cause in verdicts.cause]
    columns = {
        "rank": ranked["rank"],
        "verdict": pd.Categorical(verdict, pd.Index(list(VERDICTS), dtype=object)),
        "partner": _labels(verdicts.partner, names),
        **ranked.reindex(columns=RANKING_COLUMNS),
        "closest": _labels(analysis.closest, names),
        "same_population": of_closest(near.evidence.probability, 0.0),
        "gene_contrast": of_closest(near.evidence.gene_contrast, np.nan),
        "coupling": of_closest(near.evidence.coupling, np.nan),
        "similarity": of_closest(near.evidence.similarity, np.nan),
        "merged": name_unions(names, population),
        "population_share": population_shares(groups.sizes, population),
        "n_parts": analysis.n_parts,
        "halves_similarity": _halves_similarities(dataset, analysis),
        "own_genes": analysis.artefacts.n_own_genes,
        **_batch_columns(groups, dataset),
        **_quality_columns(analysis),
        "first_parent": _labels(analysis.artefacts.parents[:, 0], names),
        "second_parent": _labels(analysis.artefacts.parents[:, 1], names),
        "continuum": np.where(analysis.continuum >= 0, analysis.continuum, np.nan),
    }
    return pd.DataFrame(columns, index=names)


def _as_merged(probability: Array, closest: Array, joins: pd.DataFrame) -> Array:
    """Return the probabilities, with that of the merge where one united a cluster and its closest.

    The diagnosis and the table of merges then show the same percentage for the same pair.
    """
    probability = probability.copy()
    for (first, second), merged_at in zip(
        replay_merges(joins, len(closest)), joins["probability"], strict=True
    ):
        for side, other in (first, second), (second, first):
            probability[np.compress(np.isin(closest[side], other), side)] = merged_at
    return probability


def _unchecked(dataset: Dataset) -> dict[str, str]:
    roles = {column.role for column in dataset.quality.values()}
    is_missing = {
        "embedding": dataset.embedding is None,
        "batches": dataset.batches is None,
        "genes": dataset.expression is None,
    }
    if (expression := dataset.expression) is not None and not expression.are_peaks:
        is_missing["species"] = not knows_species(expression.gene_lists, expression.is_eligible)
    if roles:
        is_missing["depth"] = "depth" not in roles
        is_missing["mitochondrial share"] = "mitochondrial" not in roles
        is_missing["doublet scores"] = not roles & {"doublet score", "doublet call"}
    else:
        is_missing["quality"] = True
    return {kind: sentence for kind, sentence in UNCHECKED.items() if is_missing.get(kind)}


def _labels(numbers: Array, names: pd.Index) -> pd.Categorical:
    return pd.Categorical.from_codes(numbers.astype(int), names.rename(None))


def _halves_similarities(dataset: Dataset, analysis: Analysis) -> Array:
    subclusters, n_clusters = analysis.subclusters, len(dataset.clusters.names)
    if dataset.embedding is None:
        return np.full(n_clusters, np.nan)
    (sums,), variance = dataset.sum_embedding(subclusters.cells.membership())
    sizes, offset = subclusters.cells.sizes, dataset.tuning.centre_share * variance
    of_clusters = map(subclusters.of_cluster, range(n_clusters))
    return np.array([halves_similarity(sums[rows], sizes[rows], offset) for rows in of_clusters])


def _batch_columns(groups: Groups, dataset: Dataset) -> dict[str, Any]:
    """Describe the batch that each cluster has most in excess."""
    if dataset.batches is None:
        nothing = _labels(np.full(groups.count, -1), pd.Index([], dtype=object))
        return {"batch": nothing, "batch_share": np.nan, "batch_share_overall": np.nan}
    counts, mix = groups.batch_counts[:, :-1], groups.batch_mix()
    overall = counts.sum(axis=0) / counts.sum()
    main = (mix - overall).argmax(axis=1)
    return {
        "batch": _labels(main, dataset.batches.names),
        "batch_share": mix[np.arange(groups.count), main],
        "batch_share_overall": overall[main],
    }


def _quality_columns(analysis: Analysis) -> dict[str, Any]:
    """Describe the measure in which a cluster is extreme, if there is one."""
    measure = analysis.artefacts.measure
    value, elsewhere = np.full(len(measure), np.nan), np.full(len(measure), np.nan)
    for number, quality in enumerate(analysis.qualities.values()):
        value = np.where(measure == number, quality.median, value)
        elsewhere = np.where(measure == number, quality.elsewhere, elsewhere)
    column = _labels(measure, pd.Index(analysis.qualities, dtype=object))
    return {"quality_column": column, "quality_value": value, "quality_elsewhere": elsewhere}


def _batch_table(groups: Groups, names: pd.Index, batches: pd.Index) -> pd.DataFrame:
    cluster, batch = np.nonzero(groups.batch_counts[:, :-1])
    n_cells = groups.batch_counts[cluster, batch].astype(int)
    return pd.DataFrame({"batch": _labels(batch, batches), "n_cells": n_cells}, names[cluster])


def _quality_table(qualities: dict[str, Quality], names: pd.Index) -> pd.DataFrame:
    tables = []
    for quality in qualities.values():
        table = pd.DataFrame(quality.quartiles, names, ["lower", "median", "upper"])
        tables.append(table.assign(elsewhere=quality.elsewhere, extreme=quality.is_extreme))
    column = np.repeat(np.arange(len(qualities)), len(names))
    return pd.concat(tables).assign(column=_labels(column, pd.Index(qualities, dtype=object)))
