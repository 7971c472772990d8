"""Find each group's gate on some of the cells, and try it on all the others."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from crank._compute import Array, thread_map
from crank._gates.choice import genes_to_try
from crank._gates.gate import Step, Target, is_worth_giving, measure_gate, write_genes, write_rule
from crank._gates.holdout import choose_way, set_aside
from crank._gates.search import Binned, find_rule
from crank._gates.thresholds import bin_values, choose_thresholds
from crank._graph.communities import Communities
from crank._input.options import Options
from crank._messages import step
from crank._populations.cells import MIN_CELLS
from crank._populations.genes import Subsample
from crank._read.expression import Expression

GATE_COLUMNS = ["gate", "genes", "purity", "yield", "contaminant", "lowest_purity", "remark"]
MAX_GENES_IN_GATE = 3


class Gating(NamedTuple):
    """What gates are found from."""

    expression: Expression
    subsample: Subsample
    #: The finest groups, of which every target is a union.
    leaves: Communities
    shuffled: Array
    batch: Array | None
    is_allowed: Array
    max_genes: int = MAX_GENES_IN_GATE


def find_gates(gating: Gating, targets: list[Target]) -> tuple[pd.DataFrame, list[list[Step]]]:
    """Give a row for each target, and the steps of its gate if it has one."""
    step("searching for gates")
    expression, has_genes = gating.expression, gating.expression.has_genes
    ways = set_aside(gating.leaves.community, gating.shuffled, gating.batch)
    way_of = [choose_way(target.is_own & has_genes, ways) for target in targets]
    gates: list[list[Step]] = [[] for _ in targets]
    for way in set(way_of):
        places = [
            p for p, own in enumerate(way_of) if own == way and targets[p].is_own.sum() >= MIN_CELLS
        ]
        found = _search(gating, [targets[place] for place in places], ways[way]) if places else []
        for place, steps in zip(places, found, strict=True):
            gates[place] = steps

    step("trying the gates")
    values, rows = read_columns(expression, [own.position for steps in gates for own in steps]), []
    for target, steps, way in zip(targets, gates, way_of, strict=True):
        is_picked = has_genes & np.all([own.holds(values(own.position)) for own in steps], axis=0)
        rows.append(_judge(gating, target, steps, is_picked, ways[way] & has_genes, way))
    table = pd.DataFrame(rows, columns=GATE_COLUMNS, dtype=object)
    table = table.astype(dict.fromkeys(["purity", "yield", "lowest_purity"], float))
    return table, [
        steps if pd.notna(rule) else [] for steps, rule in zip(gates, table["gate"], strict=True)
    ]


def read_columns(expression: Expression, positions: list[int]) -> Callable[[int], Array]:
    """Read some genes of all cells in one pass. Give a function from a position to its values."""
    wanted = np.unique(positions).astype(int)
    columns = expression.matrix.take_sparse_columns(wanted)

    def values(position: int) -> Array:
        return np.nan_to_num(columns[:, [np.searchsorted(wanted, position)]].toarray().ravel())

    return values


def _search(gating: Gating, targets: list[Target], is_aside: Array) -> list[list[Step]]:
    """Find gates on the sampled cells that are not set aside."""
    expression, sampled = gating.expression, gating.subsample
    is_choosing = ~is_aside[sampled.cells]
    choosing = replace(sampled, weights=sampled.weights * is_choosing)
    positions = genes_to_try(choosing, gating.is_allowed, targets, gating.leaves)
    if len(positions) == 0:
        return [[] for _ in targets]
    values = expression.values_as_given(sampled, positions)[is_choosing].T.toarray(order="C")
    are_counts = expression.units.form == "counts" and expression.units.log_base is None
    thresholds = choose_thresholds(values, are_counts=are_counts)
    cells = Binned(bin_values(values, thresholds).T, sampled.weights[is_choosing])

    def steps_of(target: Target) -> list[Step]:
        is_own = target.is_own[sampled.cells[is_choosing]]
        rule = find_rule(cells, is_own, gating.max_genes) if is_own.any() else None
        clauses = sorted(() if rule is None else rule.clauses, key=lambda own: not own.is_present)
        return [
            Step(int(positions[gene]), float(thresholds[gene, at]), is_present)
            for gene, at, is_present in clauses
        ]

    return list(thread_map(steps_of, targets, Options().n_threads))


def _judge(
    gating: Gating, target: Target, steps: list[Step], is_picked: Array, is_tried: Array, way: str
) -> dict[str, Any]:
    is_own, expression = target.is_own, gating.expression
    if is_own.sum() < MIN_CELLS:
        return {"remark": "It has too few cells for a gate."}
    if way:
        is_worth = is_worth_giving(is_own[is_tried], is_picked[is_tried], n_rules=1)
    else:
        is_worth = is_worth_giving(
            is_own, is_picked, n_rules=float(gating.is_allowed.sum()) ** len(steps)
        )
    if not steps or not is_worth:
        return {"remark": "No gate picks it out."}

    row = {
        "gate": write_rule(steps, expression.names),
        "genes": write_genes(steps, expression.symbols),
    }
    if not way:
        return row | {"remark": "It has too few cells to try the gate on others."}
    batch = gating.batch if way == "other samples" else None
    return row | measure_gate(target, is_picked, is_tried, batch) | {"remark": f"Tried on {way}."}
