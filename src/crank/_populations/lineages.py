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
    is_open = ~stands_alone

    def priorities(group: int) -> Array:
        alike = _likeness(groups, products, group)
        blends = are_linked(
            groups.flows[group], groups.volume[group], groups.volume, tuning.blend_share
        )
        is_similar = alike >= tuning.lineage_similarity
        may_join = is_similar | (blends & (alike >= tuning.lineage_similarity / 2))
        may_join &= is_open & is_open[group] & (np.arange(groups.count) != group)
        return alike * may_join

    # A join changes one row and one column, so each row's best is kept rather than sought again.
    priority = np.array([priorities(group) for group in range(groups.count)])
    best = priority.max(axis=1)
    while best.any():
        kept = int(best.argmax())
        gone = int(priority[kept].argmax())
        lineage[lineage == gone], is_open[gone] = kept, False
        groups.absorb(kept, gone)
        products[kept] += products[gone]
        products[:, kept] += products[:, gone]

        is_stale = (best > 0) & (priority[:, [kept, gone]].max(axis=1) == best)
        is_stale[[kept, gone]] = True
        priority[gone] = priority[:, gone] = 0
        priority[kept] = priority[:, kept] = priorities(kept)
        best = np.maximum(best, priority[kept])
        best[is_stale] = priority[is_stale].max(axis=1)
    return np.unique(lineage, return_inverse=True)[1]


def _gene_products(groups: Groups) -> Array:
    """Give the dot products of the groups' centred sums of genes, which add up as groups join."""
    if (genes := groups.genes) is None:
        return np.zeros((groups.count, groups.count))
    means = genes.each().mean.astype(float)
    if groups.shifts is not None:
        means -= cell_shares(groups.batch_counts) @ groups.shifts.genes
    centred = (means - np.average(means, axis=0, weights=groups.sizes))[:, genes.decides]
    return np.outer(groups.sizes, groups.sizes) * (centred @ centred.T)


def _likeness(groups: Groups, products: Array, group: int) -> Array:
    """Set one group beside all."""
    lengths = np.sqrt(np.maximum(products.diagonal(), 0))
    by_genes = divide(products[group], lengths[group] * lengths)
    if groups.coordinates is None:
        return by_genes
    places = groups.centroids()
    by_embedding = similarity(places[group], places, groups.tuning.centre_share * groups.variance)
    # The embedding is scaled to tell related types apart, which can hide all that they share.
    # Genes show that, but make even T and B cells seem alike, so they count half.
    return np.maximum(by_embedding, by_genes / 2)
