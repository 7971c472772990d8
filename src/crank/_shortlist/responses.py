"""Test each gene of a group, and whether enough have changed for a response."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from crank._compute import MAX_Q, NEARLY_ALL, TINY, Array, divide, indicator, q_values
from crank._differential.count_model import compare_counts, library_sizes
from crank._differential.design import Comparison
from crank._differential.regression import Effects, regress
from crank._expression.gene_names import decide
from crank._expression.sums import MIN_CELLS
from crank._refine.merging import MIN_CELLS_TO_BE_SEEN
from crank._shortlist.pseudobulk import Pseudobulk

#: Sex and genotype part any few donors by a gene or two. So a response needs this many.
N_RESPONDING_GENES = 3
#: So many genes of a response are named, and keep their level in each sample.
N_GENES_SHOWN = 8
#: A gene is tested if the group has this many counts of it, in all its samples together.
MIN_COUNTS = 15
#: The least change that counts: in log2 units, or else in standard deviations between cells.
MIN_LOG2_CHANGE = 0.5
MIN_STANDARD_CHANGE = 0.2
#: Ambient RNA can add or take this share of a gene's level in the whole sample.
AMBIENT_SHARE = 0.2
#: Why a gene does not count towards a response. They are stored by their places.
REMARKS = (
    "",
    "The change is small.",
    "Ambient RNA could explain the change.",
    "A shift between subtypes could explain the change.",
    "Such genes often follow the donor or the handling of the cells.",
)
PER_MILLION = 1e6


class Response(NamedTuple):
    """The evidence on one group in one comparison."""

    #: A row for each gene that was tested, by its position, the surest that count first.
    genes: pd.DataFrame
    #: The few that changed most, and their (n_shown, n_samples) levels, which are NaN in a sample
    #: with too few of the cells.
    shown: pd.DataFrame
    levels: Array
    #: NaN without replicates.
    p: float
    #: -log p, not capped at p = 1, which orders the groups that are not significant.
    neg_log_p: float
    #: Whether any gene counts towards a response.
    has_genes: bool


def find_response(
    bulk: Pseudobulk, leaves: Array, comparison: Comparison, ambient: Array, *, is_testable: bool
) -> Response | None:
    """Compare the genes of some leaves, unless they have too few cells on a side."""
    place = bulk.sums.places(np.flatnonzero(np.isin(bulk.leaf, leaves)), comparison.samples)
    sums, n_cells = bulk.sums.add_up(place, len(comparison.samples))
    is_used = n_cells >= MIN_CELLS_TO_BE_SEEN
    sides = comparison.is_treated[is_used]
    model = comparison.model(is_used)
    if model is None or np.bincount(sides, n_cells[is_used]).min() < MIN_CELLS:
        return None

    sums, side_of_row = sums[is_used], np.append(comparison.is_treated, -1)[place]
    n_on_side = np.bincount(comparison.is_treated, n_cells)
    of_sides = [np.unique(bulk.second_of_row[side_of_row == side]) for side in (0, 1)]
    second = np.array([bulk.second[rows].sum(axis=0) for rows in of_sides])
    second /= n_on_side[:, None]
    if bulk.are_counts:
        genes = np.flatnonzero(bulk.is_measured & (sums.sum(axis=0) >= MIN_COUNTS - 0.5))
    else:
        means = np.array([sums[sides == side].sum(axis=0) for side in (False, True)])
        means /= np.bincount(sides, n_cells[is_used])[:, None]
        variance = (second - means**2).mean(axis=0)
        genes = np.flatnonzero(bulk.is_measured & (variance > 1e-6 * second.mean(axis=0)))
    if len(genes) < N_RESPONDING_GENES:
        return None

    sums = sums.take(genes, axis=1)
    sizes = np.maximum(library_sizes(sums), 1) if bulk.are_counts else n_cells[is_used]
    levels = sums / (sizes / (PER_MILLION if bulk.are_counts else 1)).astype(np.float32)[:, None]
    by_side = np.array([levels[sides == side].mean(axis=0) for side in (False, True)])
    if bulk.are_counts:
        min_quasi_dispersion = _min_quasi_dispersion(sums, sides, second[:, genes], n_on_side)
        found = compare_counts(model, sums, sizes, min_quasi_dispersion=min_quasi_dispersion)
        unit, least = 1 / np.log(2), MIN_LOG2_CHANGE
        is_ambient = _could_be_ambient(ambient[genes], by_side)
    else:
        # In units of each gene's spread between cells, all genes have the same noise.
        unit = np.sqrt(variance[genes])
        found = regress(model, levels / unit, np.tile(1 / sizes[:, None], len(genes)))
        least, is_ambient = MIN_STANDARD_CHANGE * unit, np.full(len(genes), False)
    effect, p = found.effect * unit, found.p

    # A gene counts with as much of its change as remains within the subtypes.
    within, promising = np.ones(len(genes)), np.flatnonzero(p < MAX_Q)
    within[promising] = _share_within_subtypes(bulk, side_of_row, genes[promising])
    is_listed = ~(bulk.expression.is_eligible & decide(bulk.expression.gene_lists))[genes]
    reasons = [is_listed, within < 0.5, is_ambient, abs(effect) < least]
    remark = np.select(reasons, range(len(reasons), 0, -1), 0).astype(np.int8)
    evidence = p.copy()
    reduced = found._replace(effect=found.effect * within)
    evidence[promising] = Effects(*(column[promising] for column in reduced)).p
    evidence[remark > 0] = 1

    # Simes' test, without the first genes: a test that at least so many have changed.
    order = np.lexsort((p, evidence))
    n_genes = max(np.count_nonzero(~is_listed), N_RESPONDING_GENES)
    others = evidence[order][N_RESPONDING_GENES - 1 : n_genes]
    of_group = (others * len(others) / np.arange(1, len(others) + 1)).min()
    neg_log_p = -np.log(max(of_group if of_group < MAX_Q else others[0] * len(others), TINY**2))
    n_changed = max(int(np.sum(q_values(evidence) < MAX_Q)), N_RESPONDING_GENES)

    is_testable = is_testable and comparison.has_replicates(is_used)
    detected = second[:, genes] if bulk.are_counts else np.full_like(by_side, np.nan)
    columns = {
        "effect": effect / comparison.span,
        "margin": found.margin * unit / comparison.span,
        "p_value": p if is_testable else np.nan,
        **dict(zip(["reference_level", "level"], by_side, strict=True)),
        **dict(zip(["reference_detected", "detected"], detected, strict=True)),
        "remark": remark,
    }
    table = pd.DataFrame(columns, genes)
    n_changed = min(n_changed, int(np.sum(remark == 0)))
    changed = order[: n_changed or N_RESPONDING_GENES]
    least_change = (table["effect"].abs() - table["margin"]).to_numpy()[changed]
    shown = changed[np.argsort(-least_change)[:N_GENES_SHOWN]]
    per_sample = np.full((len(shown), len(is_used)), np.nan)
    per_sample[:, is_used] = levels[:, shown].T
    p_of_group = of_group if is_testable else np.nan
    tables = table.iloc[order], table.iloc[shown]
    return Response(*tables, per_sample, p_of_group, neg_log_p, n_changed > 0)


def _min_quasi_dispersion(sums: Array, sides: Array, detected: Array, n_cells: Array) -> Array:
    """Return a lower bound on the quasi-dispersion, from the share of cells that have each gene.

    A thousand counts from a few stray cells are few observations.
    """
    counts = np.array([sums[~sides].sum(axis=0), sums[sides].sum(axis=0)])
    of_sides = divide(counts, detected * n_cells[:, None]) * (1 - detected)
    return np.maximum((of_sides * counts).sum(axis=0) / counts.sum(axis=0), 1)


def ambient_levels(bulk: Pseudobulk, comparison: Comparison) -> Array:
    """Give each gene's counts per million in whole samples, on the side that has more of it."""
    side = np.full(bulk.sums.sample.max() + 1, -1)
    side[comparison.samples] = comparison.is_treated
    sums, _ = bulk.sums.add_up(side[bulk.sums.sample], 2)
    return (PER_MILLION * divide(sums, sums.sum(axis=1, dtype=float)[:, None])).max(axis=0)


