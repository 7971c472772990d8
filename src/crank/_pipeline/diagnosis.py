"""Judge every cluster, and put the verdicts and their evidence into tables."""

from typing import Any

import numpy as np
import pandas as pd

from crank._core.compute import Array, divide
from crank._input.labels import NamedCommunities
from crank._input.options import Options
from crank._pipeline.genes import (
    DAMAGE_GENES,
    Expression,
    difference_table,
    specific_markers,
    stack_differences,
    text_column,
)
from crank._pipeline.measurement import MeasuredGraph
from crank._pipeline.merging import union_names
from crank._pipeline.populations import Context, gather
from crank._pipeline.ranking import rank_communities
from crank._pipeline.reasons import fill_reasons, reason_template
from crank._populations.genes import sum_genes
from crank._populations.groups import Groups
from crank._populations.quality import Quality, Role, judge_quality
from crank._populations.verdicts import FINDINGS, VERDICTS, Findings, Observations, judge

INFORMED_METRICS = ("wholeness", "isolation", "contrast", "batch_mixing")
#: What a diagnosis cannot tell without each kind of evidence.
UNCHECKED = {
    "embedding": "No embedding: fragments and mixed clusters are judged on the graph alone, and "
    "doublets only by their scores. Pass `use_rep`.",
    "batches": "No batches: a cluster that one sample makes looks like a population. "
    "Pass `batch_key`.",
    "quality": "No quality columns: damaged cells and doublets were not looked for. Run "
    "`sc.pp.calculate_qc_metrics`, or pass `qc`.",
    "genes": "No genes: there are no markers, and real types with little RNA cannot be told from "
    "damaged cells. Keep the expression in `X`, `raw` or a `layer`.",
}


def diagnose_survey(
    found: MeasuredGraph,
    context: Context,
    measures: dict[str, tuple[Array, Role]],
    expression: Expression | None,
    *,
    batch_key: str | None,
    n_genes: int,
) -> dict[str, Any]:
    """Give the tables of a diagnosis, as they are stored."""
    clusters, names, populations = (
        found.network.communities,
        found.names,
        gather(found.network, context),
    )
    groups, batch = populations.groups, context.batch_of_cells(clusters.n_nodes).community
    ranking = rank_communities(found, Options(), {}, None, populations.metrics())
    qualities = {
        name: judge_quality(*measure, clusters, batch) for name, measure in measures.items()
    }
    seen = Observations(
        groups=groups,
        leak=found.measurements.leak,
        cohesion=found.measurements.metrics["cohesion"],
        halves=populations.halves(),
        qualities=list(qualities.values()),
        genes=expression and sum_genes(expression.tiles, clusters),
        eligible=~np.asarray(
            expression.symbols.str.fullmatch(DAMAGE_GENES) if expression else [], bool
        ),
    )
    findings = judge(seen)

    ranked = ranking.table.loc[names]
    table = pd.DataFrame(
        {"rank": ranked["rank"]}
        | _verdict_columns(findings, names)
        | dict(ranked[["score", "size", "leak", "cohesion"]].items())
        | dict(ranked.reindex(columns=list(INFORMED_METRICS)).items())
        | _pair_columns(findings, seen, names)
        | _batch_columns(groups, context.batches)
        | _quality_columns(findings, qualities, names),
        index=names,
    )
    depths = _depth_beside_parents(findings, qualities)
    templates = [
        reason_template(finding, row, batch_key=batch_key, depth=depth)
        for finding, row, depth in zip(findings.finding, table.itertuples(), depths, strict=True)
    ]
    table.insert(3, "reason", pd.Series(fill_reasons(templates, table), names, dtype=object))
    order = np.argsort(ranking.rank, kind="stable")
    missing = (
        context.embedding is None,
        context.batches is None,
        not qualities,
        expression is None,
    )
    entry = {
        "table": table.iloc[order],
        "reasons": np.array(templates, dtype=object)[order],
        "ranking": ranking.table,
        "weights": ranking.weights,
        "params": {name: ranking.params[name] for name in ("metrics", "symmetrized")},
        "unchecked": {
            kind: UNCHECKED[kind] for kind, lacks in zip(UNCHECKED, missing, strict=True) if lacks
        },
    }
    if context.batches is not None:
        entry["batches"] = _batch_table(groups, names, context.batches.names)
    if qualities:
        entry["quality"] = _quality_table(qualities, names)
    if expression is not None and seen.genes is not None:
        named = NamedCommunities(clusters, names)
        entry["markers"] = specific_markers(
            expression, seen.genes, named, findings.population, n_genes
        )
        paired = np.flatnonzero(findings.closest >= 0)
        tables = [
            difference_table(expression, seen.genes, [c], [findings.closest[c]], n_genes)
            for c in paired.tolist()
        ]
        entry["differences"] = stack_differences(tables, names[paired])
    return entry


