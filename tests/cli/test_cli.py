import gzip
import subprocess
import sys
from pathlib import Path

import h5py
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from helpers import DEFAULT, assert_same, quietly, ranked
from simulation import two_donors

import crank
from crank._cli import on_disk

GRAPH, GROUPS, FACTIONS = crank.datasets.karate()
EDGES = [[f"n{u}é", f"n{v}é", str(1 + (u + v) % 3 / 2)] for u, v in GRAPH.edges]
LINES = [[f"Gruppe_ä{i}", *(f"n{u}é" for u in group)] for i, group in enumerate(GROUPS)]
TABLE = [[f"n{u}é", faction] for u, faction in FACTIONS.items()]


def text(rows, delimiter="\t", end="\n"):
    return "".join(delimiter.join(row) + end for row in rows)


def assert_ranks_like(table, communities, **kwargs):
    graph = nx.DiGraph() if kwargs.get("directed") else nx.Graph()
    graph.add_weighted_edges_from((u, v, float(w)) for u, v, w in EDGES)
    expected = crank.prioritize(graph, communities, **kwargs).table
    assert isinstance(table, pd.DataFrame), table
    assert list(table.index) == list(expected.index)
    np.testing.assert_allclose(table[["score", *DEFAULT[:4]]], expected[["score", *DEFAULT[:4]]])


SAVED_AS = {
    "tabs": text,
    "commas": lambda rows: text(rows, ","),
    "commas and spaces": lambda rows: text(rows, ", "),
    "semicolons": lambda rows: text(rows, ";").replace(".5", ",5").replace(".0", ""),
    "spaces": lambda rows: text([[f'"{x}"' if " " in x else x for x in r] for r in rows], "  "),
    "quoted": lambda rows: text([[f'"{field}"' for field in row] for row in rows], ","),
    "padded": lambda rows: text(rows, ",", ",,\n") + ",,,,\n",
    "declared": lambda rows: "sep=|\n" + text(rows, "|"),
    "CRLF": lambda rows: text(rows, end="\r\n"),
    "CR": lambda rows: text(rows, end="\r"),
    "comments": lambda rows: "# a, b; c\n\n" + text(rows, end=" # note\n \n"),
    "byte-order mark": lambda rows: text(rows).encode("utf-8-sig"),
    "UTF-16": lambda rows: text(rows).encode("utf-16"),
    "UTF-16 unmarked": lambda rows: text(rows).encode("utf-16-be"),
    "decomposed": lambda rows: text(rows).replace("é", "e\u0301"),
    "non-breaking space": lambda rows: text(rows).replace(" ", "\xa0", 1),
    "gzip": lambda rows: gzip.compress(text(rows).encode()),
}


@pytest.mark.parametrize("saved", SAVED_AS.values(), ids=SAVED_AS)
def test_however_the_files_were_saved(run, saved):
    assert_ranks_like(run(saved(EDGES), saved(LINES)), {name: rest for name, *rest in LINES})
    with_headers = saved([["Source", "Target", "Weight"], *EDGES]), saved([["node", "x"], *TABLE])
    assert_ranks_like(run(*with_headers), dict(TABLE))


@pytest.mark.parametrize(
    "communities",
    [TABLE, [["", "leiden"], *TABLE], [["cluster", "node"], *(row[::-1] for row in TABLE)]],
)
def test_tables(run, communities):
    both_ways = EDGES + [[v, u, w] for u, v, w in EDGES[::2]]
    assert_ranks_like(run(text(both_ways), text(communities, ",")), dict(TABLE))


def test_columns_are_found_by_their_names(run):
    rows = [["Weight", "To", "Type", "From"], *([w, v, "x", u] for u, v, w in EDGES)]
    assert_ranks_like(run(text(rows, ","), text(TABLE), "--directed"), dict(TABLE), directed=True)


def test_tab_after_the_name_and_spaces_between_members(run):
    lines = text([[name, " ".join(rest)] for name, *rest in LINES])
    assert_ranks_like(run(text(EDGES), lines), {name: rest for name, *rest in LINES})


@pytest.mark.parametrize("header", ["", "a b\n", "FromNodeId ToNodeId\n"])
def test_the_original_programs_example(run, header):
    lines = text([[f"c{i}", *map(str, group)] for i, group in enumerate(GROUPS)], " ")
    table = run(header + text([map(str, edge) for edge in GRAPH.edges], " "), lines)
    assert table.loc["c0", "likelihood"] == pytest.approx(0.339262, abs=1e-6)


def test_legacy_code_pages_are_named_not_guessed(run):
    files = text(EDGES).encode("cp1252"), text(TABLE).encode()
    assert "edges, line 1: this is not UTF-8" in run(*files)
    assert_ranks_like(run(*files, "--encoding", "cp1252"), dict(TABLE))


def test_flags(run):
    flags = ["--directed", "--unweighted", "--alpha", "0.3", "--known-good", "Officer"]
    table = run(text(EDGES), text(TABLE), *flags, "--metrics", *DEFAULT[:4])
    options = {"alpha": 0.3, "known_good": ["Officer"], "metrics": DEFAULT[:4]}
    assert_ranks_like(table, dict(TABLE), directed=True, use_weights=False, **options)


