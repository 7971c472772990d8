"""Lay out one whole comparison, with a row for each type, for `pl.changes` and for the page."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from crank._compute import MAX_Q, q_values
from crank._io.labels import find_labels, text_index
from crank._messages import listing, notice
from crank._shortlist.candidates import ONE_STATE
from crank._shortlist.making import DROPPED, Shortlist
from crank._shortlist.responses import Remark
from crank._shortlist.tables import change_table, find_groups, heading

N_SHARED_GENES = 12
N_LEADING_GENES = 32


class Overview(NamedTuple):
    """The abundance and the expression of some groups in one condition."""

    title: str
    #: A row for each group, with its `heading`; the `effect`, `effect_low`, `effect_high` and
    #: `change` of its abundance; whether it `responds`; and its `n_up` and `n_down` genes, which
    #: are NaN if they were not tested.
    rows: pd.DataFrame
    #: Both are groups by genes. An effect is NaN if the gene was not tested in that group.
    effects: pd.DataFrame
    is_significant: pd.DataFrame
    #: So many of the first genes change in several groups. None if the user chose the genes.
    n_shared: int | None
    abundance_unit: str
    gene_unit: str

    @property
    def abundance_limit(self) -> float:
        """The end of the axis, so that the interval of a rare group does not squeeze all others."""
        largest = self.rows["effect"].abs().max()
        widest = self.rows[["effect_low", "effect_high"]].abs().fillna(0).max(axis=None)
        return 1.1 * max(largest, min(widest, 2 * largest)) or 1.0

    @property
    def color_limit(self) -> float:
        """The change with the fullest colour, so that a few huge ones do not fade all others."""
        sizes = abs(self.effects.to_numpy(dtype=float))
        sizes = sizes[sizes > 0]
        return float(np.quantile(sizes, 0.97)) if len(sizes) else 1.0


def tested_conditions(shortlist: Shortlist) -> pd.Index:
    """List what was compared with the reference."""
    return text_index(change_table(shortlist.table, shortlist.findings)["condition"].unique())


def choose_condition(shortlist: Shortlist, condition: Any) -> str:
    """Find the condition that the user named, or else take the first and say so."""
    known = tested_conditions(shortlist)
    if condition is not None:
        return str(known[find_labels([condition], known, "`condition`")[0]])
    if len(known) > 1:
        notice(f"this shows {known[0]}. For {listing(known[1:])}, pass `condition`.")
    return str(known[0])


def describe_comparison(shortlist: Shortlist, condition: str) -> str:
    """Name a comparison, as a title."""
    reference, covariates = shortlist.params.get("reference"), shortlist.params.get("covariates")
    title = f"Trend over {condition}" if reference is None else f"{condition} vs. {reference}"
    return title if covariates is None else f"{title}, adjusted for {', '.join(covariates)}"


def find_genes(shortlist: Shortlist, genes: Any) -> pd.Series:
    """Return the symbols that the user named, by their positions."""
    if shortlist.findings is None or "names" not in shortlist.findings:
        raise ValueError("No genes were compared, so leave out `genes`.")
    symbols = shortlist.findings["names"]["gene"].astype(object).drop_duplicates()
    wanted = dict.fromkeys(genes if pd.api.types.is_list_like(genes) else [genes])
    if not wanted:
        raise ValueError("`genes` is empty. Name some genes, or leave it out.")
    return symbols.iloc[find_labels(wanted, text_index(symbols), "`genes`")]


def make_overview(
    shortlist: Shortlist, condition: str, groups: Any = None, genes: Any = None
) -> Overview:
    """Take the given groups and genes in their order, or else all types and their leading genes."""
    table = shortlist.table
    changes = change_table(table, shortlist.findings)
    changes = changes[changes["condition"] == condition]
    rows = _types(table) if groups is None else _find_rows(table, groups)
    of_shares = changes[changes["measure"] == "share"].set_index("row").loc[rows]
    of_genes = changes[(changes["measure"] == "genes") & changes["row"].isin(rows)]
    if of_genes["p_value"].notna().any():  # beside tests, mere descriptions would mislead
        of_genes = of_genes.dropna(subset="p_value")
    tests = _gene_tests(shortlist, of_genes["row"])

    significant = tests[tests["is_significant"]]
    found = of_shares[["effect", "effect_low", "effect_high", "change"]].assign(
        heading=[heading(group) for group in table.loc[rows].itertuples()],
        responds=rows.isin(of_genes["row"][of_genes["change"].notna()]),
        n_up=significant[significant["effect"] > 0].groupby("row").size(),
        n_down=significant[significant["effect"] < 0].groupby("row").size(),
    )
    is_tested = rows.isin(of_genes["row"][of_genes["p_value"].notna()])
    found.loc[is_tested, ["n_up", "n_down"]] = found.loc[is_tested, ["n_up", "n_down"]].fillna(0)
    if groups is None:
        n_genes = (found["n_up"] + found["n_down"]).fillna(-1)
        found = found.iloc[np.lexsort((-found["effect"], -n_genes))]

    if genes is None:
        symbols, n_shared = _leading_genes(tests, found.index)
    else:
        symbols, n_shared = find_genes(shortlist, genes), None
    shown = tests[tests["gene"].isin(symbols.index)].set_index(["row", "gene"])
    effects, is_significant = (
        shown[name].astype(float).unstack().reindex(index=found.index, columns=symbols.index)
        for name in ("effect", "is_significant")
    )
    return Overview(
        title=describe_comparison(shortlist, condition),
        rows=found,
        effects=effects.set_axis(list(symbols), axis=1),
        is_significant=(is_significant == 1).set_axis(list(symbols), axis=1),
        n_shared=n_shared,
        abundance_unit=of_shares["unit"].iloc[0],
        gene_unit=of_genes["unit"].iloc[0] if len(of_genes) else "",
    )


def _types(table: pd.DataFrame) -> pd.Index:
    """Return the rows of the types. A type in two states stands in the place of its parts."""
    is_type = table["level"].isin(["middle", "states"]) | (table["level"].nunique() == 1)
    is_replaced = table["reason"].str.startswith(ONE_STATE)
    return table.index[is_type & ~is_replaced & (table["reason"] != DROPPED)]


def _find_rows(table: pd.DataFrame, groups: Any) -> pd.Index:
    wanted = groups if pd.api.types.is_list_like(groups) else [groups]
    rows = [row for group in wanted for row in find_groups(table, group)]
    if not rows:
        raise ValueError("`groups` is empty. Name some groups, or leave it out.")
    return pd.Index(rows).unique()


def _gene_tests(shortlist: Shortlist, row_of_finding: pd.Series) -> pd.DataFrame:
    """Return the tests of some findings, with each one's `row`, `symbol` and significance."""
    findings = shortlist.findings
    if findings is None or row_of_finding.empty:
        numbers = ["row", "gene", "effect", "margin", "p_value", "remark", "symbol"]
        return pd.DataFrame(columns=numbers, dtype=float).assign(is_significant=False)
    tests = findings["genes"][findings["genes"]["finding"].isin(row_of_finding.index)]
    q = tests.groupby("finding")["p_value"].transform(lambda p: q_values(p.to_numpy()))
    return tests.assign(
        row=tests["finding"].map(row_of_finding),
        symbol=findings["names"]["gene"].to_numpy(dtype=object)[tests["gene"]],
        is_significant=q < MAX_Q,
    )