def _labels(numbers: Array, names: pd.Index) -> pd.Categorical:
    return pd.Categorical.from_codes(numbers, names.rename(None))


def _verdict_columns(findings: Findings, names: pd.Index) -> dict[str, Any]:
    verdict = np.array([VERDICTS.index(FINDINGS[finding]) for finding in findings.finding])
    return {
        "verdict": _labels(verdict, pd.Index(VERDICTS, dtype=object)),
        "partner": _labels(findings.partner, names),
    }


def _pair_columns(findings: Findings, seen: Observations, names: pd.Index) -> dict[str, Any]:
    evidence, paired = seen.groups.evidence(), findings.closest >= 0
    pairs = np.arange(len(names)), findings.closest
    return {
        "closest": _labels(findings.closest, names),
        "same_population": findings.probability,
        "coupling": np.where(paired, evidence.coupling[pairs], np.nan),
        "similarity": np.where(paired, evidence.similarity[pairs], np.nan),
        "merged": _labels(*union_names(names, findings.population)),
        "population_share": findings.share,
        "halves_similarity": seen.halves,
        "own_genes": findings.own_genes,
    }


def _batch_columns(groups: Groups, batches: NamedCommunities | None) -> dict[str, Any]:
    """Describe the batch that each cluster has most in excess."""
    if batches is None:
        nothing = text_column([None] * len(groups.volume))
        return {"batch": nothing, "batch_share": np.nan, "batch_share_overall": np.nan}
    overall = groups.counts.sum(axis=0) / groups.counts.sum()
    most = (groups.mix - overall).argmax(axis=1)
    return {
        "batch": _labels(most, batches.names),
        "batch_share": groups.mix[np.arange(len(most)), most],
        "batch_share_overall": overall[most],
    }


def _quality_columns(
    findings: Findings, qualities: dict[str, Quality], names: pd.Index
) -> dict[str, Any]:
    """Describe the measure in which a cluster is extreme, if there is one."""
    own, nothing = np.arange(len(names)), np.full(len(names), np.nan)
    medians = np.array([*(quality.median for quality in qualities.values()), nothing])
    typical = np.array([*(quality.typical for quality in qualities.values()), nothing])
    return {
        "quality_column": _labels(findings.quality, pd.Index(qualities, dtype=object)),
        "quality_value": medians[findings.quality, own],
        "quality_elsewhere": typical[findings.quality, own],
        "first_parent": _labels(findings.parents[:, 0], names),
        "second_parent": _labels(findings.parents[:, 1], names),
    }


def _depth_beside_parents(
    findings: Findings, qualities: dict[str, Quality]
) -> list[tuple[str, float]]:
    for name, quality in qualities.items():
        if quality.role == "depth":
            ratios = divide(quality.median, quality.median[findings.parents].mean(axis=1))
            return [(name, ratio) for ratio in ratios]
    return [("", np.nan)] * len(findings.finding)


def _batch_table(groups: Groups, names: pd.Index, batches: pd.Index) -> pd.DataFrame:
    cluster, batch = np.nonzero(groups.counts)
    columns = {
        "batch": _labels(batch, batches),
        "n_cells": groups.counts[cluster, batch].astype(int),
    }
    return pd.DataFrame(columns, index=names[cluster])


def _quality_table(qualities: dict[str, Quality], names: pd.Index) -> pd.DataFrame:
    parts = [
        pd.DataFrame(quality.quartiles, names, ["lower", "median", "upper"]).assign(
            elsewhere=quality.typical, extreme=quality.extreme
        )
        for quality in qualities.values()
    ]
    column = np.repeat(np.arange(len(qualities)), len(names))
    return pd.concat(parts).assign(column=_labels(column, pd.Index(qualities, dtype=object)))
