"""Sum the counts of a stored shortlist's groups again, for other tools and for further genes."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from crank._compute import Array, divide
from crank._differential.design import Design
from crank._differential.expression import effective_library_sizes
from crank._expression.sources import source_name
from crank._io.labels import holds_single_values, storable, text_index
from crank._io.objects import AnnDataLike, obs_column
from crank._messages import notice, silenced
from crank._refine.nesting import Tree
from crank._shortlist.making import DROPPED, Shortlist, open_question
from crank._shortlist.pseudobulk import DiskSums, Pseudobulk, PseudobulkReader
from crank._shortlist.responses import counts_per_million
from crank._shortlist.stored import cells_of, finding_levels, read_shortlist


class SummedGroups(NamedTuple):
    """The groups of a stored shortlist, their samples and their sums."""

    groups: Tree
    design: Design
    bulk: Pseudobulk

    def of_group(self, row: int) -> tuple[Array, Array]:
        """Return a group's (n_samples, n_genes) counts or else means, and its numbers of cells."""
        samples = np.arange(len(self.design.samples))
        place = self.bulk.places(self.groups.leaves_of(row), samples)
        sums, n_cells = self.bulk.sums.add_up(place, len(samples))
        values = sums if self.bulk.are_counts else divide(sums, n_cells[:, None])
        return values, n_cells.astype(int)


def sum_groups(adata: AnnDataLike, key: str) -> SummedGroups:
    """Read the expression as the shortlist under this key did."""
    stored = read_shortlist(adata, key)
    stored.staleness.tell("shortlist")
    with silenced():
        view = open_question(adata, replace(stored.question, markers=None))
    assert isinstance(view.on_open, DiskSums)
    if (bulk := PseudobulkReader(view, view.on_open).pseudobulk()) is None:
        raise ValueError("There are no genes to sum. Run `crank.tl.shortlist` with expression.")
    groups = cells_of(adata, view.tree, stored.shortlist.table)
    return SummedGroups(groups, view.on_open.design, bulk)


def pseudobulk_parts(adata: AnnDataLike, key: str) -> dict[str, Any]:
    """Return `X`, `obs`, `var` and `uns`, with a row for each group in each sample that has it."""
    summed = sum_groups(adata, key)
    table, bulk = summed.groups.table, summed.bulk
    table = table[(table["level"] != "cluster") & (table["reason"] != DROPPED)]
    blocks, rows = [], []
    for row in table.index:
        values, n_cells = summed.of_group(row)
        samples = np.flatnonzero(n_cells)
        values = values[samples]
        blocks.append(np.rint(values).astype(np.int64) if bulk.are_counts else values)
        rows.append(pd.DataFrame({"row": row, "sample": samples, "n_cells": n_cells[samples]}))
    found = pd.concat(rows, ignore_index=True)

    of_samples = _describe_samples(adata, summed.design).iloc[found["sample"]]
    of_groups = storable(table.loc[found["row"], ["column", "label", "level", "name"]])
    of_groups["n_cells"] = found["n_cells"]
    names = summed.design.samples[["batch", "condition"]].astype(str).iloc[found["sample"]]
    parts = zip(of_groups["label"], names["batch"], names["condition"], strict=True)
    index = _made_unique(["_".join(filter(None, of_row)) for of_row in parts])
    # The user's columns keep their names, since a design formula will use them.
    of_groups = of_groups.rename(columns={name: f"crank_{name}" for name in of_samples.columns})

    expression = bulk.expression
    var = pd.DataFrame(index=text_index(expression.names))
    if not expression.symbols.equals(expression.names):
        var["symbol"] = expression.symbols.to_numpy(dtype=object)
    var["is_measured"] = expression.is_finite & ~bulk.is_lacking
    _say_what_the_values_are(bulk)
    return {
        "X": np.vstack(blocks),
        "obs": of_groups.set_axis(index).join(of_samples.set_axis(index)),
        "var": var,
        "uns": {"counts": bulk.params["counts"], "source": source_name(expression.params)},
    }


def gene_levels(
    summed: SummedGroups, shortlist: Shortlist, finding: Any, symbols: pd.Series
) -> dict[str, Array]:
    """Return each sample's level of some genes, normalised as for a row of the changes.

    Samples that the test did not use get NaN.
    """
    assert shortlist.findings is not None
    known, tests = shortlist.findings["names"]["gene"], shortlist.findings["genes"]
    is_same = list(known) == list(summed.bulk.expression.symbols)
    if not is_same or len(shortlist.samples) != len(summed.design.samples):
        raise ValueError("The genes or samples have changed. Run `crank.tl.shortlist` again.")
    values, _ = summed.of_group(finding.row)
    is_used = ~np.isnan(next(iter(finding_levels(shortlist, finding).values())))
    values = values[is_used]
    if summed.bulk.are_counts:
        tested = tests["gene"][tests["finding"] == finding.Index]
        values = counts_per_million(values, effective_library_sizes(values[:, tested]))
    levels = np.full((len(symbols), len(is_used)), np.nan)
    levels[:, is_used] = values[:, symbols.index].T
    return dict(zip(symbols, levels, strict=True))


def _describe_samples(adata: AnnDataLike, design: Design) -> pd.DataFrame:
    """Return the columns of `obs` that have one value in each sample, with a row for each."""
    cells = np.flatnonzero(design.of_cell >= 0)
    sample = design.of_cell[cells]
    first = cells[np.unique(sample, return_index=True)[1]]
    table = pd.DataFrame(index=range(len(first)))
    for name in adata.obs.columns:
        values = obs_column(adata, name)
        if holds_single_values(values):
            codes = pd.factorize(values)[0]
            if (codes[cells] == codes[first][sample]).all() and (codes[first] >= 0).any():
                table[name] = values.iloc[first].reset_index(drop=True)
    for name in table.select_dtypes("category"):
        table[name] = table[name].cat.remove_unused_categories()
    if design.condition_key is not None and not design.is_trend:  # the reference comes first
        conditions = design.samples["condition"].astype(object)
        table[design.condition_key] = pd.Categorical(conditions, list(design.conditions))
    return table


def _made_unique(names: list[str]) -> pd.Index:
    repeats = pd.Series(names).groupby(names).cumcount()
    pairs = zip(names, repeats, strict=True)
    return pd.Index([f"{name}-{n}" if n else name for name, n in pairs], dtype=object)


def _say_what_the_values_are(bulk: Pseudobulk) -> None:
    source = source_name(bulk.expression.params)
    if not bulk.are_counts:
        notice(f"{source} has no counts, so the pseudobulk has means, which DESeq2 cannot test.")
    elif bulk.params["counts"] == "recovered":
        notice(f"the counts were worked back from the normalised values in {source}, and rounded.")
