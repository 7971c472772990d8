"""Put the cause of a verdict into plain sentences about genes and cells.

A reason is stored as a template. Other clusters stand in it as fields such as `{partner}`, so that
it can follow a renaming, and genes as `{gene[3]}`, so that the report can link them.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from crank._compute import NEARLY_ALL, Array, divide
from crank._expression.contrast import Difference
from crank._expression.gene_names import GENE_LISTS, LIST_NAMES, UNLISTED
from crank._expression.sources import Source
from crank._messages import and_list, count, info, notice, number, percent
from crank._refine.analysis import Analysis
from crank._refine.causes import CAUSES_WITH_PARTNER
from crank._refine.dataset import Dataset
from crank._refine.merging import LOPSIDED, batch_skew, seen_in_samples
from crank._refine.verdicts import VERDICT_OF_CAUSE

#: The columns of a diagnosis that name other clusters.
LABEL_COLUMNS = ("partner", "closest", "first_parent", "second_parent")
ONE_POPULATION = "These cells look like one population."
N_GENES_NAMED = 2
MAX_PARTS_NAMED = 4


class Facts(NamedTuple):
    """What a reason can draw on: a cluster by its number, and its `row` of the diagnosis."""

    analysis: Analysis
    cluster: int
    row: Any
    #: The cluster, as the first side, against its closest.
    difference: Difference | None
    #: For a mixed cluster: each part's size, and its difference from the rest.
    parts: list[tuple[int, Difference]]

    @property
    def has_genes(self) -> bool:
        """Whether any genes were checked."""
        return self.analysis.advised.groups.genes is not None

    @property
    def closest_is_kin(self) -> bool:
        """Whether its closest is in the same union."""
        closest, population = self.analysis.closest[self.cluster], self.analysis.advised.population
        return bool(closest >= 0 and population[closest] == population[self.cluster])


@dataclass
class ReasonWriter:
    """Writes templates, and collects the genes that they name."""

    #: The position of the gene that each `{gene[i]}` stands for.
    gene_positions: list[int] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._writers: dict[str, Callable[[Facts], str]] = {
            "doublet scores": _doublet_scores,
            "damaged": _damaged,
            "between two": _between_two,
            "contaminated": _contaminated,
            "has parts": self._parts,
            "differs from its kin": self._subtype,
            "has a twin": _mnn_partner,
            "suspect without genes": _suspect,
            "too small": _too_small,
            "joined": _fragment,
            "hybrid": _hybrid,
            "confounded": self._confounded,
            "nothing to differ from": _all_of_one,
            "apart": self._apart,
            "blurry": self._blurry,
        }
        if unmatched := self._writers.keys() ^ VERDICT_OF_CAUSE.keys():
            raise LookupError(f"These causes need both a verdict and a reason: {unmatched}.")

    def write(self, cause: str, facts: Facts) -> str:
        """Explain one cluster's verdict."""
        sentences = [self._writers[cause](facts)]
        if facts.analysis.one_population and cause == "joined":
            sentences.insert(0, ONE_POPULATION)
        if cause in (*CAUSES_WITH_PARTNER, "apart", "blurry"):
            sentences.append(self._remark(facts.difference))
        if cause in ("differs from its kin", "apart", "blurry"):
            sentences.append(_sources(facts))
        if cause in ("apart", "blurry") and pd.notna(facts.row.continuum):
            sentences.append("It is a stage of a continuum, so its borders are arbitrary.")
        return " ".join(filter(None, sentences))

    def _confounded(self, facts: Facts) -> str:
        first, second = map(self._genes, facts.analysis.outlying[facts.cluster][1:])
        return (
            f"Its cells have {first} in some samples, and {second} in others. They may be two "
            "types that integration has pressed together, or one that the samples change."
        )

    def _subtype(self, facts: Facts) -> str:
        difference = self._difference(facts.difference) or "differs a little in many genes"
        where = "" if facts.analysis.dataset.batches is None else ", within samples too"
        return f"It is a close relative of cluster {{partner}}, but {difference}{where}."

    def _apart(self, facts: Facts) -> str:
        if facts.closest_is_kin:
            return "It holds most cells of its type, and cluster {closest} is of that type too."
        tuning = facts.analysis.dataset.tuning
        apart = "Its genes set it apart from the other clusters"
        if facts.row.leak <= tuning.max_leak:
            apart = "Only a small share of its edges in the graph lead to other clusters"
        if not facts.has_genes:
            return f"{apart}; no genes were checked."
        difference = self._difference(facts.difference)
        if not difference:
            return f"{apart}."
        if facts.row.gene_contrast < tuning.distinct_contrast:
            return f"{apart}. Compared with cluster {{closest}}, it {difference}."
        return f"Compared with cluster {{closest}}, which is the most similar, it {difference}."

    def _blurry(self, facts: Facts) -> str:
        if facts.closest_is_kin:
            return "It is of one type with cluster {closest}, and is not surely apart from others."
        if pd.isna(facts.row.closest):
            return "Its cells are hardly linked to each other."
        blends = "Its cells blend into their neighbours"
        if facts.row.leak <= facts.analysis.dataset.tuning.max_leak:
            blends = "It is fairly separate in the graph, but not surely a type of its own"
        if not facts.has_genes:
            return f"{blends}; no genes were checked."
        if difference := self._difference(facts.difference):
            return f"{blends}. Compared with cluster {{closest}}, it {difference}."
        return f"{blends}, and no gene was found that separates it from cluster {{closest}}."

    def _difference(self, difference: Difference | None) -> str:
        if difference is None:
            return ""
        higher, lower = map(self._genes, difference.sure)
        clauses = [f"more {higher}"] if higher else []
        if lower:
            clauses.append(f"less {lower}")
        return f"has {', and '.join(clauses)}" if clauses else ""

    def _parts(self, facts: Facts) -> str:
        parts = facts.parts
        if not facts.has_genes:
            sizes = and_list(f"{size:,}" for size, _ in parts[:MAX_PARTS_NAMED])
            return (
                f"It falls into groups of {sizes} cells that hardly touch; no genes were checked."
            )
        described = []
        for size, difference in parts[:MAX_PARTS_NAMED]:
            genes = self._genes(difference.sure[0]) or "no marker of their own"
            described.append(f"{size:,} cells with {genes}")
        if len(parts) > MAX_PARTS_NAMED:
            described.append(f"{len(parts) - MAX_PARTS_NAMED} more")
        sentence = f"Genes separate {len(parts)} subclusters: {'; '.join(described)}."
        driven = (found for _, found in reversed(parts) if found.driver != UNLISTED)
        return f"{sentence} {self._remark(next(driven, None))}".rstrip()

    def _remark(self, difference: Difference | None) -> str:
        """Name the list of genes that drives a difference, if one does."""
        if difference is None or difference.driver == UNLISTED:
            return ""
        listed, genes = GENE_LISTS[LIST_NAMES[difference.driver]], self._genes(difference.driving)
        return f"The difference lies mostly in {listed.title} ({genes}): {listed.meaning}."

    def _genes(self, positions: Array) -> str:
        fields = []
        for position in positions[:N_GENES_NAMED]:
            fields.append(f"{{gene[{len(self.gene_positions)}]}}")
            self.gene_positions.append(int(position))
        return and_list(fields)


