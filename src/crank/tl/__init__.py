"""Tools that compute something and store it in an AnnData."""

from crank.tl._annotate import annotate
from crank.tl._compare import compare
from crank.tl._diagnose import diagnose
from crank.tl._merge import merge
from crank.tl._prioritize import prioritize
from crank.tl._refine import refine
from crank.tl._shortlist import shortlist

__all__ = ["annotate", "compare", "diagnose", "merge", "prioritize", "refine", "shortlist"]
