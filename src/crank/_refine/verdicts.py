"""What each verdict means, and which cause decides the verdict of a cluster."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Verdict:
    """One answer to the question what a cluster is."""

    meaning: str
    advice: str
    #: From Okabe and Ito's palette, which is safe for the colour-blind.
    color: str
    #: Artefacts rank last, and are never split or merged.
    is_artefact: bool = False
    #: What the page calls such clusters, if it lists them among those to distrust.
    distrusted_as: str | None = None
    #: `causes.py` says when each holds, and `reasons.py` words it.
    causes: tuple[str, ...]


VERDICTS = {
    "population": Verdict(
        meaning="It stands apart by its genes or in the graph, and holds most cells of its type.",
        advice="Keep it as a type.",
        color="#009E73",
        causes=("apart",),
    ),
    "subtype": Verdict(
        meaning="It is a close relative of another cluster, but their genes clearly differ.",
        advice="Merge it for types, and keep it for subtypes.",
        color="#0072B2",
        causes=("differs from its kin",),
    ),
    "fragment": Verdict(
        meaning="No gene was found that separates it from another cluster.",
        advice="Merge the two.",
        color="#56B4E9",
        causes=("joined",),
    ),
    "mixed": Verdict(
        meaning="Genes separate subclusters within it.",
        advice="Split it with crank.tl.refine.",
        color="#CC79A7",
        causes=("has parts",),
    ),
    "batch": Verdict(
        meaning="Another cluster looks like the same type in other samples.",
        advice="Merge the two, or integrate the batches.",
        color="#E69F00",
        distrusted_as="Split by batch",
        causes=("has a twin",),
    ),
    "low quality": Verdict(
        meaning="Its cells look damaged or contaminated, and it has no marker of its own.",
        advice="Check it, and drop it if you agree.",
        color="#D55E00",
        is_artefact=True,
        distrusted_as="Damaged or contaminated",
        causes=("damaged", "contaminated"),
    ),
    "doublets": Verdict(
        meaning="Pairs of cells that were captured together.",
        advice="Check it, and drop it if you agree.",
        color="#000000",
        is_artefact=True,
        distrusted_as="Doublets",
        causes=("doublet scores", "between two"),
    ),
    "unclear": Verdict(
        meaning="The evidence does not decide, as for a blurry or tiny cluster.",
        advice="Look at its genes.",
        color="#999999",
        causes=(
            *("suspect without genes", "too small", "hybrid", "confounded"),
            *("nothing to differ from", "blurry"),
        ),
    ),
}


VERDICT_OF_CAUSE = {cause: name for name, kind in VERDICTS.items() for cause in kind.causes}


VERDICT_COLORS = {name: verdict.color for name, verdict in VERDICTS.items()}


ARTEFACTS = [name for name, verdict in VERDICTS.items() if verdict.is_artefact]


ARTEFACT_CAUSES = [cause for name in ARTEFACTS for cause in VERDICTS[name].causes]
