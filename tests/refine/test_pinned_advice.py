"""The advice on a few fixed objects, so that no constant or formula can move unnoticed.

After a change that is meant to alter the advice, run this file as a script, and read the diff.
"""

import json
import warnings
from pathlib import Path

import pytest
import scanpy as sc
from simulation import faulty, nested, two_donors

import crank

PINNED = Path(__file__).parents[1] / "data" / "advice.json"
CASES = {
    "blood": (sc.datasets.pbmc68k_reduced, {"groupby": "louvain"}),
    "blood, labels": (sc.datasets.pbmc68k_reduced, {"groupby": "bulk_labels"}),
    "blood, no genes": (sc.datasets.pbmc68k_reduced, {"groupby": "louvain", "n_genes": 0}),
    "faulty": (faulty, {}),
    "two donors": (two_donors, {"batch_key": "donor"}),
    "nested": (nested, {"batch_key": "donor"}),
}


def advice(make, arguments):
    with warnings.catch_warnings(action="ignore"):
        adata = make()
    crank.tl.diagnose(adata, **arguments)
    crank.tl.refine(adata, arguments.get("groupby"))
    diagnosis, tree = crank.get.diagnosis(adata), crank.get.tree(adata)
    return {
        "verdicts": diagnosis["verdict"].to_dict(),
        "probabilities": diagnosis["same_population"].round(3).to_dict(),
        "scores": diagnosis["score"].round(3).to_dict(),
        "sizes": tree["size"].to_dict(),
    }


@pytest.mark.parametrize("name", CASES)
def test_the_advice_is_as_pinned(name):
    pinned, now = json.loads(PINNED.read_text())[name], advice(*CASES[name])
    assert now["verdicts"] == pinned["verdicts"]
    assert now["sizes"] == pinned["sizes"]
    for figure in ("probabilities", "scores"):
        assert now[figure] == pytest.approx(pinned[figure], abs=0.01)


if __name__ == "__main__":
    PINNED.write_text(json.dumps({name: advice(*own) for name, own in CASES.items()}, indent=1))