def _leading_genes(tests: pd.DataFrame, rows: pd.Index) -> tuple[pd.Series, int]:
    """Choose the genes that change in the most groups, and then the best of each group alone.

    Return their symbols by position, and the number of the shared ones.
    """
    tests = tests.assign(bound=tests["effect"].abs() - tests["margin"], is_up=tests["effect"] > 0)
    is_described = tests["p_value"].isna() & (tests["bound"] > 0)  # there are no replicates
    changed = tests[tests["is_significant"] | is_described]
    changed = changed.assign(n_groups=changed.groupby("gene")["row"].transform("size"))
    is_counted = changed["remark"].isin([Remark.NONE, Remark.SUBTYPES, Remark.ONE_CONDITION])
    changed = changed[is_counted].sort_values("bound", ascending=False)

    alike = changed.groupby(["gene", "is_up"], as_index=False).agg(
        symbol=("symbol", "first"), n=("row", "size"), bound=("bound", "median")
    )
    alike["score"] = alike["n"] * alike["bound"]
    shared = alike[alike["n"] > 1].sort_values("score", ascending=False).drop_duplicates("gene")
    own = changed[changed["n_groups"] == 1]
    n_shared = max(N_SHARED_GENES, N_LEADING_GENES - len(own))
    shared = shared.head(n_shared).sort_values("is_up", ascending=False, kind="stable")

    own = own.assign(turn=own.groupby("row").cumcount(), place=rows.get_indexer(own["row"]))
    own = own.sort_values(["turn", "place"]).head(N_LEADING_GENES - len(shared))
    own = own.sort_values(["place", "is_up"], ascending=[True, False])
    return pd.concat([shared, own]).set_index("gene")["symbol"], len(shared)
