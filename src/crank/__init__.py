"""Rank clusters and network communities by how real they are, from the graph alone."""

from importlib.metadata import version as _version

from crank import datasets, get, pl, tl
from crank._aggregate import Aggregation, aggregate
from crank._core.model.affiliation import AffiliationModel
from crank._core.model.statistical import CommunityModel
from crank._evaluate import Evaluation, evaluate
from crank._prioritize import Prioritization, prioritize

__version__ = _version("scanpy-crank")
__all__ = [
    "AffiliationModel",
    "Aggregation",
    "CommunityModel",
    "Evaluation",
    "Prioritization",
    "aggregate",
    "datasets",
    "evaluate",
    "get",
    "pl",
    "prioritize",
    "tl",
]
