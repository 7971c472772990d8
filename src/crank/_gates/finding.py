"""Find each group's gate on some of the cells, and try it on all the others."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from crank._compute import MOST, Array, divide, thread_map
from crank._gates.choice import genes_to_try
from crank._gates.gate import Step, Target, is_worth_giving, measure_gate
from crank._gates.panel import allowed_genes, with_antibodies
from crank._gates.search import Binned, find_rule, flaws_of
from crank._gates.thresholds import bin_values, choose_thresholds
from crank._messages import step
from crank._populations.cells import MIN_CELLS, indicator
from crank._read.genes import require_expression
from crank._read.sources import source_name
from crank._view import View

GATE_COLUMNS = [
    *("gate", "genes", "purity", "yield"),
    *("contaminant", "lowest_purity", "remark", "n_picked"),
]
FIGURES = ["purity", "yield", "lowest_purity", "n_picked"]
#: One in so many cells is set aside, if that leaves a group enough for figures.
ONE_IN = 3
#: A sign is + or minus only if this share of the cells below the threshold lack the gene.
MIN_LACKING = 0.8


class Gates(NamedTuple):
    """A row for each target, the steps of each that has a gate, and the genes that those are of."""

    table: pd.DataFrame
    steps: list[list[Step]]
    view: View


def find_gates(
    view: View, targets: list[Target], genes: Any, batch: Array | None, max_genes: int = 3
) -> Gates:
    """Choose each gate on two thirds of the cells of every sample, and try it on the others."""
    view = with_antibodies(view, genes)
    expression = require_expression(view.expression)
    is_allowed, has_genes = allowed_genes(expression, genes), expression.has_genes
    # Whole samples could be one tissue of three, or the one that was sorted.
    strata = [view.tree.leaves.community, np.zeros(len(has_genes)) if batch is None else batch]
    in_order = view.shuffled[np.lexsort([stratum[view.shuffled] for stratum in strata[::-1]])]
    is_aside = np.argsort(in_order) % ONE_IN == 1
    sizes = np.array([np.count_nonzero(target.is_own & has_genes) for target in targets])
    has_figures = sizes >= ONE_IN * MIN_CELLS
    gates: list[list[Step]] = [[] for _ in targets]
    for is_tried in (True, False):
        if places := np.flatnonzero((has_figures == is_tried) & (sizes >= MIN_CELLS)).tolist():
            found = _search(
                view, [targets[at] for at in places], is_aside & is_tried, is_allowed, max_genes
            )
            for place, steps in zip(places, found, strict=True):
                gates[place] = steps

    step("trying the gates")
    weights, values = read_columns(view, [clause.position for steps in gates for clause in steps])
    rows: list[dict[str, Any]] = []
    for target, steps, size, is_tried in zip(targets, gates, sizes, has_figures, strict=True):
        passes = [clause.holds(values[clause.position]) for clause in steps]
        picked = weights * np.all(passes, axis=0)
        tried = weights * is_aside if is_tried else weights
        n_rules = 1 if is_tried else float(is_allowed.sum()) ** len(steps)
        texts = {
            "gate": " and ".join(clause.rule for clause in steps),
            "genes": " ".join(map(str, steps)),
        }
        if size < MIN_CELLS:
            rows.append({"remark": "It has too few cells for a gate."})
        elif not steps or not is_worth_giving(target.is_own, picked, tried, n_rules):
            rows.append({"remark": "No gate picks it out."})
            steps.clear()
        elif is_tried:
            rows.append(texts | measure_gate(target, picked, tried, batch))
        else:
            rows.append(texts | {"remark": "It has too few cells to say how pure the gate is."})
    table = gate_table(rows)
    table.attrs["source"] = source_name(expression.params)
    return Gates(table, gates, view)


def gate_table(rows: list[dict[str, Any]]) -> pd.DataFrame:
    """Give a table with all the columns, whichever the rows have."""
    table = pd.DataFrame(rows, columns=GATE_COLUMNS, dtype=object)
    return table.astype(dict.fromkeys(FIGURES, float))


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
        columns = indicator(cells, len(weights)) @ expression.as_given(cells)[:, wanted]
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
    to_try = genes_to_try(choosing, is_allowed, targets, view.tree.leaves, view.options.n_threads)
    positions = np.unique(np.concatenate(to_try))
    if len(positions) == 0:
        return [[] for _ in targets]
    values = expression.as_given(sampled.cells)[:, positions][is_choosing].T.toarray(order="C")
    are_counts = expression.units.form == "counts" and expression.units.log_base is None
    thresholds = choose_thresholds(values, are_counts=are_counts)
    weights = sampled.weights[is_choosing]
    cells = Binned(bin_values(values, thresholds).T, weights)

    has_gene = sampled.is_detected(sampled.values[:, positions][is_choosing].toarray())
    everyone = np.full(len(weights), True)
    having = Binned(np.where(has_gene, cells.bins, 0), weights).passing(everyone)[1]
    # A threshold is on-off if nearly all cells below it lack the gene.
    below = cells.passing(everyone)[0]
    n_having = np.einsum("i,ij", weights, has_gene)  # `@` would copy it as numbers
    is_on_off = n_having[:, None] - having <= (1 - MIN_LACKING) * below

    names, symbols = expression.names[positions], expression.symbols[positions]

    def steps_of(number: int) -> list[Step]:
        is_own = targets[number].is_own[sampled.cells[is_choosing]]
        genes = np.searchsorted(positions, to_try[number])
        if not is_own.any() or len(genes) == 0:
            return []
        n_own = weights[is_own] @ has_gene[is_own][:, genes]
        in_group = n_own / weights[is_own].sum()
        in_others = divide(n_having[genes] - n_own, weights[~is_own].sum())
        # For a gene to be called absent, it also has to be so in the group itself.
        is_plain = np.stack([is_on_off[genes] & (in_group < MOST)[:, None], is_on_off[genes]])
        tried = cells if len(genes) == len(positions) else Binned(cells.bins[:, genes], weights)
        rule = find_rule(tried, is_own, max_genes, flaws_of(is_plain, in_group - in_others))
        steps = []
        for place, at, is_present in () if rule is None else rule.clauses:
            gene, has_sign = genes[place], bool(is_plain[int(is_present), place, at])
            named = int(positions[gene]), names[gene], symbols[gene]
            steps.append(Step(*named, float(thresholds[gene, at]), is_present, has_sign))
        return sorted(steps, key=lambda step: not step.is_present)

    return list(thread_map(steps_of, range(len(targets)), view.options.n_threads))
