"""Files as their usual writers leave them."""

import bz2
import gzip
import io
from pathlib import Path

import h5py
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from helpers import ranked
from hypothesis import given
from hypothesis import strategies as st
from natsort import natsorted
from scipy.io import mmwrite

from crank._io.text import decoding
from crank._io.text.edge_list import read_edge_list
from crank._io.text.fields import natural_order

RING = nx.convert_node_labels_to_integers(nx.ring_of_cliques(4, 6), first_label=1)
WEIGHTED = nx.Graph((u, v, {"weight": 1 + (u + v) % 3 / 4}) for u, v in RING.edges)
FRAME = nx.to_pandas_edgelist(WEIGHTED)
ENDS = FRAME[["source", "target"]]
CLIQUES = [list(range(6 * i + 1, 6 * i + 7)) for i in range(4)]
TABLE = pd.DataFrame({"node": range(1, 25), "community": np.repeat([1, 2, 3, 4], 6)})
BARE = {"header": False, "index": False}


def lines(rows, separator=" "):
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


def edgelist(graph, **attributes):
    graph = nx.Graph((u, v, attributes | data) for u, v, data in graph.edges(data=True))
    return "\n".join(nx.generate_edgelist(graph))


def matrix_market(graph, **options):
    mmwrite(file := io.BytesIO(), nx.to_scipy_sparse_array(graph, range(1, 25)), **options)
    return file.getvalue()


@pytest.fixture
def read(tmp_path):
    def read(content, **flags):
        path = tmp_path / "edges"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        usual = {"directed": False, "weighted": True, "encoding": None, "header": None}
        matrix, nodes = read_edge_list(path, **usual | {"columns": None} | flags)
        return pd.DataFrame(matrix.toarray(), nodes, nodes)

    return read


def assert_is(frame, graph):
    assert list(frame.index) == list(map(str, sorted(graph)))
    np.testing.assert_allclose(frame, nx.to_numpy_array(graph, sorted(graph)))


GEPHI = ENDS.rename(columns=str.title).assign(Type="Undirected", Id=range(64), Label=None)
UNWEIGHTED = {
    "networkx": edgelist(RING),
    "networkx, other attributes": edgelist(RING, colour="red"),
    "SNAP": "# Nodes: 24 Edges: 64\n# FromNodeId\tToNodeId\n" + lines(RING.edges, "\t"),
    "KONECT": "% sym unweighted\n% 64 24 24\n" + lines(RING.edges),
    "pandas": ENDS.to_csv(),
    "pandas, nameless columns": pd.DataFrame(ENDS.to_numpy()).to_csv(),
    "pandas, one column of floats": ENDS.astype({"target": float}).to_csv(**BARE),
    "R": '"from" "to"\n' + lines((f'"{i + 1}"', *edge) for i, edge in enumerate(RING.edges)),
    "Gephi": GEPHI.to_csv(index=False),
    "Gephi, no weights": GEPHI.assign(Weight=None).to_csv(index=False),
    "Matrix Market": matrix_market(RING, field="pattern"),
    "title": "Contacts in spring\n\n" + ENDS.to_csv(index=False),
    "title with the delimiter": "Contacts, 12\n" + ENDS.to_csv(index=False),
    "title, spaces": "Spring contacts\nsource target\n" + lines(RING.edges),
    "title, own header": "Contacts\n" + ENDS.to_csv(index=False, header=["who", "whom"]),
    "bzip2": bz2.compress(lines(RING.edges).encode()),
}
WITH_WEIGHTS = {
    "networkx": edgelist(WEIGHTED),
    "networkx, other attributes": edgelist(WEIGHTED, label="a, b"),
    "networkx, NumPy numbers": lines(
        (u, v, f"{{'weight': np.float64({w})}}") for u, v, w in WEIGHTED.edges(data="weight")
    ),
    "KONECT with times": "% sym posweighted\n"
    + lines((*edge, 1_200_000_000) for edge in WEIGHTED.edges(data="weight")),
    "pandas": FRAME.to_csv(),
    "pandas, weight first": FRAME.iloc[:, ::-1].to_csv(header=["weight", "a", "b"], index=False),
    "a score among others": FRAME.assign(year=1).rename(columns={"weight": "score"}).to_csv(),
    "Gephi": GEPHI.assign(Weight=FRAME["weight"]).to_csv(index=False),
    "Matrix Market": matrix_market(WEIGHTED, comment="a remark"),
}


