"""Split the clusters that hide a population, and then join what belongs together."""

from dataclasses import replace

import numpy as np
import pandas as pd

from crank._input.labels import NamedCommunities
from crank._pipeline.analysis import analyse, judge_clusters
from crank._pipeline.dataset import Dataset
from crank._pipeline.gene_tables import difference_table
from crank._pipeline.measurement import measure_graph
from crank._pipeline.merging import Relabelling, join_tables, name_unions
from crank._pipeline.splitting import describe_splits, label_parts, name_parts


def refine_clusters(dataset: Dataset, seed: int) -> Relabelling:
    """Split and join."""
    analysis = analyse(dataset, seed)
    parts, source = label_parts(analysis)
    splits = describe_splits(analysis, dataset.expression, dataset.n_genes)
    names = name_parts(dataset.clusters.names, splits.table)

    joined = analysis.advised
    if len(splits.table):
        named = NamedCommunities(parts, names)
        network = measure_graph(dataset.neighbors.graph, named, dataset.options).network
        are_siblings = source[:, None] == source
        in_parts = replace(dataset, clusters=named)
        _, _, joined, _ = judge_clusters(in_parts, network, analysis.sample, are_siblings)

    merged = name_unions(names, joined.population)
    table, genes = join_tables(joined, dataset.expression, dataset.n_genes)
    tables = {
        "table": table,
        "params": {"random_state": seed},
        "genes": genes,
        "splits": splits.table,
        "split_genes": difference_table(dataset.expression, splits.differences, splits.table.index),
        "parts": pd.DataFrame({"n_cells": parts.sizes, "merged": merged}, np.arange(parts.count)),
    }
    labels = merged.take(parts.community, allow_fill=True)
    return Relabelling(labels, tables, merged, analysis.one_population)
