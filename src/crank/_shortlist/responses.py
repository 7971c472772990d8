"""Test each gene of a group, and whether enough have changed for the group to respond."""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import pandas as pd

from crank._compute import MAX_Q, NEARLY_ALL, TINY, Array, divide, indicator, q_values
from crank._differential.design import Comparison, Design, Stratum
from crank._differential.expression import (
    adds_up,
    effective_library_sizes,
    filter_by_expression,
    leave_one_out,
    quasi_likelihood_test,
)
from crank._differential.linear import Effects, combine_estimates
from crank._differential.moderation import leave_one_mean_out, moderated_t_test
from crank._expression.coverage import STRAY_SHARE
from crank._expression.gene_names import decide
from crank._expression.sums import MIN_CELLS
from crank._messages import listing, notice
from crank._refine.merging import MIN_CELLS_TO_BE_SEEN
from crank._shortlist.pseudobulk import Pseudobulk

#: Sex and genotype part any few donors by a gene or two. So a response needs this many.
N_RESPONDING_GENES = 3
#: So many genes of a response are named, and keep their level in each sample.
N_GENES_SHOWN = 8
#: The least change that counts, in log2 units.
MIN_LOG2_CHANGE = 0.5
#: The same for values that are no counts, in standard deviations between cells.
MIN_STANDARD_CHANGE = 0.2
#: Ambient RNA can add or take this share of a gene's level in the whole sample.
AMBIENT_SHARE = 0.2
PER_MILLION = 1e6


class Remark(IntEnum):
    """What qualifies the test of a gene. The numbers are stored."""

    NONE = 0
    SMALL = 1
    AMBIENT = 2
    SUBTYPES = 3
    NUISANCE = 4
    ONE_SAMPLE = 5
    ONE_CONDITION = 6


REMARKS = {
    Remark.NONE: "",
    Remark.SMALL: "The change is small.",
    Remark.AMBIENT: "Ambient RNA could explain the change.",
    Remark.SUBTYPES: "A shift between subtypes could explain the change.",
    Remark.NUISANCE: "Such genes often follow the donor or the handling of the cells.",
    Remark.ONE_SAMPLE: "One outlying sample makes most of the change.",
    Remark.ONE_CONDITION: "One condition lacks it in all cells, so it may not have been measured.",
}


class Response(NamedTuple):
    """The evidence on one group in one comparison."""

    #: A row for each gene that was tested, by its position, the most significant that count first.
    genes: pd.DataFrame
    #: The few that changed most, and their (n_shown, n_samples) levels, which are NaN in a sample
    #: with too few of the cells.
    shown: pd.DataFrame
    levels: Array
    #: (n_samples,): the cells that were compared.
    n_cells: Array
    #: NaN without replicates.
    p: float
    #: -log p, not capped at p = 1, which orders the groups that are not significant.
    neg_log_p: float
    #: Whether any gene counts towards a response.
    has_genes: bool
    #: Sentences on the significant genes that have a remark.
    caveat: str


class WholeSamples(NamedTuple):
    """What all cells of a comparison's samples show of each gene."""

    #: Its counts per million on the side that has more of it, from which ambient RNA comes.
    ambient: Array
    is_measured: Array
    #: Whether one side lacks it altogether, and if so whether it may count towards a response.
    is_one_sided: Array
    is_induced: Array


class GroupSums(NamedTuple):
    """The pseudobulk of one group, in the samples that have enough of its cells."""

    comparison: Comparison
    sums: Array
    n_cells: Array
    #: (2, n_genes): on each side the share of cells with each gene, or without counts its mean
    #: square.
    second: Array


class GeneResults(NamedTuple):
    """The tests of the genes at some positions. Effects are in the units that are shown."""

    positions: Array
    effects: Effects
    #: (n_samples, n_genes)
    levels: Array
    is_small: Array
    #: For the genes that may be significant: the sample that makes most of the change, or -1.
    outlier: Array


