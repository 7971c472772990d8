"""The tree of lineages, types and subtypes: its order, its labels, and what sets each apart."""

from dataclasses import replace
from itertools import count, product
from string import ascii_uppercase

import numpy as np
import pandas as pd

from crank._compute import Array, thread_map
from crank._core.communities import Communities, cross_counts
from crank._core.network import Network
from crank._core.recipe import Knowledge
from crank._expression.contrast import NO_DIFFERENCE, Difference
from crank._expression.markers import difference_table, drivers
from crank._expression.sums import GeneProfile, GeneSums, Subsample
from crank._expression.units import MAX_PANEL_SIZE
from crank._io.labels import NamedCommunities, text_column
from crank._messages import step
from crank._rank.ranking import measure_graph
from crank._refine.analysis import Merged, sum_clusters
from crank._refine.artefacts import find_carried_type
from crank._refine.dataset import Dataset
from crank._refine.informed import informed_scores
from crank._refine.levels import LEVELS, Levels, Refinement
from crank._refine.merging import seen_in_samples, with_shifts
from crank._refine.nesting import depth_first, take_rows
from crank._refine.samples import SampleComparer
from crank._refine.splitting import Part
from crank._refine.subtypes import Comparer, SiblingEvidence, compare_siblings
from crank._refine.tuning import are_linked
from crank._refine.verdicts import ARTEFACTS


def build_tree(
    dataset: Dataset, refinement: Refinement, levels: Levels, diagnosis: pd.DataFrame
) -> tuple[dict[str, pd.DataFrame], dict[str, pd.Categorical]]:
    """Return the tables to store and the cells' labels, given the middle level's `diagnosis`."""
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
    """Add each group's evidence against its siblings. An only child has that of its parent."""
    dataset, n_jobs, comparer = refinement.middle, refinement.middle.options.n_threads, None
    if (subsample := refinement.first.subsample) is not None and genes is not None:
        comparer = Comparer.of(subsample, genes, fine.community[subsample.cells], dataset.batch)
    flows, parts = network.flows[:-1, :-1].toarray(), groups["fine"].tolist()

    def compare(family: Array) -> list[SiblingEvidence]:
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


def score_fine_level(fine: Dataset, subsample: Subsample) -> tuple[Network, GeneSums, Array]:
    """Sum the edges and genes of the fine groups, and give their informed scores."""
    measured = measure_graph(fine.neighbors.graph, fine.clusters, fine.options)
    groups, by_batch = sum_clusters(fine, measured.network, subsample)
    groups = groups if by_batch is None else with_shifts(groups, by_batch)
    # Genes have told all of these apart, so each is a population of its own.
    apart = Merged(groups, [], np.arange(groups.count))
    assert groups.genes is not None
    scores = informed_scores(fine, measured, apart, Knowledge({}))
    return measured.network, groups.genes, scores.score


def find_doublet_subtypes(
    groups: pd.DataFrame, genes: GeneSums, network: Network, gap_share: float
) -> Array:
    """Give each row of a tree the unrelated type whose genes it carries, or -1.

    A stage on the way to another type has that type's genes too. So a gap has to part the two
    types.
    """
    parent, parts = groups["parent"].to_numpy(), groups["fine"].tolist()
    types = np.flatnonzero((groups["level"] == "middle") & ~groups["verdict"].isin(ARTEFACTS))
    flows = network.flows[:-1, :-1].toarray()
    members = np.array([np.isin(np.arange(len(flows)), parts[row]) for row in types], dtype=float)
    profiles, carried = genes.unions([parts[row] for row in types]), np.full(len(groups), -1)
    for row in np.flatnonzero(
        (groups["level"] == "fine") & groups["parent"].duplicated(keep=False)
    ):
        subtype, siblings = list(parts[row]), list(set(parts[parent[row]]) - set(parts[row]))
        is_smaller = genes.weights[subtype].sum() < genes.weights[siblings].sum()
        if is_smaller and not groups["is_stage"].iloc[row]:
            flow, volume = members @ flows[siblings].sum(axis=0), network.volume[siblings].sum()
            is_unrelated = ~are_linked(flow, volume, members @ network.volume, gap_share)
            is_unrelated &= parent[types] != parent[parent[row]]
            others = GeneProfile(*(field[is_unrelated] for field in profiles))
            found = find_carried_type(
                genes.union(subtype), genes.union(siblings), others, genes.decides
            )
            carried[row] = np.append(types[is_unrelated], -1)[found]
    return carried


def count_seen(fine: Dataset, parts: list[Part], by_sample: SampleComparer | None) -> Array:
    """Count the samples in which each union of fine groups is present as the same cell type."""
    assert fine.batches is not None
    by_fine = cross_counts(fine.clusters.communities, fine.batches.communities).toarray()
    counts = {part: by_fine[list(part)].sum(axis=0) for part in parts}
    distinct = fine.tuning.max_merge_contrast
    for part, by_batch in counts.items():
        if by_sample and (found := by_sample.find_outlying(np.array(part), distinct)):
            by_batch[found.samples] = 0
    is_seen = seen_in_samples(np.array([counts[part] for part in parts]), by_fine.sum(axis=0))
    return is_seen.sum(axis=1)
