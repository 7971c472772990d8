"""Store a shortlist with its question, and open it under the labels and names of today."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from crank._compute import NEARLY_ALL, Array, divide, limited_threads, without_missing
from crank._core.communities import cross_counts, pair_labels
from crank._differential.design import Design
from crank._expression.sources import Source, has_raw, layer_names
from crank._io import entries
from crank._io.labels import as_clusters, storable, text_index, with_plain_texts
from crank._io.matrices import Matrix
from crank._io.objects import AnnDataLike, gene_holder, read_texts, rows_in
from crank._io.ownership import states_column
from crank._io.quality import read_quality
from crank._io.staleness import (
    Staleness,
    check_staleness,
    digest,
    record_labels,
    recorded_ids,
    stored_values,
    with_dropped,
)
from crank._messages import number, silenced
from crank._names.group_names import name_tree
from crank._refine.nesting import Tree
from crank._refine.stored_diagnosis import StoredDiagnosis, diagnosis_of, name_diagnosis
from crank._refine.stored_tree import nest_columns
from crank._shortlist.changes import SHARE_OF_CELLS, in_all_samples
from crank._shortlist.counts import first_of_each
from crank._shortlist.making import DROPPED, Shortlist, make_shortlist
from crank._shortlist.pseudobulk import N_DIGESTED_CELLS
from crank._shortlist.question import Question
from crank._shortlist.tables import PART_OF
from crank._view import View

SHORTLIST_KEY = "crank_shortlist"
TESTED = "the values whose genes were tested"
N_WATCHED_CELLS = 2


@dataclass(frozen=True)
class StoredShortlist:
    """A shortlist, what was asked, and what has changed since."""

    shortlist: Shortlist
    question: Question
    staleness: Staleness


def shortlist_entry(
    view: View, question: Question, key: str
) -> tuple[dict[str, Any], dict[str, pd.Categorical]]:
    """Return a new shortlist with a record of its inputs, and any column that it needs."""
    shortlist, groups, markers, design, tested = make_shortlist(view, question, key)
    adata, table, params = view.adata, shortlist.table, shortlist.params
    asked, written = replace(question, groupby=view.column).as_stored(markers), {}
    if len(unions := np.flatnonzero(table["level"] == "states")):
        cells, labels = groups.groups(unions)
        written[states_column(key)] = pd.Categorical.from_codes(cells.community, labels)
    recorded = {
        role: written[column] if column in written else read_texts(adata, column)
        for role, column in _columns(table, params, asked).items()
    }
    matrix = None if view.expression is None else view.expression.matrix
    entry: dict[str, Any] = entries.pack(shortlist) | {
        "table": storable(table),
        "question": asked,
        "cell_labels": record_labels(adata, recorded),
        "digests": _digests(adata, np.arange(adata.obs.shape[0]), params, view.diagnosis, matrix),
        "diagnosed_at": _latest_diagnosis(adata, view.tree.key)[0],
    }
    if tested is not None:
        entry["watched_cells"] = watched = _cells_to_watch(view, design)
        entry["digests"][TESTED] = _digest_rows(tested.matrix, watched)
    return entry, written


def read_shortlist(
    adata: AnnDataLike, key: str, diagnosis: StoredDiagnosis | None = None
) -> StoredShortlist:
    """Follow renamed groups, and find what else has changed, as by any `diagnosis` of today."""
    entry = entries.read(adata, key, "shortlist")
    if entry["format_version"] < 6:  # it kept neither the markers nor the genes for its gates
        asked = {name: value for name, value in entry["params"].items() if name != "markers"}
        entry |= {"question": asked, "digests": {}, "diagnosed_at": 0}
    table, params, recorded = entry["table"], entry["params"], entry["cell_labels"]
    table = with_plain_texts(table)
    columns = _columns(table, params, entry["question"])
    rows, digests = recorded_ids(adata, recorded.index).get_indexer(recorded.index), {}
    if (rows >= 0).all():
        turn, later = _latest_diagnosis(adata, params["groupby"])
        diagnosis = diagnosis or (later if turn > entry["diagnosed_at"] else None)
        with limited_threads(1):  # the getters have no `n_jobs`
            digests = _digests(adata, rows, params, diagnosis)
            if "watched_cells" in entry and (matrix := _open_matrix(adata, params["tested"])):
                digests[TESTED] = _digest_rows(matrix, rows[entry["watched_cells"]])
    records = {column: recorded[role] for role, column in columns.items()}
    staleness = check_staleness(adata, records, len(recorded), entry["digests"], digests)

    for column, labels in staleness.labels.items():
        is_of_column = table["column"] == column
        stored = text_index(table["label"][is_of_column])
        table.loc[is_of_column, "label"] = with_dropped(labels, stored).to_numpy()
    if {params["groupby"], *table["column"]} <= staleness.labels.keys():
        groups = cells_of(adata, nest_columns(adata, params["groupby"]), table)
        table["name"], is_dropped = with_names(adata, groups)
        if not staleness.is_subset and (is_dropped != (table["reason"] == DROPPED)).any():
            staleness = replace(
                staleness, changed=[*staleness.changed, "the groups that you dropped"]
            )
    question = Question.from_stored(entry["question"])
    conditions = staleness.labels.get(str(question.condition_key), pd.Series())
    if question.reference not in conditions.to_numpy():  # swapped labels keep their meaning
        renamed = conditions.get(question.reference, question.reference)
        question = replace(question, reference=renamed)
    return StoredShortlist(entries.unpack(Shortlist, entry | {"table": table}), question, staleness)


def open_shortlist(adata: AnnDataLike, key: str) -> Shortlist:
    """Refuse a shortlist whose groups or samples have changed, and warn of any other change."""
    stored = read_shortlist(adata, key)
    stored.staleness.tell("shortlist")
    return stored.shortlist


def with_names(adata: AnnDataLike, groups: Tree) -> tuple[pd.Series, pd.Series]:
    """Let the user's own names replace any suggested ones. Also mark the groups they dropped.

    A group that has only some of the cells of its name is called a part of it.
    """
    named = name_tree(adata, groups)
    names = pd.Series(
        np.where(named["name"].notna(), named["name"], groups.table["name"]), dtype=object
    )
    sizes = groups.holds @ groups.leaves.sizes
    for name, rows in names.groupby(names).indices.items():
        n_named = groups.leaves.sizes[groups.holds[rows].sum(axis=0) > 0].sum()
        if not name.startswith(PART_OF):
            names[rows[sizes[rows] < NEARLY_ALL * n_named]] = f"{PART_OF}{name}"
    return names.set_axis(named.index), named["dropped"]


def cells_of(adata: AnnDataLike, tree: Tree, table: pd.DataFrame) -> Tree:
    """Find the leaves of a tree that each row of a stored table has, by its column and label."""
    holds = np.zeros((len(table), tree.leaves.count))
    for column, rows in table.groupby("column").indices.items():
        groups, labels = as_clusters(read_texts(adata, column))
        has_leaf = np.pad(cross_counts(groups, tree.leaves).toarray() > 0, ((0, 1), (0, 0)))
        holds[rows] = has_leaf[labels.get_indexer(table["label"].iloc[rows])]
    return replace(tree, table=table, holds=sparse.csr_array(holds))


def _columns(
    table: pd.DataFrame, params: dict[str, Any], question: dict[str, Any]
) -> dict[str, str]:
    """Name the columns that a shortlist rests on, under the keys of their records."""
    is_union = table["level"] == "states"
    keys = [params[name] for name in ("batch_key", "condition_key", "sample_key") if name in params]
    labels = [question["markers"]] if isinstance(question.get("markers"), str) else []
    of_groups = sorted(set(table["column"][~is_union]))
    columns = [*of_groups, *keys, *labels, *params.get("covariates", [])]
    written = {"states": table["column"][is_union].iloc[0]} if is_union.any() else {}
    return {str(place): column for place, column in enumerate(columns)} | written


def _latest_diagnosis(adata: AnnDataLike, column: str) -> tuple[int, StoredDiagnosis | None]:
    """Return the turn of a column's latest stored diagnosis, and that diagnosis."""
    entry = diagnosis_of(adata, column)[1]
    if entry is None:
        return 0, None
    labels = text_index(entry["cells"].index)
    return entries.turn_of(entry), name_diagnosis(entry, labels.to_series())