def describe_whole_samples(bulk: Pseudobulk, comparison: Comparison) -> WholeSamples:
    """Sum all cells by side, and warn of genes that only one side has."""
    side = np.full(bulk.sums.sample.max() + 1, -1)
    side[comparison.samples] = comparison.is_treated
    sums, _ = bulk.sums.add_up(side[bulk.sums.sample], 2)
    reference, treated = PER_MILLION * divide(sums, sums.sum(axis=1, dtype=float)[:, None])
    is_gained = bulk.is_lacking & (reference < STRAY_SHARE * treated) & bulk.are_counts
    is_lost = bulk.is_lacking & (treated < STRAY_SHARE * reference) & bulk.are_counts
    is_one_sided, symbols = is_gained | is_lost, bulk.expression.symbols
    if is_one_sided.any():
        notice(
            f"only one side of the comparison with {comparison.condition} has these genes: "
            f"{listing(symbols[is_one_sided])}. They may be switched on or off, as those of a "
            "virus are. If they were not measured on the other side, as after an outer join, "
            "remove them."
        )
    if (is_left_out := bulk.is_lacking & ~is_one_sided).any():
        notice(
            "some samples have no values at all for these genes, as after an outer join, so they "
            f"are not tested: {listing(symbols[is_left_out])}"
        )
    return WholeSamples(
        ambient=np.maximum(reference, treated),
        is_measured=bulk.expression.is_finite & ~is_left_out,
        is_one_sided=is_one_sided,
        # If the treated side lacks genes too, the sides probably had different references.
        is_induced=is_gained & ~is_lost.any(),
    )


def find_response(
    bulk: Pseudobulk, leaves: Array, comparison: Comparison, whole: WholeSamples, design: Design
) -> Response | None:
    """Compare the genes of some leaves, unless they have too few cells or counts."""
    place = bulk.places(leaves, comparison.samples)
    sums, n_cells = bulk.sums.add_up(place, len(comparison.samples))
    is_used = n_cells >= MIN_CELLS_TO_BE_SEEN
    if bulk.are_counts:
        is_used &= sums.any(axis=1)
    used = comparison.only(is_used)
    strata = used.strata() if is_used.any() else []
    if not strata or np.bincount(used.is_treated, n_cells[is_used]).min() < MIN_CELLS:
        return None
    side_of_row = np.append(comparison.is_treated, -1)[place]
    of_sides = [np.unique(bulk.second_of_row[side_of_row == side]) for side in (0, 1)]
    second = np.array([bulk.second[rows].sum(axis=0) for rows in of_sides])
    second /= np.bincount(comparison.is_treated, n_cells)[:, None]
    group = GroupSums(used, sums if is_used.all() else sums[is_used], n_cells[is_used], second)

    test = _test_counts if bulk.are_counts else _test_means
    if (tested := test(group, strata, whole.is_measured)) is None:
        return None
    genes, p = tested.positions, tested.effects.p
    by_side = np.array([tested.levels[used.is_treated == side].mean(axis=0) for side in (0, 1)])
    remark = _remarks(bulk, tested, p, by_side, whole, side_of_row)
    is_counted = np.isin(remark, [Remark.NONE, Remark.SUBTYPES])
    is_counted |= (remark == Remark.ONE_CONDITION) & whole.is_induced[genes]
    evidence = np.where(is_counted, p, 1)
    order = np.lexsort((p, evidence))
    n_eligible = int(np.count_nonzero(remark != Remark.NUISANCE))
    p_of_group, neg_log_p = _partial_conjunction(evidence[order], n_eligible)

    is_testable = not design.doubt and any(part.design.has_replicates for part in strata)
    detected = second[:, genes] if bulk.are_counts else np.full_like(by_side, np.nan)
    effect, margin = (
        tested.effects.effect / comparison.span,
        tested.effects.margin / comparison.span,
    )
    columns = {
        "effect": effect,
        "margin": margin,
        "p_value": p if is_testable else np.nan,
        "reference_level": by_side[0],
        "level": by_side[1],
        "reference_detected": detected[0],
        "detected": detected[1],
        "remark": remark,
    }
    table = pd.DataFrame(columns, genes)
    n_changed = max(int(np.sum(q_values(evidence) < MAX_Q)), N_RESPONDING_GENES)
    n_changed = min(n_changed, int(is_counted.sum()))
    changed = order[: n_changed or N_RESPONDING_GENES]
    shown = _leading_genes(changed, effect, margin)
    per_sample = np.full((len(shown), len(is_used)), np.nan)
    per_sample[:, is_used] = tested.levels[:, shown].T
    sample_names = design.samples["batch"].to_numpy(dtype=object)[used.samples]
    return Response(
        genes=table.iloc[order],
        shown=table.iloc[shown],
        levels=per_sample,
        n_cells=np.where(is_used, n_cells, 0).astype(int),
        p=p_of_group if is_testable else np.nan,
        neg_log_p=neg_log_p,
        has_genes=n_changed > 0,
        caveat=_caveat(remark, q_values(p), tested.outlier, sample_names) if is_testable else "",
    )


