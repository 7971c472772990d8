"""What the shortlist tells of an experiment: states, its order, and the evidence that it shows."""

import html
import re

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from experiments import RESPONSE, changes, experiment, listed
from helpers import assert_same, quietly
from simulation import N_GENES, nested, profile
from studies import INDUCED, arms, compare, study, times

import crank


def unintegrated(moved="B", rates=None):
    """The treated cells of some types have five more genes, and are clusters of their own."""
    types = {name: profile("TBMN".index(name)) for name in moved}
    treated = {
        f"{name}x": (usual + 3 * RESPONSE if rates is None else rates, 40)
        for name, usual in types.items()
    }
    return experiment(treated | {name: (usual, 0) for name, usual in types.items()})


@pytest.mark.parametrize("batch_key", ["sample", "donor"])
def test_two_states_are_one_row_that_responds(batch_key):
    adata = unintegrated("BM")
    table = changes(adata, batch_key, all_groups=True)
    listed = table["change"][table["listed"]].dropna()
    assert listed.to_dict() == {"B / Bx": "responds", "M / Mx": "responds"}
    cells = adata.obs["leiden"][adata.obs[table.loc["B / Bx", "column"]] == "B / Bx"]
    assert cells.equals(adata.obs["leiden"][adata.obs["leiden"].isin(["B", "Bx"])])
    assert "one state of the type B / Bx" in table.loc["Bx", "reason"]
    page = crank.report(adata).html
    assert (
        sum(
            "Keep it as a type" in panel.split("</article>")[0]
            for panel in page.split("<article")[1:]
        )
        == 2
    )


def test_a_type_that_replaces_an_unrelated_one_is_no_state():
    table = changes(unintegrated(rates=profile(6)))
    assert table["change"].dropna().to_dict() == {"B": "fewer", "Bx": "more"}


def test_relatives_that_trade_their_shares_are_no_states():
    relative = profile(1) + 3 * RESPONSE
    adata = experiment(
        {"B": (profile(1), 12), "R": (relative, 70)},
        control={"B": (profile(1), 70), "R": (relative, 12)},
    )
    assert changes(adata)["change"].dropna().to_dict() == {"B": "fewer", "R": "more"}


def test_the_column_of_states_is_stored_replaced_and_never_takes_the_users(tmp_path):
    adata, column = unintegrated(), "crank_shortlist_states"
    changes(adata)
    quietly(adata.write_h5ad, tmp_path / "cells.h5ad")
    again = ad.read_h5ad(tmp_path / "cells.h5ad")
    assert_same(crank.get.shortlist(again), crank.get.shortlist(adata))
    crank.tl.shortlist(again)
    assert column not in again.obs
    again.obs[column] = "mine"
    with pytest.raises(ValueError, match="is not from crank"):
        changes(again)

    adata.obs[column] = adata.obs[column].cat.rename_categories(["B cells"])
    with pytest.warns(UserWarning, match="is kept as"):
        changes(adata)
    assert set(adata.obs[f"{column}_edited"].dropna()) == {"B cells"}


def test_the_best_response_has_a_place_beside_larger_changes_of_share():
    adata = study(arms(6, {"n": 600}, fold=times(3), shares=[0.03, 1, 12, 1]))
    compare(adata, n=2)
    assert set(crank.get.shortlist(adata)["measure"]) == {"share", "genes"}


def test_the_users_own_cluster_competes_with_its_share_of_its_type():
    usual = {"T": (profile(0), 60), "T2": (profile(0), 60)}
    adata = experiment({"T": (profile(0), 100), "T2": (profile(0), 20)}, 5, usual)
    crank.tl.refine(adata, batch_key="sample")
    first = changes(adata).iloc[0]
    assert (first.name, first["column"], first["change"]) == ("T2", "leiden", "fewer")
    row = crank.get.changes(adata).iloc[0]
    of_type = adata.obs[
        adata.obs["leiden"].isin(["T", "T2"]) & (adata.obs["condition"] == "treated")
    ]
    share = (of_type["leiden"] == "T2").groupby(of_type["sample"], observed=True).mean().mean()
    assert (row["parent"], row["share_of_parent"]) == ("T + T2", pytest.approx(share))
    assert "your cluster" in crank.report(adata).html


