"""Modules of any network: sizes, compactness, enrichment, the usual files, and the output."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, block_graph, clustered

import crank

ABSOLUTE = ["size", "likelihood", "density", "boundary", "allegiance", "retention", "leak"]


def test_other_sizes_stay_in_the_graph_but_out_of_the_aggregation():
    graph, labels = block_graph()
    whole = crank.prioritize(graph, labels).table
    result = crank.prioritize(graph, labels, min_size=10, max_size=24)
    assert (sorted(result.table["rank"]), set(result.nodes["community"])) == ([1, 2, 3], {1, 2, 3})
    assert_same(result.table[ABSOLUTE], whole.loc[result.table.index, ABSOLUTE])
    with pytest.raises(ValueError, match="from 9 to 30"):
        crank.prioritize(graph, labels, min_size=31)
    with pytest.raises(ValueError, match="their size leaves out"):
        crank.prioritize(graph, labels, min_size=10, known_good=[4])


@pytest.mark.parametrize("options", [{}, {"use_rep": "X_umap"}, {"obsm": "topics"}])
def test_sizes_in_an_anndata(options):
    adata = clustered()
    adata.obsm["topics"] = pd.get_dummies(adata.obs["leiden"]).astype(float).rename(columns=str)
    crank.tl.prioritize(adata, min_size=10, max_size=24, **options)
    assert set(crank.get.ranking(adata).index) == {"1", "2", "3"}
    assert list(adata.obs["crank_rank"].isna()) == list(adata.obs["leiden"].isin(["0", "4"]))
    assert crank.pl.embedding(adata, show=False) is not None


def test_isolated_pairs_at_the_top_are_named_with_the_argument():
    graph = nx.disjoint_union_all([nx.ring_of_cliques(6, 6), *[nx.path_graph(2)] * 6])
    modules = [*np.arange(36).reshape(6, 6), *np.arange(36, 48).reshape(6, 2)]
    with pytest.warns(UserWarning, match="tiny components.*min_size"):
        crank.prioritize(graph, modules, metrics=["conductance"])
    assert set(crank.prioritize(graph, modules, min_size=3).table["size"]) == {6}
