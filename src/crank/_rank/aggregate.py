"""Rank the rows of any table of scores."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
import pandas as pd

from crank._core.aggregation import (
    aggregate_bayes,
    footrule,
    mean_position,
    pick_a_perm,
    positions,
    quadratic_mean,
    ranks_by,
)
from crank._core.options import Options
from crank._io.labels import check_unique
from crank._messages import listing, warn_unused
from crank._rank.knowledge import read_known_good, read_scores
from crank._rank.ranking import weights_frame

Method: TypeAlias = Literal["bayes", "borda", "footrule", "pick_a_perm", "quadratic_mean"]


@dataclass(frozen=True, eq=False, kw_only=True)
class Aggregation:
    """What :func:`crank.aggregate` returns.

    Attributes
    ----------
    table
        `rank` and `score` of each row, best first, indexed by the frame's labels.
    weights
        For `'bayes'`, the importance weight of each column in each bag; otherwise None.
    converged
        Whether the order stood within `max_iter` rounds.
    n_iter
        The number of rounds.
    """

    table: pd.DataFrame
    weights: pd.DataFrame | None = field(repr=False)
    converged: bool
    n_iter: int


def aggregate(
    frame: pd.DataFrame,
    *,
    method: Method = "bayes",
    known_good: Iterable[Any] | None = None,
    prior: float = 0.05,
    n_bags: int | None = None,
    max_iter: int = 20,
    random_state: int = 0,
) -> Aggregation:
    """Combine several scores for the same items into one ranking.

    Parameters
    ----------
    frame
        A row per item and a column per score. Higher is better, and values may be missing.
    method
        `'bayes'` weighs each column by Bayes factors, as CRank does. `'borda'` takes the mean
        position, `'footrule'` the order of least total displacement, `'pick_a_perm'` one
        column at random, and `'quadratic_mean'` the root mean square of the values.
    known_good
        Labels of items known to be good. Columns that favour them gain weight.
    prior, n_bags, max_iter
        For `'bayes'`; see :func:`crank.tl.prioritize`.
    random_state
        The seed for `'pick_a_perm'`.

    Returns
    -------
    Aggregation
        The ranking is its `table`. Scores run from 0 to 1, except for `'quadratic_mean'`,
        which keeps the scale of the values.

    Examples
    --------
    >>> import pandas as pd
    >>> import crank
    >>> scores = pd.DataFrame({"purity": [0.2, 0.9, 0.5], "depth": [1, 8, None]}, list("abc"))
    >>> crank.aggregate(scores).table["rank"].to_dict()
    {'b': 1, 'c': 2, 'a': 3}
    """
    options = Options(prior=prior, n_bags=n_bags, max_iter=max_iter, random_state=random_state)
    if method not in get_args(Method):
        raise ValueError(f"Unknown `method` {method!r}. Choose from {listing(get_args(Method))}.")
    if known_good is not None and method != "bayes":
        raise ValueError("Only `method='bayes'` can use `known_good`. Drop one of the two.")
    unused = {"bayes": ["random_state"], "pick_a_perm": ["prior", "n_bags", "max_iter"]}
    names = unused.get(method, [*unused["bayes"], *unused["pick_a_perm"]])
    warn_unused(f"with `method={method!r}`", **options.changed(*names))
    if known_good is not None:
        warn_unused("with `known_good`", **options.changed("prior", "max_iter"))
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(f"`frame` must be a DataFrame of scores, not {type(frame).__name__}.")
    if frame.empty:
        raise ValueError("`frame` is empty. Give it a row per item and a column per score.")
    check_unique(frame.index, "rows share a label", "index")
    values = np.array([read_scores(column, f"Column {name!r}") for name, column in frame.items()])

    placed, bayes = positions(values), None
    if method == "bayes":
        gold = read_known_good(known_good, frame.index)
        bayes = aggregate_bayes(
            placed, known_good=gold, prior=prior, n_bags=n_bags, max_iter=max_iter
        )
        score = bayes.score
    elif method == "borda":
        score = mean_position(placed)
    elif method == "footrule":
        score = footrule(placed)
    elif method == "pick_a_perm":
        score = pick_a_perm(placed, random_state)
    else:
        score = quadratic_mean(values)
    by_name = np.argsort(list(map(str, frame.columns)), kind="stable")
    rank = ranks_by(score, [mean_position(placed), *placed[by_name]])
    table = pd.DataFrame({"rank": rank, "score": score}, index=frame.index)
    return Aggregation(
        table=table.iloc[np.argsort(rank, kind="stable")],
        weights=weights_frame(bayes, frame.columns) if bayes else None,
        converged=bool(bayes.converged) if bayes else True,
        n_iter=bayes.n_iter if bayes else 1,
    )
