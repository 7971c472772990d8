"""`crank demo`: from Leiden to a ranking, a shortlist and the page, on scanpy's own data."""

from argparse import Namespace
from pathlib import Path
from tempfile import mkdtemp

import scanpy as sc

import crank
from crank._cli.output import print_shortlist

MARKERS = {
    "T cell": ["CD3D", "CD3E"],
    "NK cell": ["GNLY", "NKG7"],
    "B cell": ["MS4A1", "CD79A"],
    "plasma cell": ["MZB1", "IGJ"],
    "classical monocyte": ["S100A8", "S100A9"],
    "non-classical monocyte": ["FCGR3A", "CFD"],
    "dendritic cell": ["FCER1A", "CLEC10A"],
    "progenitor": ["PRSS57", "SPINK2"],
}
INDENTS = {"coarse": "", "middle": "  ", "fine": "    "}
N_RANKS_SHOWN = 5
N_GENES_SHOWN = 3


def demo(args: Namespace) -> None:
    """Cluster 700 blood cells, print their ranking, tree and shortlist, and write the page."""
    # The working folder is not the demo's to write to unasked.
    path = args.output or Path(mkdtemp(prefix="crank-")) / "demo.html"
    adata = sc.datasets.pbmc68k_reduced()
    sc.tl.leiden(adata, flavor="igraph", n_iterations=2)

    crank.tl.prioritize(adata)
    ranking = crank.get.ranking(adata)[["rank", "score", "size", "separation"]]
    print(
        f"crank.tl.prioritize: the best of {len(ranking)} clusters of {adata.n_obs} blood cells\n"
    )
    print(ranking.head(N_RANKS_SHOWN).reset_index().to_string(index=False, float_format="%.2f"))

    crank.tl.refine(adata)
    tree = crank.get.tree(adata)
    print("\ncrank.tl.refine: lineages, types and subtypes\n")
    print("group       cells  verdict     genes")
    for row in tree[(tree["level"] != "fine") | (tree["verdict"] == "subtype")].itertuples():
        verdict = "" if row.level == "coarse" else row.verdict
        genes = ", ".join((row.genes or f"less {row.lacks}").split(", ")[:N_GENES_SHOWN])
        print(f"{INDENTS[row.level] + row.Index:<12}{row.size:>5}  {verdict:<12}{genes}")

    crank.tl.shortlist(adata)
    print("\ncrank.tl.shortlist: the groups to follow up, and the genes that pick them out\n")
    print_shortlist(crank.get.shortlist(adata))

    crank.report(adata, path, markers=MARKERS)
    print(f"\ncrank.report: to see the evidence and name the groups, open\n{path}")
