"""Give the rows of the page the names that their cells have, and the names that are suggested."""

import numpy as np
import pandas as pd

from crank._compute import MOST
from crank._input.labels import as_clusters, text_column
from crank._names.annotation import default_annotation
from crank._names.group_names import decisions_on, name_groups
from crank._names.marker_lists import NameSource
from crank._names.naming import NO_NAME
from crank._names.suggestions import find_vanished
from crank._populations.cells import cross_counts
from crank._read.lazy import AnnDataLike
from crank._report.content import without_nan
from crank._report.outline import Outline
from crank._view import View

N_EARLIER_NAMES = 3


def add_names(adata: AnnDataLike, outline: Outline) -> None:
    """Give each row the `decision` made on it, and the names from any other clusterings."""
    if (annotation := default_annotation(adata)) is None:
        return
    tree = outline.tree
    decided, others = decisions_on(adata, annotation, tree)
    decisions = decided.rename(columns={"broader_name": "broader"}).to_dict("records")
    names = others.with_edits(*annotation.edits(adata))[0]
    earlier = text_column(
        np.where(names.is_dropped, "dropped", np.where(names.is_named, names.finest, NO_NAME))
    )
    counts = tree.holds @ cross_counts(tree.leaves, as_clusters(earlier).communities).toarray()
    is_dropped = tree.share_of(names.is_dropped) > MOST
    for row, decision, whole in zip(outline.rows, decisions, name_groups(names, tree), strict=True):
        shares = pd.Series(counts[row.id] / row.size, earlier.categories)
        row.decision = decision if pd.notna(decision["name"]) else None
        row.called_before = shares[shares > 0].nlargest(N_EARLIER_NAMES).to_dict()
        row.earlier = {"name": next(iter(whole), ""), "drop": bool(is_dropped[row.id])}


def add_suggestions(view: View, outline: Outline, markers: NameSource) -> list[str]:
    """Give each row its best name and the evidence. List the earlier types that have vanished."""
    table = view.suggest(markers, outline.tree)
    for row, suggestion in zip(outline.rows, without_nan(table).to_dict("records"), strict=True):
        also = suggestion.get("also")
        offers = [suggestion["name"]] if also is None else [suggestion["best"], also]
        row.suggestion, row.offers = suggestion, [name for name in offers if name is not None]
    return [] if markers.labels is None else find_vanished(table, markers.labels)
