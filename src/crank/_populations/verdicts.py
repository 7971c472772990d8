"""Weigh all the evidence on each cluster, and name the finding that decides."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from crank._core.compute import Array
from crank._core.metrics.cohesion import MERGER_BELOW
from crank._populations.batches import LOPSIDED, batch_skew
from crank._populations.doublets import find_parents
from crank._populations.genes import GeneSums, count_own_genes
from crank._populations.groups import Groups, batch_overlap
from crank._populations.halves import probability_mixed
from crank._populations.joins import find_joins, population_shares, unions
from crank._populations.quality import Quality

VERDICTS = ("population", "fragment", "mixed", "batch", "low quality", "doublets", "unclear")
#: The findings and their verdicts. The first that holds decides.
FINDINGS = {
    "doublet scores": "doublets",
    "low quality": "low quality",
    "between two": "doublets",
    "lopsided": "batch",
    "suspect without genes": "unclear",
    "too small": "unclear",
    "bottleneck": "mixed",
    "joined": "fragment",
    "unlike halves": "mixed",
    "alone": "unclear",
    "apart": "population",
    "diffuse": "unclear",
}
#: A cluster with this share of its population's cells is that population, and no fragment.
MAIN_PART = 0.6
#: A population is not graded diffuse. On the graph alone, it has to be distinct.
MOST_LEAK, MOST_LEAK_ON_GRAPH = 0.15, 0.05
#: "Mixed" is said only where it is at least this likely.
SURELY_MIXED = 0.65
#: Halves that are more alike than this are one population, whatever the graph says of them.
ALIKE_HALVES = 0.75
LEAST_CELLS = 10


@dataclass(frozen=True)
class Observations:
    """All that is known of the clusters. What could not be checked is None, or empty."""

    groups: Groups
    leak: Array
    cohesion: Array
    #: The similarity of each cluster's halves.
    halves: Array
    qualities: list[Quality]
    genes: GeneSums | None
    #: Which genes can be a population's own. Those of damage cannot.
    eligible: Array


class Findings(NamedTuple):
    """Per cluster. Clusters and qualities are given by their number, or -1."""

    finding: Array
    partner: Array
    #: The likeliest kin, whether or not it is the partner; and that probability.
    closest: Array
    probability: Array
    population: Array
    share: Array
    mixed: Array
    own_genes: Array
    quality: Array
    parents: Array


def judge(seen: Observations) -> Findings:
    """Find what each cluster is."""
    groups, sizes = seen.groups, seen.groups.sizes
    count, joins = len(sizes), find_joins(groups)
    population = unions(joins, count)
    share = population_shares(sizes, population)
    probability = groups.evidence().probability
    np.fill_diagonal(probability, 0)

    damage, doublet = (
        _first_extreme(seen, roles)
        for roles in (("damage", "depth", "other"), ("doublet call", "doublet score"))
    )
    depth = next((quality.median for quality in seen.qualities if quality.role == "depth"), None)
    parents = np.full((count, 2), -1)
    if depth is not None and groups.position is not None:
        parents = find_parents(groups, population, depth)
    is_between, suspect = parents[:, 0] >= 0, (damage >= 0) | (parents[:, 0] >= 0)
    own_genes = np.full(count, np.nan)
    if seen.genes is not None:
        # Two clusters of platelets must not deny each other their genes.
        kin = np.where(suspect & ~is_between, count + population, np.arange(count))
        own_genes = count_own_genes(seen.genes, kin, seen.eligible).astype(float)
    # Only low depth has innocent causes that genes could show.
    damaged = np.array([q >= 0 and seen.qualities[q].role == "damage" for q in damage])
    has_no_genes = own_genes == 0

    lopsided, mixed = (
        batch_skew(groups.counts) > LOPSIDED,
        probability_mixed(seen.halves, seen.leak),
    )
    holds = {
        "doublet scores": doublet >= 0,
        "low quality": (damage >= 0) & (has_no_genes | damaged & np.isnan(own_genes)),
        "between two": is_between & has_no_genes,
        "lopsided": lopsided,
        "suspect without genes": (damage >= 0) & np.isnan(own_genes),
        "too small": (sizes < LEAST_CELLS) & (share == 1),
        "bottleneck": _has_a_bottleneck(seen),
        "joined": share < MAIN_PART,
        "unlike halves": mixed > SURELY_MIXED,
        "alone": np.full(count, count == 1),
        "apart": seen.leak <= (MOST_LEAK_ON_GRAPH if groups.position is None else MOST_LEAK),
        "diffuse": np.full(count, True),
    }
    finding = np.array(list(FINDINGS))[np.argmax([holds[name] for name in FINDINGS], axis=0)]

    is_kin = (population[:, None] == population) & ~np.eye(count, dtype=bool)
    is_twin = is_kin & (batch_overlap(groups.mix, groups.mix) < 1 - LOPSIDED)
    eligible = np.where(
        (finding == "lopsided")[:, None], is_twin, is_kin & (finding == "joined")[:, None]
    )
    partner = np.where(eligible.any(axis=1), np.where(eligible, probability, -1).argmax(axis=1), -1)
    closest = np.where(partner >= 0, partner, probability.argmax(axis=1))
    likeliest = probability[np.arange(count), closest]
    # A fragment may be likelier to belong to a union than to any one of its parts.
    for join in joins:
        for part in (join.first, join.second):
            if len(part) == 1 and partner[part[0]] >= 0:
                likeliest[part[0]] = max(likeliest[part[0]], join.probability)
    closest[(partner < 0) & (likeliest < 1e-9)] = -1
    quality = np.where(finding == "doublet scores", doublet, damage)
    parents[finding != "between two"] = -1
    return Findings(
        finding, partner, closest, likeliest, population, share, mixed, own_genes, quality, parents
    )


def _has_a_bottleneck(seen: Observations) -> Array:
    """Trust a weak cut unless the halves are alike, and a less weak one if they are unlike."""
    weak = (seen.cohesion < MERGER_BELOW) & ~(seen.halves > ALIKE_HALVES)
    return weak | ((seen.cohesion < 3 * MERGER_BELOW) & (seen.halves < 1 - ALIKE_HALVES))


def _first_extreme(seen: Observations, roles: tuple[str, ...]) -> Array:
    first = np.full(len(seen.leak), -1)
    for role in roles:
        for number, quality in enumerate(seen.qualities):
            first[(first < 0) & quality.extreme & (quality.role == role)] = number
    return first
