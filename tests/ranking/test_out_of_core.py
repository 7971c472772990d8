"""Graphs that stay on disk."""

import gc
import os
import tracemalloc
from threading import Event
from types import SimpleNamespace

import anndata as ad
import dask
import dask.array as da
import h5py
import numpy as np
import pytest
import tqdm
from distributed import Client, LocalCluster
from helpers import FOUR, assert_same, clustered, in_blocks, make_adata, quietly, ranked, snapshot
from scipy import sparse
from simulation import nested

import crank
from crank import _messages
from crank._core.graph import LazyGraph
from crank._refine import analysis


@pytest.mark.parametrize("form", [sparse.csr_matrix, sparse.csc_matrix, sparse.csr_matrix.toarray])
@pytest.mark.parametrize("suffix", [".h5ad", ".zarr"])
def test_read_lazy(tmp_path, suffix, form):
    adata = clustered(sizes=(400, 300, 250, 150))
    adata.obsp["connectivities"] = form(adata.obsp["connectivities"])
    adata.obs["halves"] = np.arange(adata.n_obs) // 700
    adata.uns["neighbors"] = {"connectivities_key": "connectivities", "params": {"n_neighbors": 5}}
    adata.uns["leiden_colors"] = np.array(["red", "blue", "green", "black"], dtype=object)
    stored = ranked(adata, key_added="before", metrics=[*FOUR, "markers"])
    path = tmp_path / f"data{suffix}"
    quietly(adata.write_h5ad if suffix == ".h5ad" else adata.write_zarr, path)

    on_disk = quietly(ad.experimental.read_lazy, path)
    assert_same(crank.get.ranking(on_disk, "before"), stored)
    assert len(crank.pl.metrics(on_disk, key="before", show=False).patches) == 4
    assert_same(ranked(on_disk), ranked(adata))
    assert_same(ranked(on_disk, key_added="before"), ranked(adata))
    np.testing.assert_allclose(on_disk.obs["crank_likelihood"], adata.obs["crank_likelihood"])
    assert isinstance(on_disk.obsp["connectivities"], da.Array)
    for data in (on_disk, adata):
        crank.tl.compare(data, ["halves", "leiden"])
    assert_same(crank.get.comparison(on_disk), crank.get.comparison(adata))
    for data, options in (
        (on_disk, {"metrics": ["markers"]}),
        (on_disk, {"copy": True}),
        (on_disk[:9], {}),
    ):
        with pytest.raises(NotImplementedError, match="out of core"):
            crank.tl.prioritize(data, **options)
    on_disk.file.close()


@pytest.mark.parametrize(
    "options", [{}, {"use_weights": False, "n_jobs": 1}, {"metrics": ["fomd"]}]
)
def test_any_array_of_row_blocks(adata, options):
    graph = adata.obsp["connectivities"]
    halves = (np.repeat(graph.data / 2, 2), np.repeat(graph.indices, 2), graph.indptr * 2)
    expected = ranked(adata, **options)
    for matrix in (graph, sparse.csr_matrix(halves, graph.shape)):
        assert_same(ranked(adata, adjacency=in_blocks(matrix), **options), expected)


@pytest.mark.parametrize(
    "options",
    [
        {"directed": True},
        {"calibrate": False},
        {"metrics": ["tpr"]},
        {"model": crank.AffiliationModel(np.ones((93, 5)))},
        {"obsm": "soft"},
    ],
)
def test_what_needs_memory_says_so_before_reading(adata, options):
    adata.obsm["soft"], reads = np.full((93, 2), 0.5), []
    graph = in_blocks(adata.obsp["connectivities"], visit=reads.append)
    with pytest.raises(NotImplementedError, match="cannot run out of core"):
        crank.tl.prioritize(adata, adjacency=graph, **options)
    assert reads == []


def test_a_nearly_empty_first_chunk_leaves_the_blocks_small(adata):
    graph = sparse.csr_matrix(np.pad(adata.obsp["connectivities"].toarray(), (8, 0)))
    blocks = LazyGraph(in_blocks(graph)).map(lambda block: None)
    assert max(rows.stop - rows.start for rows, _ in blocks) == 8


def test_an_asymmetric_graph_is_never_loaded(adata):
    with pytest.raises(ValueError, match=r"A \+ A\.T"):
        ranked(adata, adjacency=in_blocks(sparse.triu(adata.obsp["connectivities"], format="csr")))


def test_an_interrupt_leaves_the_object_as_it_was(adata):
    before, reads = snapshot(adata), []

    def interrupt(first):
        reads.append(first)
        if len(reads) == 5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        ranked(adata, adjacency=in_blocks(adata.obsp["connectivities"], visit=interrupt))
    assert snapshot(adata) == before


@pytest.mark.parametrize("file_system", ["ext4", "tmpfs"])
def test_small_chunks_are_read_once_through_a_copy_on_disk(
    adata, tmp_path, monkeypatch, file_system
):
    mount = SimpleNamespace(mountpoint=tmp_path.anchor, fstype=file_system)
    monkeypatch.setattr("psutil.disk_partitions", lambda all: [mount])
    reads = []
    graph = in_blocks(adata.obsp["connectivities"], rows=2, visit=lambda first: reads.append(first))
    with dask.config.set(temporary_directory=str(tmp_path)):
        assert_same(ranked(adata, adjacency=graph), ranked(adata))
    assert reads.count(50) == (1 if file_system == "ext4" else 17)
    assert list(tmp_path.iterdir()) == []


