"""Plots of stored results."""

from crank.pl._agreement import agreement
from crank.pl._diagnosis import diagnosis
from crank.pl._embedding import embedding
from crank.pl._gate import gate
from crank.pl._markers import markers
from crank.pl._merges import merges
from crank.pl._metrics import metrics
from crank.pl._ranking import ranking
from crank.pl._resolutions import resolutions
from crank.pl._shortlist import response, shortlist
from crank.pl._splits import splits
from crank.pl._tree import tree
from crank.pl._weights import weights

__all__ = [
    "agreement",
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
    "weights",
]
