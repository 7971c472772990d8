"""`crank demo`: from Leiden to verdicts, on the data that ships with scanpy."""

import textwrap
from argparse import Namespace

import pandas as pd
import scanpy as sc

import crank
from crank._cli.leiden import leiden

WIDTH = 100


def demo(_: Namespace) -> None:
    """Cluster 700 blood cells, and print each cluster's verdict beside its genes."""
    adata = sc.datasets.pbmc68k_reduced()
    adata.obs["leiden"] = pd.Categorical(leiden(adata.obsp["connectivities"]))
    crank.tl.diagnose(adata, n_genes=2)
    table = crank.get.diagnosis(adata)
    genes = crank.get.markers(adata).groupby("cluster")["gene"].agg(" ".join)

    print(f"pbmc68k_reduced: {adata.n_obs} cells in {len(table)} Leiden clusters, best first\n")
    verdicts, markers = (1 + max(map(len, texts)) for texts in (table["verdict"], genes))
    columns = f"{{:>4}} {{:>7}} {{:>5}}  {{:<{verdicts}}} {{:<{markers}}} "
    print(columns.format("rank", "cluster", "cells", "verdict", "genes") + "reason")
    for row in table.itertuples():
        start = columns.format(row.rank, row.Index, row.size, row.verdict, genes.get(row.Index, ""))
        print(
            textwrap.fill(
                row.reason, WIDTH, initial_indent=start, subsequent_indent=" " * len(start)
            )
        )
    print("\nOn your own data: crank report data.h5ad -o report.html")