def test_the_tree_says_what_is_new_and_the_page_offers_it():
    adata = nested()
    adata.obs["leiden"] = adata.obs["leiden"].astype(str).replace({"NK": "B"})
    crank.tl.refine(adata)
    tree, nk = (
        crank.get.tree(adata),
        adata.obs["leiden_refined"][adata.obs["middle"] == "NK"].mode()[0],
    )
    assert tree.loc[["mono", nk, "memory + more naive + naive"], "origin"].tolist() == [
        "cluster",
        "inside",
        "joined",
    ]
    offered = crank.report(adata).html.split('id="inside"')[1].split("</p>")[0]
    assert re.findall(r'title="\w+ ([^"]+)"', offered) == [nk]


def test_a_few_cells_are_not_called_none():
    row = changes(experiment({"B": (profile(1), 1)})).loc["B"]
    assert re.fullmatch(r"4 of 4 control, traces in [1-4] of 4 treated", row["samples"])


def test_the_plot_of_a_response_has_each_samples_level_and_joins_each_donor():
    adata = study([sample | {"sample": sample["sample"][-1]} for sample in arms(fold=times(8))])
    compare(adata)
    ax = crank.pl.response(adata, "B", show=False)
    genes = [label.get_text() for label in ax.get_yticklabels()]
    assert (len(genes), set(genes) <= set(INDUCED), len(ax.lines)) == (8, True, 4 * 8)
    cells = adata[adata.obs["leiden"] == "B"]
    sums = cells.to_df("truth").groupby([cells.obs["condition"], cells.obs["sample"]]).sum()
    levels = sums[genes[0]] / sums.iloc[:, : N_GENES - 10].sum(axis=1)
    x, y = ax.collections[0].get_offsets().T
    np.testing.assert_allclose(x / x.max(), levels / levels.max(), atol=0.06)
    assert len(np.unique(y)) == 8


@pytest.mark.parametrize(
    ("n_samples", "has_genes", "said", "unsaid"),
    [
        (4, True, ["sandwich", "quasi-likelihood", "3 genes", "5%", "Gates of"], []),
        (4, False, ["sandwich", "5%"], ["quasi-likelihood", "3 genes", "Gates of"]),
        (1, True, ["described but not tested"], ["sandwich", "quasi-likelihood", "5%"]),
    ],
)
def test_the_methods_name_what_was_run(n_samples, has_genes, said, unsaid):
    adata = experiment({"B": (profile(1), 6)}, n_samples)
    adata = adata if has_genes else adata[:, []].copy()
    page = crank.report(adata, condition_key="condition", sample_key="sample").html
    methods = html.unescape(page.split('id="methods">')[1].split("</p>")[0])
    assert [words in methods for words in said + unsaid] == [True] * len(said) + [False] * len(
        unsaid
    )


def test_the_page_has_each_value_as_text():
    adata = experiment({"B": (profile(1), 6)})
    shares = pd.crosstab(adata.obs["sample"], adata.obs["leiden"], normalize="index")["B"]
    page = crank.report(adata, condition_key="condition", sample_key="sample").html
    assert all(f"{sample}&nbsp;({share:.1%})" in page for sample, share in shares.items())
    assert 'value="condition"' in page


def test_without_replicates_a_strong_response_is_described_first():
    adata = experiment({"B": (profile(1) + RESPONSE, 40)}, n_samples=1)
    first = listed(adata, condition_key="condition").iloc[0]
    assert (first.name, first["measure"], pd.isna(first["change"])) == ("B", "genes", True)
    assert "g23" in first["reason"]
