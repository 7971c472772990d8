"""Tables of the genes that mark clusters, and of those that separate them."""

from typing import Any

import numpy as np
import pandas as pd

from crank._compute import Array
from crank._gene_lists import GENE_LISTS
from crank._input.labels import NamedCommunities, text_column
from crank._populations.cells import dense
from crank._populations.differences import NO_DIFFERENCE, Difference, Genes, find_difference
from crank._populations.genes import GeneSums, Profile, Subsample, cohens_d
from crank._populations.own_genes import find_markers, marker_statistics
from crank._populations.tuning import TUNING
from crank._read.expression import Expression

SIDES = ("first", "second")


def name_genes(expression: Expression | None, positions: Array) -> dict[str, Any]:
    """Give the columns that identify some genes. Names can repeat, and positions cannot."""
    names = symbols = pd.Index([], dtype=object)
    if expression is not None:
        names, symbols = expression.names[positions], expression.symbols[positions]
    return {"gene": text_column(names), "symbol": text_column(symbols), "position": positions}


def difference_table(
    expression: Expression | None, differences: list[Difference], keys: pd.Index
) -> pd.DataFrame:
    """Stack some differences, each under its key."""
    tables = [difference.genes for difference in differences]
    stacked = Genes(*map(np.concatenate, zip(NO_DIFFERENCE.genes, *tables, strict=True)))
    columns = name_genes(expression, stacked.position) | {
        "higher_in": pd.Categorical.from_codes(stacked.side, pd.Index(SIDES, dtype=object)),
        "effect": stacked.effect,
        "first_detected": stacked.first_detected,
        "second_detected": stacked.second_detected,
    }
    lengths = np.array([len(table.position) for table in tables], dtype=int)
    return pd.DataFrame(columns, index=keys[: len(differences)].repeat(lengths))


def marker_table(
    expression: Expression,
    subsample: Subsample,
    genes: GeneSums,
    clusters: NamedCommunities,
    population: Array,
    n_genes: int,
) -> pd.DataFrame:
    """List each cluster's most specific genes, best first."""
    markers = find_markers(genes, population, n_genes)
    cluster = np.repeat(np.arange(len(markers)), [len(found) for found in markers])
    positions = genes.positions[np.concatenate(markers)]
    labels = clusters.communities.community[subsample.cells]
    columns = name_genes(expression, positions) | marker_statistics(
        subsample, labels, cluster, positions
    )
    return pd.DataFrame(columns, index=clusters.names[cluster])


def compare_sides(
    expression: Expression, side: Array, shuffled: Array, n_genes: int
) -> pd.DataFrame:
    """List the genes between the cells of side 0 and side 1, reading no others."""
    expression.is_shown = True
    subsample = expression.subsample(side, shuffled[side[shuffled] >= 0])
    labels = side[subsample.cells]
    genes = subsample.sum_by(labels, 2, np.flatnonzero(expression.is_finite))
    difference = find_difference(genes, [0], [1], n_genes, TUNING.distinct_contrast)

    # The numbers are shown in the user's own units, unless those are counts.
    if expression.units.form == "counts":
        values = dense(subsample.values[:, difference.genes.position]) * expression.high_level
    else:
        values = dense(expression.as_given(subsample.cells)[:, difference.genes.position])
    first, second = (_moments(values[labels == number]) for number in (0, 1))
    table = difference_table(expression, [difference], pd.RangeIndex(1)).reset_index(drop=True)
    table["effect"] = cohens_d(first, second)
    at = table.columns.get_loc("first_detected")
    table.insert(at, "first_mean", first.mean)
    table.insert(at + 1, "second_mean", second.mean)
    return table


def drivers(differences: list[Difference], n_rows: int) -> pd.Categorical:
    """Name the list of genes that drives each difference. Without genes, there are none."""
    titles = [*(genes.title for genes in GENE_LISTS.values()), ""]
    return text_column([titles[pair.driver] for pair in differences] or [""] * n_rows)


def list_genes(genes: pd.DataFrame, keys: pd.Index) -> dict[str, list[str]]:
    """Write each side's genes as one text for each key."""
    columns = {}
    for side in SIDES:
        names = genes.loc[(genes["higher_in"] == side).to_numpy(), "gene"].astype(object)
        texts = names.groupby(level=0).agg(", ".join).to_dict()
        columns[f"{side}_genes"] = [texts.get(key, "") for key in keys]
    return columns


def _moments(values: Array) -> Profile:
    values = values.astype(np.float64)
    return Profile(values.mean(axis=0), values.var(axis=0), (values > 0).mean(axis=0), np.ones(1))
