"""Genes that say nothing of a type, and reasons that name only genes which surely differ."""

import re

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from helpers import quietly
from simulation import profile, simulate

import crank
from crank._cli import main
from crank._expression.gene_names import LIST_NAMES, find_lists

LISTED = {
    "receptor": "IGKC IGLC2 Iglc1 IGHV3-23 Igkv1-135 TRBV20-1 Trav6d-4 TRAJ33 TRBC1",
    "class switch": "IGHG1 Ighg2b IGHM",
    "guides": "sgRNA_TP53 TP53-gRNA2",
    "stress": "FOS Fosb JUNB EGR1 HSPA1A Hspa1b DNAJB1 Hsp90aa1 fosab hsp70.1 Hsp70Bb HSP17.6A",
    "haemoglobin": "HBB HBA1 HBG2 Hba-a1 Hbb-bs Hbb.bt GRCh38_HBA2 hbaa1 hbbe1.1",
    "hashtags": "HTO_1 HTO-A Hashtag12 CMO301 TotalSeqC_Hashtag_3 SampleTag01_hs",
    "cell cycle": "MKI67 Top2a UBE2C",
    "interferon": "ISG15 Ifit3 MX1 Oasl2 IFI44L",
    None: "HBEGF HBP1 IGHMBP2 TRAF1 TRAC TRDC JUP FOSL2 HSPG2 IGF1 IGLON5 HTR2A CD3_TotalSeqB",
}
EXAMPLES = {
    "receptor chains": ["IGLC2", "IGLC3", "Iglv1", "IGKC"],
    "stress genes": ["FOS", "JUN", "EGR1", "HSPA1A"],
    "hashtags": ["HTO_1", "HTO_2", "HTO_3", "HTO_4"],
    "chloroplast genes": ["ATCG00490", "ATCG00020", "psbA", "rbcL"],
    "genes that you chose to ignore": ["mine1", "mine2", "mine3", "mine4"],
}


def with_genes(names, labels=("plain", "marked"), marked=None):
    """One type of which some cells have four further genes, beside two other types."""
    rates = profile(0) if marked is None else marked
    rates[-4:] = 30
    groups = [(labels[0], profile(0), 200), (labels[1], rates, 90)]
    adata = simulate([*groups, ("B", profile(1), 120), ("C", profile(2), 120)])
    adata.var_names = [*adata.var_names[:-4], *names]
    return adata


def diagnosed(adata, **options):
    crank.tl.diagnose(adata, **options)
    return crank.get.diagnosis(adata)


@pytest.mark.parametrize("name", LISTED)
@pytest.mark.parametrize("under_ids", [False, True])
def test_genes_are_recognised(name, under_ids):
    genes = LISTED[name].split()
    var = pd.DataFrame(index=genes)
    if under_ids:
        var = pd.DataFrame({"any column": genes}, [f"ENSG{i:011}" for i in range(len(genes))])
    assert list(find_lists(var, ())) == [LIST_NAMES.index(name) if name else -1] * len(genes)


@pytest.mark.parametrize("title", EXAMPLES)
def test_such_genes_make_no_population_and_split_nothing_but_stay_visible(title):
    genes = EXAMPLES[title]
    options = {"ignore_genes": [gene.upper() for gene in genes]} if "ignore" in title else {}
    adata = with_genes(genes)
    row = diagnosed(adata, **options).loc["marked"]
    assert (row["verdict"], row["partner"]) == ("fragment", "plain")
    assert title in row["reason"]
    assert set(genes) <= set(crank.get.markers(adata).loc["marked", "gene"])
    crank.tl.merge(adata)
    assert list(crank.get.merges(adata)["driven_by"]) == [title]
    assert diagnosed(with_genes(genes, ["one", "one"]), **options)["n_parts"].max() == 1


def test_other_genes_do():
    antibodies = ["CD4_ADT", "CD45RA_ADT", "CD27_ADT", "CD62L_ADT"]
    assert diagnosed(with_genes(antibodies)).loc["marked", "verdict"] == "population"
    assert diagnosed(with_genes(antibodies, ["one", "one"])).loc["one", "verdict"] == "mixed"


def test_haemoglobin_on_another_type_is_contamination_but_red_cells_are_not():
    genes = ["HBB", "HBA1", "HBA2", "HBD"]
    row = diagnosed(with_genes(genes)).iloc[-1]
    assert (row.name, row["verdict"]) == ("marked", "low quality")
    assert "contaminated" in row["reason"]
    for red in (profile(3), np.where(profile(0) == 5, 0.1, profile(0))):
        assert diagnosed(with_genes(genes, marked=red)).loc["marked", "verdict"] == "population"


@pytest.mark.parametrize(
    ("genes", "title"),
    [("MKI67 TOP2A CDK1 UBE2C", "cell cycle"), ("ISG15 IFIT1 MX1 IFI6", "interferon")],
)
def test_a_program_is_named_wherever_it_drives_a_difference(genes, title):
    assert title in diagnosed(with_genes(genes.split())).loc["marked", "reason"]
    assert title in diagnosed(with_genes(genes.split(), ["one", "one"])).loc["one", "reason"]


def test_ignored_genes_are_checked_and_reach_the_command(tmp_path):
    adata = with_genes(["a", "b", "c", "d"], ["one", "one"])
    with pytest.warns(UserWarning, match="lacks: 'typo'"):
        crank.tl.diagnose(adata.copy(), ignore_genes="typo")
    with pytest.raises(TypeError, match="For a mask"):
        crank.tl.diagnose(adata, ignore_genes=adata.var_names == "a")
    adata.write_h5ad(store := tmp_path / "cells.h5ad")
    main(["refine", str(store), "-o", str(tmp_path / "out.csv"), "--ignore-genes", *"abcd"])
    assert pd.read_csv(tmp_path / "out.csv")["leiden_refined"].nunique() == 3


@pytest.mark.parametrize("sizes", [(150, 120), (300, 12)])
def test_reasons_name_no_gene_that_differs_by_chance(sizes):
    adata = simulate([("a", profile(0), sizes[0]), ("b", profile(0), sizes[1])])
    is_b = (adata.obs["leiden"] == "b").to_numpy()
    adata.obsp["connectivities"] = (
        adata.obsp["connectivities"].multiply(is_b[:, None] == is_b).tocsr()
    )
    assert not re.search(r"\bg\d", " ".join(quietly(diagnosed, adata)["reason"]))


@pytest.mark.parametrize("symbols", ["Cbr-{}", "RPL{}"])
def test_an_unknown_species_is_said_to_be_so(symbols):
    adata = simulate([("0", profile(0), 60), ("1", profile(1), 60)])
    adata = ad.concat([adata] * 5, axis=1, index_unique="-", merge="first", pairwise=False)
    adata.var_names = [*adata.var_names[:-20], *map(symbols.format, range(20))]
    graph = simulate([("0", profile(0), 60), ("1", profile(1), 60)]).obsp["connectivities"]
    unchecked = quietly(diagnosed, adata, adjacency=graph).attrs["unchecked"]
    assert ("species" in unchecked) == (symbols != "RPL{}")
