"""Draw every plot, and write docs/gallery.md with the call that made each picture.

Usage: python scripts/gallery.py

If playwright and chromium are installed, it also takes the picture of the report.
"""

import shutil
import warnings
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt
import scanpy as sc

import crank

DOCS = Path(__file__).parents[1] / "docs"

BLOOD = """\
import scanpy as sc, crank
adata = sc.datasets.pbmc68k_reduced()
sc.tl.leiden(adata, flavor="igraph", n_iterations=2)
crank.tl.prioritize(adata)
"""
REFINED = """\
sc.tl.leiden(adata, 0.3, key_added="low", flavor="igraph", n_iterations=2)
crank.tl.compare(adata, ["low", "leiden"])
crank.tl.refine(adata, "low")
crank.tl.merge(adata, "leiden")
crank.tl.diagnose(adata, "leiden")
crank.tl.refine(adata, "leiden")
"""
EXPERIMENT = """\
import anndata, numpy as np, pandas as pd
markers = {"T cell": ["CD3D", "CD3E", "IL7R"], "NK cell": ["GNLY", "NKG7", "KLRF1"],
           "B cell": ["MS4A1", "CD79A", "CD19"], "monocyte": ["LYZ", "CD14", "VCAN"]}
interferon, inflammation = ["ISG15", "IFI6", "MX1", "IFIT1"], ["IL1B", "CXCL8", "TNF"]
rng, parts = np.random.default_rng(0), []
usual = pd.concat([pd.Series(0.03, sum(markers.values(), [])),
                   pd.Series(0.5, interferon + inflammation),
                   pd.Series(rng.gamma(1, 1, 300)).add_prefix("gene")])
for donor, arm in enumerate(["control"] * 5 + ["treated"] * 5):
    of_donor = usual * rng.lognormal(0, 0.15, len(usual))
    for name, own in markers.items():
        means, size = of_donor.mask(usual.index.isin(own), 4), 40 if name == "NK cell" else 120
        if arm == "treated":
            means[interferon] *= 3
            means[inflammation] *= 4 if name == "monocyte" else 1
            size /= 3 if name == "NK cell" else 1
        counts = rng.poisson(means, (int(size * rng.lognormal(0, 0.2)), len(usual)))
        parts.append(anndata.AnnData(counts, var=pd.DataFrame(index=usual.index)))
        parts[-1].obs[["type", "donor", "arm"]] = name, f"d{donor}", arm
trial = anndata.concat(parts, index_unique=" ")
crank.tl.shortlist(trial, "type", condition_key="arm", sample_key="donor")
"""

#: Each section has its heading, an introduction, its set-up, and each plot's call and description.
SECTIONS = [
    (
        "The ranking",
        "These are the 700 blood cells that come with scanpy.",
        BLOOD,
        {
            "ranking(adata)": "The clusters, best first, with their markers, sizes and grades.",
            "embedding(adata)": "The best and the worst clusters in the UMAP.",
            "markers(adata)": "The same clusters, each beside its marker genes.",
            "metrics(adata)": "Each metric of each cluster, which shows why it has its rank.",
            "weights(adata)": "How much each metric counted in the ranking.",
            'agreement(adata, "bulk_labels")': "How well the ranked clusters match known labels.",
        },
    ),
    (
        "Resolutions, verdicts and levels",
        "A low resolution has clusters to split, and the default has some to merge.",
        REFINED,
        {
            "resolutions(adata)": "How the clusters of several resolutions nest.",
            "diagnosis(adata)": "The verdict of each cluster, beside its quality.",
            'tree(adata, key="leiden_refined")': "The lineages, types and subtypes.",
            'splits(adata, key="low_refined")': "The subclusters of each split cluster.",
            'merges(adata, key="leiden_merged")': "The merges, with the genes across each.",
            'gate(adata, "7")': "The steps of the gate that picks out one group.",
        },
    ),
    (
        "Differential abundance and expression",
        "This experiment is simulated. In the treated donors, NK cells are rarer, all types have "
        "more of four interferon genes, and monocytes have more of three inflammatory ones.",
        EXPERIMENT,
        {
            "changes(trial)": "The abundance and the leading genes of every type.",
            "shortlist(trial)": "The listed groups, with a dot for each sample.",
            'volcano(trial, "monocyte")': "A volcano plot of one group's genes.",
            'response(trial, "monocyte")': "One group's leading genes, with a dot for each sample.",
        },
    ),
]
INTRODUCTION = """\
# Gallery

`scripts/gallery.py` writes this page. Every plot takes `ax` and `show`, and follows
`sc.settings.autoshow`. To save one, pass `show=False`, and save the figure of the axes
that come back.
"""
MARKERS = {
    "T cell": ["CD3D", "CD3E"],
    "NK cell": ["GNLY", "NKG7"],
    "B cell": ["MS4A1", "CD79A"],
    "plasma cell": ["MZB1", "IGJ"],
}


def draw(call, names):
    """Make one plot, and give its picture's path within the manual."""
    exec(f"crank.pl.{call}", names)
    picture = f"gallery/{call.partition('(')[0]}.png"
    plt.gcf().savefig(DOCS / picture, dpi=90, bbox_inches="tight")
    plt.close("all")
    return picture


def photograph_report(adata, chromium):
    from playwright.sync_api import sync_playwright

    with TemporaryDirectory() as folder, sync_playwright() as playwright:
        report = crank.report(adata, Path(folder) / "report.html", markers=MARKERS)
        browser = playwright.chromium.launch(executable_path=chromium)
        page = browser.new_page(viewport={"width": 1280, "height": 1500})
        page.goto(report.path.as_uri())
        page.screenshot(path=DOCS / "gallery" / "report.png")


def main():
    warnings.simplefilter("ignore")
    plt.switch_backend("agg")
    sc.settings.autoshow = False
    (DOCS / "gallery").mkdir(exist_ok=True)
    names, paragraphs = {}, [INTRODUCTION.rstrip()]
    for heading, introduction, setup, plots in SECTIONS:
        exec(setup, names)
        paragraphs += [f"## {heading}", introduction, f"```python\n{setup}```"]
        for call, description in plots.items():
            picture = draw(call, names)
            paragraphs += [f"`crank.pl.{call}`: {description}", f"![{description}]({picture})"]
    (DOCS / "gallery.md").write_text("\n\n".join(paragraphs) + "\n", encoding="utf-8")
    if (chromium := shutil.which("chromium")) and find_spec("playwright"):
        photograph_report(names["adata"], chromium)


if __name__ == "__main__":
    main()
