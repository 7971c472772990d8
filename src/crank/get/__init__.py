"""Read stored results as tables."""

from typing import TYPE_CHECKING as _TYPE_CHECKING

from crank._lazy import lazy_getattr as _lazy_getattr

if _TYPE_CHECKING:
    from crank.get._genes import differences, gates, suggestions
    from crank.get._ranking import comparison, markers, ranking
    from crank.get._refine import diagnosis, merges, splits, tree
    from crank.get._shortlist import changes, pseudobulk, responses, shortlist

__all__ = [
    "changes",
    "comparison",
    "diagnosis",
    "differences",
    "gates",
    "markers",
    "merges",
    "pseudobulk",
    "ranking",
    "responses",
    "shortlist",
    "splits",
    "suggestions",
    "tree",
]
_HOMES = {
    "changes": "_shortlist",
    "comparison": "_ranking",
    "diagnosis": "_refine",
    "differences": "_genes",
    "gates": "_genes",
    "markers": "_ranking",
    "merges": "_refine",
    "pseudobulk": "_shortlist",
    "ranking": "_ranking",
    "responses": "_shortlist",
    "shortlist": "_shortlist",
    "splits": "_refine",
    "suggestions": "_genes",
    "tree": "_refine",
}
__getattr__ = _lazy_getattr(__name__, _HOMES)


def __dir__() -> list[str]:
    return __all__
