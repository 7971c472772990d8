"""What users know beyond the graph: extra metrics, known-good communities, and a model."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from crank._compute import Array
from crank._core.options import ALL_METRICS
from crank._core.statistical import AffiliationModel, CommunityModel
from crank._io.labels import NamedCommunities, Nodes, find_labels, is_default
from crank._messages import argument

RESERVED = {*ALL_METRICS, "rank", "score", "leak", "nearest", "separation", "suspected_merger"}


def read_known_good(known_good: Any, names: pd.Index) -> Array | None:
    """Mark the communities that the user vouches for."""
    if known_good is None:
        return None
    if isinstance(known_good, str) or not isinstance(known_good, Iterable):
        known_good = [known_good]
    mask = np.zeros(len(names), dtype=bool)
    mask[find_labels(known_good, names, argument("known_good"))] = True
    if mask.all() or not mask.any():
        raise ValueError(f"{argument('known_good')} must name some but not all of those ranked.")
    return mask


def read_extra_metrics(extra: Any, named: NamedCommunities, nodes: pd.Index) -> dict[str, Array]:
    """Give each extra metric one value per community, with NaN where it is missing."""
    if extra is None:
        return {}
    if callable(extra):
        name = getattr(extra, "__name__", "")
        extra = {name if name.isidentifier() and name not in RESERVED else "extra": extra}
    elif isinstance(extra, pd.Series):
        extra = {"extra" if extra.name is None else extra.name: extra}
    if not isinstance(extra, Mapping | pd.DataFrame):
        raise TypeError("Pass `extra_metrics` as a dict of name to values, or as a DataFrame.")
    metrics: dict[str, Array] = {}
    for key, source in extra.items():
        name = str(key)
        if name in RESERVED or name in metrics:
            raise ValueError(f"The table already has a column {name!r}. Rename that extra metric.")
        metrics[name] = _values(source, named, nodes, f"The extra metric {name!r}")
    return metrics


def read_scores(values: Any, what: str) -> Array:
    """Convert scores to floats, with NaN where they are missing."""
    try:
        scores = pd.to_numeric(pd.Series(values)).to_numpy(dtype=np.float64, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{what} is not numeric. Give one number for each, or drop it.") from error
    if np.isnan(scores).all():
        raise ValueError(f"{what} has no values. Give it some, or drop it.")
    return scores


def _values(source: Any, named: NamedCommunities, nodes: pd.Index, what: str) -> Array:
    communities, names = named
    if callable(source):
        member_nodes = nodes.to_numpy()[communities.nodes]
        source = [source(member_nodes[m]) if len(m) else None for m in communities.groups()]
    if isinstance(source, Mapping | pd.Series):
        found = find_labels(source.keys(), names, what)
        if len(np.unique(found)) < len(found):
            raise ValueError(f"{what} has several values for one community. Combine them first.")
        values = np.full(len(names), np.nan)
        values[found] = read_scores([value for _, value in source.items()], what)
        return values
    if np.ndim(source) != 1 or len(source) != len(names):
        raise ValueError(
            f"{what} needs one value for each of the {len(names):,} communities. Pass it as "
            "`extra_metrics={name: values}`, with the values in a Series or dict by label."
        )
    return read_scores(source, what)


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
        known.match(Nodes(labels), "The affiliation matrix")
        for known, labels in zip((nodes, communities), model._labels, strict=True)
    )
    rows, columns = (slice(None) if at is None else np.argsort(at) for at in places)
    return type(model)(model._rows[rows][:, columns], background=model._background)
