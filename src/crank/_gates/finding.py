"""Find each group's gate on some of the cells, and try it on all the others."""

from dataclasses import replace
from keyword import iskeyword
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from crank._compute import Array, divide, indicator, thread_map
from crank._core.communities import Communities
from crank._core.options import check_whole
from crank._expression.contrast import on_off_scores
from crank._expression.reading import require_expression
from crank._expression.sources import source_name
from crank._expression.sums import MIN_CELLS, Subsample, best_genes
from crank._gates.panel import allowed_genes, with_antibodies
from crank._gates.search import Binned, bin_values, choose_thresholds, clause_penalties, find_rule
from crank._io.labels import NamedCommunities, find_labels, text_index
from crank._io.objects import read_batches
from crank._messages import argument, count, percent, shortened, step
from crank._refine.levels import LEVELS
from crank._refine.nesting import Tree
from crank._refine.stored_tree import level_of
from crank._view import View

MAX_GENES_IN_GATE = 3
GATE_COLUMNS = [
    *("gate", "genes", "purity", "yield"),
    *("contaminant", "lowest_purity", "remark", "n_picked"),
]
FIGURES = ["purity", "yield", "lowest_purity", "n_picked"]
#: One in so many cells is set aside, if that leaves a group enough for figures.
HELD_OUT_ONE_IN = 3
#: A sign is + or minus only if this share of the cells below the threshold lack the gene.
MIN_LACKING = 0.8
#: A group is dim if this share of its cells have the gene, but are below the threshold.
MIN_DIM = 0.8

MINUS = "\N{MINUS SIGN}"
#: A gate has to bring the purity this much of the way from the group's share of all cells to 1,
#: pick this much of the group, and do so beyond chance.
MIN_PURITY_GAINED = 0.25
MIN_YIELD = 0.1
MAX_CHANCE = 1e-3

#: Each group brings so many genes that it has more of, and so many more vary most between all
#: groups.
N_OWN_GENES = 40
N_VARYING_GENES = 200


class Step(NamedTuple):
    """One gene, by its column in the user's matrix, above or else at most a threshold."""

    position: int
    name: str
    symbol: str
    threshold: float
    is_present: bool
    #: Whether the threshold parts the cells that have the gene from those that lack it.
    is_on_off: bool

    def holds(self, values: Array) -> Array:
        """Mark the cells that pass."""
        return (values.astype(float) > self.threshold) == self.is_present

    @property
    def rule(self) -> str:
        """Its text for `DataFrame.eval`."""
        name = (
            self.name if self.name.isidentifier() and not iskeyword(self.name) else f"`{self.name}`"
        )
        return f"{name} {'>' if self.is_present else '<='} {self.threshold:.10g}"

    def __str__(self) -> str:
        signs = (MINUS, "+") if self.is_on_off else ("-low", "-high")
        return self.symbol + signs[self.is_present]


class Gates(NamedTuple):
    """The table of gates, the steps of each gate, and the view whose genes they refer to."""

    table: pd.DataFrame
    steps: list[list[Step]]
    view: View


class Target(NamedTuple):
    """A group to gate, its cells, and the groups by which contaminating cells are named."""

    label: str
    is_own: Array
    groups: NamedCommunities


def find_gates(
    view: View,
    targets: list[Target],
    genes: Any,
    batch: Array | None,
    max_genes: int = MAX_GENES_IN_GATE,
) -> Gates:
    """Fit each gate on two thirds of the cells of every sample, and evaluate it on the rest."""
    view = with_antibodies(view, genes)
    expression = require_expression(view.expression)
    is_allowed, has_genes = allowed_genes(expression, genes), expression.has_genes
    # Whole samples could be one tissue of three, or the one that was sorted.
    strata = [view.tree.leaves.community, np.zeros(len(has_genes)) if batch is None else batch]
    in_order = view.shuffled[np.lexsort([stratum[view.shuffled] for stratum in strata[::-1]])]
    is_aside = np.argsort(in_order) % HELD_OUT_ONE_IN == 1
    sizes = np.array([np.count_nonzero(target.is_own & has_genes) for target in targets])
    has_figures = sizes >= HELD_OUT_ONE_IN * MIN_CELLS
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
    """Return a table with all the columns, whichever the rows have."""
    table = pd.DataFrame(rows, columns=GATE_COLUMNS, dtype=object)
    return table.astype(dict.fromkeys(FIGURES, float))


