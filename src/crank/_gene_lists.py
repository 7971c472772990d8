"""Genes that say little or nothing about a cell's type, by their symbols in the usual species.

The lists are crank's own, from common knowledge. That dissociation induces immediate-early and
heat-shock genes was shown by van den Brink et al. (2017) and O'Flanagan et al. (2019).
"""

from dataclasses import dataclass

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
    """Genes that are shown like any others, and named where they drive a difference."""

    #: Matches a whole symbol, in any letter case.
    pattern: str
    #: Whether they can tell two groups apart.
    decides: bool
    #: What to call them, and what it means if they drive a difference.
    title: str
    meaning: str


GENE_LISTS = {
    "ignored": GeneList(
        pattern="(?!)",  # only the user names these
        decides=False,
        title="genes that you chose to ignore",
        meaning="they decide nothing",
    ),
    "hashtags": GeneList(
        pattern=(
            r"(.+[-_. ])?(hto|hashtag|cmo)[-_. ]?([a-z]?\d+|[a-z])([-_. ].+)?|hash[-_. ]?\d+"
            r"|sample[-_. ]?tag[-_. ]?\d+.*"
        ),
        decides=False,
        title="hashtags",
        meaning="they mark samples, not types",
    ),
    "guides": GeneList(
        pattern=r"(sg|g)rna[-_. ].+|.+[-_. ](sg|g)rna([-_. ]?\d+)?",
        decides=False,
        title="CRISPR guides",
        meaning="they mark perturbations, not types",
    ),
    "class switch": GeneList(
        pattern=r"igh[aeg]\d?[abcp]?|ighm",
        decides=False,
        title="the classes of antibody",
        meaning="the cells may be one type that has partly switched its class",
    ),
    "receptor": GeneList(
        pattern=(
            r"ig[hkl][vj]([\di].*)?|ighd\d.*|igkc|iglc\d?|igll5"
            r"|tr[abgd][vj]\d.*|trbc\d|tcrg-v\d"
        ),
        decides=False,
        title="receptor chains",
        meaning="they mark clones, not types",
    ),
    "stress": GeneList(
        pattern=(
            r"fosb?|jun[bd]?|egr1|atf3|ier[23]|dusp1|zfp36|btg2|nr4a1|ppp1r15a|gadd45b|socs3"
            r"|hspa(1a|1b|6|8)|hsp[bdeh]1|hsp90a[ab]1|dnaj(a1|b1|b4)|bag3|ubc"
            # Zebrafish, the fly and Arabidopsis.
            r"|fosa[ab]|junb[ab]|ier2[ab]|socs3[ab]|dnajb1[ab]|hsp90aa1\.\d|hsp70(l|[.-]\d+|[ab][abc]b?)?"
            r"|hsp(2[2367]|68|83|101)|hsp1[78]\.\d[a-c]?|hsp(81|90)[.-]\d|hsfa2|hr38|mbf1c|zat1[02]"
            r"|at3g12580|at1g74310|at5g52640|at3g46230|at2g26150"
        ),
        decides=False,
        title="stress genes",
        meaning="dissociating a tissue switches them on in any type",
    ),
    "haemoglobin": GeneList(
        pattern=(
            r"hb(a[12]?|b|d|e1|g[12]|m|q1[ab]?|z)|hba[-.](a[12]|x)|hbb[-.](b[12st]|bh[0-2]|y)"
            r"|hb[ab][ae]\d(\.\d)?"  # zebrafish
        ),
        decides=False,
        title="haemoglobin",
        meaning="it may be contamination by red blood cells",
    ),
    "cell cycle": GeneList(
        pattern=(
            r"mki67|top2a|pcna|stmn1|tyms|birc5|ube2[cst]|cdk1|cdc(6|20|25c|45)|cdca\d|ccn(a2|b1|b2|e2)"
            r"|cenp[a-z]|mcm([2-7]|10)|nusap1|tpx2|aurk[ab]|plk1|cks(1b|2)|hmg[bn]2|rrm[12]|tk1|pclaf"
            r"|kiaa0101|2810417h13rik|pttg1|smc[24]|aspm|prc1|gtse1|hmmr|dlgap5|kif(11|20[ab]|22|23|2c|c1)"
            r"|ndc80|nuf2|spc2[45]|zwint|mad2l1|bub1b?|ckap2l?|cdkn3|gins2|clspn|fen1|gmnn|dut|hells|uhrf1"
            r"|cdt1|dtl|anln|pbk|tacc3|racgap1|tuba1b|tubb|tubb[45]b?|h2af[vxz]|h2a[xz]\d?|h4c3|hist1h\w+"
        ),
        decides=True,
        title="genes of the cell cycle",
        meaning="it may be one type that is partly dividing",
    ),
    "interferon": GeneList(
        pattern=(
            r"isg(15|20)|ifi(6|35|44l?|47|203|204|27|27l2a)|ifit[1-35]b?|ifitm[13]|ifih1|mx[12]"
            r"|oas([1-3][a-h]?|l[12]?)|rsad2|irf7|stat[12]|xaf1|usp18|herc[56]|epsti1|ly6e|bst2"
            r"|cmpk2|ddx(58|60)|rigi|eif2ak2|samd9l?|plscr1|rtp4|zbp1|iigp1|gbp[1245]|cxcl1[01]"
        ),
        decides=True,
        title="genes of the interferon response",
        meaning="it may be a state rather than a type",
    ),
    "chloroplast": GeneList(
        pattern=r"atcg\d+|rbcl|ps[ab][a-n]|ndh[a-k]",
        decides=False,
        title="chloroplast genes",
        meaning="they follow a cell's damage and its plastids, not its type",
    ),
}
#: Arrays give a gene's list by its place among these, or as `UNLISTED`.
LIST_NAMES = tuple(GENE_LISTS)
UNLISTED = -1
