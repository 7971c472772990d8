"""Which genes a gate may use, and the few hundred of them that are worth trying."""

import itertools
from dataclasses import replace
from importlib.resources import files
from typing import Any

import numpy as np

from crank._compute import Array
from crank._gates.gate import Target
from crank._graph.communities import Communities
from crank._messages import argument, listing, warn
from crank._populations.cells import MIN_CELLS
from crank._populations.genes import Subsample, best_genes, decide, on_off_scores
from crank._read.expression import Expression
from crank._read.gene_names import match_genes, read_var
from crank._read.lazy import AnnDataLike
from crank._read.settings import read_gene_names

#: Each group brings so many genes that it has more of, and so many more vary most between all
#: groups.
N_OWN_GENES, N_VARYING_GENES = 40, 200


def allowed_genes(adata: AnnDataLike, expression: Expression, genes: Any) -> Array:
    """Mark the genes that were asked for, or else all that can tell types apart."""
    # A rule could not say which of two genes of one name it means.
    is_usable = expression.is_finite & ~expression.names.duplicated(keep=False)
    if genes is None:
        return is_usable & expression.is_eligible & decide(expression.gene_lists)
    is_surface = isinstance(genes, str) and genes == "surface"
    wanted = surface_genes() if is_surface else read_gene_names(genes, "genes")
    found = match_genes(read_var(adata, use_raw=expression.params["use_raw"]), wanted)
    is_usable &= np.isin(np.arange(len(is_usable)), list(itertools.chain(*found.values())))
    if not is_usable.any():
        raise ValueError(
            f"The object has none of the genes in {argument('genes')}, such as "
            f"{listing(wanted, 3)}. Its genes are called like {listing(expression.symbols, 3)}."
        )
    if not is_surface and (missing := [gene for gene, positions in found.items() if not positions]):
        warn(f"{argument('genes')} has genes that the object lacks: {listing(missing)}.")
    return is_usable


def surface_genes() -> tuple[str, ...]:
    """List the genes of surface proteins, in human and mouse."""
    lines = (files("crank._gates") / "surface.txt").read_text(encoding="utf-8").splitlines()
    return tuple(gene for line in lines if not line.startswith("#") for gene in line.split())


def genes_to_try(
    cells: Subsample, is_allowed: Array, targets: list[Target], leaves: Communities, n_jobs: int
) -> Array:
    """Give the positions of the groups' own genes, and of those that may exclude other groups."""
    if is_allowed.sum() <= N_OWN_GENES + N_VARYING_GENES:
        return np.flatnonzero(is_allowed)
    leaf = leaves.community[cells.cells]
    leaf = np.where(leaf < 0, leaves.count, leaf)
    sums = replace(cells, eligible=is_allowed, lists=None).sum_by(
        leaf, leaves.count + 1, n_jobs=n_jobs
    )
    chosen = [sums.most_varying(N_VARYING_GENES).positions]
    mean, everyone = sums.each().mean, np.arange(leaves.count + 1)
    for target in targets:
        own = np.unique(leaf[target.is_own[cells.cells]])
        rest = np.setdiff1d(everyone, own)
        # Beside all other cells, and beside the group that it is most easily mistaken for.
        profile = sums.union(own)
        distance = ((mean[rest] - profile.mean) ** 2).sum(axis=1)
        nearest = rest[np.argsort(np.where(sums.weights[rest] >= MIN_CELLS, distance, np.inf))[:1]]
        beside_all, beside_nearest = (
            on_off_scores(profile, sums.union(other)) for other in (rest, nearest)
        )
        chosen.append(sums.positions[best_genes(beside_all, N_OWN_GENES // 2)])
        chosen.append(sums.positions[best_genes(abs(beside_nearest), N_OWN_GENES // 2)])
    return np.unique(np.concatenate(chosen))
