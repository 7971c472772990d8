"""Read what `get.gates` and `pl.gate` need from an object."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from crank._gates.choice import allowed_genes
from crank._gates.finding import Gating
from crank._gates.gate import Target
from crank._input.labels import NamedCommunities, find_labels, text_index
from crank._input.options import check_whole
from crank._messages import argument, step
from crank._names.decided import level_of, levels_of
from crank._populations.cells import cross_counts
from crank._read.clusters import check_adata, read_batches
from crank._read.lazy import AnnDataLike
from crank._read.settings import GENE_SETTINGS, Settings
from crank._store.continuation import keep_settings, read_kept_expression
from crank._store.default_column import column_to_show


def read_gating(
    adata: AnnDataLike, asked: Settings, groups: Any, genes: Any, max_genes: int
) -> tuple[Gating, list[Target], dict[str, Any]]:
    """Find the groups at any level, and read the genes. Also give where those are from."""
    check_adata(adata)
    check_whole("max_genes", max_genes, minimum=1)
    wanted = (
        None if groups is None else list(groups) if pd.api.types.is_list_like(groups) else [groups]
    )
    column = column_to_show(adata, asked.groupby, wanted or ())
    key, levels = levels_of(adata, column)
    levels.pop("cluster", None)
    targets = _find_targets(levels, level_of(column, key), wanted)

    settings = keep_settings(adata, replace(asked, groupby=key), only=(*GENE_SETTINGS, "batch_key"))
    expression, params, shuffled = read_kept_expression(adata, settings)
    batch = (
        None
        if settings.batch_key is None
        else read_batches(adata, settings.batch_key).communities.community
    )
    is_allowed = allowed_genes(adata, expression, genes, use_raw=params["use_raw"])
    leaves = list(levels.values())[-1].communities
    step("reading the genes")
    subsample = expression.subsample(leaves.community, shuffled)
    return (
        Gating(expression, subsample, leaves, shuffled, batch, is_allowed, int(max_genes)),
        targets,
        params,
    )


def with_one_label(levels: dict[str, NamedCommunities]) -> dict[str, NamedCommunities]:
    """Give a type without subtypes its one label at the fine level too, as a contaminant."""
    if "fine" not in levels:
        return levels
    fine, middle = levels["fine"], levels["middle"]
    parent = cross_counts(fine.communities, middle.communities).argmax(axis=1)
    names = np.where(np.bincount(parent)[parent] == 1, middle.names[parent], fine.names)
    return levels | {"fine": fine._replace(names=text_index(names))}


def _find_targets(
    levels: dict[str, NamedCommunities], level: str, wanted: list[Any] | None
) -> list[Target]:
    """Look labels up in the given level first. Without any, take all of that level's."""
    shown = with_one_label(levels)
    known: dict[str, Target] = {}
    for name in [*levels, level]:
        known |= {
            label: Target(label, shown[name], at) for at, label in enumerate(levels[name].names)
        }
    if wanted is None:
        return [known[label] for label in levels[level].names]
    return [
        list(known.values())[at]
        for at in find_labels(wanted, text_index(list(known)), argument("groups"))
    ]
