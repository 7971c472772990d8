"""Colours: the user's for clusters, and a few of the plots' own."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import scanpy as sc
from matplotlib import rcParams
from matplotlib.colors import is_color_like, to_hex, to_rgb, to_rgba

from crank._io.objects import AnnDataLike, colored_labels, load

ALERT = "#D55E00"
#: A colour and a shape for each grade, so that neither has to be seen alone.
GRADES = {"distinct": ("#0072B2", "o"), "borderline": ("#E69F00", "s"), "diffuse": ("#999999", "v")}
#: R shades a colour by a digit: "gold2" is "gold1" at 93%.
R_SHADES = {"1": 1.0, "2": 0.933, "3": 0.804, "4": 0.546}
#: The first shades that differ from the plain colour of that name.
R_BRIGHT = {
    "antiquewhite": "#ffefdb",
    "darkolivegreen": "#caff70",
    "firebrick": "#ff3030",
    "khaki": "#fff68f",
    "lightblue": "#bfefff",
    "mediumorchid": "#e066ff",
    "mediumpurple": "#ab82ff",
    "olivedrab": "#c0ff3e",
    "orchid": "#ff83fa",
    "palegreen": "#9aff9a",
    "palevioletred": "#ff82ab",
    "plum": "#ffbbff",
    "purple": "#9b30ff",
    "seagreen": "#54ff9f",
    "slategray": "#c6e2ff",
    "wheat": "#ffe7ba",
}


def ink(strength: float = 1.0) -> str:
    """Return the style's colour of text, mixed with its background below full `strength`."""
    text, ground = np.array([to_rgb(rcParams["text.color"]), to_rgb(paper())])
    return to_hex(tuple(strength * text + (1 - strength) * ground))


def faint() -> str:
    """Return the colour of guide lines and of the cells in the background."""
    return ink(0.15 if sum(to_rgb(paper())) > 1.5 else 0.3)


def paper() -> str:
    """Return the style's background."""
    colors = (rcParams["axes.facecolor"], rcParams["figure.facecolor"], "white")
    return next(to_hex(color) for color in colors if to_rgba(color)[3] > 0)


def own_colors(adata: AnnDataLike, column: str, usual: Mapping[str, str]) -> dict[str, str]:
    """Return crank's `usual` colours for some labels, unless `uns` has colours for their column."""
    colors = {label: ink() if color == "#000000" else color for label, color in usual.items()}
    if f"{column}_colors" not in adata.uns or column not in adata.obs.columns:
        return colors
    labels = colored_labels(adata, column).intersection(list(usual))
    return colors | cluster_colors(adata, column, labels).to_dict()


def cluster_colors(adata: AnnDataLike, column: str, clusters: pd.Index) -> pd.Series:
    """Give each cluster the colour that scanpy would draw it in."""
    colors = pd.Series("grey", index=clusters, dtype=object)
    if column in adata.obs.columns:
        names = colored_labels(adata, column)
        given = [_as_color(color) for color in load(adata.uns.get(f"{column}_colors", []))]
        usable = len(given) >= len(names) and None not in given
        palette = given if usable else default_palette(len(names))
        colors.update(pd.Series(palette[: len(names)], index=names, dtype=object))
    return colors


def default_palette(n_colors: int) -> list[str]:
    """Choose as scanpy does: the first palette that is long enough."""
    # From scanpy 1.13 on they are in `legacy`, and under its preset for 2.0 only there.
    palettes = getattr(sc.pl, "legacy", sc.pl).palettes
    cycle = rcParams["axes.prop_cycle"].by_key().get("color", [])
    for palette in (cycle, palettes.default_20, palettes.default_28, palettes.default_102):
        if len(palette) >= n_colors:
            return [to_hex(color) for color in palette[:n_colors]]
    return ["grey"] * n_colors


def _as_color(color: Any) -> str | None:
    """Read a colour of matplotlib's, or a numbered one of R's."""
    if is_color_like(color):
        return to_hex(color, keep_alpha=True).removesuffix("ff")
    if grey := re.fullmatch(r"gr[ae]y(\d\d?|100)", str(color)):
        return to_hex(str(int(grey[1]) / 100))
    name, shade = str(color)[:-1], str(color)[-1:]
    if shade in R_SHADES and is_color_like(name):
        red, green, blue = (
            round(255 * x * R_SHADES[shade]) for x in to_rgb(R_BRIGHT.get(name, name))
        )
        return f"#{red:02x}{green:02x}{blue:02x}"
    return None
