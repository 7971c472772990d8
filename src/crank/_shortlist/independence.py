"""Notice when `obs` shows that the samples are not independent of each other."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from crank._compute import Array
from crank._messages import argument
from crank._names.marker_lists import NO_LABEL
from crank._populations.cells import MIN_CELLS, pair_labels
from crank._read.clusters import read_texts
from crank._read.lazy import AnnDataLike, obs_column

DONOR_COLUMN = re.compile(
    r"(.*[\W_])?(donor|patient|subject|individual|indiv|ind|participant|person|volunteer|pid|pt"
    r"|animal|mouse|mice|rat|pig|monkey|macaque|fish|embryo|bio(logical)?[\W_]?rep(licate)?)s?"
    r"[\W_]?(id|name|label|number|no|code|uuid)?",
    re.IGNORECASE,
)


def find_dependence(
    adata: AnnDataLike, batch_key: str, sample: Array, condition: Array, known: Collection[str]
) -> str:
    """Say which column has the true replicates, or nothing if these samples will do.

    Each cell has its `sample` or -1, and each sample its `condition`. `known` columns are exempt.
    """
    if DONOR_COLUMN.fullmatch(batch_key):
        return ""
    columns = [name for name in adata.obs.columns if isinstance(name, str) and name not in known]
    for name in sorted(columns, key=lambda name: not DONOR_COLUMN.fullmatch(name)):
        is_named = bool(DONOR_COLUMN.fullmatch(name))
        if not is_named and obs_column(adata, name).dtype.kind in "iufb":
            continue
        pairs = _donors_of_samples(read_texts(adata, name), sample)
        pairs["condition"] = condition[pairs["sample"]]
        is_repeated = pairs.duplicated(["donor", "condition"]).any()
        is_pooled = pairs["sample"].duplicated().any()
        if (is_repeated or is_pooled) if is_named else _is_like_donors(pairs):
            what = "each hold several" if is_pooled else "are libraries or visits of fewer"
            return (
                f"the samples in `obs[{batch_key!r}]` {what} donors, those in `obs[{name!r}]`, and "
                f"so are no independent replicates. Pass {argument('sample_key')} {name!r}, or "
                f"{batch_key!r} if they are"
            )
    return ""


def _donors_of_samples(donors: pd.Categorical, sample: Array) -> pd.DataFrame:
    """List each `donor` of which a `sample` has more than a few stray cells."""
    pair, sample, donor = pair_labels(sample, donors.codes)
    pairs = pd.DataFrame({"sample": sample, "donor": donor})[np.bincount(pair + 1)[1:] >= MIN_CELLS]
    labels = donors.categories[pairs["donor"]]
    return pairs[np.array([not NO_LABEL.fullmatch(label.strip()) for label in labels], dtype=bool)]


def _is_like_donors(pairs: pd.DataFrame) -> bool:
    """Recognise donors under any name: several in each condition, each in several samples."""
    by_donor = pairs.groupby("donor")
    is_nested = (by_donor["condition"].nunique() == 1).all() and (by_donor.size() > 1).all()
    n_donors = pairs.groupby("condition")["donor"].nunique()
    return bool(is_nested and len(n_donors) > 1 and n_donors.min() > 1)