def _digests(
    adata: AnnDataLike,
    rows: Any,
    params: dict[str, Any],
    diagnosis: StoredDiagnosis | None,
    matrix: Matrix | None = None,
) -> dict[str, str]:
    """Hash the evidence of the cells in these `rows`, under the names that a warning gives it."""
    with silenced():
        quality = read_quality(adata, None)
    parts = {"the measures of quality": [column.values[rows] for column in quality.values()]}
    if diagnosis is not None:
        parts["the diagnosis"] = [diagnosis.table[["size", "verdict"]].to_numpy().tolist()]
    digests = {kind: digest(part) for kind, part in parts.items()}
    if "expression" in params and (matrix := matrix or _open_matrix(adata, params)):
        digests["the expression"] = _digest_rows(matrix, rows[:N_DIGESTED_CELLS])
        digests["the names of the genes"] = digest([Source.of(params).gene_names(adata)])
    return digests


def _cells_to_watch(view: View, design: Design) -> Array:
    """Choose a few sampled cells of every sample, and of every leaf in every condition."""
    assert view.subsample is not None
    condition = np.append(design.samples["condition"].cat.codes, -1)[design.of_cell]
    leaf_and_condition = pair_labels(view.tree.leaves.community, condition).of_cell
    of_samples, of_leaves = (
        first_of_each(np.sort(view.subsample.cells), labels, N_WATCHED_CELLS)
        for labels in (design.of_cell, leaf_and_condition)
    )
    return np.union1d(of_samples, of_leaves)


