"""Copy the README's figures from the tables that the other scripts wrote into the manual.

Usage: python benchmarks/headlines.py

It needs no data. A test fails if the README and the manual disagree.
"""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]


def read_table(page, name):
    """Give the table after a comment as a mapping from its rows to their columns."""
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    lines = re.search(rf"<!-- {name} -->\n\n((?:\|.*\n)+)", text)[1].splitlines()
    header, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in lines)
    return {row[0]: dict(zip(header[1:], row[1:], strict=True)) for row in rows}


def grades():
    stable = read_table("accuracy.md", "stability")["Other sets"]
    share = {grade: cell.split()[0] for grade, cell in stable.items()}
    return (
        f"When subsamples of {stable['sets']} public data sets were clustered again, "
        f"{share['distinct']} of the *distinct* clusters were stable,\n"
        f"{share['borderline']} of the *borderline* ones and {share['diffuse']} of the *diffuse* "
        "ones."
    )


def accuracy():
    leiden = read_table("accuracy.md", "clusterings")["Leiden at 1"]
    levels = read_table("accuracy.md", "levels")
    several = levels["Leiden at its best three resolutions"]["types found per set"]
    refined = levels["the three levels of `refine`"]
    ((n_shuffled, noise),) = read_table("accuracy.md", "noise").items()
    *simulated, relabelled, worst = (
        row["crank"] for row in read_table("accuracy.md", "abundance").values()
    )
    worst_simulated = max(simulated, key=lambda runs: int(runs.split()[0]))
    (losses,) = read_table("accuracy.md", "losses").values()
    peers = read_table("accuracy.md", "conditions: peers")
    found = peers["share of the tested planted genes found"]
    gates = read_table("accuracy.md", "gates")["crank, all sets"]
    answers = {
        "How many known types per data set does `refine` find?": (
            f"{refined['types found per set']} over its three levels. Leiden at resolution 1 finds "
            f"{leiden['types found per set']}, of which `refine` loses {refined['types lost']}. "
            f"Leiden's best three resolutions together find {several}."
        ),
        "Does it find types in noise?": (
            f"It left one group in {noise['sets that are one group at every level']} of "
            f"{n_shuffled} of shuffled genes."
        ),
        "How often is abundance falsely significant?": (
            f"In {relabelled} runs on relabelled real samples, and {worst} in the worst data set. "
            f"In the worst simulated design, it is {worst_simulated}."
        ),
        "How often is a real loss of cells significant?": (
            f"In {losses['crank']} runs in which a group lost four fifths of its cells."
        ),
        "How many planted genes are found?": (
            f"{float(found['crank']):.0%}, where edgeR finds {float(found['edgeR']):.0%}."
        ),
        "How pure are the gates?": (
            f"{float(gates['purity']):.0%} on average, on cells that they were not chosen on."
        ),
    }
    rows = [f"| {question} | {answer} |" for question, answer in answers.items()]
    return "\n".join(["| Question | Measured |", "|---|---|", *rows])


def speed():
    took = {call: row["time"] for call, row in read_table("large-data.md", "peers").items()}
    jobs = {
        "Judge the clusters": {
            "`crank.tl.prioritize`": ["`sc.tl.paga`", "a bootstrap of ten rounds"]
        },
        "Find their markers": {"`crank.get.markers`": ["`sc.tl.rank_genes_groups`, t-test"]},
        "Compare conditions": {"`crank.tl.shortlist`, all clusters": ["PyDESeq2, one cluster"]},
    }
    rows = [
        f"| {job} | {ours}: {took[ours]} | {'; '.join(f'{own}: {took[own]}' for own in others)} |"
        for job, calls in jobs.items()
        for ours, others in calls.items()
    ]
    heading = f"| Where Leiden takes {took['`sc.tl.leiden`']} | crank | Otherwise |"
    return "\n".join([heading, "|---|---|---|", *rows])


def with_headlines(readme):
    """Replace the paragraph after each comment that names one of the functions above."""
    for write in (grades, accuracy, speed):
        start, comment, rest = readme.partition(f"<!-- {write.__name__} -->\n\n")
        readme = start + comment + write() + rest[rest.index("\n\n") :]
    return readme


if __name__ == "__main__":
    path = ROOT / "README.md"
    path.write_text(with_headlines(path.read_text(encoding="utf-8")), encoding="utf-8")
