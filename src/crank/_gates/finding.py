"""Find each group's gate on some of the cells, and try it on all the others."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from crank._compute import Array, thread_map
from crank._gates.choice import allowed_genes, genes_to_try
from crank._gates.gate import Step, Target, is_worth_giving, measure_gate, write_genes, write_rule
from crank._gates.holdout import choose_way, set_aside
from crank._gates.search import Binned, find_rule
from crank._gates.thresholds import bin_values, choose_thresholds
from crank._messages import step
from crank._populations.cells import MIN_CELLS, indicator
from crank._read.expression import Expression
from crank._read.genes import require_expression
from crank._view import View

GATE_COLUMNS = ["gate", "genes", "purity", "yield", "contaminant", "lowest_purity", "remark"]


class Trial(NamedTuple):
    """The cells that a gate is tried on, and how many rules had a chance to fit those."""

    way: str
    is_tried: Array
    batch: Array | None
    n_rules: float


def find_gates(
    view: View, targets: list[Target], genes: Any, batch: Array | None, max_genes: int = 3
) -> tuple[pd.DataFrame, list[list[Step]]]:
    """Give a row for each target, and the steps of its gate if it has one."""
    expression = require_expression(view.expression)
    is_allowed, has_genes = allowed_genes(view.adata, expression, genes), expression.has_genes
    ways = set_aside(view.tree.leaves.community, view.shuffled, batch)
    way_of = [choose_way(target.is_own & has_genes, ways) for target in targets]
    gates: list[list[Step]] = [[] for _ in targets]
    for way in set(way_of):
        places = [
            p for p, own in enumerate(way_of) if own == way and targets[p].is_own.sum() >= MIN_CELLS
        ]
        wanted = [targets[place] for place in places]
        found = _search(view, wanted, ways[way], is_allowed, max_genes) if places else []
        for place, steps in zip(places, found, strict=True):
            gates[place] = steps

    step("trying the gates")
    weights, values = read_columns(view, [clause.position for steps in gates for clause in steps])
    rows = []
    for target, steps, way in zip(targets, gates, way_of, strict=True):
        picked = weights * np.all(
            [clause.holds(values[clause.position]) for clause in steps], axis=0
        )
        n_rules = 1 if way else float(is_allowed.sum()) ** len(steps)
        tried = Trial(
            way, ways[way] & has_genes, batch if way == "other samples" else None, n_rules
        )
        rows.append(_judge(expression, target, steps, picked, tried))
    table = pd.DataFrame(rows, columns=GATE_COLUMNS, dtype=object)
    table = table.astype(dict.fromkeys(["purity", "yield", "lowest_purity"], float))
    return table, [
        steps if pd.notna(rule) else [] for steps, rule in zip(gates, table["gate"], strict=True)
    ]


def read_columns(view: View, positions: list[int]) -> tuple[Array, dict[int, Array]]:
    """Give how many cells each cell stands for, and some genes of all cells by their positions.

    A matrix on disk that this call has been through already is not read again. The sampled cells
    then stand for the others.
    """
    expression, wanted = require_expression(view.expression), np.unique(positions).astype(int)
    weights = expression.has_genes.astype(float)
    if expression.matrix.held is None or view.subsample is None:
        columns = expression.matrix.take_sparse_columns(wanted)
    else:
        cells = view.subsample.cells
        weights = np.bincount(cells, view.subsample.weights, len(weights))
        columns = indicator(cells, len(weights)) @ expression.values_as_given(
            view.subsample, wanted
        )
    return weights, dict(zip(wanted.tolist(), np.nan_to_num(columns.T.toarray()), strict=True))


def _search(
    view: View, targets: list[Target], is_aside: Array, is_allowed: Array, max_genes: int
) -> list[list[Step]]:
    """Find gates on the sampled cells that are not set aside."""
    expression, sampled = view.expression, view.subsample
    assert expression is not None
    assert sampled is not None
    step("searching for gates")
    is_choosing = ~is_aside[sampled.cells]
    choosing = replace(sampled, weights=sampled.weights * is_choosing)
    positions = genes_to_try(
        choosing, is_allowed, targets, view.tree.leaves, view.options.n_threads
    )
    if len(positions) == 0:
        return [[] for _ in targets]
    values = expression.values_as_given(sampled, positions)[is_choosing].T.toarray(order="C")
    are_counts = expression.units.form == "counts" and expression.units.log_base is None
    thresholds = choose_thresholds(values, are_counts=are_counts)
    cells = Binned(bin_values(values, thresholds).T, sampled.weights[is_choosing])

    def steps_of(target: Target) -> list[Step]:
        is_own = target.is_own[sampled.cells[is_choosing]]
        rule = find_rule(cells, is_own, max_genes) if is_own.any() else None
        clauses = sorted(() if rule is None else rule.clauses, key=lambda own: not own.is_present)
        return [
            Step(int(positions[gene]), float(thresholds[gene, at]), is_present)
            for gene, at, is_present in clauses
        ]

    return list(thread_map(steps_of, targets, view.options.n_threads))


def _judge(
    expression: Expression, target: Target, steps: list[Step], is_picked: Array, tried: Trial
) -> dict[str, Any]:
    is_own, (way, is_tried, batch, n_rules) = target.is_own, tried
    if is_own.sum() < MIN_CELLS:
        return {"remark": "It has too few cells for a gate."}
    judged = is_tried if way else slice(None)
    if not steps or not is_worth_giving(is_own[judged], is_picked[judged], n_rules):
        return {"remark": "No gate picks it out."}

    row = {
        "gate": write_rule(steps, expression.names),
        "genes": write_genes(steps, expression.symbols),
    }
    if not way:
        return row | {"remark": "It has too few cells to try the gate on others."}
    return row | measure_gate(target, is_picked, is_tried, batch) | {"remark": f"Tried on {way}."}
