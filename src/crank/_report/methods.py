"""Say how the page was made, in a paragraph for a paper."""

from collections import Counter
from importlib.metadata import PackageNotFoundError, version
from typing import Any

from crank._input.tree import Tree
from crank._read.sources import Source
from crank._shortlist.design import Design
from crank._words import and_list, count

LIBRARIES = ("scanpy", "anndata", "numpy", "scipy", "pandas", "igraph")
CITATION = (
    "Zitnik M, Sosič R, Leskovec J. Prioritizing network communities. Nature Communications 9, "
    "2544, 2018"
)


def methods_paragraph(
    params: dict[str, Any],
    n_cells: int,
    n_clusters: int,
    tree: Tree | None,
    names_from: str | None,
) -> str:
    """Describe a diagnosis with these parameters, and any tree that it is the middle level of."""
    made_with = params if tree is None else tree.params
    column = made_with["groupby"]
    if tree is not None and tree.members is not None:
        n_clusters = tree.members["source"].nunique()
    libraries = ", ".join(f"{name} {_version(name)}" for name in LIBRARIES)
    sentences = [
        f"A clustering of {count(n_cells, 'cell')} into {count(n_clusters, 'cluster')} ({column}) "
        f"was assessed using {_evidence(made_with)}.",
        f"The software was crank {_version('scanpy-crank')} ({libraries}).",
        _decisions(params) if tree is None else _levels(tree),
        f"Groups were ranked by the metrics of CRank ({CITATION}), together with crank's own.",
    ]
    if _evidence(params) + _ignored(params) != _evidence(made_with) + _ignored(made_with):
        afterwards = (
            f"Without changing these groups, their verdicts were given using {_evidence(params)}."
        )
        sentences.insert(3, afterwards + _ignored(params))
    sentences[2] += _ignored(made_with)
    if names_from is not None:
        sentences.append(f"Names were suggested from {names_from}.")
    return " ".join(sentences)


def _evidence(params: dict[str, Any]) -> str:
    kind = "directed " * bool(params["directed"]) + "unweighted " * (not params["use_weights"])
    evidence = [f"the {kind}neighbour graph" + (f" ({params['obsp']})" if "obsp" in params else "")]
    if "use_rep" in params:
        evidence.append(f"the embedding {params['use_rep']}")
    if "expression" in params:
        source = Source.of(params).plain
        evidence.append(f"the expression in {source} ({params['expression']})")
    if "batch_key" in params:
        evidence.append(f"the batches in {params['batch_key']}")
    if len(quality := params.get("qc", [])):
        evidence.append(f"measures of quality ({', '.join(quality)})")
    return and_list(evidence)


def _ignored(params: dict[str, Any]) -> str:
    ignored = params.get("ignore_genes", [])
    return f" These genes decided nothing: {and_list(ignored)}." if len(ignored) else ""


def _decisions(params: dict[str, Any]) -> str:
    return (
        f"Joins were proposed {_rule(params)}, and splits where parts of a cluster were told apart "
        "in that way."
    )


def _levels(tree: Tree) -> str:
    beyond = "depth and batches" if "batch_key" in tree.params else "depth"
    n_groups = Counter(tree.table["level"])
    return (
        f"Clusters were joined {_rule(tree.params)}, and split where their parts were told apart "
        f"in that way (seed {tree.params['random_state']}). This gave "
        f"{count(n_groups['middle'], 'group')}. Similar ones were gathered into "
        f"{count(n_groups['coarse'], 'lineage')}. Dividing the groups wherever genes differed by "
        f"more than any split of noise could give, beyond {beyond}, "
        f"gave {count(n_groups['fine'], 'fine group')}."
    )


def _rule(params: dict[str, Any]) -> str:
    eagerness = f" (eagerness {params['eagerness']:g})" if "eagerness" in params else ""
    by = "neither on-off genes nor a gap" if "expression" in params else "no gap"
    return f"where {by} in the graph told two apart{eagerness}"


def _version(library: str) -> str:
    try:
        return version(library)
    except PackageNotFoundError:
        return "unknown"


def shortlist_methods(params: dict[str, Any], design: Design) -> str:
    """Describe the tests between conditions, if any could be made."""
    if not any(map(design.can_prove, design.comparisons)):
        return ""
    return (
        f" {params['design']} Shares were tested by weighted regression of their log odds, and "
        "any counts by a quasi-likelihood test. False discovery rates were controlled over all "
        "groups by the method of Benjamini and Hochberg."
    )
