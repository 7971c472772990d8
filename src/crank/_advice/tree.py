"""Order and name the groups of the three levels, and put what sets each apart into tables."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import count, product
from string import ascii_uppercase
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from crank._advice.gene_tables import difference_table, drivers
from crank._advice.levels import LEVELS, Levels
from crank._advice.refining import Refinement
from crank._compute import Array, thread_map
from crank._graph.communities import Communities
from crank._input.labels import NamedCommunities, text_column
from crank._messages import step
from crank._populations.batches import count_samples
from crank._populations.cells import cross_counts
from crank._populations.differences import NO_DIFFERENCE, Difference
from crank._populations.siblings import Beside, compare_siblings
from crank._populations.strata import Part
from crank._populations.subtypes import Comparer
from crank._rank.measurement import measure_graph
from crank._read.dataset import Dataset
from crank._verdicts import ARTEFACTS


@dataclass(eq=False)
class Group:
    """One group of one level."""

    level: str
    #: The fine groups in it, and the rank and verdict of its best middle group.
    fine: Part
    rank: int
    verdict: str | None
    children: list["Group"] = field(default_factory=list)
    label: str = ""
    parent: "Group | None" = None
    beside: Beside | None = None
    closest: "Group | None" = None
    beyond_noise: float = np.nan

    @property
    def difference(self) -> Difference:
        """The genes between it and its siblings."""
        return NO_DIFFERENCE if self.beside is None else self.beside.difference

    def walk(self) -> Iterator["Group"]:
        """Yield the group, and then all below it."""
        yield self
        for child in self.children:
            yield from child.walk()


class Tree(NamedTuple):
    """The cells' labels at the coarse and the fine level, and the tables as they are stored."""

    labels: dict[str, pd.Categorical]
    tables: dict[str, Any]


def describe_tree(
    dataset: Dataset, refinement: Refinement, levels: Levels, diagnosis: pd.DataFrame
) -> Tree:
    """Give the tree, from the `diagnosis` of its middle level."""
    step("comparing siblings")
    lineages = _grow(levels, diagnosis.loc[refinement.middle.clusters.names])
    _compare(lineages, dataset, refinement, levels.fine)
    _order(lineages, levels.fine.sizes)
    _name(lineages, taken={*diagnosis.index, *dataset.clusters.names})

    groups = [group for lineage in lineages for group in lineage.walk()]
    rows = pd.Index(np.arange(len(groups)))
    sure = [group.difference.only_sure() for group in groups]
    tables = {
        "tree": _table(groups, dataset, levels.fine).assign(driven_by=drivers(sure, len(rows))),
        "tree_genes": difference_table(dataset.expression, sure, rows),
        "members": _members(groups, levels.fine, dataset.clusters.communities),
    }
    labels = {level: _labels(groups, level, levels.fine) for level in ("coarse", "fine")}
    return Tree(labels, tables)


def _grow(levels: Levels, diagnosis: pd.DataFrame) -> list[Group]:
    """Nest the groups, the best of the middle ones first."""
    lineages: dict[int, Group] = {}
    for number in np.argsort(diagnosis["rank"].to_numpy(), kind="stable"):
        rank, verdict = diagnosis[["rank", "verdict"]].iloc[number]
        fine = tuple(np.flatnonzero(levels.middle_of_fine == number).tolist())
        lineage = lineages.setdefault(
            levels.coarse_of_middle[number], Group("coarse", (), rank, verdict)
        )
        middle = Group("middle", fine, rank, verdict, label=diagnosis.index[number], parent=lineage)
        of_children = verdict if len(fine) == 1 else "subtype"
        middle.children = [Group("fine", (own,), rank, of_children, parent=middle) for own in fine]
        lineage.fine += fine
        lineage.children.append(middle)
        lineage.verdict = verdict if len(lineage.children) == 1 else None
    return list(lineages.values())


def _compare(
    lineages: list[Group], dataset: Dataset, refinement: Refinement, fine: Communities
) -> None:
    """Set each group beside its siblings. An only child is set apart by what its parent is."""
    analysis, subsample = refinement.middle_analysis, refinement.first.subsample
    network, genes = analysis.measured.network, analysis.advised.groups.genes
    has_subtypes = fine.count > network.communities.count
    if has_subtypes:
        named = NamedCommunities(fine, pd.RangeIndex(fine.count))
        network = measure_graph(dataset.neighbors.graph, named, dataset.options).network
    comparer = None
    if subsample is not None and genes is not None:
        labels = fine.community[subsample.cells]
        if has_subtypes:
            genes = subsample.sum_by(labels, fine.count, n_jobs=dataset.options.n_threads)
        comparer = Comparer.of(subsample, genes, labels, dataset.batch)
    flows = network.flows[:-1, :-1].toarray()

    def compare(family: list[Group]) -> list[Beside]:
        siblings = [group.fine for group in family]
        return compare_siblings(
            siblings, flows, network.volume, comparer, dataset.n_genes, dataset.tuning
        )

    groups = [group for lineage in lineages for group in lineage.walk()]
    families = [own for own in (lineages, *(group.children for group in groups)) if len(own) > 1]
    for family, found in zip(
        families, thread_map(compare, families, dataset.options.n_threads), strict=True
    ):
        for group, beside in zip(family, found, strict=True):
            group.beside = beside
            group.closest = family[beside.closest] if beside.closest >= 0 else None
    if comparer is not None:
        _set_beyond_noise(groups, comparer, dataset.options.n_threads)
    for group in groups:
        if len(group.children) == 1:
            (child,) = group.children
            child.beside, child.closest = group.beside, group.closest
            child.beyond_noise = group.beyond_noise


