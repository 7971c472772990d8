"""Tools that compute something and store it in an AnnData."""

from crank.tl._compare import compare
from crank.tl._diagnose import diagnose
from crank.tl._merge import merge
from crank.tl._prioritize import prioritize

__all__ = ["compare", "diagnose", "merge", "prioritize"]
