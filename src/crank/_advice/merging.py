"""Name what the joins make of the clusters, and put the joins into a table."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from crank._advice.analysis import Joined
from crank._advice.gene_tables import SIDES, difference_table, drivers
from crank._compute import Array
from crank._input.labels import text_column
from crank._populations.joins import Join
from crank._read.dataset import Dataset


@dataclass(frozen=True)
class Joins:
    """The joins between some clusters, or between their parts."""

    #: A row per join, in order, and the genes that differ most across each.
    table: pd.DataFrame
    genes: pd.DataFrame


def union_name(parts: Sequence[str]) -> str:
    """Name a union after its parts."""
    are_numbers = all(part.replace("+", "0").isdigit() for part in parts)
    return ("+" if are_numbers else " + ").join(parts)


def name_unions(names: pd.Index, union: Array) -> pd.Categorical:
    """Give each cluster the name of its union. The unions are in the order of their first parts."""
    codes = pd.factorize(union)[0]
    taken: dict[str, None] = {}
    for number in range(codes.max() + 1):
        parts = names[codes == number]
        name = union_name(parts)
        while name in taken or (len(parts) > 1 and name in names):
            name += "'"
        taken[name] = None
    return pd.Categorical.from_codes(codes, pd.Index(taken, dtype=object))


def describe_joins(joined: Joined, dataset: Dataset) -> Joins:
    """Give the evidence for each join, and the genes that differ most across it."""
    joins, sizes, genes = joined.joins, joined.groups.sizes, joined.groups.genes
    # A side is stored as the number of its first cluster, so that it can follow a renaming.
    columns = {
        "first_part": np.array([join.first[0] for join in joins], dtype=int),
        "second_part": np.array([join.second[0] for join in joins], dtype=int),
        "first_size": np.array([sizes[join.first].sum() for join in joins], dtype=int),
        "second_size": np.array([sizes[join.second].sum() for join in joins], dtype=int),
    }
    for name in Join._fields[2:]:  # its evidence
        columns[name] = np.array([getattr(join, name) for join in joins], dtype=float)
    columns["across_batches"] = columns["across_batches"].astype(bool)
    # A union is no surer than the weakest of the joins that made it.
    weakest = np.ones(len(sizes))
    for row, join in enumerate(joins):
        kept, gone = join.first[0], join.second[0]
        weakest[kept] = min(weakest[kept], weakest[gone], join.probability)
        columns["probability"][row] = weakest[kept]
    table = pd.DataFrame(columns, index=pd.Index(np.arange(len(joins)) + 1, name="join"))

    differences = [dataset.compare(genes, join.first, join.second) for join in joins if genes]
    table["driven_by"] = drivers(differences, len(table))
    return Joins(table, difference_table(dataset.expression, differences, table.index))


def replay_joins(table: pd.DataFrame, n_clusters: int) -> list[tuple[list[int], list[int]]]:
    """List the clusters on each side of each stored join."""
    members = [[cluster] for cluster in range(n_clusters)]
    sides = []
    for first, second in zip(table["first_part"], table["second_part"], strict=True):
        sides.append((sorted(members[first]), sorted(members[second])))
        members[first] = members[first] + members[second]
    return sides


def name_sides(table: pd.DataFrame, names: pd.Index, merged: pd.Series) -> pd.DataFrame:
    """Name the sides of stored joins after the clusters' current names."""
    sides = replay_joins(table, len(names))
    named = {
        side: text_column([union_name(names[pair[number]]) for pair in sides])
        for number, side in enumerate(SIDES)
    }
    named["in_cluster"] = text_column(merged.iloc[table["first_part"]])
    return pd.DataFrame(named, table.index).join(table.drop(columns=["first_part", "second_part"]))
