"""Awkward graphs. Each function takes a number of communities, and gives the call to measure."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse

import crank


def graph_of(u, v):
    half = sparse.csr_array((np.ones(len(u)), (u, v)), shape=(max(u.max(), v.max()) + 1,) * 2)
    return half + half.T


def windmill(count):
    """Triangles that share node 0, and their other two nodes."""
    a = 1 + 2 * np.arange(count)
    return graph_of(np.r_[0 * a, 0 * a, a], np.r_[a, a + 1, a + 1]), np.c_[a, a + 1].tolist()


def overlap_at_a_hub(count):
    graph, pairs = windmill(count)
    return partial(crank.prioritize, graph, [[0, *pair] for pair in pairs])


def star(count):
    graph, pairs = windmill(count)
    return partial(crank.prioritize, graph, [[0], *pairs])


def chain(count):
    nodes = np.arange(5 * count)
    return partial(crank.prioritize, graph_of(nodes[:-1], nodes[1:]), nodes // 5)


def mostly_unlabelled(count):
    nodes = np.arange(20 * count)
    far = np.random.default_rng(0).permutation(nodes)
    graph = graph_of(np.r_[nodes[:-1], nodes], np.r_[nodes[1:], far])
    return partial(crank.prioritize, graph, nodes.reshape(count, 20)[:, :3].tolist())


def aggregation(count):
    return partial(crank.aggregate, pd.DataFrame(np.random.default_rng(0).random((count, 5))))


SHAPES = {
    make.__name__.replace("_", " "): make
    for make in (overlap_at_a_hub, star, chain, mostly_unlabelled, aggregation)
}
