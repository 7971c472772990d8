"""Genes that say little or nothing about a cell's type, by their symbols in the usual species.

The lists are crank's own, from common knowledge. That dissociation induces immediate-early and
heat-shock genes was shown by van den Brink et al. (2017) and O'Flanagan et al. (2019).
"""

import tomllib
from dataclasses import dataclass
from importlib.resources import files

MITOCHONDRIAL = (
    r"mt[-:._].+|mt(nd[1-6]l?|co[1-3]|atp[68]|cyb|rnr[12])|nd[1-6]|nd4l|cox[1-3]|atp[68]|cytb"
    r"|nduo-\d|ctc-[1-3]|ctb-1|atmg\d+|nad[1-79][abcl]?"
)
#: Proteins of the ribosome, but not the kinases such as RPS6KA1.
RIBOSOMAL = r"rp[ls]-?\d+([alxy]?\d?|[ab][ab])|rplp[0-2]|rpsa"
SEX = (
    r"xist|tsix|rps4y[12]|ddx3y|eif1ay|eif2s3y|kdm5d|uty|usp9y|zfy|nlgn4y|ttty\d+|(lncrna:)?rox[12]"
)
#: These stay in the nucleus, so they rise in cells that have lost their cytoplasm.
NUCLEAR = r"malat1|neat1"
#: These follow a cell's damage or its donor. They decide nothing, and are never listed as markers.
HIDDEN = "|".join([MITOCHONDRIAL, RIBOSOMAL, SEX, NUCLEAR])


@dataclass(frozen=True, kw_only=True)
class GeneList:
    """One of the lists in `_gene_lists.toml`, which explains the fields."""

    title: str
    meaning: str
    decides: bool
    symbols: list[str]

    @property
    def pattern(self) -> str:
        """Matches any of its symbols."""
        return "|".join(self.symbols) or "(?!)"


_TABLES = tomllib.loads((files("crank") / "_gene_lists.toml").read_text(encoding="utf-8"))
GENE_LISTS = {name: GeneList(**table) for name, table in _TABLES.items()}
#: Arrays give a gene's list by its place among these, or as `UNLISTED`.
LIST_NAMES = tuple(GENE_LISTS)
UNLISTED = -1
