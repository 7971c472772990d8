"""The snippets of the manual run, on an experiment that has what they speak of."""

import re
import shlex
from importlib.util import find_spec
from pathlib import Path

import anndata
import networkx
import numpy as np
import pandas as pd
import pytest
from simulation import profile, simulate

import crank
from crank._cli import main

PAGES = sorted((Path(__file__).parents[1] / "docs").glob("*.md"))
MARKERS = {"T cell": ["CD3D", "CD3E"], "B cell": ["MS4A1", "CD79A"]}

pytestmark = pytest.mark.filterwarnings(
    "ignore:::(scanpy|anndata|zarr|distributed|pydeseq2)",
    "ignore:FigureCanvasAgg",
    "ignore:There are no edges between clusters",
    "ignore:Port 8787 is already in use",
)


def snippets(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.fixture
def adata():
    cells = simulate([(str(number), profile(number), 160) for number in range(4)])
    symbols = {"g40": "CD3D", "g41": "CD3E", "g60": "MS4A1", "g61": "CD79A"}
    cells.var_names = [symbols.get(gene, gene) for gene in cells.var_names]
    donor = np.arange(cells.n_obs) % 8
    columns = {
        "donor": donor,
        "sample": donor,
        "disease": donor // 4,
        "sex": donor % 2,
        "run": donor // 2 % 2,
    }
    for name, codes in columns.items():
        cells.obs[name] = pd.Categorical([f"{name} {code}" for code in codes])
    return cells


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    graph = networkx.relabel_nodes(networkx.ring_of_cliques(4, 5), "P{}".format)
    cliques = ["\t".join(f"P{5 * clique + node}" for node in range(5)) for clique in range(4)]
    files = {
        "edges.txt": [f"{one} {other}" for one, other in graph.edges],
        "network.sif": [f"{one} pp {other}" for one, other in graph.edges],
        "communities.txt": [f"module{i}\t{members}" for i, members in enumerate(cliques)],
        "complexes.gmt": [f"complex{i}\tknown\t{members}" for i, members in enumerate(cliques)],
        "markers.csv": ["cell_type,gene", "T cell,CD3D", "T cell,CD3E", "B cell,MS4A1"],
        "decisions.csv": ["cluster,cells,name", "0,160,T cell"],
        "mine.csv": ["cluster,cells,name", "1,160,B cell"],
        "theirs.csv": ["cluster,cells,name", "2,160,NK cell"],
    }
    for name, lines in files.items():
        Path(name).write_text("\n".join(lines) + "\n")


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if snippets(page, "python")], ids=lambda page: page.stem
)
def test_python_snippets_run(page, adata):
    code = "".join(snippets(page, "python"))
    if "atlas.zarr" in code:
        if not find_spec("distributed"):
            pytest.skip("needs dask")
        adata.write_zarr("atlas.zarr")
    if "pydeseq2" in code and not find_spec("pydeseq2"):
        pytest.skip("needs PyDESeq2")
    modules = {"anndata": anndata, "crank": crank, "networkx": networkx}
    names = {"__name__": "__main__", "adata": adata, "markers": MARKERS, **modules}
    exec(code, names)
    if "crank.tl.annotate" in code:
        assert "T cell" in set(names["adata"].obs["cell_type"])


def test_commands_run(adata):
    adata.write_h5ad("data.h5ad")
    lines = [line for page in PAGES for code in snippets(page, "sh") for line in code.splitlines()]
    commands = [shlex.split(line, comments=True) for line in lines if line.startswith("crank ")]
    assert commands
    for _, *arguments in commands:
        if arguments[0] != "demo":  # test_cli.py runs it
            assert main(arguments) == 0, arguments
