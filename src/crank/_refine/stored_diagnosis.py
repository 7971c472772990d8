"""Store a diagnosis with digests of its evidence, and open it under the current names.

Columns are hashed whole. Matrices are hashed on the reference cells, and on some cells of every
cluster, however rare. No digest depends on the order of the cells, or on whether a matrix is dense.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from crank._expression.reading import N_REFERENCE_CELLS, subsample_size
from crank._expression.sums import Subsample, subsample_cells
from crank._io import entries
from crank._io.embedding import graph_rows
from crank._io.entries import judged_column, latest_first
from crank._io.labels import text_index
from crank._io.objects import AnnDataLike, read_column
from crank._io.settings import Settings, given_only
from crank._io.staleness import digest, follow_clusters, renamed, stored_values, with_dropped
from crank._messages import warn
from crank._rank.stored import StoredRanking, open_ranking
from crank._refine.analysis import analyse
from crank._refine.dataset import Dataset
from crank._refine.defaults import Provenance
from crank._refine.diagnosis import UNCHECKED, Diagnosis, diagnose_clusters
from crank._refine.merges import name_unions
from crank._refine.reasons import LABEL_COLUMNS, fill_reasons, log_evidence
from crank._refine.upgrade import read_upgraded

BY_CLUSTER = ("markers", "differences", "batches", "quality")


@dataclass(frozen=True, kw_only=True)
class StoredDiagnosis(Diagnosis):
    """A diagnosis under the labels that its clusters have now."""

    provenance: Provenance
    #: Each stored label's current one, and the current labels of all the clusters in their order.
    names: pd.Series
    cluster_names: pd.Index

    def as_ranking(self) -> StoredRanking:
        """Return its informed ranking."""
        column, n_ranked = self.params["groupby"], len(self.cluster_names)
        return StoredRanking(
            self.ranking, self.weights, self.markers, self.params, column, n_ranked, self.names
        )


def diagnosis_entry(
    adata: AnnDataLike,
    settings: Settings,
    dataset: Dataset,
    diagnosis: Diagnosis,
    subsample: Subsample | None,
) -> dict[str, Any]:
    """Return a diagnosis as it is stored."""
    entry = entries.pack(diagnosis, Provenance.of(adata, settings, dataset))
    return entry | {"digests": digest_evidence(dataset, subsample)}


def default_diagnosis(adata: AnnDataLike) -> str | None:
    """Return the usual key if it has a diagnosis, or else that of the latest result of `refine`."""
    if entries.DIAGNOSIS_KEY in entries.stored_keys(adata, "diagnose"):
        return entries.DIAGNOSIS_KEY
    return next((key for key in latest_first(adata, "refine") if has_diagnosis(adata, key)), None)


def has_diagnosis(adata: AnnDataLike, key: str) -> bool:
    """Tell whether a key holds a diagnosis, which may be that of the middle level of `refine`."""
    tool = entries.tool_of(adata.uns.get(key))
    return tool == "diagnose" or (tool == "refine" and "diagnosis" in adata.uns[key])


def read_diagnosis(adata: AnnDataLike, key: str) -> dict[str, Any]:
    """Read either kind of diagnosis."""
    if has_diagnosis(adata, key) and key in entries.stored_keys(adata, "refine"):
        entry = read_upgraded(adata, key, "refine")
        return entry["diagnosis"] | given_only(cell_labels=entry.get("cell_labels"))
    return read_upgraded(adata, key, "diagnose")


def open_diagnosis(adata: AnnDataLike, key: str) -> StoredDiagnosis:
    """Follow renamed and dropped clusters with a warning; refuse clusters that have changed."""
    if key == entries.DIAGNOSIS_KEY:
        key = default_diagnosis(adata) or key
    entry = read_diagnosis(adata, key)
    names = follow_clusters(adata, entry, str(entries.tool_of(adata.uns[key])))
    _warn_about_renamed_batches(adata, entry)
    return name_diagnosis(entry, names)


def diagnosis_of(adata: AnnDataLike, column: str) -> tuple[str | None, dict[str, Any] | None]:
    """Find the latest diagnosis of a column, which may be the one that `refine` made."""
    for key in latest_first(adata, "diagnose", "refine"):
        diagnosed = key if adata.uns[key]["tool"] == "refine" else judged_column(adata, key)
        if diagnosed == column and has_diagnosis(adata, key):
            return key, read_diagnosis(adata, key)
    return None, None


def diagnose_afresh(adata: AnnDataLike, settings: Settings, dataset: Dataset) -> StoredDiagnosis:
    """Diagnose some clusters for a call that will not store the result."""
    analysis = analyse(dataset)
    diagnosis = diagnose_clusters(dataset, analysis)
    log_evidence(dataset, one_population=diagnosis.one_population)
    own_names = pd.Series(dataset.clusters.names, dataset.clusters.names, dtype=object)
    return name_diagnosis(
        diagnosis_entry(adata, settings, dataset, diagnosis, analysis.subsample), own_names
    )


def name_diagnosis(entry: dict[str, Any], names: pd.Series) -> StoredDiagnosis:
    """Return a diagnosis whose stored names are mapped to `names`."""
    stored_names = text_index(entry["cells"].index)
    # Reasons still speak of the clusters that subsetting has dropped.
    cluster_names = with_dropped(names, stored_names)
    current_name = dict(zip(stored_names, cluster_names, strict=True))

    table = entry["table"].set_axis(text_index(entry["table"].index))
    labels = table[list(LABEL_COLUMNS)].astype(object).map(current_name.get)
    reasons = fill_reasons(entry["reasons"], labels, list(entry["reason_genes"]["symbol"]))
    union = table["merged"].loc[stored_names].cat.codes.to_numpy()
    table = table.assign(
        reason=pd.Series(reasons, table.index, dtype=object),
        merged=pd.Series(name_unions(cluster_names, union), stored_names),
    )
    unchecked = entry["unchecked"]
    current = {part: renamed(entry[part], names) for part in BY_CLUSTER if part in entry} | {
        "table": renamed(table, names, *LABEL_COLUMNS),
        "ranking": renamed(entry["ranking"], names, "nearest"),
        "unchecked": {kind: str(unchecked[kind]) for kind in UNCHECKED if kind in unchecked},
        "one_population": bool(entry["one_population"]),
        "provenance": entries.unpack(Provenance, entry),
        "names": names,
        "cluster_names": cluster_names,
    }
    return entries.unpack(StoredDiagnosis, entry | current)


def batch_counts(stored: pd.DataFrame) -> pd.DataFrame:
    """Return the stored counts with a row per cluster and a column per batch."""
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


def open_any_ranking(adata: AnnDataLike, key: str) -> StoredRanking:
    """Open a ranking, or else the informed one of a diagnosis."""
    if key == "crank" and key not in adata.uns:
        key = default_diagnosis(adata) or key
    if has_diagnosis(adata, key):
        return open_diagnosis(adata, key).as_ranking()
    return open_ranking(adata, key)


def _warn_about_renamed_batches(adata: AnnDataLike, entry: dict[str, Any]) -> None:
    key = entry["params"].get("batch_key")
    if key not in adata.obs.columns or "batches" not in entry:
        return
    if not read_column(adata, key).names.isin(entry["batches"]["batch"]).all():
        warn(
            f"The batches in `obs[{key!r}]` were renamed or changed since, and the reasons still "
            "use their old names. Run `crank.tl.diagnose` again."
        )


def digest_evidence(dataset: Dataset, subsample: Subsample | None) -> dict[str, str]:
    """Return one short text for each kind of evidence, and one for the settings."""
    shuffled, params = dataset.shuffled, dataset.params
    reference = shuffled[:N_REFERENCE_CELLS]

    # A neighbour is known by its place in the shuffled order, not by its row.
    edges = graph_rows(dataset.neighbors, reference)[:, shuffled]
    parts: dict[str, list[Any]] = {"graph": stored_values(edges)}
    if dataset.embedding is not None:
        parts["embedding"] = stored_values(dataset.embedding.take(reference))
    if dataset.batches is not None and dataset.batch is not None:
        parts["batches"] = [list(dataset.batches.names), dataset.batch[shuffled].astype(np.int64)]
    parts["quality"] = []
    for name, column in dataset.quality.items():
        parts["quality"] += [name, column.role, column.values[shuffled]]
    if (expression := dataset.expression) is not None:
        parts["genes"] = [
            *stored_values(expression.reference.copy()),
            list(expression.names),
            list(expression.symbols),
            expression.is_eligible,
        ]
    parts["clusters"] = _rows_of_each_cluster(dataset, subsample)
    parts["settings"] = [sorted((name, str(value)) for name, value in params.items())]
    return {kind: digest(part) for kind, part in parts.items()}


def _rows_of_each_cluster(dataset: Dataset, subsample: Subsample | None) -> list[Any]:
    labels, shuffled = dataset.clusters.communities.community, dataset.shuffled
    cells = subsample_cells(labels, shuffled, 0)[0]
    parts = stored_values(graph_rows(dataset.neighbors, cells)[:, shuffled])
    if dataset.embedding is not None:
        parts += stored_values(dataset.embedding.take(cells))
    if (expression := dataset.expression) is not None and subsample is not None:
        # Any subsample has each cluster's first cells, and in a small object it has them all.
        values = subsample.values
        if len(shuffled) > subsample_size(expression.units, len(expression.names)):
            values = values[np.flatnonzero(np.isin(subsample.cells, cells))]
        parts += stored_values(values.copy())
    return parts
