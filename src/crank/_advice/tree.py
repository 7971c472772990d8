"""The tree of lineages, types and subtypes: its order, its labels, and what sets each apart."""

from dataclasses import replace
from itertools import count, product
from string import ascii_uppercase

import numpy as np
import pandas as pd

from crank._advice.gene_tables import difference_table, drivers
from crank._advice.levels import LEVELS, Levels
from crank._advice.refining import Refinement
from crank._advice.subtype_checks import count_seen, find_doublet_subtypes, score_fine_level
from crank._compute import Array, thread_map
from crank._graph.communities import Communities
from crank._graph.network import Network
from crank._input.labels import NamedCommunities, text_column
from crank._input.tree import depth_first, take_rows
from crank._messages import step
from crank._populations.cells import cross_counts
from crank._populations.differences import NO_DIFFERENCE, Difference
from crank._populations.genes import GeneSums
from crank._populations.siblings import Beside, compare_siblings
from crank._populations.strata import Part
from crank._populations.subtypes import Comparer
from crank._populations.units import MAX_PANEL_SIZE
from crank._read.dataset import Dataset
from crank._verdicts import ARTEFACTS


def build_tree(
    dataset: Dataset, refinement: Refinement, levels: Levels, diagnosis: pd.DataFrame
) -> tuple[dict[str, pd.DataFrame], dict[str, pd.Categorical]]:
    """Give the tables to store, from the `diagnosis` of the middle level; and the cells' labels."""
    step("comparing siblings")
    groups = _nest(levels, diagnosis.loc[refinement.middle.clusters.names])
    analysis, subsample = refinement.middle_analysis, refinement.first.subsample
    named = NamedCommunities(levels.fine, pd.RangeIndex(levels.fine.count))
    fine = replace(refinement.middle, clusters=named)
    network, sums = analysis.measured.network, analysis.advised.groups.genes
    by_sample = analysis.by_sample
    if subsample is not None and levels.fine.count > network.communities.count:
        network, sums, scores = score_fine_level(fine, subsample)
        by_sample = fine.by_batch(subsample, sums)
        is_subtype = (groups["level"] == "fine") & groups["parent"].duplicated(keep=False)
        groups.loc[is_subtype, "score"] = scores[[part for (part,) in groups["fine"][is_subtype]]]
        if subsample.values.shape[1] > MAX_PANEL_SIZE:  # in a panel, a marker or two make a type
            groups["carries"] = find_doublet_subtypes(groups, sums, network, fine.tuning.gap_share)
            groups.loc[groups["carries"] >= 0, "verdict"] = "doublets"
    groups = _compare(groups, refinement, levels.fine, network, sums)
    groups = _in_order(groups)
    labels = _labels(groups, taken={*diagnosis.index, *dataset.clusters.names})

    sure = [difference.only_sure() for difference in groups["difference"]]
    table = groups[
        ["level", "parent", "rank", "size", "closest", "beyond_noise", "score", "carries"]
    ].assign(
        label=text_column(labels),
        verdict=text_column(groups["verdict"]),
        boundary=text_column(groups["boundary"]),
        driven_by=drivers(
            [found if found.is_driven_on_first_side else NO_DIFFERENCE for found in sure], len(sure)
        ),
        n_samples=np.nan if fine.batch is None else count_seen(fine, [*groups["fine"]], by_sample),
    )
    fine_rows = np.flatnonzero(groups["level"] == "fine")
    in_order = [part for (part,) in groups["fine"].iloc[fine_rows]]
    counts = cross_counts(levels.fine, dataset.clusters.communities)[in_order].toarray()
    place, source = np.nonzero(counts)
    members = {"row": fine_rows[place], "source": source, "n_cells": counts[place, source]}
    genes = difference_table(dataset.expression, sure, table.index)
    tree = {
        "tree": table,
        "tree_genes": genes,
        "members": pd.DataFrame(members, np.arange(len(place))),
    }

    rows, columns = fine_rows[np.argsort(in_order)], {}
    for level in reversed(LEVELS):
        at_level = np.flatnonzero(groups["level"] == level)
        codes = np.append(np.searchsorted(at_level, rows), -1)[levels.fine.community]
        columns[level] = pd.Categorical.from_codes(codes, pd.Index(labels[at_level], dtype=object))
        rows = table["parent"].to_numpy()[rows]
    # The middle groups stay in the order of the user's clusters.
    return tree, columns | {"middle": refinement.labels}