def _could_be_ambient(ambient: Array, by_side: Array) -> Array:
    """Find the genes whose change is small beside what the other cells of a sample have of them."""
    is_foreign = ambient > by_side.max(axis=0)
    return is_foreign & (abs(by_side[1] - by_side[0]) < AMBIENT_SHARE * ambient)


def _share_within_subtypes(bulk: Pseudobulk, side_of_row: Array, genes: Array) -> Array:
    """Return the share of each gene's change that is left if both sides have the same subtypes."""
    rows = np.flatnonzero(side_of_row >= 0)
    stratum, side = pd.factorize(bulk.sums.group[rows])[0], side_of_row[rows]
    if stratum.max() == 0:
        return np.ones(len(genes))
    values, sizes = bulk.sums.values[np.ix_(rows, genes)], bulk.totals[rows]
    mix = np.bincount(2 * stratum + side, sizes, 2 * stratum.max() + 2).reshape(-1, 2)
    mix = divide(mix, mix.sum(axis=0))
    is_of_side = mix >= NEARLY_ALL * mix.sum(axis=1, keepdims=True)
    # Clusters that each side has to itself are its state of the same cells, and no subtypes.
    if (mix * is_of_side).any(axis=0).all():
        stratum = np.where(is_of_side.any(axis=1)[stratum], stratum.max() + 1, stratum)

    by_both = indicator(2 * stratum + side, 2 * stratum.max() + 2)
    sums = (by_both @ values).reshape(stratum.max() + 1, 2, -1)
    sizes = (by_both @ sizes).reshape(-1, 2, 1)
    (overall,) = np.diff(divide(sums.sum(axis=0), sizes.sum(axis=0)), axis=0)
    weights = divide(sizes.prod(axis=1), sizes.sum(axis=1))  # those of Mantel and Haenszel
    changes = np.diff(divide(sums, sizes), axis=1)[:, 0]
    within = divide((weights * changes).sum(axis=0), weights.sum())
    return np.clip(divide(within * np.sign(overall), abs(overall), 1.0), 0, 1)
