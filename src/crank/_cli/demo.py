"""`crank demo`: from Leiden to a ranking, on the data that ships with scanpy."""

from argparse import Namespace

import pandas as pd
import scanpy as sc

from crank import get, tl
from crank._cli.leiden import leiden
from crank._cli.output import print_table


def demo(_: Namespace) -> None:
    """Cluster 700 blood cells, and print the ranking beside their known types."""
    adata = sc.datasets.pbmc68k_reduced()
    adata.obs["leiden"] = pd.Categorical(leiden(adata.obsp["connectivities"]))
    tl.prioritize(adata)
    table = get.ranking(adata).drop(columns=["conductance", "modularity", "suspected_merger"])
    shares = pd.crosstab(adata.obs["leiden"].astype(str), adata.obs["bulk_labels"], normalize=0)
    table["commonest type"] = [
        f"{shares.loc[label].idxmax()} ({shares.loc[label].max():.0%})" for label in table.index
    ]
    print(f"pbmc68k_reduced: {adata.n_obs} cells in {len(table)} Leiden clusters, best first\n")
    print_table(table)
    print(
        "\nScores are relative. Leak is absolute: the weight that leaves a cluster, as a share of"
        "\nwhat would leave a random set of cells. Most of it goes to the nearest cluster."
    )
