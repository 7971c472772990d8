from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from scipy.stats import rankdata

import crank

METHODS = ["bayes", "borda", "footrule", "pick_a_perm", "quadratic_mean"]


def scores(n, *, seed=0, levels=None):
    rng = np.random.default_rng(seed)
    values = rng.random((n, 1)) + rng.random((n, 4)) * [0.2, 0.5, 1, 3]
    values = np.round(values * levels) if levels else values
    return pd.DataFrame(values, [f"item{i}" for i in range(n)], list("abcd"))


@pytest.mark.parametrize("levels", [None, 3])
@pytest.mark.parametrize("n", [2, 3, 4, 5, 7, 12, 40, 149, 150, 500, 2000])
def test_better_on_every_metric_never_ranks_lower(n, levels):
    for seed in range(5 if n < 500 else 1):
        frame = scores(n, seed=seed, levels=levels)
        values = frame.to_numpy()
        at_least_as_good = (values[:, None] >= values).all(axis=2)
        for known_good in (None, frame.index[:1]):
            table = crank.aggregate(frame, known_good=known_good).table.loc[frame.index]
            rank = table["rank"].to_numpy()
            assert (rank[:, None] <= rank)[at_least_as_good].all()
            assert table["score"].between(0, 1).all()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", range(4))
def test_order_of_rows_does_not_matter_even_with_ties(method, seed):
    frame = scores(30, seed=seed, levels=1)
    shuffled = frame.sample(frac=1, random_state=1)
    if method != "pick_a_perm":
        shuffled = shuffled[list("cadb")]
    first, second = (crank.aggregate(f, method=method).table for f in (frame, shuffled))
    pd.testing.assert_frame_equal(first.sort_index(), second.sort_index())


def test_bayes_factors_by_hand():
    # Three bags of two. The gold standard is items 0, 1 and 2, so the prior odds are 1.
    frame = pd.DataFrame(
        {"a": [6, 5, 4, 3, 2, 1], "b": [6, 4, 3, 5, 2, 1], "c": [5, 6, 4, 1, 2, 3]}
    )
    result = crank.aggregate(frame)
    # a: 2 of 2, 3 of 4 and 3 of 6 give 3, 2, 1. b: 1 of 2 gives 1, 2, 1, smoothed to 1, 1, 1.
    assert result.weights.to_dict("list") == {"a": [3, 2, 1], "b": [1, 1, 1], "c": [3, 2, 1]}
    assert result.table.loc[0, "score"] == pytest.approx((11 / 12 + 9 / 12) / 2)
    assert result.table.loc[2, "score"] == pytest.approx(np.log(2) * 7 / 12 / np.log(3))
    assert result.converged


def test_records_that_it_did_not_converge():
    frame = scores(400)
    assert not crank.aggregate(frame, max_iter=1).converged
    assert crank.aggregate(frame, max_iter=50).converged


def test_supervision_favours_the_metric_that_agrees():
    frame = pd.DataFrame(np.random.default_rng(0).random((200, 3)), columns=list("abc"))
    for column in "ab":
        result = crank.aggregate(frame, known_good=frame.nlargest(15, column).index)
        assert result.weights.iloc[0].idxmax() == column
        agreement = frame.corrwith(result.table["score"], method="spearman")
        assert agreement.idxmax() == column


def test_missing_values_neither_help_nor_harm():
    frame = pd.DataFrame({"a": np.arange(9.0), "b": np.arange(9.0)})
    frame.loc[[0, 4, 8], "b"] = np.nan
    assert list(crank.aggregate(frame).table.index) == list(range(8, -1, -1))


def test_rivals_against_their_definitions():
    frame = scores(6)
    ranks = rankdata(-frame, axis=0)

    def table(method, **kwargs):
        return crank.aggregate(frame, method=method, **kwargs).table.loc[frame.index]

    np.testing.assert_allclose(table("borda")["score"], 1 - (ranks.mean(axis=1) - 0.5) / 6)
    np.testing.assert_allclose(table("quadratic_mean")["score"], np.sqrt((frame**2).mean(axis=1)))
    least = min(abs(ranks.T - order).sum() for order in permutations(range(1, 7)))
    assert abs(ranks.T - table("footrule")["rank"].to_numpy()).sum() == least
    picked = {tuple(table("pick_a_perm", random_state=seed)["rank"]) for seed in range(30)}
    assert picked == set(map(tuple, ranks.T))


@pytest.mark.parametrize("method", METHODS)
def test_one_row(method):
    assert crank.aggregate(scores(1), method=method).table["rank"].tolist() == [1]


@pytest.mark.parametrize(
    ("frame", "kwargs", "message"),
    [
        (scores(4), {"method": "mean"}, "Choose from"),
        (scores(4), {"known_good": ["nobody"]}, "nobody"),
        (scores(4), {"known_good": []}, "some but not all"),
        (scores(4), {"method": "borda", "known_good": ["item0"]}, "Only"),
        (-scores(4), {"method": "quadratic_mean"}, "at least 0"),
        (scores(4).assign(e="x"), {}, "'e' is not numeric"),
        (scores(4).assign(e=np.nan), {}, "'e' has no values"),
        (scores(4).set_axis(list("aabc")), {}, "share a label"),
        (scores(0), {}, "empty"),
    ],
)
def test_bad_input(frame, kwargs, message):
    with pytest.raises((ValueError, TypeError), match=message):
        crank.aggregate(frame, **kwargs)
