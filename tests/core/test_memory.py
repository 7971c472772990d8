"""Memory stays linear on awkward shapes. Time is measured in the benchmarks."""

import tracemalloc

import numpy as np
import pytest
from helpers import DEFAULT, block_graph, quietly
from scipy import sparse

import crank
from crank._core.network import lift


def windmill(count):
    """Triangles that share node 0."""
    a = 1 + 2 * np.arange(count)
    ends = (np.r_[0 * a, 0 * a, a], np.r_[a, a + 1, a + 1])
    graph = sparse.csr_array((np.ones(3 * count), ends), shape=(2 * count + 1,) * 2)
    return graph + graph.T, [[0, i, i + 1] for i in a.tolist()]


def overlap_at_a_hub(count):
    graph, triangles = windmill(count)
    return crank.prioritize(graph, triangles, metrics=[*DEFAULT, "tpr"]).table


def beside_an_unlabelled_hub(count):
    graph, triangles = windmill(count)
    return crank.prioritize(graph, [triangle[1:] for triangle in triangles]).table


def one_star(count):
    graph, _ = windmill(count)
    return quietly(crank.prioritize, graph, np.zeros(2 * count + 1), metrics=["tpr"]).table


def evaluated_at_a_hub(count):
    triangles = windmill(count // 4)[1]
    return crank.evaluate(overlap_at_a_hub(count // 4).head(1), triangles, triangles)


@pytest.mark.slow
@pytest.mark.parametrize(
    "call", [overlap_at_a_hub, beside_an_unlabelled_hub, one_star, evaluated_at_a_hub]
)
def test_four_times_the_input_takes_about_four_times_the_memory(call):
    def peak(count):
        tracemalloc.start()
        call(count)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(16_000) < 6 * peak(4000)


def test_the_features_of_communities_at_a_hub_are_still_exact():
    table = overlap_at_a_hub(300)
    np.testing.assert_allclose(table["conductance"], 1 - 6 / (600 + 4))
    assert (table["tpr"] == 1).all()


def test_lifting_agrees_with_taking_each_subgraph():
    graph = block_graph(directed=True)[0]
    members = np.random.default_rng(0).random((6, 93)) < np.c_[[0, 0.03, 0.1, 0.2, 0.5, 1]]
    expected = sparse.block_diag([sparse.coo_array(graph[np.ix_(own, own)]) for own in members])
    assert (lift(sparse.csr_array(graph), sparse.csr_array(members)) != expected).nnz == 0


def test_bags_beyond_all_use_are_not_made():
    result = crank.prioritize(*block_graph(), n_bags=10**9)
    assert len(result.weights) == result.params["n_bags"] == 1000
