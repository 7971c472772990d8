"""Store a shortlist, and open it under the labels and names that its groups have now."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from crank._graph.communities import Communities
from crank._input.labels import as_objects, text_column
from crank._messages import argument, info, notice, warn
from crank._names.annotation import default_annotation
from crank._names.group_names import name_groups
from crank._names.marker_lists import NameSource
from crank._names.naming import majorities
from crank._populations.cells import cross_counts
from crank._read.clusters import read_column, read_texts
from crank._read.lazy import AnnDataLike
from crank._read.settings import given_only
from crank._shortlist.design import Design
from crank._shortlist.making import Shortlist
from crank._store import entries
from crank._store.edits import has_same_groups, recall, record_labels

SHORTLIST_KEY = "crank_shortlist"


@dataclass(frozen=True)
class StoredShortlist(Shortlist):
    """A shortlist, and what was asked."""

    params: dict[str, Any]


def shortlist_entry(
    adata: AnnDataLike, shortlist: Shortlist, params: dict[str, Any]
) -> dict[str, Any]:
    """Give a shortlist as it is stored, with a record of the columns that it was made from."""
    table = shortlist.table
    texts = {
        name: text_column(table[name]) for name in table.select_dtypes(exclude=["number", "bool"])
    }
    columns = _columns(table, params)
    return {
        "params": params,
        "table": table.assign(**texts).set_axis(np.arange(len(table))),
        "per_sample": shortlist.per_sample,
        "samples": shortlist.samples,
        "cell_labels": record_labels(
            adata, {str(place): read_texts(adata, own) for place, own in enumerate(columns)}
        ),
    }


def open_shortlist(adata: AnnDataLike, key: str) -> StoredShortlist:
    """Follow renamed groups; refuse a shortlist whose cells, groups or samples have changed."""
    entry = entries.read(adata, key, "shortlist")
    table, params, recorded = entry["table"], entry["params"], entry["cell_labels"]
    table = table.astype(dict.fromkeys(table.select_dtypes("category"), object))
    rerun = "Run `crank.tl.shortlist` again."
    for place, column in enumerate(_columns(table, params)):
        if column not in adata.obs.columns:
            raise ValueError(
                f"`obs[{column!r}]` is gone, which the shortlist was made from. {rerun}"
            )
        now, then = read_texts(adata, column), recorded[str(place)]
        if not has_same_groups(adata, now, then):
            raise ValueError(
                f"The cells or their `obs[{column!r}]` changed after the shortlist was made. "
                f"{rerun}"
            )
        new_labels = majorities(as_objects(recall(adata, then)[0]), as_objects(now))
        if any(old != new for old, new in new_labels.items()):
            warn(
                f"`obs[{column!r}]` was renamed since, and the reasons use the old labels. {rerun}"
            )
        is_own = table["column"] == column
        table.loc[is_own, "label"] = [
            new_labels.get(own, f"“{own}” (since dropped)") for own in table["label"][is_own]
        ]
    if len(recorded) > adata.obs.shape[0]:
        warn(f"The object was subset since, and the shortlist describes it as it was. {rerun}")
    return StoredShortlist(with_names(adata, table), entry["per_sample"], entry["samples"], params)


def with_names(adata: AnnDataLike, table: pd.DataFrame) -> pd.DataFrame:
    """Let the user's own names replace any suggested ones."""
    if (annotation := default_annotation(adata)) is None:
        return table
    names, table = annotation.current(adata), table.astype({"name": object})
    levels = {column: read_column(adata, column) for column in table["column"].unique()}
    # A lineage has a name only if each of its types has it, so all levels are read together.
    codes = np.column_stack([own.communities.community for own in levels.values()])
    leaf = pd.DataFrame(codes).groupby(list(range(len(levels)))).ngroup().to_numpy()
    leaves = Communities(len(leaf), leaf.max() + 1, leaf)
    for column, own in table.groupby("column"):
        groups = levels[column]
        found = name_groups(names, leaves, cross_counts(groups.communities, leaves) > 0)
        given = own["label"].map(
            {label: some[0] for label, some in zip(groups.names, found, strict=True) if some}
        )
        table.loc[given.dropna().index, "name"] = given.dropna()
    return table


def _columns(table: pd.DataFrame, params: dict[str, Any]) -> list[str]:
    keys = [params[name] for name in ("batch_key", "condition_key") if name in params]
    return [*sorted(set(table["column"])), *keys]


def describe_question(
    column: str,
    n: int,
    batch_key: str | None,
    condition_key: str | None,
    design: Design,
    markers: NameSource | None,
) -> dict[str, Any]:
    """Give the parameters to store, and say how the samples were compared."""
    reference = next(iter(design.conditions))
    for own in design.comparisons:
        sides = f"{own.condition} against {reference}"
        if not own.can_be_tested:
            advice = (
                ""
                if design.has_batches
                else f" Pass the column of samples as {argument('batch_key')}."
            )
            notice(
                f"{sides} has fewer than two samples on one side, so nothing is claimed.{advice}"
            )
        elif own.is_paired:
            info(f"{sides}: paired, in the {len(own.samples)} donors that have both")
        else:
            info(f"{sides}: {len(own.samples)} samples against {len(own.reference_samples)}")
    return given_only(
        groupby=column,
        n=n,
        batch_key=batch_key,
        condition_key=condition_key,
        reference=reference if design.has_conditions else None,
        markers=None if markers is None else markers.source,
    )
