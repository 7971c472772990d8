"""Every plot follows the settings of scanpy and matplotlib."""

import warnings

import matplotlib as mpl
import numpy as np
import pytest
import scanpy as sc
from experiments import experiment
from matplotlib.colors import to_hex, to_rgb
from matplotlib.text import Text
from simulation import profile

import crank

ARGUMENTS = {"agreement": ["sample"], "gate": ["B"], "response": ["B"], "volcano": ["B"]}


@pytest.fixture(scope="module")
def analysed():
    adata = experiment({"B": (profile(1), 6)})
    adata.obsm["X_umap"] = adata.obsm["X_pca"][:, :2]
    adata.obs["halves"] = adata.obs["leiden"].isin(["A", "B"])
    adata.uns["condition_colors"] = ["#aa1111", "#11aa77"]
    with warnings.catch_warnings(action="ignore"):
        crank.tl.prioritize(adata)
        crank.tl.compare(adata, ["halves", "leiden"])
        crank.tl.refine(adata, batch_key="sample")
        crank.tl.shortlist(adata, condition_key="condition")
    return adata


@pytest.fixture
def draw(analysed):
    def figure_of(name):
        drawn = getattr(crank.pl, name)(analysed, *ARGUMENTS.get(name, []), show=False)
        figure = np.ravel(drawn)[0].figure
        figure.draw_without_rendering()
        return figure

    with mpl.rc_context():
        yield figure_of
        sc.set_figure_params(vector_friendly=False)


def texts(figure):
    return [text for text in figure.findobj(Text) if text.get_visible() and text.get_text().strip()]


@pytest.mark.parametrize("name", crank.pl.__all__)
def test_text_is_large_and_light_on_a_dark_slide(draw, name):
    mpl.style.use("dark_background")
    mpl.rcParams["font.size"] = 20
    for text in texts(draw(name)):
        assert text.get_fontsize() > 11, text
        has_own_background = text.get_bbox_patch() is not None or name == "metrics"
        assert has_own_background or sum(to_rgb(text.get_color())) > 1, text


@pytest.mark.parametrize("name", ["embedding", "gate"])
@pytest.mark.parametrize("vector_friendly", [True, False])
def test_cells_are_an_image_only_if_scanpy_is_vector_friendly(draw, name, vector_friendly):
    sc.set_figure_params(vector_friendly=vector_friendly)
    assert draw(name).axes[0].collections[0].get_rasterized() == vector_friendly


def test_conditions_have_the_colours_in_uns(draw):
    dots = draw("shortlist").axes[0].collections[0]
    assert set(map(to_hex, dots.get_facecolors())) == {"#aa1111", "#11aa77"}


def test_a_narrow_tree_has_its_whole_caption(draw):
    figure = draw("tree")
    caption = figure.axes[0].xaxis.label
    assert all(figure.bbox.contains(*at) for at in caption.get_window_extent().corners())