def test_without_communities_it_runs_leiden(run):
    table = run(text(EDGES))
    assert_ranks_like(table, table["members"].str.split().to_dict())
    assert table["size"].sum() == 34
    pd.testing.assert_frame_equal(run(text(EDGES[::-1])), table)
    assert len(run(text(EDGES), None, "--resolution", "3")) > len(table) > 1


@pytest.mark.parametrize(
    ("edges", "communities", "message"),
    [
        (
            EDGES,
            [*LINES, ["x", "n1é", "ghost"]],
            "line 6: nodes that are not in the edge list: 'gh",
        ),
        (EDGES, [["ghost", "Officer"], *TABLE], "line 1: nodes that are not in the edge list: 'gh"),
        (EDGES, [*LINES, LINES[0]], "line 6: a second community"),
        ([*EDGES, ["a"]], None, "line 79: expected two node names"),
        ([*EDGES, ["a", "b", "heavy"]], None, "line 79: the weight 'heavy'"),
        ([*EDGES, ["a", "b", "-1"]], None, "line 79: the weight '-1'"),
        ([["a", "b", "1,234"]], None, "line 1: the comma"),
        ([*EDGES, [*EDGES[0][:2], "9"]], None, "lines 1 and 79"),
        ([["left", "right"], *EDGES], None, "line 1: ['left', 'right'] could be a header"),
        ([], None, "no data"),
        ([*EDGES, ["a\0", "b"]], None, "line 79: a NUL byte"),
        (EDGES, [row[:1] for row in TABLE], "gives no community a member"),
    ],
)
def test_problems_name_their_line_and_leave_no_output(run, edges, communities, message):
    assert message in run(text(edges), communities and text(communities))
    assert {path.name for path in Path().iterdir()} <= {"edges", "communities"}


@pytest.mark.filterwarnings("default::UserWarning")
def test_settling_what_was_ambiguous(run, capsys):
    edges = text([["left", "right"], *EDGES])
    assert [run(edges, None, flag)["size"].sum() for flag in ("--header", "--no-header")] == [
        34,
        36,
    ]
    table = run(text(EDGES), text([*TABLE, ["ghost", "Officer"]]), "--keep-unknown")
    assert "warning: These nodes are not in the edge list: 'ghost'" in capsys.readouterr().err
    assert table.loc["Officer", "size"] == 18


def test_formulas_stay_text(run):
    names = ["=A1", "+x", "@y", "-1", "-cmd"]
    table = run(text(EDGES), text([[n, *line[1:]] for n, line in zip(names, LINES, strict=True)]))
    assert set(table.index) == {"'=A1", "'+x", "'@y", "-1", "'-cmd"}
    assert set(table["nearest"]) <= set(table.index)


def test_a_failed_write_keeps_the_old_file(run, monkeypatch):
    run(text(EDGES))
    before, write = Path("out.csv").read_bytes(), Path.write_bytes

    def fill_the_disk(path, content):
        write(path, content[:20])
        raise OSError(28, "No space left on device", str(path))

    monkeypatch.setattr(Path, "write_bytes", fill_the_disk)
    assert "No space left" in run(None)
    assert Path("out.csv").read_bytes() == before
    assert {path.name for path in Path().iterdir()} == {"edges", "out.csv"}


def test_paths_and_flags_that_do_not_fit(run):
    assert "No such file" in run(Path("missing.h5ad"))
    assert "is an input" in run(text(EDGES), None, "-o", "edges")
    assert "folder that exists" in run(text(EDGES), None, "-o", "nowhere/out.csv")
    assert "--groupby does not apply" in run(text(EDGES), None, "--groupby", "leiden")
    Path("broken.h5ad").write_text("no")
    assert "cannot be opened" in run(Path("broken.h5ad"))


def test_streaming_works_where_distributed_was_not_imported_before(adata, tmp_path):
    quietly(adata.write_h5ad, tmp_path / "data.h5ad")
    command = [sys.executable, "-m", "crank", "rank", tmp_path / "data.h5ad", "--stream"]
    assert "score" in subprocess.run(command, capture_output=True, text=True, check=True).stdout


@pytest.mark.parametrize("flags", [[], ["--stream"], ["--groupby", "leiden"]])
@pytest.mark.parametrize("name", ["data.h5ad", "data.zarr"])
def test_stores_are_ranked_without_reading_x(run, adata, name, flags):
    path = Path(name)
    quietly(adata.write_h5ad if path.suffix == ".h5ad" else adata.write_zarr, path)
    if path.suffix == ".h5ad":
        with h5py.File(path, "r+") as file:
            del file["X/data"]
    table, expected = run(path, None, *flags), ranked(adata)
    assert list(table.index) == list(expected.index)
    np.testing.assert_allclose(table[["score", *DEFAULT]], expected[["score", *DEFAULT]])
    assert "could serve: 'leiden'" in run(path, None, "--groupby", "typo")
    assert "as --obsp" in run(path, None, "--obsp", "typo")