def fill_reasons(templates: Iterable[str], labels: pd.DataFrame, genes: Sequence[str]) -> list[str]:
    """Write the names of other clusters and of genes into each row's template."""
    rows = labels[list(LABEL_COLUMNS)].astype(object).to_dict("records")
    return [
        template.format(gene=genes, **row) for template, row in zip(templates, rows, strict=True)
    ]


def _doublet_scores(facts: Facts) -> str:
    if facts.analysis.qualities[facts.row.quality_column].role == "doublet call":
        return f"Most of its cells are called doublets in {_escaped(facts.row.quality_column)}."
    return f"Its cells score as doublets: {_quality(facts.row)}."


def _damaged(facts: Facts) -> str:
    genes = "It has no marker of its own" if facts.has_genes else "There are no genes to check"
    return f"{genes}, and {_quality(facts.row)}."


def _contaminated(_: Facts) -> str:
    return (
        "It has the genes of another type together with haemoglobin, and no marker of its own. "
        "It is probably contaminated by red blood cells."
    )


def _suspect(facts: Facts) -> str:
    return f"It may be damaged, since {_quality(facts.row)}. There are no genes to check that."


def _between_two(facts: Facts) -> str:
    qualities, parents = facts.analysis.qualities, facts.analysis.artefacts.parents[facts.cluster]
    column = next(name for name, quality in qualities.items() if quality.role == "depth")
    depths = qualities[column].median
    ratio = float(divide(depths[facts.cluster], depths[parents].mean()))
    return (
        "It lies between clusters {first_parent} and {second_parent}, with "
        f"{ratio:.1f} times their {_escaped(column)} and no marker of its own."
    )


