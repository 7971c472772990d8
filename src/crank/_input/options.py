"""The settings of a ranking, checked before any work."""

from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from crank._core.compute import available_cores
from crank._core.measure import DEFAULT_METRICS, GRAPH_METRICS
from crank._core.model.statistical import CommunityModel
from crank._messages import listing

ALL_METRICS = (*GRAPH_METRICS, "markers")


@dataclass(frozen=True, kw_only=True)
class Options:
    """The arguments that `crank.prioritize`, `crank.tl` and the command line share."""

    metrics: tuple[str, ...] = DEFAULT_METRICS
    use_weights: bool = True
    directed: bool = False
    calibrate: bool = True
    model: CommunityModel | None = None
    alpha: float = 0.15
    prior: float = 0.05
    n_bags: int | None = None
    max_iter: int = 20
    random_state: int = 0
    n_jobs: int | None = None

    def __post_init__(self) -> None:
        if not (isinstance(self.alpha, Real) and 0 <= self.alpha <= 1):
            raise ValueError(f"`alpha` must be a number from 0 to 1, not {self.alpha!r}.")
        if not (isinstance(self.prior, Real) and 0 < self.prior < 1):
            raise ValueError(f"`prior` must be a number between 0 and 1, not {self.prior!r}.")
        _check_whole("max_iter", self.max_iter, least=1)
        _check_whole("random_state", self.random_state, least=0)
        if self.n_bags is not None:
            _check_whole("n_bags", self.n_bags, least=1)
        if self.n_jobs not in (None, -1):
            _check_whole("n_jobs", self.n_jobs, least=1)
        if self.model is not None and not isinstance(self.model, CommunityModel):
            raise TypeError(
                "`model` needs the methods `membership`, `edge_probability` and "
                "`community_edge_probability`. See `crank.CommunityModel`."
            )

    @property
    def n_threads(self) -> int:
        """The number of threads to use."""
        return available_cores() if self.n_jobs is None or self.n_jobs == -1 else int(self.n_jobs)


def read_metrics(metrics: Iterable[str] | None) -> tuple[str, ...]:
    """Check the names of built-in metrics, and drop repeats."""
    if metrics is None:
        return DEFAULT_METRICS
    names = tuple(dict.fromkeys([metrics] if isinstance(metrics, str) else map(str, metrics)))
    if unknown := [name for name in names if name not in ALL_METRICS]:
        raise ValueError(
            f"Unknown `metrics`: {listing(unknown)}. Choose from {', '.join(ALL_METRICS)}, "
            "or pass your own as `extra_metrics`."
        )
    return names


def _check_whole(name: str, value: Any, *, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"`{name}` must be a whole number of at least {least}, not {value!r}.")
