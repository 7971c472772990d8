"""What genes that say nothing of a type can do: make gaps, and contaminate clusters."""

import numpy as np

from crank._compute import MOST, Array
from crank._gene_lists import LIST_NAMES
from crank._populations.embedding import squared_distances
from crank._populations.genes import GeneSums, contrast_of, on_off_scores
from crank._populations.own_genes import count_own_genes

HAEMOGLOBIN = LIST_NAMES.index("haemoglobin")
#: Haemoglobin takes up a cell's counts, so all its other genes may be lower by this share.
DILUTION = 0.25
#: A cluster is set beside this many that are most like it in the genes that decide.
N_LOOKALIKES = 3


def find_excused(genes: GeneSums, distinct: float) -> Array | None:
    """Find the (n_groups, n_groups) pairs that genes which decide nothing may have pulled apart."""
    profiles, decides = genes.each(), genes.decides
    # No gene's score exceeds the range of its means.
    if not (np.ptp(profiles.mean[:, ~decides], axis=0) >= distinct).any():
        return None
    distance = squared_distances(profiles.mean[:, decides])
    np.fill_diagonal(distance, np.inf)
    excused = np.zeros(distance.shape, dtype=bool)
    for others in np.argsort(distance, axis=1, kind="stable")[:, :N_LOOKALIKES].T:
        scores = on_off_scores(profiles, genes.each(others))[:, ~decides]
        excused[np.arange(len(others)), others] = np.abs(scores).max(axis=1) >= distinct
    return excused | excused.T


def find_contaminated(genes: GeneSums, distinct: float) -> Array:
    """Find the clusters that are another one's cells with haemoglobin on them.

    True red cells lack the other cluster's genes, and have more of their own.
    """
    profiles, is_haemoglobin = genes.each(), genes.lists == HAEMOGLOBIN
    is_contaminated = np.full(len(genes.weights), False)
    is_red = (profiles.detected[:, is_haemoglobin] > MOST).any(axis=1)
    for cluster in np.flatnonzero(is_red).tolist():
        scores = on_off_scores(genes.union([cluster]), profiles, -DILUTION * profiles.mean)
        is_host = scores[:, is_haemoglobin].max(axis=1) >= distinct
        # Only what the host has and the cluster lacks counts here.
        lacking = np.minimum(scores, 0) * genes.decides
        is_contaminated[cluster] = (is_host & (2 * contrast_of(lacking) < distinct)).any()
    if not is_contaminated.any():
        return is_contaminated
    # Two stages of red cells must not deny each other their genes.
    level = profiles.mean[:, is_haemoglobin].sum(axis=1)
    kin = np.where(level >= level[is_contaminated].min(), -1, np.arange(len(level)))
    return is_contaminated & (count_own_genes(genes, kin, genes.decides) == 0)
