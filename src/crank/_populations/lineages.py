"""Gather populations into lineages: those that lie in one direction from the cells' centre."""

from copy import deepcopy
from dataclasses import replace

import numpy as np

from crank._compute import Array, divide
from crank._populations.embedding import similarity
from crank._populations.groups import Groups, cell_shares
from crank._populations.tuning import are_linked


def find_lineages(groups: Groups, stands_alone: Array) -> Array:
    """Give each group its lineage.

    The commonest type lies near the centre, and so seems little like its own kin. So after the
    similar groups are joined, those that blend into each other need to be only half as similar.
    """
    lineage, tuning = np.arange(groups.count), groups.tuning
    if groups.coordinates is None and groups.genes is None:
        return lineage
    products = _gene_products(groups)
    groups = deepcopy(replace(groups, genes=None))
    alike = np.array([_likeness(groups, products, own) for own in range(groups.count)])
    is_open = np.outer(~stands_alone, ~stands_alone) & ~np.eye(groups.count, dtype=bool)

    while True:
        may_join = is_open & (alike >= tuning.lineage_similarity)
        if not may_join.any():
            blend = are_linked(
                groups.flows, groups.volume[:, None], groups.volume, tuning.blend_share
            )
            may_join = is_open & blend & (alike >= tuning.lineage_similarity / 2)
        if not may_join.any():
            return np.unique(lineage, return_inverse=True)[1]
        kept, gone = divmod(int(np.where(may_join, alike, -1).argmax()), groups.count)
        lineage[lineage == gone] = kept
        groups.absorb(kept, gone)
        products[kept] += products[gone]
        products[:, kept] += products[:, gone]
        alike[kept] = alike[:, kept] = _likeness(groups, products, kept)
        is_open[gone] = is_open[:, gone] = False


def _gene_products(groups: Groups) -> Array:
    """Give the dot products of the groups' centred sums of genes, which add up as groups join."""
    if (genes := groups.genes) is None:
        return np.zeros((groups.count, groups.count))
    means = genes.each().mean.astype(float)
    if groups.shifts is not None:
        means -= cell_shares(groups.batch_counts) @ groups.shifts.genes
    centred = (means - np.average(means, axis=0, weights=groups.sizes))[:, genes.decides]
    return np.outer(groups.sizes, groups.sizes) * (centred @ centred.T)


def _likeness(groups: Groups, products: Array, own: int) -> Array:
    """Set one group beside all."""
    lengths = np.sqrt(np.maximum(products.diagonal(), 0))
    by_genes = divide(products[own], lengths[own] * lengths)
    if groups.coordinates is None:
        return by_genes
    places = groups.centroids()
    by_embedding = similarity(places[own], places, groups.tuning.centre_share * groups.variance)
    # The embedding is scaled to tell related types apart, which can hide all that they share.
    # Genes show that, but make even T and B cells seem alike, so they count half.
    return np.maximum(by_embedding, by_genes / 2)
