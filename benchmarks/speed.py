"""Measure time and memory, as ratios within one run.

Usage: python benchmarks/speed.py [PART ...] [--tiny | --write]

The parts are listed in `PARTS` below, and the default is all of them. `scaling` needs 12 GB of
memory, and `backed`, `reader` and `capped` Linux and up to 11 GB of temporary space. With --tiny
all sizes shrink, which only shows that the script still runs. With --write, the tables go into
docs/large-data.md, which describes the data of each.
"""

import os
import subprocess
import sys
import tracemalloc
import warnings
from contextlib import nullcontext
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from timeit import repeat
from unittest.mock import patch

import anndata as ad
import h5py
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import scanpy as sc
from common import show, write_tables
from scipy import sparse
from shapes import SHAPES
from synthetic import (
    random_cells,
    transcriptome,
    with_evidence,
    with_genes,
    write_edges,
    write_in_blocks,
    write_wide_store,
)

import crank

IS_TINY = "--tiny" in sys.argv
N_CELLS, N_CLUSTERS = 1_306_127, 141
CAP_BYTES = 2**30
HERE = Path(__file__).parent
PEAK_KB = 'next(line for line in open("/proc/self/status") if "VmHWM" in line).split()[1]'


def shrunk(size, at_most):
    return min(size, at_most) if IS_TINY else size


def synthetic(n_cells, n_clusters):
    return random_cells(shrunk(n_cells, 2000), shrunk(n_clusters, 12))


def seconds(function, repeats=1):
    return min(repeat(function, number=1, repeat=shrunk(repeats, 1)))


def in_turns(calls, turns):
    """Give each call's median time. In turns, all see the same load on the machine."""
    times = [{name: seconds(call) for name, call in calls.items()} for _ in range(shrunk(turns, 1))]
    return pd.DataFrame(times).median()


def extra_bytes(function):
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def in_new_process(code, *args, **environment):
    command = [sys.executable, "-c", code, *map(str, args)]
    done = subprocess.run(command, cwd=HERE, env=os.environ | environment, capture_output=True)
    if done.returncode:
        sys.exit(done.stderr.decode())
    return done.stdout.decode().split()


def ratios(times, base):
    columns = {
        "time": times.map("{:.2f} s".format),
        f"time / {base}": (times / times[base]).round(2),
    }
    return pd.DataFrame(columns)


def leiden(adata):
    sc.tl.leiden(adata, flavor="igraph", n_iterations=2, obsp="connectivities", key_added="again")


def cost(adata):
    def call():
        crank.tl.prioritize(adata)

    graph = adata.obsp["connectivities"]
    size = graph.data.nbytes + graph.indices.nbytes + graph.indptr.nbytes
    call()
    calls = {"call": call, "product": lambda: graph @ np.ones(adata.n_obs, np.float32)}
    (took, product), peak = in_turns(calls, 3), extra_bytes(call)
    return {
        "entries": f"{graph.nnz / 1e6:.0f} M",
        "time": f"{took:.1f} s",
        "time / `A @ x`": f"{took / product:.0f}",
        "extra memory": f"{peak / 1e6:.0f} MB",
        "memory / graph": f"{peak / size:.2f}",
    }


def startup():
    first_calls = """
import sys, crank, numpy, scipy.sparse
graph, labels = scipy.sparse.load_npz(sys.argv[1]), numpy.load(sys.argv[2])
for dtype in (numpy.float64, numpy.float32):
    CALL
"""
    on_arrays = "crank.prioritize(graph.astype(dtype), labels)"
    on_anndata = (
        "import anndata; crank.tl.prioritize(anndata.AnnData("
        "obs={'leiden': labels}, obsp={'connectivities': graph.astype(dtype)}))"
    )

    def command(*flags):
        return lambda: subprocess.run([sys.executable, "-m", "crank", *flags], capture_output=True)

    adata = synthetic(3000, 12)
    with TemporaryDirectory() as folder:
        files = Path(folder) / "graph.npz", Path(folder) / "labels.npy"
        sparse.save_npz(files[0], adata.obsp["connectivities"])
        np.save(files[1], adata.obs["leiden"].cat.codes)
        calls = {
            "`import scanpy`": lambda: in_new_process("import scanpy"),
            "`import crank`, and two calls on arrays": lambda: in_new_process(
                first_calls.replace("CALL", on_arrays), *files
            ),
            "the same on an AnnData, with its import": lambda: in_new_process(
                first_calls.replace("CALL", on_anndata), *files
            ),
            "`crank --help`": command("--help"),
            "`crank --version`": command("--version"),
            "a bad flag": command("rank", "edges.txt", "--alpha", "7"),
        }
        return ratios(in_turns(calls, 7), "`import scanpy`")


