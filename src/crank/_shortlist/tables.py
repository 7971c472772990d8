"""The tables of all findings and of all genes: as they are stored, and as users get them."""

from typing import Any

import numpy as np
import pandas as pd

from crank._compute import q_values
from crank._differential.design import Design
from crank._expression.sums import MIN_CELLS
from crank._io.labels import find_labels, storable, text_index, with_plain_texts
from crank._messages import listing, shortened
from crank._shortlist.changes import Findings
from crank._shortlist.order import describe_finding, doubts_about
from crank._shortlist.responses import REMARKS

GROUP_COLUMNS = ["column", "label", "level", "name", "size"]
COUNT_COLUMNS = [
    *("n_samples", "n_reference_samples", "n_cells", "n_reference_cells"),
    *("n_genes_up", "n_genes_down"),
]
FINDING_COLUMNS = [
    *("condition", "measure", "change", "effect", "effect_low", "effect_high", "unit"),
    *("p_value", "q_value", "share", "reference_share", "parent", "share_of_parent"),
    *("reference_share_of_parent", "genes_up", "genes_down", "reason"),
]
GENE_COLUMNS = [
    *("gene", "condition", "effect", "effect_low", "effect_high", "unit", "p_value", "q_value"),
    *("level", "reference_level", "detected", "reference_detected", "remark"),
]
PART_OF = "part of "
TOO_FEW_CELLS = f"The group needs {MIN_CELLS} cells on each side, in samples that have a few."


def pack_findings(
    findings: Findings, groups: pd.DataFrame, order: pd.Index, design: Design
) -> dict[str, Any]:
    """Return the findings as they are stored, for groups whose rows are in this `order`."""
    table, bulk = findings.table, findings.bulk
    remarks = [[*doubts_about(group), group.exclusion] for group in groups.itertuples()]
    reasons = [
        " ".join([describe_finding("It", finding, design), *remarks[finding.row]]).rstrip()
        for finding in table.itertuples()
    ]
    table = table.assign(row=order.get_indexer(table["row"]), reason=reasons)
    packed = {
        "table": storable(table[["row", *FINDING_COLUMNS, *COUNT_COLUMNS, "shown"]]),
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
    if "n_cells" in table:
        table = table.astype(dict.fromkeys(COUNT_COLUMNS, "Int64"))
    else:  # before format 7, only the group's own row said why a finding had no q-value
        is_left_out = table["q_value"].isna() & table["p_value"].notna()
        table.loc[is_left_out, "reason"] += " " + of_groups["reason"]
    return of_groups[GROUP_COLUMNS].join(table).assign(verdict=of_groups["verdict"])


def find_groups(groups: pd.DataFrame, group: Any) -> list[int]:
    """Find a group's row by its label or its name, or else the rows of the parts of that name."""
    # Groups with one name have nearly the same cells, and the type stands for them.
    by_level = groups.sort_values("level", key=lambda level: level != "middle", kind="stable")
    known = pd.concat([groups["label"], by_level["name"].dropna()]).drop_duplicates()
    parts = groups.index[groups["name"] == f"{PART_OF}{group}"]
    if len(parts) and group not in known.to_numpy():
        return parts.tolist()
    return [int(known.index[find_labels([group], text_index(known), "`group`")[0]])]


def find_group(groups: pd.DataFrame, group: Any) -> int:
    """Find one group's row, and refuse a name that only several groups together have."""
    rows = find_groups(groups, group)
    if groups["name"][rows[0]] == f"{PART_OF}{group}":
        raise ValueError(
            f"The cells named {group!r} were not tested together, but in the groups "
            f"{listing(groups['label'][rows])}. Pass one of those labels, or run "
            "`crank.tl.shortlist` with your column of names as `groupby`."
        )
    return rows[0]


def heading(group: Any) -> str:
    """Write the name and the label of a row of the groups."""
    label = shortened(group.label)
    return label if pd.isna(group.name) or group.name == group.label else f"{group.name} ({label})"


def all_responses(groups: pd.DataFrame, findings: dict[str, Any] | None) -> pd.DataFrame:
    """Return the genes of all groups in which they were compared."""
    rows = change_table(groups, findings).query("measure == 'genes'")["row"].unique()
    if len(rows) == 0:
        raise ValueError(f"No group's genes could be compared. {TOO_FEW_CELLS}")
    tables = [response_table(groups, findings, row) for row in rows]
    of_groups = groups.loc[rows.repeat(list(map(len, tables))), ["column", "label", "name"]]
    return of_groups.reset_index(drop=True).join(pd.concat(tables, ignore_index=True))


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