@pytest.mark.parametrize("content", UNWEIGHTED.values(), ids=UNWEIGHTED)
def test_edge_lists(read, content):
    assert_is(read(content), RING)


@pytest.mark.parametrize("content", WITH_WEIGHTS.values(), ids=WITH_WEIGHTS)
def test_weighted_edge_lists(read, content):
    assert_is(read(content), WEIGHTED)


def test_what_a_file_says_of_directions_and_repeats(read):
    for content in (UNWEIGHTED["Gephi"], UNWEIGHTED["KONECT"], UNWEIGHTED["Matrix Market"]):
        assert_is(read(content, directed=True), RING)
    assert_is(read(matrix_market(WEIGHTED, symmetry="general")), WEIGHTED)
    assert read("target,source\n1,2\n2,3\n", directed=True).loc["2", "1"] == 1
    assert read("% sym positive\n1 2\n2 1\n2 3\n").loc["1", "2"] == 2
    with pytest.warns(UserWarning, match="two sides"):
        assert list(read("% bip unweighted\n1 1\n1 2\n").loc["L1"]) == [0, 1, 1]


def test_names_stay_as_written(read):
    late = lines((i, i + 1) for i in range(2000))
    assert {"7", "007"} <= set(read(late + "007 1\n").index)
    assert {"NA", "nan"} <= set(read(late + "NA nan\n").index)
    assert {"x" * 40, "x" * 41} <= set(read(late + f"{'x' * 40} {'x' * 41}\n").index)
    assert read("a b\nb source\nsource target\ntarget a\n").shape == (4, 4)


def test_columns_that_may_be_no_weight(read):
    with pytest.warns(UserWarning, match="'timestamp' is not read as a weight"):
        assert_is(read(FRAME.rename(columns={"weight": "timestamp"}).to_csv(index=False)), RING)
    with pytest.warns(UserWarning, match="'rho' is read as a weight"):
        assert_is(read(FRAME.rename(columns={"weight": "rho"}).to_csv(index=False)), WEIGHTED)
    content = FRAME.rename(columns={"weight": "x"}).assign(y=2).to_csv()
    with pytest.raises(ValueError, match=r"line 1: any of 'x', 'y'.*--columns"):
        read(content)
    assert_is(read(content, columns=["source", "target", "x"]), WEIGHTED)
    with pytest.raises(ValueError, match=r"line 1: .* row numbers.*--columns"):
        read(ENDS.to_csv(header=False))
    assert_is(read(ENDS.to_csv(header=False), columns=["2", "3"]), RING)


