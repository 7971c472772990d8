"""Find what each condition has done to each group's share and to its genes."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from crank._compute import MAX_Q, TINY, Array, divide, q_values, thread_map
from crank._differential.abundance import compare_proportions
from crank._differential.design import Comparison, Design
from crank._differential.linear import Effects, combine_estimates
from crank._expression.sources import source_name
from crank._expression.sums import MIN_CELLS
from crank._messages import step
from crank._names.rounds import NO_NAME
from crank._refine.nesting import Tree
from crank._shortlist.candidates import mark_types
from crank._shortlist.pseudobulk import Pseudobulk
from crank._shortlist.responses import (
    N_GENES_SHOWN,
    N_RESPONDING_GENES,
    Response,
    describe_whole_samples,
    find_response,
)

SHARE_OF_CELLS = "share of the cells"
COMPOSITIONAL = (
    "Proportions are relative, and the median type changes in the same way, so this may only be a "
    "compositional effect of the growth or loss of other groups."
)


class Findings(NamedTuple):
    """All that was tested."""

    #: A row for each group's `row`, `condition` and `measure`.
    table: pd.DataFrame
    #: (n_findings, N_GENES_SHOWN, n_compared): what each has `shown`, which is its share or genes,
    #: in the (n_findings, n_compared) samples of its comparison. Those are padded with -1.
    levels: Array
    samples: Array
    #: A row for each `gene` that a `finding` has tested, by its position.
    genes: pd.DataFrame
    bulk: Pseudobulk | None


def find_changes(
    candidates: Tree, counts: Array, design: Design, bulk: Pseudobulk | None, n_jobs: int
) -> Findings:
    """Test the groups' (n_groups, n_samples) counts, and their genes.

    Every group with enough cells gets q-values, whatever its verdict, unless it `is_dropped`.
    """
    step("testing the groups")
    groups = candidates.table
    is_tested = (~groups["is_dropped"] & (groups["size"] >= MIN_CELLS)).to_numpy()
    rows: list[dict[str, Any]] = []
    for comparison in design.comparisons:
        found = _share_tests(candidates, counts, design, comparison)
        if bulk is not None:
            found += _gene_tests(candidates, bulk, design, comparison, n_jobs)
        per_unit = f" per unit of {comparison.condition}" * design.is_trend
        rows += [
            row
            | {
                "samples": comparison.samples,
                "condition": comparison.condition,
                "unit": row["unit"] + per_unit,
                "is_adjusted": bool(comparison.numbers.size or comparison.factors),
            }
            for row in found
        ]
    n_compared = max(len(comparison.samples) for comparison in design.comparisons)
    levels = np.full(
        (len(rows), 1 if bulk is None else N_GENES_SHOWN, n_compared), np.nan, np.float32
    )
    samples = np.full((len(rows), n_compared), -1, np.int32)
    for number, row in enumerate(rows):
        shown, compared = row.pop("levels"), row.pop("samples")
        levels[number, : len(shown), : len(compared)] = shown
        samples[number, : len(compared)] = compared
    tested = {number: row.pop("genes") for number, row in enumerate(rows) if "genes" in row}
    genes = pd.concat(tested, names=["finding", "gene"]).reset_index() if tested else pd.DataFrame()

    table = pd.DataFrame(rows)
    table["q_value"] = q_values(table["p_value"].where(is_tested[table["row"]]).to_numpy())
    change = np.select(
        [table["measure"] == "genes", table["effect"] > 0], ["responds", "more"], "fewer"
    )
    table["change"] = np.where(table["q_value"] < MAX_Q, change, NO_NAME)
    # Without replicates a margin counts the cells alone, so it is doubled.
    has_p = table["p_value"].notna()
    table["lower_bound"] = table["effect"].abs() - table["margin"] * np.where(has_p, 1, 2)
    # The genes of a response were chosen for their size, so an interval would be too narrow.
    margin = table["margin"].where(has_p & (table["measure"] == "share"))
    table = table.assign(effect_low=table["effect"] - margin, effect_high=table["effect"] + margin)
    return Findings(table, levels, samples, genes, bulk)


def _share_tests(
    candidates: Tree, counts: Array, design: Design, comparison: Comparison
) -> list[dict[str, Any]]:
    totals, is_type = design.samples["n_cells"].to_numpy(), mark_types(candidates)
    samples, shares = comparison.samples, counts / totals
    found = combine_estimates(
        [
            compare_proportions(model, counts[:, samples[rows]].T, totals[samples[rows]])
            for rows, model in comparison.strata()
        ]
    )
    effect, p = found.effect / np.log(2), found.p
    table = pd.DataFrame({"effect": effect, "margin": found.margin / np.log(2)})
    is_passive = _follows_the_median_type(found, shares[:, samples].mean(axis=1), is_type)
    treated, reference = samples[comparison.is_treated], samples[~comparison.is_treated]
    parent = candidates.table["parent"].to_numpy()
    in_parent = counts[parent] * (parent >= 0)[:, None]
    of_parent = np.ma.masked_invalid(divide(counts, in_parent, np.nan))
    table = (table / comparison.span).assign(
        row=table.index,
        measure="share",
        unit="log2 odds ratio",
        p_value=p if design.is_testable(comparison) else np.nan,
        neg_log_p=-np.log(np.maximum(p, TINY**2)),
        share=shares[:, treated].mean(axis=1),
        reference_share=shares[:, reference].mean(axis=1),
        parent=np.append(candidates.table["label"], NO_NAME)[parent],
        share_of_parent=of_parent[:, treated].mean(axis=1).filled(np.nan),
        reference_share_of_parent=of_parent[:, reference].mean(axis=1).filled(np.nan),
        n_genes_up=np.nan,
        n_genes_down=np.nan,
        **_numbers_compared(counts[:, samples], comparison, np.full(len(samples), True)),
        genes_up="",
        genes_down="",
        shown=SHARE_OF_CELLS,
        levels=list(shares[:, None, samples]),
        caveat=np.where(is_passive & design.is_testable(comparison), COMPOSITIONAL, ""),
    )
    return table.to_dict("records")


def _follows_the_median_type(found: Effects, shares: Array, is_type: Array) -> Array:
    """Mark the changes in proportion that are gone if the median type is taken as unchanged."""
    # A small change of the log odds is one of the log proportion, over 1 less the proportion.
    of_median = np.median((found.effect * (1 - shares))[is_type]) / np.maximum(1 - shares, TINY)
    is_explained = (found.effect - of_median) * np.sign(found.effect) < found.margin
    return (
        is_explained & (abs(found.effect) > found.margin) & (2 * abs(of_median) > abs(found.effect))
    )


def _gene_tests(
    candidates: Tree, bulk: Pseudobulk, design: Design, comparison: Comparison, n_jobs: int
) -> list[dict[str, Any]]:
    whole = describe_whole_samples(bulk, comparison)

    def test(row: int) -> Response | None:
        if candidates.table["level"][row] == "cluster":  # they would double the time
            return None
        leaves = candidates.leaves_of(row)
        return find_response(bulk, leaves, comparison, whole, design)

    tested = enumerate(thread_map(test, range(len(candidates.table)), n_jobs))
    responses = {row: response for row, response in tested if response is not None}
    source, found = source_name(bulk.expression.params), []
    for row, response in responses.items():
        shown, largest = response.shown, response.shown.iloc[:N_RESPONDING_GENES]
        symbols = bulk.expression.symbols[shown.index]
        effect = shown["effect"].to_numpy() * response.has_genes
        genes = response.genes
        significant = genes["effect"][q_values(genes["p_value"].to_numpy()) < MAX_Q]
        found.append(
            {
                "row": row,
                "measure": "genes",
                "unit": "log2 fold change" if bulk.are_counts else f"difference in {source}",
                "effect": largest["effect"].abs().mean(),
                "margin": largest["margin"].mean(),
                "p_value": response.p,
                "neg_log_p": response.neg_log_p,
                "n_genes_up": (significant > 0).sum(),
                "n_genes_down": (significant < 0).sum(),
                **_numbers_compared(response.n_cells, comparison, response.n_cells > 0),
                "genes_up": ", ".join(symbols[effect > 0]),
                "genes_down": ", ".join(symbols[effect < 0]),
                "shown": ", ".join(symbols),
                "levels": response.levels,
                "caveat": response.caveat,
                "genes": response.genes,
            }
        )
    return found


def _numbers_compared(n_cells: Array, comparison: Comparison, is_used: Array) -> dict[str, Any]:
    """Count the samples and the cells on each side, from the (..., n_samples) numbers of cells."""
    treated, reference = is_used & comparison.is_treated, is_used & ~comparison.is_treated
    return {
        "n_samples": treated.sum(),
        "n_reference_samples": reference.sum(),
        "n_cells": n_cells @ treated,
        "n_reference_cells": n_cells @ reference,
    }


def in_all_samples(levels: Array, samples: Array, n_samples: int) -> Array:
    """Spread a finding's levels over all samples, with NaN for those outside its comparison."""
    spread = np.full((len(levels), n_samples + 1), np.nan)  # the last takes the padding
    spread[:, samples] = levels
    return spread[:, :-1]