def counts_per_million(counts: Array, library_sizes: Array) -> Array:
    """Return the CPM, which a small TMM factor could otherwise take beyond a million."""
    levels = counts * (PER_MILLION / library_sizes).astype(np.float32)[:, None]
    return np.minimum(levels, PER_MILLION, out=levels)


def _leading_genes(genes: Array, effect: Array, margin: Array) -> Array:
    """Choose among some genes by the lower bounds of their changes, and from both directions."""
    genes = genes[np.argsort(margin[genes] - abs(effect[genes]))]
    is_up = effect[genes] > 0
    rank_in_direction = np.where(is_up, np.cumsum(is_up), np.cumsum(~is_up))
    return genes[np.sort(np.argsort(rank_in_direction, kind="stable")[:N_GENES_SHOWN])]


def _test_counts(group: GroupSums, strata: list[Stratum], is_measured: Array) -> GeneResults | None:
    """Filter, normalise and test the counts, as edgeR does."""
    is_treated = group.comparison.is_treated
    group_size = group.comparison.group_size
    is_expressed = filter_by_expression(group.sums, group_size)
    genes = np.flatnonzero(is_measured & (is_expressed | adds_up(group.sums, group_size)))
    if len(genes) < N_RESPONDING_GENES:
        return None
    counts = group.sums.take(genes, axis=1)
    # The ratios of sparse genes are noisy, so TMM does without them unless they hold most counts.
    expressed = counts.compress(is_expressed[genes], axis=1)
    sizes = effective_library_sizes(expressed if expressed.sum() > counts.sum() / 2 else counts)
    least = _min_quasi_dispersion(counts, is_treated, group.second[:, genes], group.n_cells)
    tests = [
        quasi_likelihood_test(design, counts[rows], sizes[rows], least) for rows, design in strata
    ]
    effect, error, df = combine_estimates([test.effects for test in tests])
    effects = Effects(effect / np.log(2), error / np.log(2), df)

    def without_one(number: int, some: Array) -> tuple[Array, Array]:
        rows, design = strata[number]
        dispersion = tests[number].dispersion[some]
        return leave_one_out(design, counts[np.ix_(rows, some)], sizes[rows], dispersion)

    levels = counts_per_million(counts, sizes)
    is_small = abs(effects.effect) < MIN_LOG2_CHANGE
    return GeneResults(
        genes, effects, levels, is_small, _outliers(strata, effects, is_small, without_one)
    )


def _test_means(group: GroupSums, strata: list[Stratum], is_measured: Array) -> GeneResults | None:
    """Test the samples' means of values that are no counts, as limma does."""
    is_treated, n_cells = group.comparison.is_treated, group.n_cells
    of_sides = indicator(is_treated.astype(int), 2) @ group.sums
    of_sides /= np.bincount(is_treated, n_cells)[:, None]
    variance = (group.second - of_sides**2).mean(axis=0)
    genes = np.flatnonzero(is_measured & (variance > 1e-6 * group.second.mean(axis=0)))
    if len(genes) < N_RESPONDING_GENES:
        return None
    # In units of each gene's standard deviation between cells, all genes have the same noise.
    levels, unit = group.sums.take(genes, axis=1) / n_cells[:, None], np.sqrt(variance[genes])
    means = levels / unit
    effect, error, df = combine_estimates(
        [moderated_t_test(design, means[rows], n_cells[rows]) for rows, design in strata]
    )
    effects = Effects(effect * unit, error * unit, df)

    def without_one(number: int, some: Array) -> tuple[Array, Array]:
        rows, design = strata[number]
        return leave_one_mean_out(design, means[np.ix_(rows, some)], n_cells[rows])

    is_small = abs(effect) < MIN_STANDARD_CHANGE
    return GeneResults(
        genes, effects, levels, is_small, _outliers(strata, effects, is_small, without_one)
    )