def _nest(levels: Levels, diagnosis: pd.DataFrame) -> pd.DataFrame:
    """List the lineages, the middle groups from the best, and the fine ones."""
    best_first = np.argsort(diagnosis["rank"].to_numpy(), kind="stable")
    lineage = pd.factorize(levels.coarse_of_middle[best_first])[0]
    place = np.argsort(best_first)[levels.middle_of_fine]
    n_coarse, n_middle, n_fine = lineage.max() + 1, len(lineage), len(place)

    def verdicts(parent: Array, of_only_child: Array, otherwise: str | None) -> Array:
        return np.where(np.bincount(parent) == 1, of_only_child, np.array(otherwise, dtype=object))

    rank, verdict, score = (
        diagnosis[name].to_numpy()[best_first] for name in ("rank", "verdict", "score")
    )
    is_stage = diagnosis["continuum"].notna().to_numpy()[best_first]
    best = np.unique(lineage, return_index=True)[1]
    fine = [
        tuple(np.flatnonzero(of_fine == number).tolist())
        for of_fine in (lineage[place], place, np.arange(n_fine))
        for number in range(of_fine.max() + 1)
    ]
    level = np.repeat([0, 1, 2], [n_coarse, n_middle, n_fine])
    columns = {
        "level": pd.Categorical.from_codes(level, pd.Index(LEVELS, dtype=object)),
        "parent": [*[-1] * n_coarse, *lineage, *(n_coarse + place)],
        "rank": [*rank[best], *rank, *rank[place]],
        "score": [*score[best], *score, *score[place]],
        "carries": -1,
        "is_stage": [*[False] * n_coarse, *is_stage, *is_stage[place]],
        "verdict": [
            *verdicts(lineage, verdict[best], None),
            *verdict,
            *verdicts(place, verdict, "subtype")[place],
        ],
        "label": [*[""] * n_coarse, *diagnosis.index[best_first], *[""] * n_fine],
        "fine": fine,
        "size": [levels.fine.sizes[list(parts)].sum() for parts in fine],
    }
    return pd.DataFrame(columns)


def _compare(
    groups: pd.DataFrame,
    refinement: Refinement,
    fine: Communities,
    network: Network,
    genes: GeneSums | None,
) -> pd.DataFrame:
    """Set each group beside its siblings. An only child is set apart by what its parent is."""
    dataset, n_jobs, comparer = refinement.middle, refinement.middle.options.n_threads, None
    if (subsample := refinement.first.subsample) is not None and genes is not None:
        comparer = Comparer.of(subsample, genes, fine.community[subsample.cells], dataset.batch)
    flows, parts = network.flows[:-1, :-1].toarray(), groups["fine"].tolist()

    def compare(family: Array) -> list[Beside]:
        siblings = [parts[row] for row in family]
        return compare_siblings(
            siblings, flows, network.volume, comparer, dataset.n_genes, dataset.tuning
        )

    families = [rows for rows in groups.groupby("parent").indices.values() if len(rows) > 1]
    found: list[tuple[Difference, str | None, int]] = [(NO_DIFFERENCE, None, -1)] * len(groups)
    for family, besides in zip(families, thread_map(compare, families, n_jobs), strict=True):
        for row, beside in zip(family, besides, strict=True):
            closest = family[beside.closest] if beside.closest >= 0 else -1
            found[row] = beside.difference, "gap" if beside.has_gap else "gradient", closest
    # Parents come first, so a lineage's evidence is handed down twice.
    pairs: list[tuple[Part, ...]] = []
    for row, parent in enumerate(groups["parent"]):
        if found[row][1] is None and parent >= 0:
            found[row] = found[parent]
        closest = found[row][2]
        pairs.append(tuple(sorted([parts[row], parts[closest]])) if closest >= 0 else ())

    # Two groups that choose each other share one test.
    tested, of_pair = list(set(pairs) - {()}), {}
    if comparer is not None:
        results = thread_map(lambda pair: comparer.beyond_noise(*pair), tested, n_jobs)
        of_pair = dict(zip(tested, results, strict=True))
    groups = groups.join(pd.DataFrame(found, columns=["difference", "boundary", "closest"]))
    return groups.assign(beyond_noise=[of_pair.get(pair, np.nan) for pair in pairs])


def _in_order(groups: pd.DataFrame) -> pd.DataFrame:
    """Put each group below its parent, and siblings by rank and size.

    Those that a list of genes sets apart may be no types, and come last with the artefacts.
    """
    is_driven = np.array([found.is_driven_on_first_side for found in groups["difference"]])
    is_doubtful = groups["verdict"].isin(ARTEFACTS) | is_driven
    order = np.lexsort((-groups["size"], groups["rank"], is_doubtful))
    return take_rows(groups, depth_first(groups["parent"], order), "closest", "carries")


def _labels(groups: pd.DataFrame, taken: set[str]) -> Array:
    """Call the lineages A, B, ..., and their fine groups A1, A2.1, A2.2, and so on."""
    # No label may be that of one of the user's clusters, such as "B". All have one length, to sort.
    stems = {label.rstrip("0123456789.") for label in taken}
    for length in count(1):
        spelt = map("".join, product(ascii_uppercase, repeat=length))
        free = [stem for stem in spelt if stem not in stems]
        if len(free) >= (groups["level"] == "coarse").sum():
            break
    parent, labels = groups["parent"].to_numpy(), groups["label"].to_numpy(dtype=object, copy=True)
    place = groups.groupby("parent").cumcount().to_numpy()
    has_siblings = groups["parent"].duplicated(keep=False)
    for row, level in enumerate(groups["level"]):
        if level == "coarse":
            labels[row] = free[place[row]]
        elif level == "fine":
            middle = parent[row]
            suffix = f".{place[row] + 1}" if has_siblings[row] else ""
            labels[row] = f"{labels[parent[middle]]}{place[middle] + 1}{suffix}"
    return labels
