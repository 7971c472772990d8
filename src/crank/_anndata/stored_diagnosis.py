"""Open a stored diagnosis under the names that its clusters have now."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from crank._anndata import store
from crank._anndata.fingerprint import follow_by_names, renamed
from crank._anndata.stored_ranking import StoredRanking, open_ranking
from crank._input.labels import text_index
from crank._pipeline.diagnosis import UNCHECKED
from crank._pipeline.merging import union_names
from crank._pipeline.reasons import LABEL_COLUMNS, fill_reasons

DEFAULT_KEY = "crank_diagnosis"
PARTS = ("markers", "differences", "batches", "quality")


@dataclass(frozen=True)
class StoredDiagnosis:
    """A result of `crank.tl.diagnose`. The parts that it could not check are None."""

    table: pd.DataFrame
    params: dict[str, Any]
    unchecked: dict[str, str]
    ranking: StoredRanking
    markers: pd.DataFrame | None
    #: The genes between each cluster, as the first side, and its closest.
    differences: pd.DataFrame | None
    batches: pd.DataFrame | None
    quality: pd.DataFrame | None


def open_diagnosis(adata: Any, key: str) -> StoredDiagnosis:
    """Follow renamed and dropped clusters with a warning; refuse clusters that have changed."""
    entry = store.read(adata, key, "diagnose")
    return name_diagnosis(entry, follow_by_names(adata, entry, "diagnose"))


def name_diagnosis(entry: dict[str, Any], names: pd.Series) -> StoredDiagnosis:
    """Give a diagnosis whose stored names are mapped to `names`."""
    params, everyone = entry["params"], text_index(entry["cells"].index)
    # Reasons still speak of clusters that subsetting has dropped, by their old names.
    all_names = names.reindex(everyone).fillna(everyone.to_series()).astype(object)
    table = entry["table"].set_axis(text_index(entry["table"].index))
    labels = table[list(LABEL_COLUMNS)].astype(object).map(all_names.get)
    union, merged = union_names(
        pd.Index(all_names), table["merged"].loc[everyone].cat.codes.to_numpy()
    )
    table = table.assign(
        reason=pd.Series(fill_reasons(entry["reasons"], labels), table.index, dtype=object),
        merged=pd.Series(pd.Categorical.from_codes(union, merged), everyone),
    )
    parts = {part: renamed(entry[part], names) if part in entry else None for part in PARTS}
    ranked = renamed(entry["ranking"], names, "nearest")
    ranking = StoredRanking(
        ranked, entry["weights"], parts["markers"], params, params["groupby"], len(everyone), names
    )
    unchecked = {
        kind: str(entry["unchecked"][kind]) for kind in UNCHECKED if kind in entry["unchecked"]
    }
    return StoredDiagnosis(
        renamed(table, names, *LABEL_COLUMNS), params, unchecked, ranking, **parts
    )


def open_any_ranking(adata: Any, key: str) -> StoredRanking:
    """Open a ranking, or else the informed one of a diagnosis."""
    diagnosed = store.stored_keys(adata, "diagnose")
    if key == "crank" and key not in adata.uns and DEFAULT_KEY in diagnosed:
        key = DEFAULT_KEY
    return open_diagnosis(adata, key).ranking if key in diagnosed else open_ranking(adata, key)
