"""Every row, column and key of a file is used, harmless, or named."""

import networkx as nx
import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers import quietly
from simulation import profile, simulate

import crank
from crank._io.text.community_file import read_community_file
from crank._io.text.edge_list import read_edge_list
from crank._names.marker_lists import read_marker_lists

GENES = {"CD3D", "CD3E", "MS4A1", "CD79A", "NKG7"}
BOTH = {"T": {"CD3D": 1, "CD3E": 1}, "B": {"MS4A1": 1, "CD79A": 1}}
MODULES = [[f"Abc{m}{i}" for i in range(5)] for m in "xyz"]
GRAPH = nx.Graph([(u, v) for module in MODULES for u in module for v in module if u < v])
GRAPH.add_edges_from([("Abcx0", "Abcy0"), ("Abcy1", "Abcz1")])


def markers(path, text):
    path.write_text(text)
    return read_marker_lists(path, GENES.intersection).lists


def network(path, lines, **options):
    path.write_text("\n".join(lines) + "\n")
    defaults = {"directed": False, "weighted": True, "encoding": None, "header": None}
    matrix, nodes = read_edge_list(path, **defaults | {"columns": None} | options)
    return pd.DataFrame(matrix.toarray(), nodes, nodes)


def communities(path, lines):
    path.write_text("\n".join(lines))
    options = {"encoding": None, "form": None, "unknown_members": "refuse"}
    graph, nodes = nx.to_scipy_sparse_array(GRAPH), pd.Index(GRAPH, dtype=object)
    return read_community_file(path, nodes, graph, **options)[0]


@pytest.mark.parametrize(
    "text",
    [
        "cluster,cell_type,gene\n0,T,CD3D\n0,,CD3E\n1,,NKG7\n2,B,MS4A1\n2,,CD79A\n",
        "cell_type,gene\nT,CD3D\nT,CD3E\n#N/A,NKG7\nB,MS4A1\nB,CD79A\n",
        "cell_type,gene\nT,CD3D\nT,CD3E\n,NKG7\nB,MS4A1\nB,CD79A\n",
    ],
)
def test_genes_without_a_name_are_named_and_left_out(tmp_path, text):
    with pytest.warns(UserWarning, match="no cell type.*NKG7"):
        assert markers(tmp_path / "m.csv", text) == BOTH


def test_descriptions_of_genes_are_no_cell_types(tmp_path):
    text = "cluster,gene,name\nT,CD3D,delta\nT,CD3E,epsilon\nB,MS4A1,CD20\nB,CD79A,alpha\n"
    assert markers(tmp_path / "m.csv", text) == BOTH


@pytest.mark.parametrize("headings", ["tissue,Zelltyp,Gen", "source,kind,gene", "type,kind,gene"])
def test_tissues_are_no_cell_types(tmp_path, headings):
    rows = "Blood,T,CD3D\nBlood,T,CD3E\nLung,B,MS4A1\nLung,B,CD79A\n"
    with pytest.raises(ValueError, match=r"cell_type and gene"):
        markers(tmp_path / "m.csv", f"{headings}\n{rows}")


def test_unused_columns_and_keys_are_named(tmp_path):
    with pytest.warns(UserWarning, match="columns.*'lacks'"):
        markers(tmp_path / "m.csv", "cell_type,gene,lacks,notes\nT,CD3D,NKG7,sure\nB,MS4A1,,\n")
    text = "T:\n  genes: [CD3D]\n  negative_genes: [NKG7]\n  lacks: [MS4A1]\n  notes: sure\n"
    with pytest.warns(UserWarning, match=r"keys.*: 'lacks'\."):
        assert markers(tmp_path / "m.yaml", text) == {"T": {"CD3D": 1, "NKG7": -1}}