@pytest.mark.filterwarnings("ignore::anndata.OldFormatWarning")
def test_labels_in_the_format_of_anndata_0_7(run, adata):
    adata.write_h5ad(path := Path("old.h5ad"))
    with h5py.File(path, "r+") as file:
        obs = file["obs"]
        obs.attrs["encoding-version"] = "0.1.0"
        del obs["leiden"]
        obs["leiden"] = adata.obs["leiden"].cat.codes.to_numpy()
        obs["__categories/leiden"] = np.array(list("abcde"), dtype=h5py.string_dtype())
        obs["__categories/leiden"].attrs["ordered"] = False
        obs["leiden"].attrs["categories"] = obs["__categories/leiden"].ref
    assert run(path)["size"].to_dict() == {"a": 30, "b": 24, "c": 18, "d": 12, "e": 9}


@pytest.mark.filterwarnings("default::UserWarning")
def test_missing_labels_in_a_store_are_counted(run, adata, capsys):
    adata.obs["leiden"] = adata.obs["leiden"].cat.remove_categories("2")
    adata.write_h5ad(path := Path("data.h5ad"))
    assert run(path)["size"].sum() == 75
    assert "warning: 18 of the cells have no label" in capsys.readouterr().err


def test_large_graphs_stream_and_say_what_to_install(run, adata, monkeypatch):
    adata.write_h5ad(path := Path("data.h5ad"))
    monkeypatch.setattr(on_disk, "STREAM_ABOVE_BYTES", 100)
    assert "out of core" in run(path, None, "--directed")
    assert len(run(path, None, "--directed", "--no-stream")) == 5
    monkeypatch.setattr(on_disk, "find_spec", lambda name: None)
    assert "[dask]" in run(path, None, "--stream")


def test_demo(tmp_path):
    done = subprocess.run(
        [sys.executable, "-m", "crank", "demo", "-o", tmp_path / "demo.html"],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    _, ranking, _, tree, _, listed, page = map(str.splitlines, done.stdout.split("\n\n"))
    assert sum("Gate: " in line for line in listed) == 5
    assert [line.split()[1] for line in ranking] == ["rank", "1", "2", "3", "4", "5"]
    assert sum(int(line.split()[1]) for line in tree[1:] if line[0] != " ") == 700
    assert [line.split()[2] for line in tree if "CD79A" in line and line[0] == " "] == [
        "population"
    ]
    assert "mixed" not in done.stdout
    assert "Take “B cell”" in Path(page[-1]).read_text(encoding="utf-8")


@pytest.mark.parametrize("name", ["cells.h5ad", "cells.zarr"])
def test_a_store_is_ranked_with_its_embedding_and_batches(run, name):
    adata = two_donors()
    quietly(adata.write_zarr if name.endswith("zarr") else adata.write_h5ad, name)
    table = run(Path(name), None, "--use-rep", "X_pca", "--batch-key", "donor")
    expected = ranked(adata, use_rep="X_pca", batch_key="donor")
    columns = ["rank", "score", "wholeness", "batch_mixing"]
    assert_same(table[columns], expected[columns])
    assert "--use-rep" in run(Path(name), None, "--use-rep", "X_none")


TRIANGLES = "0 1\n1 2\n0 2\n2 3\n3 4\n4 5\n3 5\n5 6\n"


@pytest.mark.parametrize(
    ("content", "names"),
    [
        ("0\t[0, 1, 2]\n1\t[3, 4, 5, 6]\n", "01"),
        ("[0, 1, 2]\n[3, 4, 5, 6]\n", "01"),
        ("{0, 1, 2}\nfrozenset({3, 4, 5, 6})\n", "01"),
        ("a: (0, 1, 2)\nb: (3, 4, 5, 6)\n", "ab"),
        ("a [0 1 2]\nb [3 4 5 6]\n", "ab"),
        ("community,members\na,\"['0', '1', '2']\"\nb,\"['3', '4', '5', '6']\"\n", "ab"),
        ("a;[np.int64(0), np.int64(1), np.int64(2)]\nb;c(3, 4, 5, 6)\n", "ab"),
    ],
)
def test_members_in_brackets(run, content, names):
    assert run(TRIANGLES, content)["size"].to_dict() == dict(zip(names, [3, 4], strict=True))


def test_brackets_in_labels_and_broken_lists(run):
    table = "".join(f"{node},T cells ({'CD4' if node < 3 else 'CD8'})\n" for node in range(7))
    assert run(TRIANGLES, table)["size"].to_dict() == {"T cells (CD4)": 3, "T cells (CD8)": 4}
    assert "line 3" in run(TRIANGLES, "a [0, 1]\nb [2, 3]\nc [4, 5, ...\n")


def test_nodes_in_no_community_are_mentioned(run, capsys):
    run(TRIANGLES, "a 0 1 2\nb 3 4 5\n")
    assert "1 of the 7 nodes are in no community: '6'" in capsys.readouterr().err
    run(TRIANGLES, "a 0 1 2\nb 3 4 5 6\n")
    assert capsys.readouterr().err == ""