def _set_beyond_noise(groups: list[Group], comparer: Comparer, n_jobs: int) -> None:
    """Test each group against its closest sibling. Two that choose each other share one test."""
    pair_of = {own: tuple(sorted((own.fine, own.closest.fine))) for own in groups if own.closest}
    pairs = list(set(pair_of.values()))
    found = thread_map(lambda pair: comparer.beyond_noise(*pair), pairs, n_jobs)
    of_pair = dict(zip(pairs, found, strict=True))
    for group, pair in pair_of.items():
        group.beyond_noise = of_pair[pair]


def _order(family: list[Group], sizes: Array) -> None:
    """Sort siblings by rank and size. Those that a list of genes sets apart may be no types."""

    def place(group: Group) -> tuple[bool, int, int]:
        is_doubtful = group.verdict in ARTEFACTS or group.difference.is_driven_on_first_side
        return is_doubtful, group.rank, -sizes[list(group.fine)].sum()

    family.sort(key=place)
    for group in family:
        _order(group.children, sizes)


def _name(lineages: list[Group], taken: set[str]) -> None:
    """Call the lineages A, B, ..., and their fine groups A1, A2.1, A2.2, and so on."""
    # No label may be that of one of the user's clusters, such as "B". All have one length, to sort.
    stems = {label.rstrip("0123456789.") for label in taken}
    for length in count(1):
        spelt = map("".join, product(ascii_uppercase, repeat=length))
        free = [stem for stem in spelt if stem not in stems]
        if len(free) >= len(lineages):
            break
    for lineage, stem in zip(lineages, free, strict=False):
        lineage.label = stem
        for number, middle in enumerate(lineage.children, 1):
            for place, subtype in enumerate(middle.children, 1):
                suffix = f".{place}" if len(middle.children) > 1 else ""
                subtype.label = f"{stem}{number}{suffix}"


def _table(groups: list[Group], dataset: Dataset, fine: Communities) -> pd.DataFrame:
    """Give a row per group. Other groups stand in it by their rows, to follow a renaming."""
    row_of: dict[Group | None, int] = {None: -1} | {group: row for row, group in enumerate(groups)}
    beside = [group.beside for group in groups]
    boundary = [None if own is None else "gap" if own.has_gap else "gradient" for own in beside]
    columns = {
        "label": text_column([group.label for group in groups]),
        "level": pd.Categorical([group.level for group in groups], pd.Index(LEVELS, dtype=object)),
        "parent": [row_of[group.parent] for group in groups],
        "rank": [group.rank for group in groups],
        "size": [fine.sizes[list(group.fine)].sum() for group in groups],
        "verdict": text_column([group.verdict for group in groups]),
        "closest": [row_of[group.closest] for group in groups],
        "beyond_noise": [group.beyond_noise for group in groups],
        "boundary": text_column(boundary),
        "n_samples": np.nan,
    }
    if dataset.batches is not None:
        of_fine = cross_counts(fine, dataset.batches.communities).toarray()
        counts = np.array([of_fine[list(group.fine)].sum(axis=0) for group in groups])
        columns["n_samples"] = count_samples(counts, of_fine.sum(axis=0))
    return pd.DataFrame(columns, index=np.arange(len(groups)))


def _members(groups: list[Group], fine: Communities, clusters: Communities) -> pd.DataFrame:
    """Count the cells that each fine group, by its row, has of each of the user's clusters."""
    rows = [row for row, group in enumerate(groups) if group.level == "fine"]
    counts = cross_counts(fine, clusters)[[groups[row].fine[0] for row in rows]].toarray()
    place, source = np.nonzero(counts)
    columns = {"row": np.array(rows)[place], "source": source, "n_cells": counts[place, source]}
    return pd.DataFrame(columns, index=np.arange(len(place)))


def _labels(groups: list[Group], level: str, fine: Communities) -> pd.Categorical:
    own = [group for group in groups if group.level == level]
    code_of_fine = np.full(fine.count + 1, -1)  # the last one serves unlabelled cells
    for code, group in enumerate(own):
        code_of_fine[list(group.fine)] = code
    names = pd.Index([group.label for group in own], dtype=object)
    return pd.Categorical.from_codes(code_of_fine[fine.community], names)
