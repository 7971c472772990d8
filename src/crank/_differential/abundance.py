"""Test whether a group's share of the cells has changed."""

import numpy as np
import pandas as pd

from crank._compute import TINY, Array
from crank._differential.count_model import compare_counts
from crank._differential.regression import DesignMatrix, Effects, regress, variance_components

#: Added to each count in a sample of the mean size, so that a missing group has a logarithm.
PSEUDO_COUNT = 0.5
#: With fewer cells than this in the mean sample, logarithms say little, and the counts are tested.
RARE = 3
SHARE_OF_CELLS = "share of the cells"


def compare_shares(
    counts: Array, totals: Array, is_type: Array, model: DesignMatrix
) -> pd.DataFrame:
    """Return the log2 `effect`, its `margin` and `p` for (n_samples, n_groups) counts.

    Shares are relative: if one type grows, all others shrink. So a group's share also has to change
    against that of the median type, among the groups that are `is_type`.
    """
    total, condition = totals[:, None], model.terms[:, -1]
    added, shares = PSEUDO_COUNT * total / total.mean(), counts / total
    is_high = condition > (condition.min() + condition.max()) / 2
    of_sides = np.array([shares[~is_high].mean(axis=0), shares[is_high].mean(axis=0)])
    expected = total * of_sides[is_high.astype(int)]
    noise = 1 / (expected + added) + 1 / (total - expected + added)

    log_odds = np.log((counts + added) / (total - counts + added))
    of_odds = regress(model, log_odds, noise)
    noise_of_share = noise * (1 - expected / total) ** 2 + TINY
    of_shares = regress(model, np.log((counts + added) / total), noise_of_share)
    of_median_type = np.median(of_shares.effect[is_type])

    is_rare = counts.mean(axis=0) < np.minimum(RARE, totals.mean() / 10)
    if is_rare.any() and model.df > 0:
        dispersion = variance_components(model, log_odds, noise)[1]
        of_counts = compare_counts(model, counts[:, is_rare], totals, dispersion=dispersion)
        for found in (of_odds, of_shares):
            for column, of_rare in zip(found, of_counts, strict=True):
                column[is_rare] = of_rare

    beside_types = Effects(of_shares.effect - of_median_type, *of_shares[1:])
    agrees = np.sign(beside_types.effect) == np.sign(of_odds.effect)
    p = np.maximum(of_odds.p, np.where(agrees, beside_types.p, 1))
    in_log2 = {"effect": of_odds.effect / np.log(2), "margin": of_odds.margin / np.log(2)}
    return pd.DataFrame(in_log2 | {"p": p})
