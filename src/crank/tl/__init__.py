"""Tools that compute something and store it in an AnnData."""

from typing import TYPE_CHECKING as _TYPE_CHECKING

from crank._lazy import lazy_getattr as _lazy_getattr

if _TYPE_CHECKING:
    from crank.tl._annotate import annotate
    from crank.tl._compare import compare
    from crank.tl._diagnose import diagnose
    from crank.tl._merge import merge
    from crank.tl._prioritize import prioritize
    from crank.tl._refine import refine
    from crank.tl._shortlist import shortlist

__all__ = ["annotate", "compare", "diagnose", "merge", "prioritize", "refine", "shortlist"]
# A tool is imported on first use, so that the ranking loads none of the other features.
__getattr__ = _lazy_getattr(__name__, {name: f"_{name}" for name in __all__})


def __dir__() -> list[str]:
    return __all__
