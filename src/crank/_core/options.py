"""The settings of a ranking, checked before any work, and before NumPy is imported."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from crank._messages import argument, listing, warn_unused

DEFAULT_METRICS = ("likelihood", "density", "boundary", "allegiance", "retention", "cohesion")
CLASSIC_METRICS = ("size", "conductance", "modularity", "cut_ratio", "flake_odf", "fomd", "tpr")
ALL_METRICS = (*DEFAULT_METRICS, *CLASSIC_METRICS, "compactness", "markers")
DEFAULT_EAGERNESS = 0.5


@dataclass(frozen=True, kw_only=True)
class Options:
    """The arguments that `crank.prioritize`, `crank.tl` and the command line share."""

    metrics: tuple[str, ...] = DEFAULT_METRICS
    use_weights: bool = True
    directed: bool = False
    calibrate: bool = True
    #: A `crank.CommunityModel`.
    model: Any = None
    alpha: float = 0.15
    prior: float = 0.05
    n_bags: int | None = None
    max_iter: int = 20
    random_state: int = 0
    n_jobs: int | None = None
    min_size: int | None = None
    max_size: int | None = None

    def __post_init__(self) -> None:
        check_share("alpha", self.alpha)
        if not (isinstance(self.prior, Real) and 0 < self.prior < 1):
            raise ValueError(
                f"{argument('prior')} must be a number between 0 and 1, not {self.prior!r}."
            )
        check_whole("max_iter", self.max_iter, minimum=1)
        check_whole("random_state", self.random_state, minimum=0)
        if self.n_bags is not None:
            check_whole("n_bags", self.n_bags, minimum=1)
        if self.min_size is not None:
            check_whole("min_size", self.min_size, minimum=1)
        if self.max_size is not None:
            check_whole("max_size", self.max_size, minimum=self.min_size or 1)
        if self.n_jobs not in (None, -1):
            check_whole("n_jobs", self.n_jobs, minimum=1)
        methods = ("membership", "edge_probability", "community_edge_probability")
        if self.model is not None and not all(hasattr(self.model, name) for name in methods):
            raise TypeError(
                "`model` needs the methods `membership`, `edge_probability` and "
                "`community_edge_probability`. See `crank.CommunityModel`."
            )

    def changed(self, *names: str) -> dict[str, bool]:
        """Tell which of these settings differ from their defaults."""
        return {name: getattr(self, name) != getattr(Options, name) for name in names}

    def warn_about_unused(self, *, known_good: bool) -> None:
        """Warn about settings that the others make pointless."""
        if self.model is None:
            warn_unused("without a `model`", **self.changed("random_state"))
        if known_good:
            warn_unused(f"with {argument('known_good')}", **self.changed("prior", "max_iter"))

    @property
    def n_threads(self) -> int:
        """The number of threads to use."""
        if self.n_jobs is not None and self.n_jobs != -1:
            return int(self.n_jobs)
        if hasattr(os, "sched_getaffinity"):
            return len(os.sched_getaffinity(0))
        return os.cpu_count() or 1


def read_metrics(metrics: Iterable[str] | None) -> tuple[str, ...]:
    """Check the names of built-in metrics, and drop repeats."""
    if metrics is None:
        return DEFAULT_METRICS
    names = tuple(dict.fromkeys([metrics] if isinstance(metrics, str) else map(str, metrics)))
    if unknown := [name for name in names if name not in ALL_METRICS]:
        raise ValueError(
            f"Unknown {argument('metrics')}: {listing(unknown)}. "
            f"Choose from {', '.join(ALL_METRICS)}, or pass your own as `extra_metrics`."
        )
    return names


def check_share(name: str, value: Any) -> None:
    """Refuse anything but a number from 0 to 1."""
    if not (isinstance(value, Real) and 0 <= float(value) <= 1):
        raise ValueError(f"{argument(name)} must be a number from 0 to 1, not {value!r}.")


def check_whole(name: str, value: Any, *, minimum: int) -> None:
    """Refuse anything but a whole number from `minimum` on."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(
            f"{argument(name)} must be a whole number of at least {minimum}, not {value!r}."
        )
