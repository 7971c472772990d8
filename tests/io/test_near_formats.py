"""Files that look like a known format are read whole, or refused with their true cause."""

import bz2
from pathlib import Path

import networkx as nx
import pandas as pd
import pytest
from simulation import profile, simulate

import crank
from crank._cli import main

MODULES = [[f"{side}{number}" for number in range(5)] for side in "AB"]
EDGES = [(u, v) for nodes in MODULES for u in nodes for v in nodes if u < v] + [("A0", "B0")]


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def modules(*arguments):
    assert main(["rank", *arguments, "-o", "out.csv"]) == 0
    members = pd.read_csv("out.csv")["members"].str.split(r"; ?| (?!\()", regex=True)
    return sorted(map(sorted, members))


def refusal(capsys, *arguments):
    assert main(["rank", *arguments]) != 0
    return capsys.readouterr().err


@pytest.mark.parametrize("level", [1, 5, 9])
def test_bzip2_at_any_level(level):
    lines = "".join(f"{u} {v}\n" for u, v in EDGES)
    Path("edges.bz2").write_bytes(bz2.compress(lines.encode(), level))
    assert modules("edges.bz2") == MODULES


def test_the_header_of_a_sif_file_is_no_edge():
    lines = ["source\tinteraction\ttarget", *(f"{u}\tpp\t{v}" for u, v in EDGES)]
    Path("edges.sif").write_text("\n".join(lines))
    assert modules("edges.sif") == MODULES


def test_a_kind_of_interaction_in_a_csv_file_gets_advice_that_works(capsys):
    Path("edges.csv").write_text("".join(f"{u},pp,{v}\n" for u, v in EDGES))
    assert "--columns 1,3" in refusal(capsys, "edges.csv")
    assert modules("edges.csv", "--columns", "1,3") == MODULES


def test_wgcnas_table_of_nodes_gets_advice_that_works(capsys):
    Path("edges.txt").write_text("".join(f"{u} {v}\n" for u, v in EDGES))
    table = pd.DataFrame({"nodeName": [*MODULES[0], *MODULES[1]], "altName": "NA"})
    table["nodeAttr[nodesPresent, ]"] = ["blue"] * 5 + ["brown"] * 5
    table.to_csv("nodes.txt", sep="\t", index=False)
    assert "its third column" in refusal(capsys, "edges.txt", "--communities", "nodes.txt")
    table.iloc[:, [0, 2]].to_csv("nodes.txt", sep="\t", index=False, header=["node", "module"])
    assert main(["rank", "edges.txt", "--communities", "nodes.txt", "-o", "out.csv"]) == 0
    assert pd.read_csv("out.csv")["size"].tolist() == [5, 5]


def test_cytoscapes_table_of_edges_gets_advice_that_works(capsys):
    names = [f"{u} (pp) {v}" for u, v in EDGES]
    table = pd.DataFrame({"name": names, "shared interaction": "pp", "shared name": names})
    table.rename_axis("SUID").to_csv("edges.csv")
    assert "SIF" in refusal(capsys, "edges.csv")
    Path("edges.sif").write_text("".join(f"{u}\tpp\t{v}\n" for u, v in EDGES))
    assert modules("edges.sif") == MODULES


@pytest.mark.filterwarnings("ignore:Several nodes")
def test_two_nodes_of_one_name_leave_the_others_theirs():
    graph = nx.convert_node_labels_to_integers(nx.Graph(EDGES), label_attribute="name")
    graph.nodes[9]["name"] = graph.nodes[8]["name"]
    nx.write_graphml(graph, "edges.graphml")
    assert modules("edges.graphml")[0] == MODULES[0]


def test_the_kinds_of_markers_are_no_names():
    adata = simulate([(name, profile(number), 40) for number, name in enumerate("TBM")])
    rows = ["cell,gene,type", "one,g40,positive", "one,g41,positive", "two,g60,positive"]
    Path("markers.csv").write_text("\n".join([*rows, "two,g61,positive", "two,g40,negative"]))
    assert set(crank.get.suggestions(adata, "markers.csv")["name"].dropna()) == {"one", "two"}


def test_nested_subtypes_in_yaml_are_refused():
    adata = simulate([(name, profile(number), 40) for number, name in enumerate("TB")])
    lists = "T:\n  markers: [g40]\n  subtypes:\n    - name: NKT\n      markers: [g60]\n"
    Path("markers.yaml").write_text(lists)
    with pytest.raises(TypeError, match="nested"):
        crank.get.suggestions(adata, "markers.yaml")
