"""Rank, diagnose, refine and name clusters, and rank the communities of any network."""

from importlib import import_module as _import
from typing import TYPE_CHECKING as _TYPE_CHECKING

if _TYPE_CHECKING:
    from crank import datasets, get, pl, tl
    from crank._core.statistical import AffiliationModel, CommunityModel
    from crank._rank.aggregate import Aggregation, aggregate
    from crank._rank.evaluate import Evaluation, evaluate
    from crank._rank.prioritize import Prioritization, prioritize
    from crank._report import Report, report

    __version__: str

__all__ = [
    "AffiliationModel",
    "Aggregation",
    "CommunityModel",
    "Evaluation",
    "Prioritization",
    "Report",
    "aggregate",
    "datasets",
    "evaluate",
    "get",
    "pl",
    "prioritize",
    "report",
    "tl",
]
_HOMES = {
    "AffiliationModel": "_core.statistical",
    "Aggregation": "_rank.aggregate",
    "CommunityModel": "_core.statistical",
    "Evaluation": "_rank.evaluate",
    "Prioritization": "_rank.prioritize",
    "Report": "_report",
    "aggregate": "_rank.aggregate",
    "evaluate": "_rank.evaluate",
    "prioritize": "_rank.prioritize",
    "report": "_report",
}


def __getattr__(name: str) -> object:
    """Import on first use, so that nobody waits for a library that their call does not need."""
    if name == "__version__":
        return _import("importlib.metadata").version("scanpy-crank")
    if name in _HOMES:
        return getattr(_import(f"crank.{_HOMES[name]}"), name)
    if name in __all__:
        return _import(f"crank.{name}")
    raise AttributeError(f"module 'crank' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
