"""Spread a ranking over the cells."""

from typing import Any

import numpy as np
import pandas as pd

from crank._anndata.store import COMMUNITY_FIELD, OBS_FIELDS
from crank._pipeline.measurement import MeasuredGraph
from crank._pipeline.ranking import Ranking


def per_cell_fields(
    measured: MeasuredGraph, ranking: Ranking, *, name_community: bool
) -> tuple[dict[str, Any], pd.DataFrame]:
    """Give the fields for `obs`, and count the cells that they attribute to each cluster."""
    communities, features = measured.network.communities, measured.measurements.features
    labels, per_cell = communities.community, [features.membership, features.node_likelihood]
    n_cells = communities.sizes
    if communities.node is not None:
        # A cell in several communities reports its strongest, and of those the best ranked.
        order = np.lexsort((ranking.rank[labels], -features.membership, communities.node))
        nodes, first = np.unique(communities.node[order], return_index=True)
        member = np.full(communities.n_nodes, -1)
        member[nodes] = order[first]
        labels = np.append(labels, -1)[member]
        per_cell = [np.append(values, np.nan)[member] for values in per_cell]
        n_cells = np.bincount(labels + 1, minlength=communities.count + 1)[1:]
    # Ranks stay integers unless some are missing; scanpy cannot plot nullable integers.
    rank = ranking.rank if n_cells.sum() == len(labels) else np.append(ranking.rank, np.nan)
    values = [rank[labels], np.append(ranking.score, np.nan)[labels], *per_cell]
    fields: dict[str, Any] = dict(zip(OBS_FIELDS, values, strict=True))
    if name_community:
        fields[COMMUNITY_FIELD] = pd.Categorical.from_codes(labels, measured.names.rename(None))
    return fields, pd.DataFrame({"n_cells": n_cells}, index=measured.names)[n_cells > 0]
