"""Give the rows of the page their suggested names."""

import pandas as pd

from crank._input.labels import text_index
from crank._names.marker_lists import NameSource
from crank._names.suggestions import artefact_cells, find_vanished, suggest_names
from crank._populations.genes import Subsample
from crank._report.content import without_nan
from crank._report.outline import Outline


def add_suggestions(
    outline: Outline, markers: NameSource, subsample: Subsample | None, diagnosis: pd.DataFrame
) -> list[str]:
    """Give each row its best name and the evidence. List the earlier types that have vanished."""
    diagnosed = outline.groups(list(outline.diagnosed.values()))
    diagnosed = diagnosed._replace(names=text_index(list(outline.diagnosed)))
    cuts = list(map(outline.groups, outline.cuts))
    tables = suggest_names(markers, cuts, subsample, artefact_cells(diagnosis, diagnosed))
    # A cluster that is in no union stands in both cuts, and the finer one counts.
    for rows, table in zip(outline.cuts, tables, strict=True):
        for row, suggestion in zip(rows, without_nan(table).to_dict("records"), strict=True):
            row.content["suggestion"] = suggestion
            also = suggestion.get("also")
            offers = [suggestion["name"]] if also is None else [suggestion["best"], also]
            row.content["offers"] = [name for name in offers if name is not None]
    if markers.labels is None:
        return []
    return find_vanished(pd.concat(tables), markers.labels)
