"""The tables of all findings and of all genes: as they are stored, and as users get them."""

from typing import Any

import numpy as np
import pandas as pd

from crank._compute import q_values
from crank._differential.design import Design
from crank._expression.sums import MIN_CELLS
from crank._io.labels import find_labels, storable, text_index, with_plain_texts
from crank._shortlist.changes import Findings
from crank._shortlist.order import describe_finding
from crank._shortlist.responses import REMARKS

GROUP_COLUMNS = ["column", "label", "level", "name", "size"]
FINDING_COLUMNS = [
    *("condition", "measure", "change", "effect", "effect_low", "effect_high", "unit"),
    *("p_value", "q_value", "share", "reference_share", "parent", "share_of_parent"),
    *("reference_share_of_parent", "genes_up", "genes_down", "reason"),
]
GENE_COLUMNS = [
    *("gene", "condition", "effect", "effect_low", "effect_high", "unit", "p_value", "q_value"),
    *("level", "reference_level", "detected", "reference_detected", "remark"),
]
TOO_FEW_CELLS = f"The group needs {MIN_CELLS} cells on each side, in samples that have a few."


def pack_findings(findings: Findings, order: pd.Index, design: Design) -> dict[str, Any]:
    """Return the findings as they are stored, for groups whose rows are in this `order`."""
    table, bulk = findings.table, findings.bulk
    reasons = [describe_finding("It", finding, design) for finding in table.itertuples()]
    table = table.assign(row=order.get_indexer(table["row"]), reason=reasons)
    packed = {
        "table": storable(table[["row", *FINDING_COLUMNS, "shown"]]),
        "levels": findings.levels,
        "samples": findings.samples,
    }
    if bulk is None or findings.genes.empty:
        return packed
    narrow = dict.fromkeys(findings.genes.select_dtypes(float).columns.drop("p_value"), np.float32)
    genes = findings.genes.astype(narrow | dict.fromkeys(["finding", "gene"], np.int32))
    symbols = bulk.expression.symbols.to_numpy()
    names = pd.DataFrame(
        {"gene": symbols, "is_measured": bulk.expression.is_finite & ~bulk.is_lacking}
    )
    return packed | {"genes": storable(genes), "names": storable(names)}


def change_table(groups: pd.DataFrame, findings: dict[str, Any] | None) -> pd.DataFrame:
    """Give every finding beside its group, in the order of the groups."""
    if findings is None:
        raise KeyError(
            "The stored shortlist has no table of changes. Run `crank.tl.shortlist` with "
            "`condition_key`."
        )
    table = with_plain_texts(findings["table"]).sort_values("row", kind="stable")
    of_groups = groups.iloc[table["row"]].set_axis(table.index)
    # What keeps a group off the list also keeps its findings from being claims.
    is_left_out = table["q_value"].isna() & table["p_value"].notna()
    reason = table["reason"].mask(is_left_out, table["reason"] + " " + of_groups["reason"])
    return of_groups[GROUP_COLUMNS].join(table.assign(reason=reason))


def find_group(groups: pd.DataFrame, group: Any) -> int:
    """Find a group's row by its label, or else by its name."""
    is_named = groups["name"].notna() & ~groups["name"].duplicated(keep=False)
    known = pd.concat([groups["label"], groups["name"][is_named]]).drop_duplicates()
    return int(known.index[find_labels([group], text_index(known), "`group`")[0]])


def response_table(groups: pd.DataFrame, findings: dict[str, Any] | None, row: int) -> pd.DataFrame:
    """Give every gene of one group in each condition, the surest first and the untested last."""
    changes, tables = change_table(groups, findings), []
    not_compared = f"The genes of group {groups['label'][row]!r} were not compared."
    if findings is None or "genes" not in findings:
        raise ValueError(f"{not_compared} Run `crank.tl.shortlist` with genes.")
    if groups["level"][row] == "cluster":
        advice = f"For those of your own clusters, pass {groups['column'][row]!r} as `groupby`."
        raise ValueError(f"{not_compared} {advice}")
    names, of_genes = with_plain_texts(findings["names"]), changes[changes["measure"] == "genes"]
    untested = np.where(
        names["is_measured"], "The group has too little of it to test.", "Some samples lack it."
    )
    for condition in changes["condition"].unique():
        found = of_genes[(of_genes["row"] == row) & (of_genes["condition"] == condition)]
        genes = findings["genes"][findings["genes"]["finding"].isin(found.index)].set_index("gene")
        genes = genes.assign(remark=np.array(list(REMARKS.values()), dtype=object)[genes["remark"]])
        table = genes.reindex(np.r_[genes.index, names.index.difference(genes.index)])
        margin = table["margin"].where(table["p_value"].notna())
        why = pd.Series(untested if len(found) else TOO_FEW_CELLS, names.index, dtype=object)
        table = table.assign(
            gene=names["gene"],
            condition=condition,
            effect_low=table["effect"] - margin,
            effect_high=table["effect"] + margin,
            unit=of_genes["unit"].iloc[0],
            q_value=q_values(table["p_value"].to_numpy()),
            remark=table["remark"].fillna(why),
        )
        tables.append(table[GENE_COLUMNS].sort_values("p_value", kind="stable"))
    return pd.concat(tables, ignore_index=True)
