"""Find the clusters that some decisions are about, and make a round of them."""

from contextlib import suppress

from crank._input.labels import NamedCommunities, holds_single_values
from crank._messages import argument
from crank._names.decisions import Decision, match_decisions
from crank._names.rounds import BLANK, Round
from crank._read.cell_order import cell_ids
from crank._read.lazy import AnnDataLike, obs_column
from crank._store.default_column import column_to_show, source_column, usual_columns
from crank._store.entries import judged_column, latest_first
from crank._store.ownership import level_columns
from crank._store.tree import level_of, read_levels, read_tree


def round_of_decisions(
    adata: AnnDataLike, decisions: list[Decision], groupby: str | None, earlier: list[Round]
) -> tuple[Round, str]:
    """Match decisions to a column, by default the usual one that they fit. Also name it."""
    if any(decision.level for decision in decisions):
        on_tree = _on_tree(adata, decisions, groupby)
        return on_tree, on_tree.groupby

    def match(column: str) -> tuple[Round, str]:
        tree = read_tree(adata, column)
        return _round(adata, tree.key, tree.levels, {level_of(column, tree.key): decisions}), column

    def fits_whole(column: str) -> bool:
        # Counting first spares sorting a column of barcodes.
        values = obs_column(adata, column)
        if not holds_single_values(values) or values.nunique() > len(decisions):
            return False
        with suppress(ValueError):
            match(column)
            return True
        return False

    decided = [own.groupby for own in earlier]
    has_counts = any(decision.cells is not None for decision in decisions)
    if groupby is None and has_counts:
        fitting = list(filter(fits_whole, usual_columns(adata)))
        # Where `refine` changed nothing, the decisions are about the user's own clusters.
        groupby = next(
            (own for own in fitting if own in decided or source_column(adata, own) not in fitting),
            None,
        )
    labels = [decision.cluster for decision in decisions]
    column = column_to_show(adata, groupby, labels, decided)
    try:
        return match(column)
    except ValueError as error:
        others = [name for name in adata.obs.columns if has_counts and fits_whole(name)]
        if not others:
            raise
        hint = f"They fit `obs[{others[0]!r}]`: pass that as {argument('groupby')}."
        raise ValueError(f"{error} {hint}") from None


def open_round(adata: AnnDataLike, column: str) -> Round:
    """Give a round on a column that decides nothing."""
    tree = read_tree(adata, column)
    return _round(adata, tree.key, tree.levels, {})


def _on_tree(adata: AnnDataLike, decisions: list[Decision], groupby: str | None) -> Round:
    """Match decisions on several levels to the latest tree that they fit."""
    keys = [key for key in latest_first(adata, "refine") if "tree" in adata.uns[key]]
    if groupby is not None:
        keys = [
            key
            for key in keys
            if groupby in (*level_columns(key).values(), adata.uns[key]["params"]["groupby"])
        ]
    errors = []
    for key in keys:
        try:
            return _on_levels(adata, decisions, key)
        except ValueError as error:
            errors.append(error)
    if errors:
        raise errors[0]
    raise ValueError(
        "These decisions are on the three levels of `crank.tl.refine`, but "
        + (
            "the object has no such result."
            if groupby is None
            else f"`obs[{groupby!r}]` is of no such result."
        )
        + " Apply them to the object that the report was made from."
    )


def _on_levels(adata: AnnDataLike, decisions: list[Decision], key: str) -> Round:
    levels = read_levels(adata, key)
    by_level: dict[str, list[Decision]] = {}
    for decision in decisions:
        by_level.setdefault(decision.level or "middle", []).append(decision)
    if "cluster" in by_level and "cluster" not in levels:
        where, column = by_level["cluster"][0].where, judged_column(adata, key)
        raise ValueError(f"{where}: `obs[{column!r}]` is gone. Restore that column.")

    found = _round(adata, key, levels, by_level)
    if len(by_level.get("middle", [])) < len(levels["middle"].names):
        return found
    # This is a whole page's file, which leaves out the rows that repeat their parent and are empty.
    is_left_out = found.table["name"].isna()
    found.table.loc[is_left_out, list(BLANK)] = list(BLANK.values())
    return found


def _round(
    adata: AnnDataLike,
    key: str,
    levels: dict[str, NamedCommunities],
    decisions: dict[str, list[Decision]],
) -> Round:
    tables = {}
    for level, groups in levels.items():
        column = level_columns(key).get(level) or judged_column(adata, key)
        tables[level] = groups, match_decisions(decisions.get(level, []), groups, column)
    return Round.of(key, cell_ids(adata), tables)
