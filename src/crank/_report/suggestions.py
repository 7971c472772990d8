"""Suggest names at every level of the page."""

from typing import TypeAlias

from crank._input.labels import NamedCommunities
from crank._names.suggestions import MarkerList, suggest_from_labels, suggest_from_lists
from crank._populations.genes import Subsample
from crank._report.content import without_nan
from crank._report.outline import Outline, Row
from crank._verdicts import ARTEFACTS

Markers: TypeAlias = dict[str, MarkerList] | NamedCommunities

#: A row's name will hold for those below it. So it has to do for each with this share of its cells.
MIN_CHILD_SHARE = 0.1


def add_suggestions(outline: Outline, markers: Markers, subsample: Subsample | None) -> None:
    """Give each row its best name and the evidence. Artefacts are left unnamed."""
    would_do = {}
    for rows in reversed(outline.cuts):
        if isinstance(markers, NamedCommunities):
            found = suggest_from_labels(markers, outline.groups(rows))
        else:
            assert subsample is not None
            found = suggest_from_lists(markers, subsample, outline.groups(rows))
        for place, suggestion in enumerate(without_nan(found.table).to_dict("records")):
            row, name = rows[place], suggestion["name"]
            if row in would_do:  # a cluster that is in no union stands in both cuts
                continue
            would_do[row] = found.would_do.iloc[place]
            below = [own for own in row.children if own.size >= MIN_CHILD_SHARE * row.size]
            is_artefact = any(map(_may_be_artefact, (row, *below)))
            if name is not None and (is_artefact or not all(would_do[own][name] for own in below)):
                suggestion["name"] = None
            row.content["suggestion"] = suggestion


def _may_be_artefact(row: Row) -> bool:
    if (diagnosis := row.content["diagnosis"]) is None:
        return row.parent is not None and _may_be_artefact(row.parent)
    return diagnosis["verdict"] in ARTEFACTS or diagnosis["first_parent"] is not None
