"""Colours: the user's for clusters, and Okabe and Ito's colour-blind safe ones for the rest."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import scanpy as sc
from anndata import AnnData
from matplotlib.figure import Figure

from crank._anndata.clusters import read_column
from crank._anndata.lazy import load, obs_column
from crank._anndata.stored_ranking import StoredRanking
from crank._input.labels import text_index

SAFE = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000", "#F0E442")
INK, FAINT, ALERT = "#333333", "#DDDDDD", "#D55E00"
#: A colour and a shape for each grade, so that neither has to be seen alone.
GRADES = {"distinct": ("#0072B2", "o"), "borderline": ("#E69F00", "s"), "diffuse": ("#999999", "v")}


def cluster_colors(adata: Any, stored: StoredRanking) -> pd.Series:
    """Give each ranked cluster the colour that scanpy would draw it in."""
    colors = pd.Series("grey", index=stored.table.index, dtype=object)
    if stored.column in adata.obs.columns:
        labels = obs_column(adata, stored.column)
        categorical = isinstance(labels.dtype, pd.CategoricalDtype)
        names = labels.cat.categories if categorical else read_column(adata, stored.column).names
        palette = _ask_scanpy(len(names), load(adata.uns.get(f"{stored.column}_colors")))
        colors.update(pd.Series(palette, index=text_index(names), dtype=object))
    return colors


def _ask_scanpy(n_categories: int, given: Any) -> list[Any]:
    """Let scanpy colour a stand-in: its rules for missing, short and R-named lists are private."""
    numbers = list(map(str, range(n_categories)))
    stand_in = AnnData(
        obs=pd.DataFrame({"label": pd.Categorical(numbers, numbers)}, index=numbers),
        obsm={"X_umap": np.zeros((n_categories, 2))},
        uns={} if given is None else {"label_colors": list(given)},
    )
    with warnings.catch_warnings(action="ignore"):  # none of them is about the user's data
        sc.pl.umap(stand_in, color="label", legend_loc=None, ax=Figure().add_subplot(), show=False)
    return list(stand_in.uns["label_colors"][:n_categories])