def test_gmt_files_with_and_without_descriptions(tmp_path):
    assert markers(tmp_path / "m.gmt", "T\tna\tCD3D\tCD3E\nB\tna\tMS4A1\tCD79A\n") == BOTH
    with pytest.warns(UserWarning, match="count as members"):
        assert markers(tmp_path / "m.gmt", "T\tCD3D\tCD3E\nB\tMS4A1\tCD79A\n") == BOTH


def test_a_garnett_file_is_refused(tmp_path):
    with pytest.raises(ValueError, match="Garnett"):
        markers(tmp_path / "m.txt", ">T\r\nexpressed: CD3D, CD3E\r\nnot expressed: NKG7\r\n")


def test_a_workbook_may_hold_the_error_of_a_formula(tmp_path):
    book = openpyxl.Workbook()
    for row in [["cell_type", "gene"], ["T", "CD3D"], ["T", "#N/A"], ["B", "MS4A1"]]:
        book.active.append(row)
    book.save(tmp_path / "m.xlsx")
    lists = read_marker_lists(tmp_path / "m.xlsx", GENES.intersection).lists
    assert lists == {"T": {"CD3D": 1}, "B": {"MS4A1": 1}}


def with_two_more_genes(in_a, in_b):
    rates = [profile(0), profile(1)]
    rates[0][-2:], rates[1][-2:] = in_a, in_b
    return simulate([("A", rates[0], 200), ("B", rates[1], 200)])


@pytest.mark.parametrize(("rate", "names"), [(0.2, []), (20, ["X"])])
def test_a_trace_of_one_gene_names_nothing(rate, names):
    adata = with_two_more_genes([0, rate], 0)
    table = quietly(crank.get.suggestions, adata, {"X": [adata.var_names[-1], "N1", "N2", "N3"]})
    assert table["name"].dropna().tolist() == names


@pytest.mark.parametrize("rates", [[0, 20], [20, 0]])
def test_a_shared_symbol_means_the_gene_that_is_expressed(rates):
    adata = with_two_more_genes(rates, 0)
    adata.var["gene_symbols"] = [*adata.var_names[:-2], "TWICE", "TWICE"]
    assert crank.get.suggestions(adata, {"X": ["TWICE"]}).loc["A", "name"] == "X"


def test_a_score_after_an_interaction_is_no_node(tmp_path):
    lines = ["A\tppi\tB\t0.9", "B\tppi\tC\t0.5"]
    with pytest.raises(ValueError, match="--columns 1,3,4"):
        network(tmp_path / "n.tsv", lines)
    assert network(tmp_path / "n.tsv", lines, columns=["1", "3", "4"]).loc["A", "B"] == 0.9
    assert len(network(tmp_path / "n.sif", ["1 pp 2 3", "2 pp 3 4"])) == 4


@pytest.mark.parametrize("write", [nx.generate_gml, nx.generate_graphml])
def test_the_weights_of_gml_and_graphml(tmp_path, write):
    def read(*edges, **options):
        return network(tmp_path / "n.txt", write(nx.MultiGraph(edges)), **options).loc["A", "B"]

    assert read(("A", "B", {"Weight": 3}), ("A", "B", {"Weight": 3})) == 3
    with pytest.warns(UserWarning, match="'value', but no `weight`"):
        assert read(("A", "B", {"value": 3})) == 1
    with pytest.warns(UserWarning, match="have no weight"):
        assert read(("A", "B", {}), ("B", "C", {"weight": 3})) == 1
    with pytest.raises(ValueError, match=r"weight '-0\.4'"):
        read(("A", "B", {"weight": -0.4}))
    assert read(("A", "B", {"weight": -0.4}), weighted=False) == 1


def test_gml_may_repeat_an_edge(tmp_path):
    lines = ["graph [", "node [ id 0 ] node [ id 1 ]", *["edge [ source 0 target 1 ]"] * 2, "]"]
    assert network(tmp_path / "n.gml", lines).loc["0", "1"] == 1


