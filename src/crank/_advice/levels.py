"""Find the lineages above the middle level, and the subtypes below it."""

from typing import NamedTuple

import numpy as np

from crank._advice.refining import Refinement
from crank._compute import Array, thread_map
from crank._graph.communities import Communities, members_by
from crank._messages import step
from crank._populations.lineages import find_lineages
from crank._populations.pieces import Pieces
from crank._populations.subtypes import Comparer, find_subtypes

LEVELS = ("coarse", "middle", "fine")
#: Only the genes that vary most between a group's pieces can give its subtypes their contrast.
N_CANDIDATE_GENES = 1000


class Levels(NamedTuple):
    """Three nested groupings of the cells. Fine groups are numbered by their middle group."""

    fine: Communities
    middle_of_fine: Array
    coarse_of_middle: Array


def find_levels(refinement: Refinement) -> Levels:
    """Find both levels. An artefact has no subtypes, and is in no lineage but its own."""
    step("finding lineages and subtypes")
    analysis = refinement.middle_analysis
    is_artefact = analysis.artefacts.is_artefact
    lineages = find_lineages(analysis.advised.groups, is_artefact)
    return Levels(*_find_fine(refinement, is_artefact), lineages)


def _find_fine(refinement: Refinement, is_artefact: Array) -> tuple[Communities, Array]:
    dataset, subsample = refinement.middle, refinement.first.subsample
    middle = dataset.clusters.communities
    if subsample is None:
        return middle, np.arange(middle.count)
    # The first pieces lie within the user's clusters, so that their borders can be kept.
    pieces = Pieces.between(refinement.partition.parts, refinement.first.pieces.of_cell)
    middle_of_piece = refinement.merged.codes[pieces.cluster]
    places = None
    if dataset.embedding is not None:
        (sums,), _ = dataset.sum_embedding(pieces.cells.membership())
        places = sums / pieces.cells.sizes[:, None]
    rows_by_group = members_by(middle.community[subsample.cells], middle.count)

    def subtypes_of(group: int) -> list[Array]:
        members = np.flatnonzero(middle_of_piece == group)
        if is_artefact[group] or len(members) == 1 or len(rows_by_group[group]) == 0:
            return [members]
        cells = subsample.rows(rows_by_group[group])
        labels = np.searchsorted(members, pieces.of_cell[cells.cells])
        genes = cells.sum_by(labels, len(members)).most_varying(N_CANDIDATE_GENES)
        comparer = Comparer.of(cells, genes, labels, dataset.batch)
        own_places = None if places is None else places[members]
        subtypes = find_subtypes(comparer, pieces.cluster[members], own_places, dataset.tuning)
        return [members[list(part)] for part in subtypes]

    fine_of_piece = np.full(len(pieces.cluster) + 1, -1, dtype=np.int32)  # the last is for no piece
    middle_of_fine: list[int] = []
    found = thread_map(subtypes_of, range(middle.count), dataset.options.n_threads)
    for group, subtypes in enumerate(found):
        for subtype in subtypes:
            fine_of_piece[subtype] = len(middle_of_fine)
            middle_of_fine.append(group)
    fine = Communities(middle.n_nodes, len(middle_of_fine), fine_of_piece[pieces.of_cell])
    return fine, np.array(middle_of_fine)
