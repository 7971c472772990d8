"""Modules of any network: sizes, compactness, enrichment, the usual files, and the output."""

import re
from itertools import combinations
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, block_graph, clustered, quietly
from scipy import stats

import crank
from crank._cli.main import main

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


def test_compactness_prefers_a_dense_module_to_a_pair_and_to_a_loose_one():
    graph = nx.disjoint_union_all([nx.complete_graph(6), nx.path_graph(2), nx.cycle_graph(30)])
    modules = [range(6), range(6, 8), range(8, 38)]
    table = quietly(crank.prioritize, graph, modules, metrics=["compactness"]).table
    assert table["compactness"].to_dict() == pytest.approx({0: 30 / 66, 1: 2 / 14, 2: 60 / 1050})


GROUPS = {
    "ring": ["A1", "A2", "A3", "A4", "A5"],
    "core 2": ["B1", "B2", "B3", "B4"],
    "c": ["C1", "C2", "C3"],
}
EDGES = [pair for own in GROUPS.values() for pair in combinations(own, 2)] + [
    ("A1", "B1"),
    ("B2", "C1"),
]
GRAPH = nx.Graph(EDGES)
GMT = "".join(
    f"{name}\thttp://a.org/{len(own)}\t" + "\t".join([*own, "gone"]) + "\n"
    for name, own in GROUPS.items()
)


@pytest.mark.parametrize("truth", ["file", "lists"])
def test_enrichment_is_hypergeometric_over_the_networks_nodes(truth, tmp_path):
    (tmp_path / "known.gmt").write_text(GMT)
    known = (
        tmp_path / "known.gmt"
        if truth == "file"
        else {n: [*own, "gone"] for n, own in GROUPS.items()}
    )
    found = {"x": [*GROUPS["ring"], "B1"], "y": ["B2", "C1"]}
    result = crank.evaluate(crank.prioritize(GRAPH, found).table, found, known, graph=GRAPH)
    p = [
        stats.hypergeom.sf(len({*a} & {*b}) - 1, 12, len(b), len(a))
        for a in found.values()
        for b in GROUPS.values()
    ]
    expected = stats.false_discovery_control(p).reshape(2, 3).min(axis=1)
    np.testing.assert_allclose(result.table.loc[["x", "y"], "q_value"], expected)
    assert result.table.loc["x", ["enriched_in", "overlap"]].tolist() == ["ring", 5]
    assert (result.enriched_best, result.enriched_all) == (1, 0.5)


def numbered(graph):
    return nx.convert_node_labels_to_integers(graph, label_attribute="name")


FILES = {
    "a.sif": "".join(f"{u} my_kind {' '.join(GRAPH[u])}\n" for u in GRAPH),
    "sif.txt": "".join(f"{u}\tinteracts with\t{v}\n" for u, v in EDGES) + "A1\n",
    "a.graphml": "\n".join(nx.generate_graphml(numbered(GRAPH))),
    "a.gml": 'Creator "igraph"\n' + "\n".join(nx.generate_gml(GRAPH)),
    "string.tsv": "#node1\tnode2\tnode1_string_id\tcoexpression\tcombined_score\n"
    + "".join(f"{u}\t{v}\t9606.{u}\t0\t0.9\n" for u, v in EDGES),
}


@pytest.fixture
def rank(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in (FILES | {"known.gmt": GMT, "sets.txt": GMT}).items():
        (tmp_path / name).write_text(text)
    return lambda *words: quietly(main, ["rank", *words])


@pytest.mark.parametrize("sets", ["known.gmt", "sets.txt"])
@pytest.mark.parametrize("name", FILES)
def test_files_as_they_come(rank, name, sets):
    assert rank(name, "--communities", sets, "--drop-unknown", "-o", "out.csv") == 0
    table, expected = (
        pd.read_csv("out.csv", index_col="community"),
        crank.prioritize(GRAPH, GROUPS).table,
    )
    assert_same(table[ABSOLUTE], expected[ABSOLUTE], rtol=1e-6)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (FILES["a.sif"], ["--communities", "known.gmt"]),
        ("".join(f"{u}\t{v}\tphysical\n" for u, v in EDGES), []),
        ("".join(f"{u}\t{v}\t-1\n" for u, v in EDGES), []),
        ("".join(f"{u}\t{v}\t1\t2\n" for u, v in EDGES), []),
        ("from,to,a,b\n" + "".join(f"{u},{v},1,2\n" for u, v in EDGES), []),
    ],
)
def test_every_flag_that_a_refusal_suggests_works(rank, capsys, text, words):
    Path(name := "in.sif" if words else "in.txt").write_text(text)
    assert rank(name, *words) == 1
    flags = re.findall(r"--[a-z-]+(?: [\d,]*\d)?", capsys.readouterr().err)
    assert flags
    assert [rank(name, *words, *flag.split()) for flag in flags] == [0] * len(flags)


def test_one_command_gives_named_modules_their_nodes_and_a_plot(rank, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "100")
    assert rank("a.sif", "--known", "known.gmt", "--nodes", "nodes.csv", "--plot", "best.svg") == 0
    printed = capsys.readouterr().out
    assert max(map(len, printed.splitlines())) <= 100
    assert "ring" in printed
    assert ": ring" in Path("best.svg").read_text()
    nodes = pd.read_csv("nodes.csv", index_col="node")
    assert nodes["enriched_in"].to_dict() == {
        node: name for name, own in GROUPS.items() for node in own
    }
    assert nodes.groupby("community")["rank"].nunique().eq(1).all()


@pytest.mark.parametrize("plot", ["ranking", "metrics", "weights"])
def test_the_plots_take_a_prioritization(plot):
    ax = getattr(crank.pl, plot)(crank.prioritize(*crank.datasets.planted()), show=False)
    assert len(ax.get_yticklabels()) == (5 if plot == "weights" else 10)
