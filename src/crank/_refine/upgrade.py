"""Load the results of `diagnose`, `merge` and `refine`, and upgrade those of older formats."""

from typing import Any

import numpy as np
import pandas as pd

from crank._expression.markers import difference_table
from crank._io import entries
from crank._io.objects import AnnDataLike, load
from crank._io.quality import has_usual_name
from crank._io.settings import Settings

#: What the diagnosis within a result of `refine` does not say of itself.
DIAGNOSIS = {"tool": "diagnose", "format_version": 4}


def read_upgraded(adata: AnnDataLike, key: str, tool: str) -> dict[str, Any]:
    """Load a stored result in the current format."""
    return _upgraded(entries.read(adata, key, tool))


def _upgraded(entry: dict[str, Any]) -> dict[str, Any]:
    """Fill in what an entry's format lacked."""
    if entry["tool"] in ("diagnose", "merge", "refine") and "settings" not in entry:
        entry = entry | {"settings": stored_settings(entry).as_stored()}
    if entry["tool"] == "diagnose" and entry["format_version"] < 3:
        no_genes = difference_table(None, [], pd.RangeIndex(0))
        columns = ["first_part", "second_part", "source"]
        nothing = pd.DataFrame(columns=columns, dtype=int)
        lacking = dict.fromkeys(["reason_genes", "join_genes", "split_genes"], no_genes)
        entry = lacking | {"joins": nothing, "splits": nothing, "one_population": False} | entry
    if entry["tool"] == "diagnose" and "continuum" not in entry["table"]:
        return entry | {"table": entry["table"].assign(continuum=np.nan)}
    if entry["tool"] == "refine" and "tree" in entry:
        entry = entry | {"diagnosis": _upgraded(DIAGNOSIS | entry["diagnosis"])}
        if "score" not in entry["tree"]:  # its subtypes were not ranked, so they follow all types
            is_subtype = (entry["tree"]["level"] == "fine") & (
                entry["tree"]["verdict"] == "subtype"
            )
            score = (~is_subtype + 1 / entry["tree"]["rank"]) / 2
            return entry | {"tree": entry["tree"].assign(score=score, carries=-1)}
    if entry["tool"] == "merge":
        return {"parts": entry["cells"]} | entry
    return entry


def stored_settings(entry: Any) -> Settings:
    """Read a result's settings. Older ones say less, so keep what cannot have been a default."""
    if "settings" in entry:
        return Settings.from_stored(load(entry["settings"]))
    params = load(entry["params"])
    if "given" in entry:
        given = dict(load(entry["given"]))
    else:
        names = ("layer", "gene_symbols", "batch_key", "neighbors_key", "qc", "eagerness")
        given = {name: params[name] for name in names if name in params}
        if all(map(has_usual_name, given.get("qc", []))):
            given.pop("qc", None)
        if "neighbors_key" not in given and params.get("obsp") not in (None, "connectivities"):
            given["obsp"] = params["obsp"]
    usual_n_genes = 5 if entry["tool"] == "diagnose" else 3
    defaults = {"use_weights": True, "directed": False, "n_genes": usual_n_genes}
    changed = [name for name, usual in defaults.items() if params.get(name, usual) != usual]
    given |= {name: params[name] for name in changed}
    return Settings.from_stored(given)
