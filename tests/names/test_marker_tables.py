"""The forms that marker lists come in."""

import json

import pandas as pd
import pytest

from crank._names.marker_lists import read_marker_lists

LISTS = {"CD4 T, naive": ["CD4", "CCR7", "Gone1"], "NK": ["GNLY"], "B": ["MS4A1", "CD79A"]}
LONG = pd.DataFrame(
    [(n, g) for n, own in LISTS.items() for g in own], columns=["cell_type", "gene"]
)
WIDE = pd.DataFrame({name: pd.Series(genes) for name, genes in LISTS.items()})
IN_A_FIELD = pd.DataFrame(
    {"Cell type": list(LISTS), "Markers": list(map(", ".join, LISTS.values()))}
)
TABLES = {
    "long": LONG,
    "long, reversed, with numbers": LONG.iloc[:, ::-1].assign(score=1.5),
    "scanpy's": LONG.set_axis(["group", "names"], axis=1).assign(pvals=0.01),
    "unknown headings": LONG.set_axis(["Zelltyp", "Gen"], axis=1),
    "PanglaoDB": pd.DataFrame(
        {
            "species": ["Mm Hs", "Hs"] * 3,
            "official gene symbol": LONG["gene"],
            "cell type": LONG["cell_type"],
            "nicknames": "CD4|X",
            "gene type": "protein-coding gene",
            "organ": "Blood",
        }
    ),
    "CellMarker": LONG.set_axis(["cell_name", "Symbol"], axis=1).assign(
        cell_type="Normal cell", marker="CD20", GeneID=931
    ),
    "Azimuth": IN_A_FIELD.set_axis(["Label", "Markers"], axis=1).assign(**{"Expanded Label": "x"}),
    "zeros and ones": pd.crosstab(LONG["gene"], LONG["cell_type"]).loc[LONG["gene"], list(LISTS)],
    "zeros and ones, turned": pd.crosstab(LONG["cell_type"], LONG["gene"])[LONG["gene"]],
    "merged cells": LONG.assign(cell_type=LONG["cell_type"].mask(LONG["cell_type"].duplicated())),
    "wide": WIDE,
    "a row per type": WIDE.T,
    "genes in one field": IN_A_FIELD,
    "lists in one field": IN_A_FIELD.assign(Markers=list(LISTS.values())),
}


GENES = {*LONG["gene"], "HLA DR", "Mbp", "Nrgn"} - {"Gone1"}


def read(markers):
    lists = read_marker_lists(markers, GENES.intersection).lists
    return {n: [g + "-" * (sign < 0) for g, sign in own.items()] for n, own in lists.items()}


@pytest.mark.parametrize("table", TABLES.values(), ids=TABLES)
@pytest.mark.parametrize("saved", [None, {}, {"sep": ";"}, {"sep": "\t", "encoding": "utf-16"}])
def test_tables_and_files_in_any_form(tmp_path, table, saved):
    if saved is None:
        assert read(table) == LISTS
        return
    table.to_csv(path := tmp_path / "markers.csv", **saved)
    assert read(path) == LISTS


@pytest.mark.parametrize(
    "text",
    [
        LONG.to_csv(index=False, header=False),
        WIDE.T.to_csv(header=False),
        "Author: me\nDate: today\n" + LONG.to_csv(index=False),
        "My markers\n,,\n" + WIDE.to_csv(index=False) + ",,\n",
        "cell_type,genes\n" + WIDE.T.to_csv(header=False),
        '"CD4 T, naive",CD4;CCR7;Gone1\nNK,GNLY\nB,MS4A1;CD79A\n',
    ],
)
def test_typed_files(tmp_path, text):
    (path := tmp_path / "markers.csv").write_text(text)
    assert read(path) == LISTS


def test_a_column_of_remarks_does_not_make_a_wide_table_long():
    assert read(WIDE.assign(checked="yes")) == LISTS | {"checked": ["yes"]}


