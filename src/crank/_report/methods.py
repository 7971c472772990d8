"""The page's methods paragraph, for a paper. It says only what the stored records show."""

import re
from importlib.metadata import PackageNotFoundError, version
from typing import Any

from crank._compute import MAX_Q
from crank._differential.design import Design
from crank._expression.sources import source_name
from crank._expression.sums import MIN_CELLS
from crank._gates.finding import MAX_GENES_IN_GATE
from crank._gates.search import BETA
from crank._messages import and_list, count
from crank._names.marker_lists import NameSource
from crank._refine.tuning import TUNING
from crank._refine.verdicts import ARTEFACTS
from crank._report.outline import Outline
from crank._report.shortlist import Answer
from crank._shortlist.making import DROPPED, Shortlist
from crank._shortlist.replication import doubt_in
from crank._shortlist.responses import MIN_LOG2_CHANGE, MIN_STANDARD_CHANGE, N_RESPONDING_GENES

LIBRARIES = ("scanpy", "anndata", "numpy", "scipy", "pandas", "igraph")
CITATION = (
    "Zitnik M, Sosič R, Leskovec J. Prioritizing network communities. Nature Communications 9, "
    "2544, 2018"
)


def methods_paragraph(
    outline: Outline, params: dict[str, Any], answer: Answer, markers: NameSource | None
) -> str:
    """Return the paragraph, given the parameters of the diagnosis."""
    shortlist, sentences = answer.shortlist, _clustering(outline, params)
    if markers is not None:
        sentences.append(f"Names were suggested from {markers.source}.")
    sentences += _differential_tests(shortlist, answer.design)
    sentences += _excluded_groups(shortlist)
    if shortlist.table["gate"].notna().any():
        sentences.append(
            f"Gates of up to {MAX_GENES_IN_GATE} genes were chosen for the best F score (β = "
            f"{BETA:g}) on the expression in {shortlist.params['gate_source']}, and their purity "
            "and yield were measured on held-out cells."
        )
    return re.sub(r"`obs\['(.*?)'\]`", r"the column \1", " ".join(sentences)).replace("`", "")


def _version(library: str) -> str:
    """Return the version of a library, or "unknown"."""
    try:
        return version(library)
    except PackageNotFoundError:
        return "unknown"


def _clustering(outline: Outline, params: dict[str, Any]) -> list[str]:
    """Describe how the groups were made, judged and ranked."""
    tree = outline.tree
    made_with = tree.params or params
    n_shown = tree.leaves.n_nodes
    n_cells, n_clusters = n_shown, len(outline.diagnosed)
    if tree.members is not None:
        n_cells, n_clusters = tree.members["n_cells"].sum(), tree.members["source"].nunique()
    libraries = ", ".join(f"{name} {_version(name)}" for name in LIBRARIES)
    sentences = [
        f"A clustering of {count(n_cells, 'cell')} into {count(n_clusters, 'cluster')} "
        f"({made_with['groupby']}) was assessed using {_evidence(made_with)}",
        f"The software was crank {_version('scanpy-crank')} ({libraries}).",
    ]

    separator = "neither on-off genes nor a gap" if "expression" in made_with else "no gap"
    rule = f"where {separator} in the graph told two apart"
    if "eagerness" in made_with:
        rule += (
            " (if a logistic model put the probability that they are one type above "
            f"{_merge_threshold(made_with):.0%})"
        )
    if tree.params:
        nuisance = (
            "sequencing depth and samples" if "batch_key" in made_with else "sequencing depth"
        )
        sentences += [
            f"Clusters were merged {rule}, and split where their subclusters were told apart in "
            f"that way (seed {made_with['random_state']}).",
            "Similar groups were gathered into lineages, and groups were divided wherever genes "
            f"differed by more than any split of noise could give, beyond {nuisance}.",
            f"The {count(n_shown, 'cell')} shown here are in "
            f"{count(len(outline.cuts[0]), 'lineage')}, {count(len(outline.diagnosed), 'type')} "
            f"and {count(len(outline.cuts[2]), 'subtype')}.",
        ]
    else:
        sentences.append(
            f"Merges were proposed {rule}, and splits where subclusters were told apart likewise."
        )
    if _evidence(params) != _evidence(made_with):
        sentences.append(
            f"Without changing these groups, their verdicts were given using {_evidence(params)}"
        )
    sentences.append(
        f"Groups were ranked by the metrics of CRank ({CITATION}), together with crank's own."
    )
    return sentences


