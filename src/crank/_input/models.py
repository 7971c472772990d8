"""Fit a user's model to the nodes and communities that it is asked about."""

from typing import Any

import numpy as np
import pandas as pd

from crank._core.model.affiliation import AffiliationModel
from crank._core.model.statistical import CommunityModel
from crank._input.nodes import Nodes, is_default


def align_model(model: Any, nodes: Nodes, names: pd.Index) -> CommunityModel | None:
    """Put an affiliation matrix in the order of the nodes and communities, if it names them."""
    if not isinstance(model, AffiliationModel):
        return model
    communities = Nodes(names, nameless=is_default(names))
    if model.shape != (len(nodes), len(communities)):
        raise ValueError(
            f"The affiliation matrix has shape {model.shape}, but nodes by communities is "
            f"{(len(nodes), len(communities))}. Give it a row per node and a column per community."
        )
    if not model._labels:
        return model
    places = (
        own.match(Nodes(labels), "The affiliation matrix")
        for own, labels in zip((nodes, communities), model._labels, strict=True)
    )
    rows, columns = (slice(None) if at is None else np.argsort(at) for at in places)
    return type(model)(model._rows[rows][:, columns], background=model._background)
