"""Open a stored comparison, if its clusterings still stand."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from crank._input.labels import text_index
from crank._read.clusters import read_column
from crank._read.lazy import AnnDataLike
from crank._store import entries
from crank._store.staleness import Fit, check_fit


def open_comparison(adata: AnnDataLike, key: str) -> dict[str, Any]:
    """Refuse a comparison whose cells, clusters or labels have changed."""
    entry = entries.read(adata, key, "compare")
    for level, column in enumerate(entry["summary"].index):
        if column not in adata.obs.columns:
            fit = Fit(gone=[column])
        elif entry["format_version"] == 1:
            stands = _format_1_fingerprint(adata, column) == entry["fingerprints"][level]
            fit = Fit(regrouped=[] if stands else [column])
        else:
            then = entry["cells"][(entry["table"]["groupby"] == column).to_numpy()]
            fit = check_fit(adata, {column: then}, n_obs=0)  # so that no subset is followed
        replace(fit, regrouped=[*fit.regrouped, *fit.renamed]).tell("compare")
    return entry


def _format_1_fingerprint(adata: AnnDataLike, column: str) -> str:
    """Format 1 has one hash for a whole clustering, of which cell name has which label."""
    named = read_column(adata, column)
    cells = pd.util.hash_array(text_index(adata.obs_names).to_numpy(), categorize=False)
    labels = np.append(pd.util.hash_array(named.names.to_numpy()), np.uint64(0))
    return f"{pd.util.hash_array(cells ^ labels[named.communities.community]).sum():016x}"