@pytest.mark.parametrize(
    "content",
    ["source,target,weight\n1,2,3\n2,3,\n", "1 2 3\n\n2 3\n", "#\n1 2 {'weight': 3}\n2 3 {}\n"],
)
def test_an_empty_weight_is_reported(read, content):
    with pytest.warns(UserWarning, match="line 3: no weight"):
        assert list(read(content).loc["2"]) == [3, 0, 1]
    assert (read(content, weighted=False).loc["2"] > 0).sum() == 2


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lines((i, i + 1) for i in range(2000)) + "1 2 3 4 5\n", "line 2001: expected two"),
        (lines((i, i + 1, 1) for i in range(2000)) + "1 9 nan\n", "line 2001: the weight 'nan'"),
        (matrix_market(WEIGHTED).rsplit(b"\n", 3)[0], "Is the file whole"),
        ("\n".join(nx.generate_gexf(RING)), "GEXF"),
        (nx.to_pandas_adjacency(RING).to_csv(), "adjacency matrix"),
    ],
    ids=range(5),
)
def test_refusals(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_the_limit_on_size(read, pack, monkeypatch):
    monkeypatch.setattr(decoding, "MAX_BYTES", 1000)
    with pytest.raises(ValueError, match="more than the limit"):
        read(pack(b"1 2\n" * 251))


@given(st.sets(st.text("ab019", min_size=1, max_size=6), min_size=1))
def test_natural_order(names):
    assert np.array(list(names))[natural_order(list(names))].tolist() == natsorted(sorted(names))


COMMUNITIES = {
    "SNAP": lines(CLIQUES, "\t"),
    "BigCLAM": "".join("".join(f"{node}\t" for node in clique[::-1]) + "\n" for clique in CLIQUES),
    "named by nodes": lines([i + 1, *clique] for i, clique in enumerate(CLIQUES)),
    "named by other nodes": lines([24 - 6 * i, *clique] for i, clique in enumerate(CLIQUES)),
    "a header above lists": "community,members\n" + lines(([c[0], *c] for c in CLIQUES), ","),
    "pandas": TABLE.to_csv(),
    "pandas, a Series": TABLE.set_index("node")["community"].rename(None).to_csv(),
    "community first": TABLE.iloc[:, ::-1].to_csv(index=False),
    "community first, no header": TABLE.iloc[:, ::-1].to_csv(**BARE),
    "Gephi": "Id,Label,modularity_class\n" + lines(((n, "x", c) for n, c in TABLE.values), ","),
    "title": "Groups of 2 March\n" + TABLE.to_csv(index=False),
}


@pytest.mark.parametrize("content", COMMUNITIES.values(), ids=COMMUNITIES)
def test_communities(run, content):
    table = run(lines(RING.edges), content)
    assert isinstance(table, pd.DataFrame), table
    assert list(table["size"]) == [6] * 4
    np.testing.assert_allclose(table["conductance"], 2 / 32)


def test_overlap_under_a_header_that_puts_the_community_first(run):
    rows = [(1, node) for node in range(1, 14)] + [(2, node) for node in range(12, 25)]
    assert list(run(lines(RING.edges), "community,node\n" + lines(rows, ","))["size"]) == [13, 13]


def test_unclear_communities_name_the_flag_that_settles_them(run):
    content = lines([[1, 2, 3, 4], [7, 8, 9, 10], [22, 14, 15, 16], [5, 20, 21, 23]])
    assert "line 1: '1' could be a name or a member" in run(lines(RING.edges), content)
    for form, size in (("named", 3), ("unnamed", 4)):
        assert set(run(None, content, "--communities-format", form)["size"]) == {size}
    content = lines([(1, 2), (1, 3), (2, 3), (2, 1), (3, 1), (3, 2)])
    assert "either column" in run(None, content)


@pytest.mark.filterwarnings("default::UserWarning")
@pytest.mark.parametrize("name", ["out.xlsx", "out.tsv", "out.csv.gz", "out.json"])
def test_csv_under_another_extension_is_announced(run, capsys, name):
    run(lines(RING.edges))
    run(None, None, "-o", name)
    assert f"{name} is written as CSV" in capsys.readouterr().err


def write_like_anndata_0_6(adata, file):
    labels, graph = adata.obs["leiden"].cat, adata.obsp["connectivities"]
    file["X"] = adata.X.toarray()
    file["obs"] = np.rec.fromarrays(
        [np.array(list(adata.obs_names), "S"), labels.codes], names="index,leiden"
    )
    file["var"] = np.rec.fromarrays([np.array(list(adata.var_names), "S")], names="index")
    file["uns/leiden_categories"] = np.array(list(labels.categories), "S")
    group = file.create_group("uns/neighbors/connectivities")
    group.attrs["h5sparse_format"], group.attrs["h5sparse_shape"] = "csr", graph.shape
    for part in ("data", "indices", "indptr"):
        group[part] = getattr(graph, part)


@pytest.mark.parametrize("layout", ["0.6", "0.7", "graph in uns"])
def test_old_stores(run, adata, layout):
    adata.write_h5ad(path := Path("old.h5ad"))
    with h5py.File(path, "w" if layout == "0.6" else "r+") as file:
        if layout == "0.6":
            write_like_anndata_0_6(adata, file)
        elif layout == "0.7":
            for element in (file, file["obsp"], file["uns"], file["obs"]):
                del element.attrs["encoding-type"], element.attrs["encoding-version"]
            file["obs"].attrs.update({"encoding-type": "dataframe", "encoding-version": "0.1.0"})
            del file["obs/leiden"], file["obs/_index"]
            file["obs/leiden"] = adata.obs["leiden"].cat.codes.to_numpy()
            file["obs/_index"] = np.array(list(adata.obs_names), dtype=h5py.string_dtype())
        else:
            file.move("obsp", "uns/neighbors")
    np.testing.assert_allclose(run(path)["score"], ranked(adata)["score"])
