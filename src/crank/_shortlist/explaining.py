"""Find the groups that the user's marker lists or labels account for."""

import numpy as np
import pandas as pd

from crank._advice.levels import LEVELS
from crank._compute import Array
from crank._graph.communities import Communities
from crank._input.labels import NamedCommunities, as_objects
from crank._names.marker_lists import NameSource
from crank._names.signatures import MIN_FIT
from crank._names.suggestions import suggest_names
from crank._shortlist.candidates import Candidates
from crank._shortlist.genes import SampledGenes


def explain_groups(
    candidates: Candidates, markers: NameSource | None, genes: SampledGenes | None
) -> tuple[Array, Array | None]:
    """Give each group its suggested name, and tell whether any list or label accounts for it."""
    table, leaves = candidates.table, candidates.leaves
    names = np.full(len(table), None, dtype=object)
    if markers is None:
        return names, None
    # A level's cut also has the types that stand for a lineage or a subtype, so that it has all
    # cells.
    is_explained, rows_by_cut, cuts = np.full(len(table), False), [], []
    for level in LEVELS:
        rows = np.flatnonzero(table["level"] == level)
        is_uncovered = ~(candidates.holds @ candidates.holds[rows].any(axis=0))
        rows = np.r_[rows, np.flatnonzero((table["level"] == "middle") & is_uncovered)]
        place = np.append(candidates.holds[rows].argmax(axis=0), -1)[leaves.community]
        rows_by_cut.append(rows)
        cuts.append(
            NamedCommunities(
                Communities(leaves.n_nodes, len(rows), place), pd.RangeIndex(len(rows))
            )
        )
    subsample, no_artefact = (
        None if genes is None else genes.subsample,
        np.full(leaves.n_nodes, False),
    )
    for level, rows, found in zip(
        LEVELS, rows_by_cut, suggest_names(markers, cuts, subsample, no_artefact), strict=True
    ):
        is_own = (table["level"] == level).to_numpy()[rows]
        fits = found["fit"] >= MIN_FIT if markers.labels is None else found["relation"] != "new"
        names[rows[is_own]] = as_objects(found["name"].array)[is_own]
        is_explained[rows[is_own]] = fits.to_numpy()[is_own]
    for row in np.flatnonzero(table["level"] == "middle").tolist():
        children = candidates.children(row)
        is_explained[row] |= len(children) > 0 and is_explained[children].all()
    return names, is_explained