def advice():
    adata = with_evidence(synthetic(200_000, 60), n_dimensions=50, n_batches=8)
    adata = with_genes(adata, sparse.vstack(list(transcriptome(adata, 25_000, 1200))))

    def refine_and_report():
        crank.tl.refine(adata)
        crank.report(adata, groupby="leiden_refined")

    calls = {
        "`sc.tl.leiden`": partial(leiden, adata),
        "`prioritize`": lambda: crank.tl.prioritize(adata),
        "`pl.ranking`, with genes": lambda: plt.close(crank.pl.ranking(adata, show=False).figure),
        "`prioritize` with `use_rep`": lambda: crank.tl.prioritize(adata, use_rep="X_pca"),
        "`diagnose` without genes": lambda: crank.tl.diagnose(adata, n_genes=0),
        "`diagnose` with batches": lambda: crank.tl.diagnose(adata, batch_key="batch"),
        "`diagnose`": lambda: crank.tl.diagnose(adata),
        "`merge`": lambda: crank.tl.merge(adata),
        "`refine`": lambda: crank.tl.refine(adata),
        "`refine`, if every cluster is split": lambda: crank.tl.refine(adata, "coarse"),
        "`refine`, and then its `report`": refine_and_report,
        "`report` of a stored diagnosis": lambda: crank.report(adata, groupby="leiden"),
        "`get.differences`": lambda: crank.get.differences(adata, "0", "2"),
    }
    adata.obs["coarse"] = pd.Categorical(adata.obs["leiden"].cat.codes // 4)
    return ratios(in_turns(calls, 3), "`sc.tl.leiden`")


def samples():
    adata = with_evidence(synthetic(200_000, 60), n_dimensions=50, n_batches=20)
    values = sparse.vstack(list(transcriptome(adata, 25_000, 1200, fractional=True)))
    adata = with_genes(adata, values)

    adata.obs["condition"] = pd.Categorical(adata.obs["batch"].cat.codes % 2)
    calls = {
        "`sc.tl.leiden`": partial(leiden, adata),
        "`refine`": partial(crank.tl.refine, adata, batch_key="batch"),
        "`shortlist` with a condition": partial(
            crank.tl.shortlist, adata, condition_key="condition"
        ),
        "`report`": partial(crank.report, adata),
    }
    times = in_turns(calls, 3)
    times["the three together"] = times.iloc[1:].sum()
    return ratios(times, "`sc.tl.leiden`")


def followup():
    """The shortlist and the gates, with `X` in memory, backed and lazy."""
    adata = with_evidence(synthetic(200_000, 60), n_dimensions=50, n_batches=shrunk(100, 8))
    adata = with_genes(adata, sparse.vstack(list(transcriptome(adata, 25_000, 1200))))
    adata.obs["condition"] = pd.Categorical(adata.obs["batch"].cat.codes % 2)
    crank.tl.refine(adata, batch_key="batch")
    hundred = with_evidence(synthetic(200_000, 200), n_dimensions=2, n_batches=2)
    hundred = with_genes(hundred, sparse.vstack(list(transcriptome(hundred, 25_000, 1200))))
    hundred.obs["type"] = pd.Categorical(hundred.obs["leiden"].cat.codes // 2)
    five, base = (
        list(adata.obs["leiden_refined"].cat.categories[:5]),
        seconds(partial(leiden, adata)),
    )

    def row(first, second):
        calls = {
            "`shortlist` of 100 samples, with its gates": partial(
                crank.tl.shortlist, first, condition_key="condition"
            ),
            "five gates": partial(crank.get.gates, first, groups=five),
            "100 gates": partial(crank.get.gates, second, "type"),
        }
        return (in_turns(calls, 1) / base).round(2)

    rows = {"in memory": row(adata, hundred)}
    with TemporaryDirectory() as folder:
        paths = Path(folder) / "refined.h5ad", Path(folder) / "hundred.h5ad"
        for own, path in zip((adata, hundred), paths, strict=True):
            own.write_h5ad(path)
        rows["backed"] = row(*(ad.read_h5ad(path, backed="r") for path in paths))
        with h5py.File(paths[0]) as first, h5py.File(paths[1]) as second:
            rows["lazy"] = row(*map(ad.experimental.read_lazy, (first, second)))
    return pd.DataFrame(rows).rename_axis(f"Time over Leiden's {base:.1f} s")


def backed():
    code = f"""
import sys, time, anndata, crank, scanpy
adata = anndata.read_h5ad(sys.argv[1], backed="r")
start = time.perf_counter()
CALL
print(time.perf_counter() - start, {PEAK_KB})
"""
    leiden = "scanpy.tl.leiden(adata, flavor='igraph', n_iterations=2, obsp='connectivities')"
    calls = {"`sc.tl.leiden`": leiden, "opening the file alone": ""}
    calls |= {f"`{tool}`": f"crank.tl.{tool}(adata)" for tool in ("diagnose", "refine")}
    report = "crank.report(adata, sys.argv[1] + '.html')"
    calls["`refine`, and then its `report`"] = f"crank.tl.refine(adata); {report}"
    adata = with_evidence(synthetic(1_000_000, 150), n_dimensions=50, n_batches=8)
    with TemporaryDirectory() as folder:
        path = Path(folder) / "atlas.h5ad"
        write_in_blocks(path, adata, transcriptome(adata, 25_000, 1200))
        runs = [in_new_process(code.replace("CALL", call), path) for call in calls.values()]
        runs = pd.DataFrame(runs, list(calls), dtype=float)
        took, peak = runs[0], runs[1] * 1024
        table = {
            "time": took.map("{:.0f} s".format),
            "ratio": (took / took.iloc[0]).round(2),
            "peak resident": (peak / 1e9).map("{:.1f} GB".format),
        }
        return pd.DataFrame(table).rename_axis(f"A file of {path.stat().st_size / 1e9:.0f} GB")


def clusters():
    rows = {}
    for n_clusters in (300, 1000, 3000):
        adata = with_evidence(synthetic(60_000, n_clusters), n_dimensions=50, n_batches=8)
        adata = with_genes(adata, sparse.vstack(list(transcriptome(adata, 60_000, 600))))
        merge, diagnose = (partial(tool, adata) for tool in (crank.tl.merge, crank.tl.diagnose))
        rows[n_clusters] = {
            "`merge`": f"{seconds(merge):.0f} s",
            "merges": len(crank.get.merges(adata)),
            "`diagnose`": f"{seconds(diagnose):.0f} s",
            "its extra memory": f"{extra_bytes(diagnose) / 1e9:.1f} GB",
        }
    return pd.DataFrame(rows).T.rename_axis("clusters")


def growth():
    """Jobs that should cost little more than a plainer one on the same cells."""

    def cells(n_cells, n_clusters):
        adata = with_evidence(synthetic(n_cells, n_clusters), n_dimensions=50, n_batches=8)
        return with_genes(adata, sparse.vstack(list(transcriptome(adata, 5000, 400))))

    def row(plain, awkward, measure=seconds, unit="s"):
        first, second = measure(plain), measure(awkward)
        return [f"{first:.1f} {unit}", f"{second:.1f} {unit}", round(second / first, 1)]

    adata, donors = cells(20_000, 80), cells(20_000, 320)
    adata.obs["one"] = pd.Categorical(["all"] * adata.n_obs)
    donors.obs["donor"] = pd.Categorical(donors.obs["leiden"].cat.codes // 2)
    diagnose = partial(crank.tl.diagnose, adata)
    diagnose()
    rows = {
        "40 types apart, and as one cluster": row(diagnose, partial(diagnose, "one")),
        "160 donors with clusters of their own, without and with `batch_key`": row(
            partial(crank.tl.diagnose, donors),
            partial(crank.tl.diagnose, donors, batch_key="donor"),
        ),
    }
    rows["`refine` of 200 clusters, and of 2,000"] = row(
        *(partial(crank.tl.refine, cells(20_000, n_clusters)) for n_clusters in (200, 2000))
    )
    with TemporaryDirectory() as folder:
        with_genes(adata, adata.X.toarray()).write_h5ad(path := Path(folder) / "dense.h5ad")
        rows["A dense backed `X`: memory to load it, and for a report"] = row(
            lambda: ad.read_h5ad(path).X,
            lambda: crank.report(ad.read_h5ad(path, backed="r")),
            lambda call: extra_bytes(call) / 1e6,
            "MB",
        )
    return pd.DataFrame(rows, ["first", "second", "ratio"]).T


def shapes():
    rows = {}
    for name, make in SHAPES.items():
        small, large = make(shrunk(5000, 50)), make(shrunk(50_000, 500))
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            times = in_turns({"small": small, "large": large}, 3)
            memory = extra_bytes(large) / extra_bytes(small)
        rows[name] = [
            f"{times['large']:.1f} s",
            round(times["large"] / times["small"]),
            round(memory),
        ]
    table = pd.DataFrame(rows, ["time", "times the time", "times the memory"]).T
    return table


def reader():
    whole = "import sys; from crank._cli import main; assert main(sys.argv[1:]) == 0"
    parse = "import sys, pandas; pandas.read_csv(sys.argv[1], sep='\\t', header=None, dtype=str)"
    rows = {}
    for name, form in ("numbers", {}), ("names, weights", {"prefix": "n", "weighted": True}):
        with TemporaryDirectory() as folder:
            edges, table = write_edges(Path(folder), shrunk(5_000_000, 20_000), **form)
            flags, peaks = ["rank", edges, "--communities", table, "-o", f"{folder}/out.csv"], []

            def rank(flags=flags, peaks=peaks):
                peaks.append(int(in_new_process(f"{whole}; print({PEAK_KB})", *flags)[-1]) * 1024)

            ours, theirs = in_turns({0: rank, 1: lambda path=edges: in_new_process(parse, path)}, 3)
            sizes = f"{edges.stat().st_size / 1e6:.0f} MB", f"{max(peaks) / 1e9:.2f} GB"
            rows[name] = [sizes[0], f"{ours:.1f} s", round(ours / theirs, 1), sizes[1]]
    table = pd.DataFrame(rows, ["file", "time", "time / `read_csv`", "peak resident"]).T
    return table


def scaling():
    rows = {}
    sizes = [
        (N_CELLS, N_CLUSTERS),
        (N_CELLS, 10_000),
        (N_CELLS, 100_000),
        (4_000_000, 100),
        (13_000_000, 100),
    ]
    for n_cells, n_clusters in sizes:
        adata = synthetic(n_cells, n_clusters)
        rows[f"{n_cells / 1e6:.1f} M, {n_clusters:,}"] = cost(adata)
    return pd.DataFrame(rows).T.rename_axis("cells, clusters")


def peers():
    """What a user would otherwise run, on the same cells."""
    adata = with_evidence(synthetic(50_000, 40), n_dimensions=50, n_batches=shrunk(20, 6))
    adata = with_genes(adata, sparse.vstack(list(transcriptome(adata, 10_000, shrunk(1200, 200)))))
    adata.obs["condition"] = pd.Categorical(adata.obs["batch"].cat.codes % 2)
    adata.obsp["distances"] = adata.obsp["connectivities"]  # PAGA counts the edges of this graph
    adata.uns["neighbors"] = {"params": {"n_neighbors": 15, "method": "umap"}}

    def bootstrap():
        graph, rng = adata.obsp["connectivities"], np.random.default_rng(0)
        for _ in range(10):
            kept = rng.random(adata.n_obs) < 0.8
            drawn = ad.AnnData(obs=adata.obs[kept], obsp={"connectivities": graph[kept][:, kept]})
            leiden(drawn)
            pd.crosstab(drawn.obs["leiden"], drawn.obs["again"])

    def deseq():
        from pydeseq2.dds import DeseqDataSet
        from pydeseq2.ds import DeseqStats

        bulk = crank.get.pseudobulk(adata)
        fitted = DeseqDataSet(adata=bulk[bulk.obs["label"] == "0"].copy(), quiet=True)
        fitted.deseq2()
        DeseqStats(fitted, np.array([0, 1]), quiet=True).summary()

    question = {"condition_key": "condition", "sample_key": "batch"}
    calls = {
        "`sc.tl.leiden`": partial(leiden, adata),
        "`crank.tl.prioritize`": partial(crank.tl.prioritize, adata),
        "`sc.tl.paga`": partial(sc.tl.paga, adata, "leiden"),
        "a bootstrap of ten rounds": bootstrap,
        "`crank.get.markers`": partial(crank.get.markers, adata),
        **{
            f"`sc.tl.rank_genes_groups`, {method}": partial(
                sc.tl.rank_genes_groups, adata, "leiden", method=method, n_genes=5
            )
            for method in ("t-test", "wilcoxon")
        },
        "`crank.tl.shortlist`, all clusters": partial(crank.tl.shortlist, adata, **question),
    }
    if find_spec("pydeseq2"):
        calls["PyDESeq2, one cluster"] = deseq
    with warnings.catch_warnings(action="ignore"):
        times = in_turns(calls, 3)
    return ratios(times, "`sc.tl.leiden`")


def lazy():
    adata, rows = synthetic(N_CELLS, N_CLUSTERS), {}
    in_memory = seconds(lambda: crank.tl.prioritize(adata), 2)
    expected = crank.get.ranking(adata)
    with TemporaryDirectory() as folder:
        adata.write_h5ad(path := Path(folder) / "atlas.h5ad")
        with h5py.File(path) as file:
            stored = ad.experimental.read_lazy(file)
            element = file["obsp/connectivities"]
            chunked = ad.experimental.read_elem_lazy(
                element, chunks=(shrunk(100_000, 500), adata.n_obs)
            )
            small, disk = stored.obsp["connectivities"], "crank._io.networks._local_disk"
            for name, graph, copying in (
                ("100,000", chunked, nullcontext()),
                ("1,000", small, nullcontext()),
                ("1,000, without the copy", small, patch(disk, return_value=None)),
            ):
                with copying:
                    took = seconds(partial(crank.tl.prioritize, stored, adjacency=graph))
                rows[name] = [f"{took:.1f} s", f"{took / in_memory:.1f}"]
                pd.testing.assert_frame_equal(crank.get.ranking(stored), expected)
    table = pd.DataFrame(rows, ["time", "time / in memory"]).T.rename_axis("rows a chunk")
    return table


def capped():
    code = f"""
import resource, sys
resource.setrlimit(resource.RLIMIT_DATA, (int(sys.argv[2]),) * 2)
from crank._cli import main
assert main(["rank", sys.argv[1]]) == 0
print({PEAK_KB})
"""
    with TemporaryDirectory() as folder:
        write_wide_store(path := Path(folder) / "wide.h5ad", shrunk(2_000_000, 10_000), 270)
        printed = []
        took = seconds(lambda: printed.extend(in_new_process(code, path, CAP_BYTES)))
        sizes = [path.stat().st_size, CAP_BYTES, int(printed[-1]) * 1024]
    values = [*(f"{size / 1e9:.2f} GB" for size in sizes), f"{took:.0f} s"]
    table = pd.DataFrame(
        [values], ["`crank rank`"], ["store", "memory cap", "peak resident", "time"]
    )
    return table


PARTS = {
    part.__name__: part
    for part in (
        startup,
        advice,
        samples,
        followup,
        backed,
        clusters,
        growth,
        scaling,
        shapes,
        peers,
        reader,
        lazy,
        capped,
    )
}

if __name__ == "__main__":
    names = [name for name in sys.argv[1:] if name not in ("--tiny", "--write")]
    if not set(names) <= set(PARTS):
        sys.exit(__doc__)
    sc.settings.verbosity = 0
    for name in names or PARTS:
        table = PARTS[name]()
        show(name.capitalize(), table)
        if "--write" in sys.argv and not IS_TINY:
            write_tables({name: table}, "docs/large-data.md")
