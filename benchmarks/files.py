"""Large edge lists, for measuring the command's reader."""

import numpy as np
import pandas as pd

SIZE = 1000


def write_edges(folder, n_edges, *, prefix="", weighted=False):
    """Write an edge list of ten edges a node, and its planted communities as a table."""
    rng, n_nodes = np.random.default_rng(0), n_edges // 5
    u = rng.permutation(np.arange(n_edges) % n_nodes)
    near = u // SIZE * SIZE + rng.integers(SIZE, size=n_edges)
    v = np.where(rng.random(n_edges) < 0.9, near, rng.integers(n_nodes, size=n_edges))
    names = prefix + np.arange(n_nodes).astype(str).astype(object)
    edges = pd.DataFrame({"u": names[u], "v": names[v]})
    if weighted:
        edges["weight"] = (1 + (u + v) % 997) / 1000
    table = pd.DataFrame({"node": names, "community": np.arange(n_nodes) // SIZE})
    paths = folder / "edges.tsv", folder / "communities.tsv"
    edges.to_csv(paths[0], sep="\t", header=False, index=False)
    table.to_csv(paths[1], sep="\t", index=False)
    return paths
