"""Tables of the genes that mark clusters, and of those that separate them."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from crank._core.compute import Array, divide
from crank._input.labels import NamedCommunities
from crank._populations.genes import GeneSums, effect, higher_genes, marker_aurocs, marker_genes
from crank._populations.tiles import Tiles

SIDES = pd.Index(["first", "second"], dtype=object)
#: Mitochondrial and nuclear transcripts rise in cells that are broken or stripped.
DAMAGE_GENES = r"(?i)mt[-:].*|MALAT1|NEAT1"


class Expression(NamedTuple):
    """A matrix of cells by genes, the genes' own names, and the names to show."""

    tiles: Tiles
    genes: pd.Index
    symbols: pd.Index

    def name(self, positions: Array) -> dict[str, object]:
        """Give the columns that identify some genes. Names can repeat, and positions cannot."""
        gene, symbol = (text_column(names[positions]) for names in (self.genes, self.symbols))
        return {"gene": gene, "symbol": symbol, "position": positions}


def text_column(texts: object) -> pd.Categorical:
    """Hold text as categories, which every anndata can store, even if there are none."""
    codes, categories = pd.factorize(np.asarray(texts, dtype=object))
    return pd.Categorical.from_codes(codes, pd.Index(categories, dtype=object))


def specific_markers(
    expression: Expression, sums: GeneSums, named: NamedCommunities, population: Array, count: int
) -> pd.DataFrame:
    """List each cluster's most specific genes, best first."""
    markers = marker_genes(sums, population, count)
    cluster = np.repeat(np.arange(len(markers)), list(map(len, markers)))
    genes, sizes = np.concatenate(markers), sums.sizes[cluster]
    detected = sums.sums[2][cluster, genes]
    elsewhere = sums.sums[2].sum(axis=0)[genes] - detected
    columns = expression.name(genes) | {
        "auroc": marker_aurocs(expression.tiles, named.communities, markers),
        "detected": detected / sizes,
        "detected_elsewhere": divide(elsewhere, sums.sizes.sum() - sizes),
    }
    return pd.DataFrame(columns, index=named.names[cluster])


def difference_table(
    expression: Expression, sums: GeneSums, first: list[int], second: list[int], count: int
) -> pd.DataFrame:
    """List the genes that are most clearly higher on each side."""
    one, other, zero = sums.profile(first), sums.profile(second), sums.zero
    sides = [higher_genes(one, other, zero, count), higher_genes(other, one, zero, count)]
    genes = np.concatenate(sides)
    columns = expression.name(genes) | {
        "higher_in": pd.Categorical.from_codes(np.repeat([0, 1], list(map(len, sides))), SIDES),
        "effect": effect(one, other)[genes],
        "first_mean": one.mean[genes],
        "second_mean": other.mean[genes],
        "first_detected": one.detected[genes],
        "second_detected": other.detected[genes],
    }
    return pd.DataFrame(columns)


def stack_differences(tables: list[pd.DataFrame], keys: pd.Index) -> pd.DataFrame:
    """Stack one table of differences per key. The effect is all of their numbers that is kept."""
    columns = {
        name: np.concatenate([np.empty(0, kind), *(table[name].to_numpy(kind) for table in tables)])
        for name, kind in (
            ("gene", object),
            ("symbol", object),
            ("higher_in", object),
            ("position", int),
            ("effect", float),
        )
    }
    stacked = {
        name: text_column(own) if own.dtype == object else own for name, own in columns.items()
    }
    return pd.DataFrame(stacked, index=keys.repeat(np.array(list(map(len, tables)), dtype=int)))
