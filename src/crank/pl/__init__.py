"""Plots of stored results."""

from crank.pl._changes import changes, volcano
from crank.pl._diagnosis import diagnosis
from crank.pl._embedding import embedding, markers
from crank.pl._gate import gate
from crank.pl._merges import merges, splits
from crank.pl._ranking import agreement, metrics, ranking, weights
from crank.pl._resolutions import resolutions
from crank.pl._shortlist import response, shortlist
from crank.pl._tree import tree

__all__ = [
    "agreement",
    "changes",
    "diagnosis",
    "embedding",
    "gate",
    "markers",
    "merges",
    "metrics",
    "ranking",
    "resolutions",
    "response",
    "shortlist",
    "splits",
    "tree",
    "volcano",
    "weights",
]