def test_a_wide_table_whose_first_type_is_absent_is_still_wide():
    table = pd.DataFrame({"alpha": ["GCG", "IRX2"], "NK": ["GNLY", None]})
    assert read(table) == {"alpha": ["GCG", "IRX2"], "NK": ["GNLY"]}


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.json", json.dumps(LISTS, indent="\t")),
        ("a.txt", json.dumps(LISTS)),
        ("a.txt", repr(LISTS)),
        ("a.json", LONG.to_json(orient="records")),
        ("a.json", json.dumps({name: {"geneSymbols": g, "pmid": 1} for name, g in LISTS.items()})),
        ("a.yaml", "".join(f"{n}:\n" + "".join(f"  - {g}\n" for g in LISTS[n]) for n in LISTS)),
        ("a.txt", "".join(f"{name}: {', '.join(LISTS[name])}\n" for name in reversed(LISTS))),
        ("a.gmt", "".join("\t".join([n, "CD4 by hand", *g]) + "\n" for n, g in LISTS.items())),
        ("R.tsv", "cluster\tgene\n" + LONG.to_csv(sep="\t", header=False)),
    ],
)
def test_other_kinds_of_file(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    assert read(tmp_path / name) == LISTS


def test_a_workbook_of_one_sheet(tmp_path):
    LONG.to_excel(path := tmp_path / "markers.xlsx", startrow=2)
    assert read(path) == LISTS
    with pd.ExcelWriter(path) as workbook:
        for sheet in ("blood", "brain"):
            LONG.to_excel(workbook, sheet_name=sheet)
    with pytest.raises(ValueError, match="sheets 'blood', 'brain'"):
        read(path)


@pytest.mark.parametrize(
    "markers",
    [
        {"NK": ["GNLY+", "HLA DR-"]},
        {"NK": "GNLY, HLA DR\N{MINUS SIGN}"},
        {"NK": {"positive": ["GNLY"], "negative": ["HLA DR"]}},
        pd.DataFrame({"type": "NK", "positive_markers": ["GNLY"], "negative_markers": "HLA DR"}),
        pd.DataFrame({"type": "NK", "gene": ["GNLY", "HLA DR"], "any": ["up", "down"]}),
        pd.DataFrame({"source": "NK", "target": ["GNLY", "HLA DR"], "weight": [1, -0.5]}),
        pd.DataFrame({"NK": [1, -1, 0]}, ["GNLY", "HLA DR", "CD4"]),
        pd.DataFrame(
            [["Blood", "NK", "GNLY", "HLA DR"]],
            columns=["tissueType", "cellName", "geneSymbolmore1", "geneSymbolmore2"],
        ),
    ],
)
def test_negative_markers(markers):
    assert read(markers) == {"NK": ["GNLY", "HLA DR-"]}


@pytest.mark.parametrize(
    "headings",
    [
        ["cluster", "gene", "avg_log2FC", "p_val_adj"],
        ["group", "names", "logfoldchanges", "pvals_adj"],
    ],
)
def test_differential_expression_gives_the_best_genes_that_are_higher(headings):
    rows = [("CD4", -9, 0), ("CCR7", 9, 0.5), ("RPL13", 9, 0)]
    rows += [(f"G{number}", number, 0.001) for number in range(1, 21)]
    table = pd.DataFrame([(0, *row) for row in rows], columns=headings)
    assert read(table) == {"0": [f"G{number}" for number in range(11, 21)]}


def test_several_tissues_are_named_with_the_way_to_choose():
    with pytest.warns(UserWarning, match=r"2 tissues.*table\['organ'\] == 'Blood'"):
        assert read(LONG.assign(organ=["Blood"] * 5 + ["Gut"])) == LISTS


@pytest.mark.parametrize("first", [["Gfap", "Aldoc", "Aqp4"], ["Mbp", "Mobp", "Plp"]])
def test_a_column_of_mouse_genes_that_the_object_lacks_holds_no_names(first):
    assert read(pd.DataFrame({"glia": first, "neuron": ["Nrgn", "", ""]}))["glia"] == first


UNKNOWN = LONG.set_axis(["Zelltyp", "Gen"], axis=1)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (UNKNOWN.assign(Gewebe="Blut").iloc[:, [2, 0, 1]], "could hold the cell types"),
        (UNKNOWN.assign(Effekt=-2.0), "are lower"),
        (pd.DataFrame({"Typ": ["T cell"], "ja": "CD4", "nein": "GNLY"}), "several kinds"),
        (pd.DataFrame({"T": [0.3, 2], "NK": [4, 0.1]}, ["CD4", "GNLY"]), "has numbers"),
        (pd.DataFrame({"a": ["Astro", "Mog"], "b": ["Nrgn", "Mbp"]}), "genes or cell types"),
        (LONG.assign(direction="sideways"), "'sideways'"),
        (LONG.assign(avg_log2FC=-1), "no gene that is significantly higher"),
        ({str(number): "CD4" for number in range(2001)}, "at most 2,000"),
    ],
)
def test_what_could_be_read_in_two_ways_is_refused(table, message):
    with pytest.raises(ValueError, match=message):
        read(table)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"T": ["CD4"], "T": ["CCR7"]}', "more than once"),
        ('{"T": ["CD4"', "neither JSON nor YAML"),
    ],
)
def test_a_broken_mapping_is_refused(tmp_path, text, message):
    (tmp_path / "markers.json").write_text(text)
    with pytest.raises(ValueError, match=message):
        read(tmp_path / "markers.json")
