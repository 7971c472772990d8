"""Read stored results as tables."""

from crank.get._genes import differences, gates, suggestions
from crank.get._ranking import comparison, markers, ranking
from crank.get._refine import diagnosis, merges, splits, tree
from crank.get._shortlist import changes, responses, shortlist

__all__ = [
    "changes",
    "comparison",
    "diagnosis",
    "differences",
    "gates",
    "markers",
    "merges",
    "ranking",
    "responses",
    "shortlist",
    "splits",
    "suggestions",
    "tree",
]
