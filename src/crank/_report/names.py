"""Give the rows of the page the names that their cells already have."""

import numpy as np
import pandas as pd
from scipy import sparse

from crank._compute import MOST
from crank._input.labels import as_clusters, text_column
from crank._names.annotation import default_annotation
from crank._names.decided import level_of, levels_of
from crank._names.group_names import decisions_on, name_groups
from crank._names.naming import NO_NAME
from crank._populations.cells import cross_counts
from crank._read.lazy import AnnDataLike
from crank._report.outline import Outline

N_EARLIER_NAMES = 3


def add_names(adata: AnnDataLike, outline: Outline, column: str) -> None:
    """Give each row the `decision` made on it, and the names from any other clusterings."""
    if (annotation := default_annotation(adata)) is None:
        return
    decided, others = decisions_on(adata, annotation, column)
    level_of_clusters = level_of(column, levels_of(adata, column)[0])
    records = decided.rename(columns={"broader_name": "broader"}).to_dict("index")
    for row in outline.rows:
        is_flat_cluster = outline.base == row.level == "cluster"
        row.content["decision"] = records.get(
            (level_of_clusters if is_flat_cluster else row.level, row.label)
        )

    names = others.with_edits(*annotation.edits(adata))[0]
    holds = sparse.csr_array(
        [np.isin(np.arange(outline.leaf.count), row.leaves) for row in outline.rows], dtype=float
    )
    earlier = text_column(
        np.where(names.is_dropped, "dropped", np.where(names.is_named, names.finest, NO_NAME))
    )
    counts = holds @ cross_counts(outline.leaf, as_clusters(earlier).communities).toarray()
    is_dropped = holds @ outline.leaf.sum(names.is_dropped) > MOST * (holds @ outline.leaf.sizes)
    for row, whole in zip(outline.rows, name_groups(names, outline.leaf, holds), strict=True):
        shares = pd.Series(counts[row.id] / row.size, earlier.categories)
        row.content["called_before"] = shares[shares > 0].nlargest(N_EARLIER_NAMES).to_dict()
        row.content["earlier"] = {"name": next(iter(whole), ""), "drop": bool(is_dropped[row.id])}