def test_copied_chunks_may_be_empty_or_lie_beside_large_ones(adata, tmp_path, monkeypatch):
    monkeypatch.setattr("crank._io.networks._local_disk", lambda: tmp_path)
    monkeypatch.setattr("crank._core.graph.SMALL_CHUNK_ENTRIES", 100)
    rows = (0, 2, 0, 1, 2, 40, 0, 3, 1, 44, 0)
    graph = da.from_array(adata.obsp["connectivities"].toarray(), chunks=(rows, (93,)))
    assert_same(ranked(adata, adjacency=graph), ranked(adata))


def test_a_slow_call_shows_its_steps(adata, monkeypatch, capsys):
    shown, find_subclusters = Event(), analysis.find_subclusters

    def slow_step(*args):
        assert shown.wait(30)
        return find_subclusters(*args)

    def show(line, text):
        print(text)
        if "subclusters" in text:
            shown.set()

    monkeypatch.setattr(_messages, "SECONDS_BEFORE_PROGRESS", 0)
    monkeypatch.setattr(_messages, "_is_watched", lambda: True)
    monkeypatch.setattr(analysis, "find_subclusters", slow_step)
    monkeypatch.setattr(tqdm.tqdm, "set_description_str", show)
    quietly(crank.tl.diagnose, adata)
    assert "crank: step 3, finding subclusters" in capsys.readouterr().out


def test_the_graphs_passes_are_counted_to_the_end(adata, monkeypatch):
    calls, make = [], _messages.Call
    monkeypatch.setattr(_messages, "Call", lambda: calls.append(make()) or calls[-1])
    ranked(adata, adjacency=in_blocks(adata.obsp["connectivities"]))
    assert calls[0].done == calls[0].total > 0


def test_memory_is_a_few_blocks():
    n, offsets = 20_000, np.r_[-150:0, 1:151]

    def band(block_info=None):
        first, last = block_info[None]["array-location"][0]
        columns = np.sort((np.arange(first, last)[:, None] + offsets) % n).ravel()
        indptr = np.arange(last - first + 1) * len(offsets)
        return sparse.csr_matrix((np.ones(len(columns)), columns, indptr), (last - first, n))

    graph = da.map_blocks(band, chunks=((200,) * 100, (n,)), meta=sparse.csr_matrix((0, 0)))
    adata = make_adata(graph, np.arange(n) // 2000)
    ranked(clustered())
    tracemalloc.start()
    table = ranked(adata, metrics=FOUR, n_jobs=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(table["conductance"], 150 * 151 / (2000 * 300))
    assert peak < n * len(offsets) * 12 / 4


def test_offsets_past_two_to_the_31(adata, tmp_path):
    """The rows lie at the far end of datasets whose earlier chunks were never written."""
    graph, skipped = adata.obsp["connectivities"], 2**31 + 5
    with h5py.File(tmp_path / "huge.h5", "w") as file:
        ad.io.write_elem(file, "graph", graph)
        group = file["graph"]
        for name in ("data", "indices", "indptr"):
            del group[name]
        group["indptr"] = graph.indptr.astype(np.int64) + skipped
        for name, values in (("data", graph.data), ("indices", graph.indices)):
            shape = (skipped + graph.nnz,)
            group.create_dataset(name, shape, values.dtype, chunks=(4096,))[skipped:] = values
    with h5py.File(tmp_path / "huge.h5") as file:
        blocks = ad.experimental.read_elem_lazy(file["graph"], chunks=(20, 93))
        assert_same(ranked(adata, adjacency=blocks), ranked(adata))


@pytest.fixture
def client():
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        yield client
    gc.collect()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_refining_on_a_cluster(client):
    adata, lazy = nested(), nested()
    lazy.X = in_blocks(lazy.X, rows=500)
    crank.tl.refine(adata)
    crank.tl.refine(lazy, adjacency=in_blocks(lazy.obsp["connectivities"], rows=500))
    assert_same(crank.get.tree(lazy), crank.get.tree(adata), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_on_a_cluster_that_then_loses_a_worker(adata, client, tmp_path):
    expected, graph = ranked(adata), adata.obsp["connectivities"]

    def sign(first):
        (tmp_path / f"worker {os.getpid()}").touch()

    assert_same(ranked(adata, adjacency=in_blocks(graph, visit=sign)), expected)
    assert len(list(tmp_path.glob("worker*"))) == 2

    def die_once(first):
        with (tmp_path / "reads").open("a") as reads:
            reads.write(".")
        if (tmp_path / "reads").stat().st_size > 60 and not (tmp_path / "died").exists():
            (tmp_path / "died").mkdir()
            os._exit(1)

    assert_same(ranked(adata, adjacency=in_blocks(graph, visit=die_once)), expected)
    assert (tmp_path / "died").exists()