def _hybrid(_: Facts) -> str:
    return (
        "It has genes of both cluster {first_parent} and cluster {second_parent}, each in most of "
        "its cells, and no marker of its own. They may be doublets, or a stage between the two."
    )


def _fragment(facts: Facts) -> str:
    likelihood = _likelihood(facts.row)
    if not facts.has_genes:
        return f"It runs into cluster {{partner}} without a gap{likelihood}; no genes were checked."
    return f"No gene was found that separates it from cluster {{partner}}{likelihood}."


def _mnn_partner(facts: Facts) -> str:
    partner = (
        f"Cluster {{partner}} looks like the same type in other samples{_likelihood(facts.row)}"
    )
    return f"{_origin(facts)}. {partner}."


def _too_small(facts: Facts) -> str:
    return f"It has only {count(facts.row.size, 'cell')}, which is too few to judge."


def _all_of_one(facts: Facts) -> str:
    return f"{ONE_POPULATION} It holds {facts.row.size:,} of them."


def _likelihood(row: Any) -> str:
    """Return the probability that a cluster and its partner are one type, if that is likely."""
    if np.isnan(row.same_population) or row.same_population < 0.5:
        return ""
    return f" ({percent(row.same_population)} likely one type)"


def _quality(row: Any) -> str:
    value, others = number(row.quality_value), number(row.quality_elsewhere)
    return f"its median {_escaped(row.quality_column)} is {value} against {others} elsewhere"


def _origin(facts: Facts) -> str:
    """Name the batch that a cluster is nearly all from, or else the one that it has in excess."""
    dataset, size = facts.analysis.dataset, facts.row.size
    assert dataset.batches is not None
    counts = facts.analysis.advised.groups.batch_counts[facts.cluster, :-1].astype(int)
    is_of_one = counts.max() >= NEARLY_ALL * counts.sum()
    main = counts.argmax() if is_of_one else dataset.batches.names.get_loc(facts.row.batch)
    some = "All" if counts[main] == size else f"{counts[main]:,} of"
    batch = f"{dataset.params['batch_key']} {dataset.batches.names[main]}"
    return f"{some} its {size:,} cells are from {_escaped(batch)}"


def _sources(facts: Facts) -> str:
    """Say in how many samples a cluster is seen as one kind, and which it is mostly from."""
    of_all = facts.analysis.advised.groups.batch_counts[:, :-1]
    counts, overall = of_all[[facts.cluster]], of_all.sum(axis=0)
    agreeing = counts.copy()
    if outlying := facts.analysis.outlying.get(facts.cluster):
        agreeing[:, outlying.samples] = 0
    if not agreeing.any():
        return ""
    seen = f"in {seen_in_samples(agreeing, overall).sum()} of {len(overall)} samples"
    is_lopsided = batch_skew(counts, overall / overall.sum())[0] > LOPSIDED
    if is_lopsided or counts.max() >= NEARLY_ALL * counts.sum():
        return f"{_origin(facts)}, and it is seen {seen}."
    return f"It is seen {seen}."


def _escaped(text: object) -> str:
    return str(text).replace("{", "{{").replace("}", "}}")


def log_evidence(dataset: Dataset, *, one_population: bool) -> None:
    """Say what was taken for what, and what the user must know before following the advice."""
    params = dataset.params
    if one_population:
        notice(f"{ONE_POPULATION} Neither genes nor the graph separate the clusters.")
    if dataset.expression is None:
        say = notice if params["n_genes"] else info
        say("without genes, merges are more cautious, and only a gap can split a cluster")
    else:
        info(f"    expression: {Source.of(params)}, read as {params['expression']}")
    if dataset.expression is not None and dataset.expression.are_peaks:
        notice("peaks are too sparse to mark a type, so merges are as cautious as without genes")
    if dataset.has_few_genes:
        notice(
            "the embedding was made from more genes than these few, which may lack the markers. "
            "So merges are as cautious as without genes."
        )
    if "use_rep" in params:
        info(f"    embedding: {params['use_rep']!r}")
    for name, column in dataset.quality.items():
        info(f"    quality: {name!r}, read as {column.role}")
