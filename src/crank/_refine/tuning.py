"""The constants of the advice that were chosen on labelled data.

The benchmarks pass in others: `advice.py` to choose some without each study in turn, and
`ablation.py` to show what is lost without each. All other constants stand beside their formula.
"""

from dataclasses import dataclass

import numpy as np

from crank._compute import Array


@dataclass(frozen=True)
class LogisticModel:
    """The log odds of "same population": a constant, and a weight for each term's logarithm."""

    constant: float
    coupling: float
    dissimilarity: float
    gene_contrast: float


@dataclass(frozen=True, kw_only=True)
class Tuning:
    """The defaults are what crank uses."""

    # The gene rule.

    #: From this contrast on, genes tell two groups apart, and a cluster that holds both is split.
    distinct_contrast: float = 0.2
    #: A merge has to stay clear of that, since a false one loses a finding.
    max_merge_contrast: float = 0.15
    #: MNN pairs have to stay clearer still: they are excused a gap, and the batches' shift.
    max_mnn_contrast: float = 0.1
    #: There is a gap if less than this share of the smaller group's edge weight goes to the other.
    gap_share: float = 0.01

    # Subtypes and lineages.

    #: The least contrast between subtypes that the user had apart, and between new ones.
    subtype_contrast: float = 0.03
    new_subtype_contrast: float = 0.08
    #: Populations are one lineage if they are at least this similar.
    lineage_similarity: float = 0.3
    #: Two blend into each other if this share of the smaller one's edge weight goes to the other.
    blend_share: float = 0.05

    # The probability of a merge, by the evidence that there is. See `benchmarks/join_model.py`.

    with_both: LogisticModel = LogisticModel(-2.4, 0.13, -0.74, -1.1)
    with_genes: LogisticModel = LogisticModel(-2.24, 0.45, 0.0, -1.5)
    with_embedding: LogisticModel = LogisticModel(-0.95, 0.75, -2.3, 0.0)
    with_graph: LogisticModel = LogisticModel(1.98, 2.0, 0.0, 0.0)
    #: Below this, a smaller contrast is no further evidence.
    contrast_floor: float = 0.02
    #: Any group is taken to leak at least this share, so that a few edges never make a bond.
    min_leak: float = 0.02
    #: Groups nearer to the centre than this share of the variance have no direction to speak of.
    centre_share: float = 0.05
    #: Without genes nothing can veto a merge, so only this share of the doubt is tolerated.
    caution_without_genes: float = 0.8

    # MNN pairs.

    #: MNN pairs may share no edge. This is the coupling that they would have if their batches
    #: mixed.
    mnn_coupling: float = 0.6
    #: Without genes, the shift that all types share has to explain this much of the squared
    #: distance between MNN pairs.
    min_mnn_explained: float = 0.15
    #: Groups whose batch mixes overlap by more than this do not compete for an MNN partner.
    same_batches: float = 0.75
    #: The least skew from its population's batch mix at which the batches set a cluster apart.
    min_mnn_skew: float = 0.28

    # Verdicts.

    #: A cluster with this share of its population's cells is that population, and no fragment.
    main_share: float = 0.6
    #: Unless genes set it apart, a population leaks no more than this. On the graph alone, less.
    max_leak: float = 0.15
    max_leak_on_graph_alone: float = 0.05

    def model(self, *, has_genes: bool, has_embedding: bool) -> LogisticModel:
        """Choose the model for the evidence that there is."""
        if has_genes:
            return self.with_both if has_embedding else self.with_genes
        return self.with_embedding if has_embedding else self.with_graph


TUNING = Tuning()


def are_linked(flow: Array, first_volume: Array, second_volume: Array, share: float) -> Array:
    """Tell whether over a `share` of the smaller group's edge weight goes to the other.

    With `gap_share`, this is the rule for gaps: two groups that are not linked have one.
    """
    return flow > share * np.minimum(first_volume, second_volume)
