"""Find what each condition has done to each group's share and to its genes."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from crank._compute import MAX_Q, TINY, Array, divide, q_values, thread_map
from crank._differential.abundance import SHARE_OF_CELLS, compare_shares
from crank._differential.design import Comparison, Design
from crank._expression.sources import source_name
from crank._messages import step
from crank._names.rounds import NO_NAME
from crank._refine.nesting import Tree
from crank._shortlist.candidates import main_parts, mark_types
from crank._shortlist.pseudobulk import Pseudobulk
from crank._shortlist.responses import (
    N_GENES_SHOWN,
    N_RESPONDING_GENES,
    Response,
    ambient_levels,
    find_response,
)


class Findings(NamedTuple):
    """All that was tested."""

    #: A row for each group's `row`, `condition` and `measure`.
    table: pd.DataFrame
    #: (n_findings, N_GENES_SHOWN, n_samples): what each has `shown`, which is its share or genes.
    levels: Array
    #: A row for each `gene` that a `finding` has tested, by its position.
    genes: pd.DataFrame
    bulk: Pseudobulk | None


def find_changes(
    candidates: Tree, counts: Array, design: Design, bulk: Pseudobulk | None, n_jobs: int
) -> Findings:
    """Test the groups' (n_groups, n_samples) counts, and their genes.

    A `exclusion` bars any claim.
    """
    step("testing the groups")
    is_sound = (candidates.table["exclusion"] == "").to_numpy()
    rows: list[dict[str, Any]] = []
    for comparison in design.comparisons:
        found = _share_tests(candidates, counts, design, comparison)
        if bulk is not None:
            found += _gene_tests(candidates, bulk, design, comparison, n_jobs)
        per_unit = f" per unit of {comparison.condition}" * design.is_trend
        rows += [
            row | {"condition": comparison.condition, "unit": row["unit"] + per_unit}
            for row in found
        ]
    levels = np.full((len(rows), N_GENES_SHOWN, len(design.samples)), np.nan)
    for of_finding, row in zip(levels, rows, strict=True):
        shown = row.pop("levels")
        of_finding[: len(shown)] = shown
    tested = {number: row.pop("genes") for number, row in enumerate(rows) if "genes" in row}
    genes = pd.concat(tested, names=["finding", "gene"]).reset_index() if tested else pd.DataFrame()

    table = pd.DataFrame(rows)
    table["q_value"] = q_values(table["p_value"].where(is_sound[table["row"]]).to_numpy())
    change = np.select(
        [table["measure"] == "genes", table["effect"] > 0], ["responds", "more"], "fewer"
    )
    table["change"] = np.where(table["q_value"] < MAX_Q, change, NO_NAME)
    # A share goes by its least effect, since the smallest p is always the largest group's. The
    # effect of a response is that of a few genes, so it goes by its evidence. What cannot be tested
    # goes by its least effect too, with twice the margin, since that counts the cells alone.
    size, is_tested = table["effect"].abs(), table["p_value"].notna()
    table["strength"] = np.select(
        [table["change"].isin(["more", "fewer"]), is_tested],
        [size - table["margin"], table["neg_log_p"]],
        size - 2 * table["margin"],
    )
    margin = table["margin"].where(is_tested)
    table = table.assign(effect_low=table["effect"] - margin, effect_high=table["effect"] + margin)
    return Findings(table, levels, genes, bulk)


def _share_tests(
    candidates: Tree, counts: Array, design: Design, comparison: Comparison
) -> list[dict[str, Any]]:
    totals, is_type = design.samples["n_cells"].to_numpy(), mark_types(candidates)
    samples, model, shares = comparison.samples, comparison.model(), counts / totals
    assert model is not None
    table = compare_shares(counts[:, samples].T, totals[samples], is_type, model)
    effect, p = table["effect"].to_numpy(), table.pop("p")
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
        is_whole=list(map(_is_shared, effect, (effect[parts] for parts in main_parts(candidates)))),
        genes_up="",
        genes_down="",
        shown=SHARE_OF_CELLS,
        levels=list(shares[:, None]),
    )
    return table.to_dict("records")


def _gene_tests(
    candidates: Tree, bulk: Pseudobulk, design: Design, comparison: Comparison, n_jobs: int
) -> list[dict[str, Any]]:
    ambient = ambient_levels(bulk, comparison)

    def test(row: int) -> Response | None:
        if candidates.table["level"][row] == "cluster":  # they would double the time
            return None
        leaves = candidates.leaves_of(row)
        return find_response(bulk, leaves, comparison, ambient, is_testable=not design.doubt)

    tested = enumerate(thread_map(test, range(len(candidates.table)), n_jobs))
    responses = {row: response for row, response in tested if response is not None}
    source, parts_of, found = source_name(bulk.expression.params), main_parts(candidates), []
    for row, response in responses.items():
        shown, largest = response.shown, response.shown.iloc[:N_RESPONDING_GENES]
        symbols = bulk.expression.symbols[shown.index]
        effect = shown["effect"].to_numpy() * response.has_genes
        parts = [responses[part] for part in parts_of[row] if part in responses]
        in_parts = [
            part.genes["effect"].reindex(shown.index, fill_value=0) @ effect for part in parts
        ]
        is_lineage = candidates.table["level"][row] == "coarse"
        is_told = is_lineage and any(part.p < MAX_Q for part in parts)
        levels = np.full((len(shown), len(design.samples)), np.nan)
        levels[:, comparison.samples] = response.levels
        found.append(
            {
                "row": row,
                "measure": "genes",
                "unit": "log2 fold change" if bulk.are_counts else f"difference in {source}",
                "effect": largest["effect"].abs().mean(),
                "margin": largest["margin"].mean(),
                "p_value": response.p,
                "neg_log_p": response.neg_log_p,
                # A lineage says less than its types do, if those respond too.
                "is_whole": _is_shared(effect @ effect, np.array(in_parts)) and not is_told,
                "genes_up": ", ".join(symbols[effect > 0]),
                "genes_down": ", ".join(symbols[effect < 0]),
                "shown": ", ".join(symbols),
                "levels": levels,
                "genes": response.genes,
            }
        )
    return found


def _is_shared(effect: float, of_parts: Array) -> bool:
    """Tell whether every part of a group has at least half of its change."""
    return not (of_parts * np.sign(effect) < 0.5 * abs(effect)).any()
