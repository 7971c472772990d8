"""Build the list of surface proteins and their other names from Bioconductor's org.Hs.eg.db.

Usage: python scripts/surface_list.py DATABASE > src/crank/_gates/surface.txt

DATABASE is org.Hs.eg.sqlite, from the folder `extdata` of Debian's package r-bioc-org.hs.eg.db.
"""

import re
import sqlite3
import sys
from collections import defaultdict

PLASMA_MEMBRANE, IN_A_MEMBRANE, IN_THE_PLASMA_MEMBRANE = "GO:0005886", "GO:0031224", "GO:0031226"
OUTER_SIDE, CELL_SURFACE, MHC, RECEPTOR = "GO:0009897", "GO:0009986", "GO:0042611", "GO:0038023"
#: The database lacks complexes, isoforms and mouse genes, so these names are model-written.
FURTHER_NAMES = {
    **dict.fromkeys(["CD3D", "CD3E", "CD3G"], "CD3"),
    **dict.fromkeys(["CD8A", "CD8B", "Cd8b1"], "CD8"),
    **dict.fromkeys(["HLA-DRA", "HLA-DRB1"], "HLA-DR MHCII"),
    **dict.fromkeys(["H2-Aa", "H2-Ab1", "H2-Eb1"], "MHCII I-A/I-E"),
    **dict.fromkeys(["FCGR3A", "FCGR3B", "Fcgr3"], "CD16"),
    **dict.fromkeys(["TRAC", "TRBC1", "TRBC2"], "TCRab TCRb"),
    **dict.fromkeys(["TRDC", "TRGC1", "TRGC2", "Tcrg-C1"], "TCRgd"),
    **dict.fromkeys(["Ly6c1", "Ly6c2"], "Ly6C"),
    **dict.fromkeys(["Ly6g", "Siglecf", "Siglech"], ""),
    **{"PTPRC": "CD45RA CD45RO B220", "IGHM": "IgM", "IGHD": "IgD", "FCER1A": "FceRI FceRIa"},
    **{"ADGRE1": "F4/80", "Klrb1c": "NK1.1", "Ly6a": "Sca-1", "Fcgr1": "CD64", "Cd24a": "CD24"},
}
#: These signalling chains have only a few residues outside the cell, so staining needs
#: permeabilisation. The list is model-written too.
STAINED_INSIDE = {"CD247", "FCER1G", "HCST", "TYROBP"}


def main(path):
    database = sqlite3.connect(path)

    def annotated(*terms, table="go_cc_all"):
        query = f"SELECT symbol FROM gene_info JOIN {table} USING (_id) WHERE go_id = ?"
        return {symbol for term in terms for (symbol,) in database.execute(query, [term])}

    aliases = defaultdict(set)
    for symbol, alias in database.execute(
        "SELECT symbol, alias_symbol FROM gene_info JOIN alias USING (_id)"
    ):
        aliases[symbol].add(alias)
    has_cd_number = {
        gene
        for gene, names in aliases.items()
        if any(re.fullmatch(r"CD\d+[A-Za-z]?\d?", name) for name in names)
    }
    receptors = annotated(RECEPTOR, table="go_mf_all") & annotated(IN_THE_PLASMA_MEMBRANE)
    surface = has_cd_number & annotated(PLASMA_MEMBRANE, OUTER_SIDE, CELL_SURFACE)
    surface |= annotated(OUTER_SIDE, CELL_SURFACE, MHC) & annotated(IN_A_MEMBRANE) | receptors

    date = dict(database.execute("SELECT name, value FROM metadata"))["EGSOURCEDATE"]
    print("# Genes of surface proteins, each with its other names.")
    print("# scripts/surface_list.py writes this file from org.Hs.eg.db (Carlson, Bioconductor,")
    print(f"# Artistic-2.0), with NCBI Gene of {date} and the Gene Ontology (CC BY 4.0).")
    print("# That script adds a few model-written names.")
    for gene in sorted((surface | FURTHER_NAMES.keys()) - STAINED_INSIDE):
        # Another gene's own symbol is no name for this one.
        names = {name for name in aliases.get(gene, ()) if name not in aliases and " " not in name}
        print(gene, *sorted(names | set(FURTHER_NAMES.get(gene, "").split())))


if __name__ == "__main__":
    main(sys.argv[1]) if len(sys.argv) == 2 else sys.exit(__doc__)
