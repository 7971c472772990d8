"""Test whether a group's share of the cells has changed."""

import numpy as np
import pandas as pd

from crank._compute import TINY, Array
from crank._shortlist.design import Comparison
from crank._shortlist.regression import Arm, regress

#: Added to each count in a sample of the mean size, so that a missing group has a logarithm.
PSEUDO_COUNT = 0.5
SHARE_OF_CELLS = "share of the cells"


def compare_shares(
    counts: Array, totals: Array, is_type: Array, comparison: Comparison
) -> pd.DataFrame:
    """Give a row of evidence for each row of the (n_groups, n_samples) `counts`.

    Shares are relative: if one type grows, all others shrink. So a group's share also has to change
    against that of the median type, among the groups that are `is_type`.
    """
    sides = comparison.samples, comparison.reference_samples
    pseudo = PSEUDO_COUNT * totals / totals[np.concatenate(sides)].mean()

    def arms(samples: Array) -> tuple[Arm, Arm]:
        inside, total, added = counts[:, samples].T, totals[samples, None], pseudo[samples, None]
        expected = total * (inside / total).mean(axis=0)
        noise = 1 / (expected + added) + 1 / (total - expected + added)
        log_odds = np.log((inside + added) / (total - inside + added))
        return Arm(log_odds, noise), Arm(
            np.log((inside + added) / total), noise * (1 - expected / total) ** 2 + TINY
        )

    of_odds, of_shares = (
        regress(*pair, is_paired=comparison.is_paired)
        for pair in zip(*map(arms, sides), strict=True)
    )
    beside_types = of_shares._replace(
        effect=of_shares.effect - np.median(of_shares.effect[is_type])
    )
    agrees = np.sign(beside_types.effect) == np.sign(of_odds.effect)
    p = np.maximum(of_odds.p, np.where(agrees, beside_types.p, 1))

    share, reference_share = ((counts[:, own] / totals[own]).mean(axis=1) for own in sides)
    by_cells = np.sqrt(sum(1 / (counts[:, own].sum(axis=1) + PSEUDO_COUNT) for own in sides))
    columns = {
        "effect": of_odds.effect / np.log(2),
        "margin": of_odds.margin / np.log(2),
        "p": p,
        # Without replicates, what is least likely to be an accident of the cells comes first.
        "surprise": -np.log(np.maximum(p, TINY**2))
        if comparison.can_be_tested
        else abs(of_odds.effect) - 2 * by_cells,
        "share": share,
        "reference_share": reference_share,
    }
    return pd.DataFrame(columns)