def read_columns(view: View, positions: list[int]) -> tuple[Array, dict[int, Array]]:
    """Return each cell's sampling weight, and some genes of all cells by their positions.

    A matrix on disk that this call has already read is not read again, and the sampled cells then
    stand for the others.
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
    n_having = np.einsum("i,ij", weights, has_gene)  # `@` would copy it as numbers
    leaf = view.tree.leaves.community[sampled.cells[is_choosing]]
    is_on_off = _are_on_off(cells, has_gene, leaf)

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
        is_plain = is_on_off[:, genes]
        is_plain[0, in_group >= 0.5] = False
        tried = cells if len(genes) == len(positions) else Binned(cells.bins[:, genes], weights)
        rule = find_rule(tried, is_own, max_genes, clause_penalties(is_plain, in_group - in_others))
        steps = []
        for place, at, is_present in () if rule is None else rule.clauses:
            gene, has_sign = genes[place], bool(is_plain[int(is_present), place, at])
            named = int(positions[gene]), names[gene], symbols[gene]
            steps.append(Step(*named, float(thresholds[gene, at]), is_present, has_sign))
        return sorted(steps, key=lambda step: not step.is_present)

    return list(thread_map(steps_of, range(len(targets)), view.options.n_threads))


def _are_on_off(cells: Binned, has_gene: Array, group: Array) -> Array:
    """Mark the (2, n_genes, n_thresholds) clauses that can be written with a minus or a plus.

    Nearly all cells below such a threshold lack the gene, and no group there is dim. A minus also
    has to exclude most cells with the gene.
    """
    having = Binned(np.where(has_gene, cells.bins, 0), cells.weights)

    def having_below(is_counted: Array) -> Array:
        n_having = np.einsum("i,ij", cells.weights[is_counted], has_gene[is_counted])
        return n_having[:, None] - having.passing(is_counted)[1]

    everyone = np.full(len(group), True)
    n_below = having_below(everyone)
    is_on_off = n_below <= (1 - MIN_LACKING) * cells.passing(everyone)[0]
    labels, sizes = np.unique(group, return_counts=True)
    for label in labels[sizes >= MIN_CELLS]:
        is_member = group == label
        is_on_off &= having_below(is_member) < MIN_DIM * cells.weights[is_member].sum()
    excludes_most = having.passing(everyone)[1] >= n_below
    return np.stack([is_on_off & excludes_most, is_on_off])


def measure_gate(
    target: Target, picked: Array, tried: Array, batch: Array | None
) -> dict[str, Any]:
    """Return the purity and yield on the held-out cells, and the lowest purity in any sample.

    `picked` and `tried` are sampling weights, with 0 for the other cells.
    """
    is_own, counted = target.is_own, picked * (tried > 0)
    others = np.bincount(target.groups.communities.community + 1, counted * ~is_own)
    label = ["unlabelled cells", *target.groups.names][others.argmax()]
    lowest, n_picked = np.nan, int(np.count_nonzero(counted))
    if batch is not None and batch.max() > 0:
        in_samples, hits = (
            np.bincount(batch + 1, cells)[1:] for cells in (picked, picked * is_own)
        )
        lowest = pd.Series(divide(hits, in_samples))[in_samples >= MIN_CELLS].min()
    return {
        "purity": counted[is_own].sum() / counted.sum(),
        "yield": counted[is_own].sum() / tried[is_own].sum(),
        "contaminant": f"{shortened(label)} ({percent(others.max() / counted.sum())})"
        if others.any()
        else None,
        "lowest_purity": lowest,
        "n_picked": n_picked,
        "remark": f"The purity is that of {count(n_picked, 'picked cell')}, set aside beforehand.",
    }


def is_worth_giving(is_own: Array, picked: Array, tried: Array, n_rules: float) -> bool:
    """Tell whether a gate enriches a group significantly, given the number of rules tried."""
    counted, share = picked * (tried > 0), tried[is_own].sum() / tried.sum()
    if counted[is_own].sum() < max(MIN_YIELD * tried[is_own].sum(), 1):
        return False
    purity, n_picked = counted[is_own].sum() / counted.sum(), np.count_nonzero(counted)
    chance = special.bdtrc(round(purity * n_picked) - 1, n_picked, share) * n_rules
    return bool(purity - share >= MIN_PURITY_GAINED * (1 - share) and chance < MAX_CHANCE)


def genes_to_try(
    cells: Subsample, is_allowed: Array, targets: list[Target], leaves: Communities, n_jobs: int
) -> list[Array]:
    """Return the positions of each group's own genes, and of those that may exclude other groups.

    They do not depend on the other targets, so a group has one gate whoever asks for it.
    """
    if is_allowed.sum() <= N_OWN_GENES + N_VARYING_GENES:
        return [np.flatnonzero(is_allowed)] * len(targets)
    leaf = leaves.community[cells.cells]
    leaf = np.where(leaf < 0, leaves.count, leaf)
    sums = replace(cells, eligible=is_allowed, lists=None).sum_by(
        leaf, leaves.count + 1, n_jobs=n_jobs
    )
    varying, chosen = sums.most_varying(N_VARYING_GENES).positions, []
    mean, everyone = sums.each().mean, np.arange(leaves.count + 1)
    for target in targets:
        inside = np.unique(leaf[target.is_own[cells.cells]])
        rest = np.setdiff1d(everyone, inside)
        # Beside all other cells, and beside the group that it is most easily mistaken for.
        profile = sums.union(inside)
        distance = ((mean[rest] - profile.mean) ** 2).sum(axis=1)
        nearest = rest[np.argsort(np.where(sums.weights[rest] >= MIN_CELLS, distance, np.inf))[:1]]
        beside_all, beside_nearest = (
            on_off_scores(profile, sums.union(other)) for other in (rest, nearest)
        )
        best = [
            best_genes(scores, N_OWN_GENES // 2) for scores in (beside_all, abs(beside_nearest))
        ]
        chosen.append(np.union1d(varying, sums.positions[np.concatenate(best)]))
    return chosen


def gates_of(
    view: View, groups: list[Any] | None, genes: Any, max_genes: int
) -> tuple[list[Target], Gates]:
    """Return the targets for some labels, or for the whole level of the view, and their gates."""
    check_whole("max_genes", max_genes, minimum=1)
    if any(map(pd.api.types.is_list_like, groups or ())):
        raise TypeError(
            f"{argument('groups')} takes labels, not lists of them. For one gate on several "
            "groups, give those one label in a new column."
        )
    tree, level = view.tree, level_of(view.column, view.tree.key)
    rows = tree.table[tree.table["level"] != "cluster"]
    rows = pd.concat([rows[rows["level"] == level], rows]).drop_duplicates("label")
    wanted = tree.levels[level].names if groups is None else groups
    found = find_labels(wanted, text_index(rows["label"]), argument("groups"))
    targets = [target_of(tree, tree, row) for row in rows.index[found]]
    key = view.settings.batch_key
    batch = None if key is None else read_batches(view.adata, key).communities.community
    return targets, find_gates(view, targets, genes, batch, int(max_genes))


def target_of(tree: Tree, groups: Tree, row: int) -> Target:
    """Return one group as a target, with the other groups of its level as possible contaminants."""
    level = groups.table["level"][row]
    others = tree.levels[level if level in LEVELS else "middle"]
    if level == "fine":  # a type without subtypes keeps its one label
        fine = tree.table[tree.table["level"] == "fine"].set_index("label").loc[others.names]
        of_parent = tree.table["label"].to_numpy()[fine["parent"]]
        names = np.where(fine["parent"].duplicated(keep=False), others.names, of_parent)
        others = others._replace(names=text_index(names))
    is_own = groups.groups([row]).communities.community == 0
    return Target(groups.table["label"][row], is_own, others)
