"""Put a finding into one plain sentence with its numbers.

Other clusters stand in it as fields, such as `{partner}`, so that it can follow a renaming.
"""

from typing import Any

import numpy as np
import pandas as pd

#: The columns of a diagnosis that name other clusters.
LABEL_COLUMNS = ("partner", "closest", "first_parent", "second_parent")


def reason_template(
    finding: str, row: Any, *, batch_key: str | None, depth: tuple[str, float]
) -> str:
    """Explain a row of the diagnosis. `depth` is a column's name, and the ratio to the parents'."""
    leak, on_graph = f"leak {percent(row.leak)}", np.isnan(row.wholeness)
    caveat = ", on the graph alone" * bool(on_graph)
    closest = (
        "" if pd.isna(row.closest) else f"cluster {{closest}} ({percent(row.same_population)})"
    )
    quality = (
        f"{_plain(row.quality_column)} is {number(row.quality_value)} "
        f"against {number(row.quality_elsewhere)} elsewhere"
    )
    match finding:
        case "doublet scores":
            return f"Its typical {quality}."
        case "low quality":
            genes = "no genes to check" if np.isnan(row.own_genes) else "no gene is its own"
            return f"Median {quality}, and {genes}."
        case "suspect without genes":
            return f"Median {quality}; only genes could tell damage from a real type."
        case "between two":
            return (
                "Lies between clusters {first_parent} and {second_parent}, with "
                f"{depth[1]:.1f} times their {_plain(depth[0])} and no gene of its own."
            )
        case "lopsided":
            share = f"{percent(row.batch_share)} from {_plain(batch_key)} {_plain(row.batch)}"
            if pd.isna(row.partner):
                twin = (
                    "an embedding could show a twin" if on_graph else "no twin in the other batches"
                )
                return f"{share}, against {percent(row.batch_share_overall)} of all cells; {twin}."
            return f"{share}; otherwise like cluster {{partner}}."
        case "too small":
            return f"Only {row.size} cell{'s' * (row.size != 1)}, too few to judge."
        case "bottleneck":
            return f"Falls into two parts that are barely linked (cohesion {row.cohesion:.2f})."
        case "unlike halves":
            return f"Its two halves differ (similarity {row.halves_similarity:.2f}, {leak})."
        case "joined":
            share = percent(row.population_share)
            return f"Likely the same population as {closest}, and holds {share} of it{caveat}."
        case "alone":
            return (
                f"All {row.size:,} labelled cells are in it, so it has nothing to stand apart from."
            )
        case "diffuse" if row.population_share == 1:
            return f"Blends into its neighbours ({leak}), yet is like none of them{caveat}."
    stands = "Blends into its neighbours" if finding == "diffuse" else "Stands apart"
    if row.population_share < 1:
        share = percent(row.population_share)
        return f"{stands} ({leak}); holds {share} of a population with fragments{caveat}."
    nearest = f"the likeliest match is {closest}" if closest else "no cluster is like it"
    own = f", with {row.own_genes:.0f} gene{'s' * (row.own_genes != 1)} of its own"
    return f"{stands} ({leak}){own * bool(row.own_genes > 0)}; {nearest}{caveat}."


def fill_reasons(templates: Any, table: pd.DataFrame) -> list[str]:
    """Write the other clusters' names into each row's template."""
    labels = table[list(LABEL_COLUMNS)].astype(object).to_dict("records")
    return [template.format(**own) for template, own in zip(templates, labels, strict=True)]


def percent(share: float) -> str:
    """Write a share, never rounding it to nothing or to all."""
    if 0 < share < 0.005:
        return "under 1%"
    return "over 99%" if 0.995 <= share < 1 else f"{share:.0%}"


def number(value: float) -> str:
    """Write a measure with about three digits."""
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def _plain(text: object) -> str:
    return str(text).replace("{", "{{").replace("}", "}}")
