"""Measure time and memory, as ratios within one run.

Usage: python benchmarks/speed.py [PART ...]

The parts are memory, scaling, peers, startup, lazy and capped; the default is all of them.
`scaling` needs 12 GB of memory, and `capped` needs Linux and 5 GB of temporary space.
"""

import subprocess
import sys
import time
import tracemalloc
from pathlib import Path
from tempfile import TemporaryDirectory

import anndata as ad
import h5py
import igraph
import numpy as np
import pandas as pd
import scanpy as sc
from common import FOUR, show
from scipy import sparse
from synthetic import synthetic, write_wide_store

import crank

N_CELLS, N_CLUSTERS = 1_306_127, 141
CAP_BYTES = 2**30


def seconds(function, repeats=1):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def product_seconds(adata, repeats=9):
    graph, x = adata.obsp["connectivities"], np.ones(adata.n_obs, np.float32)
    return seconds(lambda: graph @ x, repeats)


def cost(adata, **options):
    def call():
        crank.tl.prioritize(adata, **options)

    graph = adata.obsp["connectivities"]
    size = graph.data.nbytes + graph.indices.nbytes + graph.indptr.nbytes
    call()
    # In turns, so that both see the same load on the machine.
    turns = range(7 if adata.n_obs <= N_CELLS else 2)
    took, product = np.median([(seconds(call), product_seconds(adata, 2)) for _ in turns], axis=0)
    tracemalloc.start()  # it also sees the arrays that numba makes
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return {
        "entries": f"{graph.nnz / 1e6:.0f} M",
        "`A @ x`": f"{product:.3f} s",
        "time": f"{took:.2f} s",
        "time / `A @ x`": f"{took / product:.1f}",
        "extra memory": f"{peak / 1e6:.0f} MB",
        "memory / graph": f"{peak / size:.2f}",
    }


def memory():
    adata = synthetic(N_CELLS, N_CLUSTERS)
    calls = {"four metrics": {"metrics": FOUR}, "default": {}, "default, one thread": {"n_jobs": 1}}
    rows = {name: cost(adata, **options) for name, options in calls.items()}
    show(f"{N_CELLS:,} cells, {N_CLUSTERS} clusters", pd.DataFrame(rows).T)


def scaling():
    rows = {}
    sizes = [
        (N_CELLS, 100),
        (N_CELLS, 10_000),
        (N_CELLS, 100_000),
        (4_000_000, 100),
        (13_000_000, 100),
    ]
    for n_cells, n_clusters in sizes:
        adata = synthetic(n_cells, n_clusters)
        for name, metrics in (("four", FOUR), ("default", None)):
            rows[f"{n_cells / 1e6:.1f} M, {n_clusters:,}, {name}"] = cost(adata, metrics=metrics)
    show("Scaling", pd.DataFrame(rows).T.rename_axis("cells, clusters, metrics"))


def peers():
    adata = synthetic(100_000, 40)
    upper = sparse.triu(adata.obsp["connectivities"]).tocoo()
    graph = igraph.Graph(
        adata.n_obs, np.c_[upper.row, upper.col], edge_attrs={"weight": upper.data.tolist()}
    )
    labels = adata.obs["leiden"].cat.codes.tolist()

    def bootstrap():
        rng = np.random.default_rng(0)
        for _ in range(10):
            kept = np.flatnonzero(rng.random(adata.n_obs) < 0.8)
            found = graph.subgraph(kept).community_leiden("modularity", "weight", n_iterations=2)
            pd.crosstab(np.array(labels)[kept], np.array(found.membership))

    crank.tl.prioritize(adata)
    product = product_seconds(adata)
    times = {
        "crank, four metrics": seconds(lambda: crank.tl.prioritize(adata, metrics=FOUR), 5),
        "crank, default": seconds(lambda: crank.tl.prioritize(adata), 5),
        "igraph's modularity, graph already built": seconds(
            lambda: graph.modularity(labels, "weight"), 5
        ),
        "ten Leiden runs on 80% subgraphs": seconds(bootstrap),
    }
    rows = {name: [f"{t:.3f} s", f"{t / product:.0f}"] for name, t in times.items()}
    show("100,000 cells, 40 clusters", pd.DataFrame(rows, ["time", "time / `A @ x`"]).T)


def in_new_process(code, *args):
    command = [sys.executable, "-c", code, *map(str, args)]
    done = subprocess.run(command, cwd=Path(__file__).parent, stdout=subprocess.PIPE, check=True)
    return done.stdout.decode().split()[-1]


def startup():
    code = """
import os, sys
os.environ["NUMBA_CACHE_DIR"] = sys.argv[1]
from speed import crank, seconds, synthetic
adata = synthetic(3000, 12)
print(seconds(lambda: crank.tl.prioritize(adata)))
"""
    with TemporaryDirectory() as cache:
        times = [f"{float(in_new_process(code, cache)):.2f} s" for _ in range(2)]
    table = pd.DataFrame({"time": times}, ["empty compile cache", "filled compile cache"])
    show("First call in a new process, 3,000 cells", table)


def lazy():
    adata, rows = synthetic(N_CELLS, N_CLUSTERS), {}
    crank.tl.prioritize(adata)
    expected, product = crank.get.ranking(adata), product_seconds(adata)
    with TemporaryDirectory() as folder:
        adata.write_h5ad(path := Path(folder) / "atlas.h5ad")
        with h5py.File(path) as file:
            stored = ad.experimental.read_lazy(file)
            element = file["obsp/connectivities"]
            chunked = ad.experimental.read_elem_lazy(element, chunks=(100_000, N_CELLS))
            for chunks, graph in (("100,000", chunked), ("1,000", stored.obsp["connectivities"])):
                for name, metrics in (("four", FOUR), ("default", None)):
                    start = time.perf_counter()
                    crank.tl.prioritize(stored, adjacency=graph, metrics=metrics)
                    took = time.perf_counter() - start
                    rows[f"{chunks}, {name}"] = [f"{took:.1f} s", f"{took / product:.0f}"]
                pd.testing.assert_frame_equal(crank.get.ranking(stored), expected)
    table = pd.DataFrame(rows, ["time", "time / `A @ x`"]).T.rename_axis("rows a chunk, metrics")
    show(f"{N_CELLS:,} cells from h5ad, on dask's default scheduler", table)


def capped():
    code = """
import resource, sys
resource.setrlimit(resource.RLIMIT_DATA, (int(sys.argv[2]),) * 2)
from crank._cli import main
assert main(["rank", sys.argv[1]]) == 0
print(next(line for line in open("/proc/self/status") if "VmHWM" in line).split()[1])
"""
    with TemporaryDirectory() as folder:
        write_wide_store(path := Path(folder) / "wide.h5ad", 2_000_000, 270)
        start = time.perf_counter()
        peak = int(in_new_process(code, path, CAP_BYTES)) * 1024
        took, sizes = time.perf_counter() - start, [path.stat().st_size, CAP_BYTES, peak]
    values = [*(f"{size / 1e9:.2f} GB" for size in sizes), f"{took:.0f} s"]
    table = pd.DataFrame(
        [values], ["`crank rank`"], ["store", "memory cap", "peak resident", "time"]
    )
    show("2,000,000 cells with 270 entries each, under a memory cap", table)


PARTS = {part.__name__: part for part in (memory, scaling, peers, startup, lazy, capped)}

if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(PARTS):
        sys.exit(__doc__)
    sc.settings.verbosity = 0
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