def _open_matrix(adata: AnnDataLike, params: dict[str, Any]) -> Matrix | None:
    """Open the source of expression that some parameters name, if it is still there."""
    source = Source.of(params)
    is_there = has_raw(adata) if source.use_raw else source.layer in (None, *layer_names(adata))
    if not is_there or source.matrix(adata) is None:
        return None
    return Matrix(source.matrix(adata), rows=rows_in(gene_holder(adata), adata))


def _digest_rows(matrix: Matrix, cells: Array) -> str:
    return digest(stored_values(without_missing(matrix.take_sparse(cells))))


class Strip(NamedTuple):
    """A value for each sample, and what it is."""

    #: From 0 to 1, or NaN for a sample without the group.
    places: Array
    texts: list[str]
    shown: str
    #: The values at 0 and at 1.
    lowest: str
    highest: str

    @classmethod
    def of(cls, shown: str, unit: Any, values: Array, highest: float | None = None) -> "Strip":
        """Take a share of the cells, or else the gene of this name."""
        write = "{:.1%}".format if shown == SHARE_OF_CELLS else number
        if shown == SHARE_OF_CELLS:
            shown = "proportion of the cells"
        else:
            shown += ", normalised CPM" if str(unit).startswith("log2") else ", mean"
        lowest, highest = min(np.nanmin(values), 0), highest or np.nanmax(values)
        places = np.where(np.isnan(values), np.nan, divide(values - lowest, highest - lowest))
        texts = ["too few cells" if np.isnan(value) else write(value) for value in values]
        return cls(places, texts, shown, write(lowest) if lowest else "0", write(highest))


def listed_strips(shortlist: Shortlist) -> list[Strip]:
    """Return the strip of each listed group."""
    listed = shortlist.table[shortlist.table["listed"]].to_dict("records")
    values = shortlist.per_sample[: len(listed)]
    # Without conditions there is nothing to compare but the groups, so they share one scale.
    highest = None if "condition_key" in shortlist.params else values.max(initial=0)
    return [
        Strip.of(row["shown"], row.get("unit"), of_row, highest)
        for row, of_row in zip(listed, values, strict=True)
    ]


def finding_levels(shortlist: Shortlist, finding: Any) -> dict[str, Array]:
    """Return each sample's level of each thing that a row of the changes has shown."""
    assert shortlist.findings is not None
    levels = shortlist.findings["levels"][finding.Index]
    if "samples" in shortlist.findings:  # before format 7, the levels were in all samples
        compared = shortlist.findings["samples"][finding.Index]
        levels = in_all_samples(levels, compared, len(shortlist.samples))
    return dict(zip(finding.shown.split(", "), levels, strict=False))


def finding_strips(shortlist: Shortlist, finding: Any) -> list[Strip]:
    """Return those levels as strips."""
    levels = finding_levels(shortlist, finding)
    return [Strip.of(name, finding.unit, values) for name, values in levels.items()]


def partners(samples: pd.DataFrame) -> list[Array]:
    """List the samples of each unit that has several."""
    of_units = samples.groupby("batch", observed=True).indices
    return [rows for rows in of_units.values() if len(rows) > 1]


def effect_text(found: Any) -> str:
    """Write an effect with its interval."""
    if pd.isna(getattr(found, "unit", None)):
        return ""
    interval = ""
    if pd.notna(found.effect_low):
        interval = f" ({found.effect_low:.2g} to {found.effect_high:.2g})"
    mean = "three largest genes: " * (getattr(found, "measure", "") == "genes")
    return f"{mean}{found.unit} {found.effect:.2g}{interval}"
