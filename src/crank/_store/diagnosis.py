"""Open a stored diagnosis under the names that its clusters have now."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from crank._advice.diagnosis import UNCHECKED
from crank._advice.merging import name_unions
from crank._advice.reasons import LABEL_COLUMNS, fill_reasons
from crank._input.labels import text_index
from crank._messages import warn
from crank._read.clusters import read_column
from crank._read.dataset import Dataset
from crank._store import entries
from crank._store.digests import digest_evidence
from crank._store.fingerprint import (
    follow_by_names,
    renamed,
    with_dropped,
)
from crank._store.judgement import Judgement
from crank._store.ranking import StoredRanking, open_ranking

BY_CLUSTER = ("markers", "differences", "batches", "quality")


@dataclass(frozen=True)
class StoredDiagnosis:
    """A result of `crank.tl.diagnose`. The parts that it could not check are None."""

    table: pd.DataFrame
    params: dict[str, Any]
    unchecked: dict[str, str]
    one_population: bool
    ranking: StoredRanking
    markers: pd.DataFrame | None
    #: The genes between each cluster, as the first side, and its closest.
    differences: pd.DataFrame | None
    batches: pd.DataFrame | None
    quality: pd.DataFrame | None
    #: The entry as it is stored, and the current names of its `cells`, in their order.
    entry: dict[str, Any]
    cluster_names: pd.Index


def diagnosis_entry(call: Judgement, dataset: Dataset, tables: dict[str, Any]) -> dict[str, Any]:
    """Give a diagnosis as it is stored."""
    return call.entry(dataset, tables) | {"digests": digest_evidence(dataset)}


def open_diagnosis(adata: Any, key: str) -> StoredDiagnosis:
    """Follow renamed and dropped clusters with a warning; refuse clusters that have changed."""
    entry = entries.read(adata, key, "diagnose")
    names = follow_by_names(adata, entry, "diagnose")
    _warn_about_renamed_batches(adata, entry)
    return name_diagnosis(entry, names)


def name_diagnosis(entry: dict[str, Any], names: pd.Series) -> StoredDiagnosis:
    """Give a diagnosis whose stored names are mapped to `names`."""
    params, stored_names = entry["params"], text_index(entry["cells"].index)
    # Reasons still speak of the clusters that subsetting has dropped.
    cluster_names = with_dropped(names, stored_names)
    current_name = dict(zip(stored_names, cluster_names, strict=True))

    table = entry["table"].set_axis(text_index(entry["table"].index))
    labels = table[list(LABEL_COLUMNS)].astype(object).map(current_name.get)
    genes = list(entry["reason_genes"]["symbol"]) if "reason_genes" in entry else []
    union = table["merged"].loc[stored_names].cat.codes.to_numpy()
    table = table.assign(
        reason=pd.Series(fill_reasons(entry["reasons"], labels, genes), table.index, dtype=object),
        merged=pd.Series(name_unions(cluster_names, union), stored_names),
    )

    parts = {part: renamed(entry[part], names) if part in entry else None for part in BY_CLUSTER}
    ranking = StoredRanking(
        table=renamed(entry["ranking"], names, "nearest"),
        weights=entry["weights"],
        markers=parts["markers"],
        params=params,
        column=params["groupby"],
        n_ranked=len(stored_names),
        names=names,
    )
    unchecked = entry["unchecked"]
    return StoredDiagnosis(
        table=renamed(table, names, *LABEL_COLUMNS),
        params=params,
        unchecked={kind: str(unchecked[kind]) for kind in UNCHECKED if kind in unchecked},
        one_population=bool(entry.get("one_population", False)),
        ranking=ranking,
        entry=entry,
        cluster_names=cluster_names,
        **parts,
    )


def batch_counts(stored: pd.DataFrame) -> pd.DataFrame:
    """Give the stored counts with a row per cluster and a column per batch."""
    table = stored.pivot_table("n_cells", "cluster", "batch", "sum", fill_value=0, observed=True)
    return table.set_axis(table.columns.astype(object), axis=1)


def batch_shares(table: pd.DataFrame, max_batches: int) -> tuple[pd.DataFrame, pd.Series]:
    """Give each cluster's share from each batch, and that of all cells, from such counts.

    Beyond `max_batches` batches, those that no cluster has much of are pooled into a last column.
    """
    if table.shape[1] > max_batches + 1:
        prominence = table.div(table.sum(axis=1), axis=0).max()
        kept = table.columns.isin(prominence.nlargest(max_batches).index)
        others = table.loc[:, ~kept].sum(axis=1).rename(f"{(~kept).sum()} others")
        table = pd.concat([table.loc[:, kept], others], axis=1)
    return table.div(table.sum(axis=1), axis=0), table.sum() / table.sum().sum()


def open_any_ranking(adata: Any, key: str) -> StoredRanking:
    """Open a ranking, or else the informed one of a diagnosis."""
    diagnosed = entries.stored_keys(adata, "diagnose")
    if key == "crank" and key not in adata.uns and entries.DIAGNOSIS_KEY in diagnosed:
        key = entries.DIAGNOSIS_KEY
    return open_diagnosis(adata, key).ranking if key in diagnosed else open_ranking(adata, key)


def _warn_about_renamed_batches(adata: Any, entry: dict[str, Any]) -> None:
    key = entry["params"].get("batch_key")
    if key not in adata.obs.columns or "batches" not in entry:
        return
    if not read_column(adata, key).names.isin(entry["batches"]["batch"]).all():
        warn(
            f"The batches in `obs[{key!r}]` were renamed or changed since, and the reasons still "
            "use their old names. Run `crank.tl.diagnose` again."
        )
