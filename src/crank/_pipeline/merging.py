"""Name what joins make of the clusters, and put the joins into a table."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from crank._core.compute import Array
from crank._pipeline.genes import SIDES, text_column
from crank._populations.joins import Join


def union_name(parts: Sequence[str]) -> str:
    """Name a union after its parts."""
    return ("+" if all(part.replace("+", "0").isdigit() for part in parts) else " + ").join(parts)


def union_names(names: pd.Index, union: Array) -> tuple[Array, pd.Index]:
    """Give each cluster's union, in the order of their first parts, and the unions' names."""
    union, listed = pd.factorize(union)[0], []
    for number in range(union.max() + 1):
        parts = names[union == number]
        name = union_name(parts)
        while name in listed or (len(parts) > 1 and name in names):
            name += "'"
        listed.append(name)
    return union, pd.Index(listed, dtype=object)


def join_table(joins: list[Join], sizes: Array) -> pd.DataFrame:
    """Give the evidence for each join. A side is stored as the number of its first cluster."""
    columns = {
        f"{side}_part": np.array([getattr(join, side)[0] for join in joins], dtype=int)
        for side in SIDES
    } | {
        f"{side}_size": np.array([sizes[getattr(join, side)].sum() for join in joins], dtype=int)
        for side in SIDES
    }
    kinds = {"probability": float, "coupling": float, "similarity": float, "across_batches": bool}
    for name, kind in kinds.items():
        columns[name] = np.array([getattr(join, name) for join in joins], dtype=kind)
    return pd.DataFrame(columns, index=pd.Index(np.arange(len(joins)) + 1, name="join"))


def name_sides(table: pd.DataFrame, names: pd.Index, merged: pd.Series) -> pd.DataFrame:
    """Replay stored joins, to name their sides after the clusters' current names."""
    parts, sides = [[cluster] for cluster in range(len(names))], []
    for first, second in zip(table["first_part"], table["second_part"], strict=True):
        sides.append([union_name(names[sorted(parts[side])]) for side in (first, second)])
        parts[first] = parts[first] + parts[second]
    named = {side: [pair[i] for pair in sides] for i, side in enumerate(SIDES)}
    named["in_cluster"] = list(merged.iloc[table["first_part"]])
    front = pd.DataFrame({name: text_column(texts) for name, texts in named.items()}, table.index)
    return front.join(table.drop(columns=["first_part", "second_part"]))


def list_genes(genes: pd.DataFrame, keys: pd.Index) -> dict[str, list[str]]:
    """Write each side's genes as one text for each key."""
    return {
        f"{side}_genes": [
            ", ".join(genes["gene"][(genes.index == key) & (genes["higher_in"] == side)])
            for key in keys
        ]
        for side in SIDES
    }