def _outliers(
    strata: list[Stratum],
    effects: Effects,
    is_small: Array,
    without_one: Callable[[int, Array], tuple[Array, Array]],
) -> Array:
    """Return for each gene the sample without which under half of its change is left, or -1."""
    outlier = np.full(len(is_small), -1)
    largest = int(np.argmax([part.design.df for part in strata]))
    # No gene with a smaller t can be significant.
    some = np.flatnonzero(~is_small & (abs(effects.effect) > 1.9 * effects.error))
    if len(some) and strata[largest].design.has_replicates:
        sample, share_left = without_one(largest, some)
        outlier[some] = np.where(share_left < 0.5, strata[largest].rows[sample], -1)
    return outlier


def _remarks(
    bulk: Pseudobulk,
    tested: GeneResults,
    p: Array,
    by_side: Array,
    whole: WholeSamples,
    side_of_row: Array,
) -> Array:
    """Return the first remark that applies to each gene."""
    genes = tested.positions
    within_subtypes, promising = np.ones(len(genes)), np.flatnonzero(p < MAX_Q)
    within_subtypes[promising] = _share_within_subtypes(bulk, side_of_row, genes[promising])
    applies = {
        Remark.NUISANCE: ~(bulk.expression.is_eligible & decide(bulk.expression.gene_lists))[genes],
        Remark.ONE_SAMPLE: tested.outlier >= 0,
        Remark.AMBIENT: _could_be_ambient(whole.ambient[genes], by_side) & bulk.are_counts,
        Remark.SMALL: tested.is_small,
        Remark.ONE_CONDITION: whole.is_one_sided[genes],
        Remark.SUBTYPES: within_subtypes < 0.5,
    }
    return np.select(list(applies.values()), list(map(int, applies)), Remark.NONE).astype(np.int8)


def _partial_conjunction(ascending: Array, n_genes: int) -> tuple[float, float]:
    """Return the p-value that at least three genes have changed, and its uncapped -log.

    That is Simes' test without the two best genes (Benjamini and Heller, 2008).
    """
    others = ascending[N_RESPONDING_GENES - 1 : max(n_genes, N_RESPONDING_GENES)]
    p = float((others * len(others) / np.arange(1, len(others) + 1)).min())
    return p, -np.log(max(p if p < MAX_Q else others[0] * len(others), TINY**2))


def _caveat(remark: Array, q: Array, outlier: Array, sample_names: Array) -> str:
    """Say what qualifies the significant genes, wherever that concerns enough for a response."""
    sentences = []
    for kind in (Remark.ONE_SAMPLE, Remark.AMBIENT, Remark.SUBTYPES, Remark.ONE_CONDITION):
        genes = np.flatnonzero((remark == kind) & (q < MAX_Q))
        if len(genes) < N_RESPONDING_GENES:
            continue
        some = f"{len(genes):,} of the significant genes"
        if kind == Remark.ONE_SAMPLE:
            name = sample_names[np.bincount(outlier[genes]).argmax()]
            sentences.append(f"One outlying sample, most often {name}, drives {some}.")
        elif kind == Remark.ONE_CONDITION:
            sentences.append(f"One condition lacks {some}, so check that they were measured there.")
        else:
            cause = "Ambient RNA" if kind == Remark.AMBIENT else "A shift between subtypes"
            sentences.append(f"{cause} could explain {some}.")
    return " ".join(sentences)


def _min_quasi_dispersion(
    counts: Array, is_treated: Array, detected: Array, n_cells: Array
) -> Array:
    """Return a lower bound on variance over mean, from the share of the cells that have each gene.

    A thousand counts from a few stray cells are few observations.
    """
    sums = np.array([counts[~is_treated].sum(axis=0), counts[is_treated].sum(axis=0)])
    n_detected = detected * np.bincount(is_treated, n_cells)[:, None]
    of_sides = divide(sums, n_detected) * (1 - detected)
    return np.maximum((of_sides * sums).sum(axis=0) / sums.sum(axis=0), 1)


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
