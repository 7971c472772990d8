"""Set a ranking beside known communities (Supplementary Note 7.3)."""

import numpy as np
import pandas as pd

from crank._core.matching import best_jaccard
from crank._input.labels import NamedCommunities, find_labels


def agreement_table(
    ranking: pd.DataFrame, found: NamedCommunities, known: NamedCommunities
) -> tuple[pd.DataFrame, float]:
    """Give each ranked community's best match, and the ranking's correlation with their fit."""
    rows = find_labels(ranking.index, found.names, "The ranking")
    match, jaccard = best_jaccard(found.communities, known.communities)
    table = ranking[["rank"]].assign(
        match=pd.Categorical.from_codes(match[rows], known.names.to_flat_index()),
        jaccard=jaccard[rows],
    )
    varies = table["rank"].nunique() > 1 and table["jaccard"].nunique() > 1
    return table, -float(table["rank"].rank().corr(table["jaccard"].rank())) if varies else np.nan
