"""Open a stored comparison, if its clusterings still stand."""

from typing import Any

import numpy as np
import pandas as pd

from crank._input.labels import NamedCommunities, text_index
from crank._messages import warn
from crank._read.cell_order import hash_names
from crank._read.clusters import read_column
from crank._read.lazy import AnnDataLike
from crank._store import entries
from crank._store.fingerprint import fingerprints, follow


def open_comparison(adata: AnnDataLike, key: str) -> dict[str, Any]:
    """Refuse a comparison whose cells, clusters or labels have changed."""
    entry = entries.read(adata, key, "compare")
    hashes = hash_names(adata)
    for level, column in enumerate(entry["summary"].index):
        if column not in adata.obs.columns:
            warn(f"`obs[{column!r}]` is gone, so the stored comparison cannot be checked.")
            continue
        named = read_column(adata, column)
        if entry["format_version"] == 1:
            stands = _format_1_fingerprint(adata, named) == entry["fingerprints"][level]
        else:
            then = entry["cells"][(entry["table"]["groupby"] == column).to_numpy()]
            names = follow(then, fingerprints(hashes, named), subset=False)
            stands = names is not None and (names == names.index).all()
        if not stands:
            raise ValueError(
                f"The cells, clusters or labels in `obs[{column!r}]` changed after they were "
                "compared. Run `crank.tl.compare` again."
            )
    return entry


def _format_1_fingerprint(adata: AnnDataLike, named: NamedCommunities) -> str:
    """Format 1 has one hash for a whole clustering, of which cell name has which label."""
    cells = pd.util.hash_array(text_index(adata.obs_names).to_numpy(), categorize=False)
    labels = np.append(pd.util.hash_array(named.names.to_numpy()), np.uint64(0))
    return f"{pd.util.hash_array(cells ^ labels[named.communities.community]).sum():016x}"
