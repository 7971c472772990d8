import numpy as np
import pandas as pd
import pytest
from helpers import ranked
from scipy.stats import spearmanr

import crank


def test_against_sets():
    graph, communities, factions = crank.datasets.karate()
    ranking = crank.prioritize(graph, communities).table
    known = {name: set(members) for name, members in factions.groupby(factions).groups.items()}
    jaccard = [max(len(k & set(c)) / len(k | set(c)) for k in known.values()) for c in communities]
    for truth in (factions, known, factions.to_dict()):
        result = crank.evaluate(ranking, communities, truth)
        np.testing.assert_allclose(result.table["jaccard"].sort_index(), jaccard)
        assert result.table.loc[1, "match"] == "Mr. Hi"
        assert result.spearman == pytest.approx(
            spearmanr(-ranking["rank"].sort_index(), jaccard)[0]
        )


def test_on_columns_of_obs(adata):
    truth = adata.obs["leiden"].astype(int).replace({4: 3}).mask(adata.obs["leiden"] == "0")
    for known in (truth, truth.to_numpy(), truth[::-1]):
        table = crank.evaluate(ranked(adata), adata.obs["leiden"], known).table.sort_index()
        np.testing.assert_allclose(table["jaccard"], [0, 1, 1, 12 / 21, 9 / 21])
        assert pd.isna(table.loc["0", "match"])


def test_a_constant_truth_has_no_correlation(adata):
    assert np.isnan(
        crank.evaluate(ranked(adata), adata.obs["leiden"], adata.obs["leiden"]).spearman
    )


def test_planted_benchmark_has_its_probabilities():
    graph, labels = crank.datasets.planted()
    members = np.eye(10)[labels]
    density = members.T @ graph @ members / (900 - 30 * np.eye(10))
    np.testing.assert_allclose(np.diag(density), [0.6] * 5 + [0.2] * 5, atol=0.06)
    assert density[~np.eye(10, dtype=bool)].mean() == pytest.approx(0.02, abs=0.003)
    assert (graph != graph.T).nnz == graph.diagonal().sum() == 0
    assert (graph != crank.datasets.planted()[0]).nnz == 0
    assert (graph != crank.datasets.planted(random_state=1)[0]).nnz > 0
