"""Which genes and antibodies a gate may use."""

import re
import unicodedata
from functools import cache
from importlib.resources import files
from itertools import chain
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from crank._compute import Array
from crank._expression.gene_names import decide, match_genes
from crank._expression.reading import Expression
from crank._expression.units import MAX_PANEL_SIZE
from crank._io.settings import Settings, read_gene_names
from crank._messages import argument, listing, notice, warn
from crank._view import View

PROTEIN_MODALITY = re.compile(r"prot(eins?)?|adts?|cite|antibod(y|ies)|antibody.capture|ab", re.I)
#: What makers and pipelines add to an antibody's name.
TAG = re.compile(
    r"^(adt|ab|prot|anti|hu|ms)[-_.: ]|[-_.: ](total(seq)?.?[abc]|adt|prot(ein)?|ab)$", re.I
)
#: CD247 is a signalling chain, which is stained inside the cell.
CD_ANTIGEN = re.compile(r"(?!CD247)CD\d+[A-Za-z]{0,2}")
NO_MARKER = re.compile(
    r"(.*[\W_])?(dna|bc|barcode|ir19[13]|19[13]ir|dapi|hoechst|7-?aad|cisplatin|viability|live"
    r"|dead|time|(event|cell).?length|bead(s|dist)?|center|offset|width|residual)"
    r"\d*(di)?([\W_].*)?",
    re.IGNORECASE,
)


def with_antibodies(view: View, genes: Any) -> View:
    """Turn to a MuData's proteins, if it is mostly those that are asked for."""
    adata, modalities = view.adata, getattr(view.adata, "mod", {})
    for name in filter(PROTEIN_MODALITY.fullmatch, modalities if genes is not None else ()):
        found = match_genes(modalities[name].var, read_gene_names(genes, "genes"))
        if list(found) == ["surface"] or sum(map(bool, found.values())) > 0.5 * len(found):
            parts = {part: getattr(adata, part) for part in ("obs", "obs_names", "uns")}
            of_proteins: Any = SimpleNamespace(**parts, obsm={}, mod={"rna": modalities[name]})
            proteins = View(
                of_proteins,
                view.column,
                view.tree,
                Settings(groupby=view.column),
                options=view.options,
                inherits=False,
            )
            if proteins.expression is not None:
                proteins.expression.params["modality"] = name
                return proteins
    return view


def allowed_genes(expression: Expression, genes: Any) -> Array:
    """Mark the genes that were asked for, or else all that can tell types apart."""
    var, is_panel = expression.var, len(expression.var) <= MAX_PANEL_SIZE
    is_allowed = expression.is_eligible & decide(expression.gene_lists)
    if is_panel:
        is_allowed &= [not NO_MARKER.fullmatch(name) for name in expression.symbols]
    if isinstance(genes, str) and genes == "surface":
        is_cytometry = is_panel and expression.units.form == "intensities"
        is_stained = is_cytometry or "modality" in expression.params
        is_allowed &= is_stained | _are_on_the_surface(var, expression.symbols)
    elif genes is not None:
        is_allowed = _find_panel(var, read_gene_names(genes, "genes"))
    if genes is not None and not is_allowed.any():
        raise ValueError(
            f"The object has none of the genes in {argument('genes')}. Its genes are called like "
            f"{listing(expression.symbols, 3)}."
        )

    # A rule could not say which of two genes of one name it means, and Python reads µ as μ.
    names = expression.names
    is_ambiguous = names.duplicated(keep=False) | [
        name.isidentifier() and unicodedata.normalize("NFKC", name) != name for name in names
    ]
    if (is_panel or genes is not None) and (is_allowed & is_ambiguous).any():
        notice(
            f"no gate can use {listing(names[is_allowed & is_ambiguous].unique())}, because a rule "
            "needs names that are unique and have no sign such as µ. Rename them."
        )
    return is_allowed & expression.is_finite & ~is_ambiguous


def _find_panel(var: pd.DataFrame, wanted: tuple[str, ...]) -> Array:
    """Find each name among the genes, or else among the antibodies, or else by its antigen."""
    found, antigens = match_genes(var, wanted), var.index.map(_antigen)
    genes_of = {name: _genes_of_antigens().get(_antigen(name), []) for name in wanted}
    by_alias = match_genes(var, chain(*genes_of.values()))
    for name in [name for name in wanted if not found[name]]:
        of_genes = (by_alias[gene] for gene in genes_of[name])
        found[name] = list(np.flatnonzero(antigens == _antigen(name))) or list(chain(*of_genes))
    if any(found.values()) and (missing := [name for name in wanted if not found[name]]):
        warn(f"{argument('genes')} has genes that the object lacks: {listing(missing)}.")
    return np.isin(np.arange(len(var)), list(chain(*found.values())))


def _are_on_the_surface(var: pd.DataFrame, symbols: pd.Index) -> Array:
    """Find the genes of surface proteins, and any antibodies that stand among the genes."""
    found = match_genes(var, chain(*_genes_of_antigens().values()))
    is_found = np.isin(np.arange(len(var)), list(chain(*found.values())))
    for _, kinds in var.filter(regex="(?i)^feature_types?$|^modality$").items():
        is_found |= [bool(PROTEIN_MODALITY.fullmatch(str(kind))) for kind in kinds]
    return is_found | [bool(TAG.search(name) or CD_ANTIGEN.fullmatch(name)) for name in symbols]


def _antigen(name: str) -> str:
    return re.sub(r"[\W_]", "", TAG.sub("", str(name))).upper()


@cache
def _genes_of_antigens() -> dict[str, list[str]]:
    """Return the human and mouse genes for each name of a surface protein."""
    genes: dict[str, list[str]] = {}
    for line in (files("crank._gates") / "surface.txt").read_text(encoding="utf-8").splitlines():
        for name in () if line.startswith("#") else line.split():
            genes.setdefault(_antigen(name), []).append(line.split()[0])
    return genes