def _merge_threshold(params: dict[str, Any]) -> float:
    caution = 1 if "expression" in params else TUNING.caution_without_genes
    return 1 - caution * params["eagerness"]


def _evidence(params: dict[str, Any]) -> str:
    """List what a call read, as the end of a sentence."""
    graph = "neighbour graph"
    if not params["use_weights"]:
        graph = f"unweighted {graph}"
    if params["directed"]:
        graph = f"directed {graph}"
    parts = [f"the {graph} ({params['obsp']})" if "obsp" in params else f"the {graph}"]
    if "use_rep" in params:
        parts.append(f"the embedding {params['use_rep']}")
    if "expression" in params:
        parts.append(f"the expression in {source_name(params)} ({params['expression']})")
    if "batch_key" in params:
        parts.append(f"each cell's sample (the column {params['batch_key']})")
    if len(params.get("qc", [])):
        parts.append(f"measures of quality ({', '.join(params['qc'])})")
    if "ignore_genes" not in params:
        return f"{and_list(parts)}."
    return f"{and_list(parts)}. These genes were ignored: {and_list(params['ignore_genes'])}."


def _excluded_groups(shortlist: Shortlist) -> list[str]:
    """Name the groups that were not tested, or that could not be listed."""
    table = shortlist.table
    exclusions = {
        "by the analyst": table["reason"] == DROPPED,
        f"for having fewer than {MIN_CELLS} cells": table["size"] < MIN_CELLS,
        "from the shortlist as doublets or low-quality cells": table["verdict"].isin(ARTEFACTS),
    }
    if shortlist.findings is None:  # beside a finding, a doubt is only told
        is_doubted = table["reason"].map(doubt_in) != ""
        exclusions["from the shortlist for not replicating across samples"] = is_doubted
    sentences = []
    for why, is_excluded in exclusions.items():
        if labels := table["label"][is_excluded].tolist():
            subject = "Groups {} were" if len(labels) > 1 else "Group {} was"
            sentences.append(f"{subject.format(and_list(labels))} excluded {why}.")
    return sentences


def _differential_tests(shortlist: Shortlist, design: Design) -> list[str]:
    """Describe the comparison of conditions, if there was one."""
    params = shortlist.params
    if shortlist.findings is None:
        return []
    units = " ".join(shortlist.findings["table"].dropna(subset="p_value")["unit"].unique())
    if not units:
        return [
            f"The conditions in the column {params['condition_key']} were described but not "
            "tested, for want of independent replicates.",
            *design.left_out,
        ]
    sentences = [
        params["design"],
        *design.left_out,
        "Differential abundance was tested by quasi-binomial logistic regression of each group's "
        "proportion of the cells, with a sandwich (HC2) estimate of the variance on each side.",
    ]
    if "fold change" in units:
        is_recovered = params.get("tested", {}).get("counts") == "recovered"
        counts = "Raw counts"
        if is_recovered:
            counts = "Counts, which were recovered by inverting the normalisation,"
        sentences += [
            f"{counts} were summed by group and sample (pseudobulk). Differential expression was "
            "tested as in edgeR: genes were filtered by expression, libraries were normalised by "
            "TMM, and each gene was tested with a negative binomial model and a quasi-likelihood "
            "F-test (Lund et al., 2012).",
            f"A group was called differentially expressed if at least {N_RESPONDING_GENES} genes "
            f"had changed, by Simes' test. Changes under {MIN_LOG2_CHANGE:g} log2 units, and "
            "those that one sample or ambient RNA could explain, did not count.",
        ]
    elif "difference" in units:
        sentences += [
            "Each marker's mean in each group and sample was tested with a moderated t-test "
            "(Smyth, 2004).",
            f"A group was called differentially expressed if at least {N_RESPONDING_GENES} markers "
            f"had changed, by Simes' test. Changes under {MIN_STANDARD_CHANGE:g} standard "
            "deviations between cells, and those that one sample could explain, did not count.",
        ]
    if (shortlist.table["level"] == "states").any():
        sentences.append(
            "Groups that each condition had to itself, and that were mutual nearest neighbours by "
            "their genes, were tested together as one type."
        )
    sentences.append(
        f"Results were called significant at a false discovery rate of {MAX_Q:.0%} over all "
        "groups, conditions and measures (Benjamini and Hochberg, 1995)."
    )
    return sentences