def test_the_clusters_that_string_exports(tmp_path):
    head = "#clustering method\tcluster number\tcluster color\tprotein name\tprotein description"
    rows = [f"MCL\t{i}\tRed\t{gene}\tIt binds" for i, genes in enumerate(MODULES) for gene in genes]
    labels = communities(tmp_path / "c.tsv", [head, *rows])
    assert list(labels) == list(np.repeat(["0", "1", "2"], 5))


def test_a_header_that_is_a_comment_may_follow_a_title(tmp_path):
    head = "#node1 \tnode2 \tcoexpression \tcombined_score"
    with pytest.warns(UserWarning, match="line 1: 'My network' is read as a title"):
        weights = network(tmp_path / "e.tsv", ["My network", "", head, *2 * ["A\tB\t0\t0.7"]])
    assert weights.to_dict() == {"A": {"A": 0, "B": 0.7}, "B": {"A": 0.7, "B": 0}}

    head = "#clustering method\tcluster number\tprotein name"
    rows = [f"MCL\t{i}\t{gene}" for i, genes in enumerate(MODULES) for gene in genes]
    with pytest.warns(UserWarning, match="line 1: 'My clusters' is read as a title"):
        labels = communities(tmp_path / "c.tsv", ["My clusters", head, *rows])
    assert list(labels) == list(np.repeat(["0", "1", "2"], 5))


@pytest.mark.parametrize("mark", ["NA", "nan", "#VALUE!"])
def test_a_community_that_is_called_like_a_missing_value_is_named(tmp_path, mark):
    rows = [f"{gene},{i or mark}" for i, genes in enumerate(MODULES) for gene in genes]
    with pytest.warns(UserWarning, match=f"'{mark}' is read as a community"):
        communities(tmp_path / "c.csv", ["node,community", *rows])


def test_markers_without_an_effect_are_named(tmp_path):
    rows = ["CD3D,T,2", "CD3E,T,1", "NKG7,T,#DIV/0!", "MS4A1,B,3", "CD79A,B,2"]
    with pytest.warns(UserWarning, match="lack an effect.*'NKG7'"):
        assert markers(tmp_path / "m.csv", "\n".join(["gene,cluster,avg_log2FC", *rows])) == BOTH
    with pytest.raises(ValueError, match="no gene"):
        markers(tmp_path / "m.csv", "gene,cluster,avg_log2FC\n")


def test_genes_in_place_of_headings_are_remarked_on(tmp_path):
    with pytest.warns(UserWarning, match="genes in its first row"):
        markers(tmp_path / "m.csv", "CD3D,CD3E\nMS4A1,CD79A\n")


@pytest.mark.parametrize("row", ["{i},{gene}", "{gene}\t{i}\t", '"{i}";"{gene}"'])
@pytest.mark.parametrize("has_header", [False, True])
def test_known_sets_as_a_long_table_in_a_file(tmp_path, row, has_header):
    rows = [row.format(i=i, gene=gene) for i, genes in enumerate(MODULES) for gene in genes]
    (tmp_path / "sets.txt").write_text("\n".join([row] * has_header + rows))
    ranking = crank.prioritize(GRAPH, MODULES).table
    assert (crank.evaluate(ranking, MODULES, tmp_path / "sets.txt").table["jaccard"] == 1).all()


def test_known_sets_as_a_long_table_and_in_another_case():
    ranking = crank.prioritize(GRAPH, MODULES).table
    known = pd.DataFrame([(i, gene) for i, genes in enumerate(MODULES) for gene in genes])
    for table in (known, known.iloc[:, ::-1]):
        assert (crank.evaluate(ranking, MODULES, table).table["jaccard"] == 1).all()
    in_capitals = {i: [*map(str.upper, genes), "Abcx0"] for i, genes in enumerate(MODULES)}
    for graph in (GRAPH, None):
        with pytest.raises(ValueError, match="another letter case"):
            crank.evaluate(ranking, MODULES, in_capitals, graph=graph)
