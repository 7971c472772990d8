"""No command destroys a data set."""

from pathlib import Path

import anndata as ad
import pytest
from simulation import profile, simulate

from crank._cli import main

pytestmark = pytest.mark.filterwarnings("ignore:::(anndata|zarr)")


@pytest.fixture(autouse=True)
def cells(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    adata = simulate([(name, profile(number), 40) for number, name in enumerate("TB")])
    adata.write_h5ad("cells.h5ad")
    Path("names.csv").write_text("cluster,cells,name\nT,40,T cell\n")
    return adata


@pytest.mark.parametrize(
    "command",
    [
        "rank cells.h5ad -o other.h5ad",
        "gates cells.h5ad -o other.h5",
        "refine cells.h5ad -o other.h5ad",
        "annotate cells.h5ad names.csv -o other.h5ad",
        "shortlist cells.h5ad --pseudobulk other.h5ad",
    ],
)
def test_another_data_set_is_not_overwritten(cells, command, capsys):
    other = Path(command.split()[-1])
    cells[:10].copy().write_h5ad(other)
    content = other.read_bytes()
    assert main(command.split()) != 0
    assert "data set" in capsys.readouterr().err
    assert other.read_bytes() == content


@pytest.mark.parametrize("has_own_column", [False, True])
def test_names_go_into_a_copy_which_a_second_run_replaces(cells, has_own_column):
    if has_own_column:
        cells.obs["cell_type"] = "mine"
        cells.write_h5ad("cells.h5ad")
    for name in ("T cell", "T lymphocyte"):
        Path("names.csv").write_text(f"cluster,cells,name\nT,40,{name}\n")
        assert main(["annotate", "cells.h5ad", "names.csv", "-o", "named.h5ad"]) == 0
        named = ad.read_h5ad("named.h5ad")
        assert set(named.obs["crank_cell_type" if has_own_column else "cell_type"]) == {name, "B"}
    assert (named.X != cells.X).sum() == 0
    assert not has_own_column or set(named.obs["cell_type"]) == {"mine"}


def test_a_data_set_that_cannot_be_opened_is_not_overwritten(capsys):
    content = Path("cells.h5ad").read_bytes()[:5000]
    Path("other.h5ad").write_bytes(content)
    assert main(["annotate", "cells.h5ad", "names.csv", "-o", "other.h5ad"]) != 0
    assert "cannot be read" in capsys.readouterr().err
    assert Path("other.h5ad").read_bytes() == content
