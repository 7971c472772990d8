"""Who owns a key of `uns` or a column of `obs`. Every tool claims before it works, then saves."""

from collections.abc import Collection
from typing import Any

import pandas as pd

from crank._compute import Array
from crank._io import entries
from crank._io.labels import as_objects, holds_single_values
from crank._io.objects import AnnDataLike, load, obs_column, read_texts
from crank._io.staleness import check_staleness, find_edits, record_labels
from crank._messages import ON_COMMAND_LINE, warn

RANKING_FIELDS = ("rank", "score", "membership", "likelihood")
#: With `obsm=`, the field that names the community which the other fields speak of.
COMMUNITY_FIELD = "community"
#: The values by which a column of verdicts is recognised.
STORED_VERDICTS = (
    "population",
    "subtype",
    "fragment",
    "mixed",
    "batch",
    "low quality",
    "doublets",
    "unclear",
)


def ranking_columns(key: str, *, from_obsm: bool) -> list[str]:
    """Name the columns of `obs` that a ranking writes."""
    fields = (*RANKING_FIELDS, COMMUNITY_FIELD) if from_obsm else RANKING_FIELDS
    return [f"{key}_{field}" for field in fields]


def verdict_column(key: str) -> str:
    """Name the column of `obs` that a diagnosis writes."""
    return f"{key.removesuffix('_diagnosis')}_verdict"


def coarse_column(key: str) -> str:
    """Name the column of `obs` with the broadest groups, or the broadest names."""
    return f"{key}_coarse"


def states_column(key: str) -> str:
    """Name the column of `obs` in which a shortlist joins the states of a type."""
    return f"{key}_states"


def level_columns(key: str) -> dict[str, str]:
    """Name the columns of `obs` that `refine` writes."""
    return {"coarse": coarse_column(key), "middle": key, "fine": f"{key}_fine"}


def label_columns(tool: str, key: str) -> dict[str, str]:
    """Name the columns of labels that a tool replaces whole, by their roles."""
    if tool == "diagnose":
        return {"verdict": verdict_column(key)}
    if tool == "refine":
        return level_columns(key)
    if tool == "shortlist":
        return {"states": states_column(key)}
    return {"middle": key} if tool == "merge" else {}


def owned_columns(adata: AnnDataLike, key: str) -> list[str]:
    """List the columns that the result under a key wrote."""
    entry = adata.uns.get(key, {})
    tool = entries.tool_of(entry)
    if tool == "prioritize":
        return ranking_columns(key, from_obsm="obsm" in entry["params"])
    if tool == "annotate":
        roles = entry["cell_labels"].columns if "rounds" in entry else ()
        has_coarse = "broadest" in roles or "written_coarse" in entry
        return [key, coarse_column(key)] if has_coarse else [key]
    if tool == "shortlist" and "states" not in entry["cell_labels"].columns:
        return []
    if tool == "refine" and "tree" not in entry:
        return [key]
    return [] if tool is None else list(label_columns(tool, key).values())


def owner_of(adata: AnnDataLike, column: str) -> str | None:
    """Return the key of the result that wrote a column, or None if the column is the user's."""
    return next((key for key in adata.uns if column in owned_columns(adata, key)), None)


def claim(
    adata: AnnDataLike,
    key: str,
    tool: str,
    columns: Collection[str],
    *,
    reads: Collection[Any],
    copy: bool,
) -> None:
    """Refuse a key, or columns of `obs`, that belong to the user or to another result."""
    check_storable(key, "`key_added`")
    another_key = "Write a CSV file" if ON_COMMAND_LINE.get() else "Choose another `key_added`"
    if key in adata.uns and (holder := entries.tool_of(adata.uns[key])) != tool:
        what = (
            f"a result of `crank.tl.{holder}`"
            if holder
            else "something other than a result of crank"
        )
        raise ValueError(f"`uns[{key!r}]` holds {what}. {another_key}, or delete that entry.")
    for column in [*columns, *owned_columns(adata, key)]:
        if column in list(reads):
            raise ValueError(f"This would replace `obs[{column!r}]`. {another_key}.")
    for column in dict.fromkeys([*columns, key]):
        owner = owner_of(adata, column)
        if owner == key or (column in columns and _is_recognised(adata, column, key, tool)):
            continue
        if owner is not None:
            raise ValueError(f"`obs[{column!r}]` belongs to `uns[{owner!r}]`. {another_key}.")
        if column in columns and column in adata.obs.columns:
            raise ValueError(
                f"`obs[{column!r}]` is not from crank, and would be replaced. {another_key}, or "
                "rename that column."
            )
    _check_object(adata, copy=copy)


def save(
    adata: AnnDataLike,
    key: str,
    tool: str,
    entry: dict[str, Any],
    columns: dict[str, Any],
    *,
    copy: bool,
) -> Any:
    """Replace all that an earlier run stored under the key, or else change nothing.

    Labels that were edited since that run are kept beside the new ones. Gives the copy, if any.
    """
    roles = label_columns(tool, key)
    if roles and "cell_labels" not in entry:
        written = {role: columns[column] for role, column in roles.items()}
        if tool == "refine":  # to notice a new clustering under the same name
            written["source"] = read_texts(adata, entry["params"]["groupby"])
        entry = entry | {"cell_labels": record_labels(adata, written)}
    columns = columns | _rescue_edits(adata, key, roles, columns)
    target = adata.copy() if copy else adata
    if target.is_view:
        target.uns = dict(target.uns)  # makes the view an object of its own
    stale = [name for name in owned_columns(target, key) if name not in columns]
    # A lazy `obs` wraps an xarray Dataset, which can also delete columns.
    table = target.obs if isinstance(target.obs, pd.DataFrame) else target.obs.ds
    before = {name: table[name] for name in (*columns, *stale) if name in table}
    try:
        for name in before.keys() & stale:
            del table[name]
        for name, values in columns.items():
            target.obs[name] = values
        target.uns[key] = {"tool": tool, "format_version": entries.FORMAT_OF[tool]} | entry
    except BaseException:
        for name in columns.keys() - before.keys():
            if name in table:
                del table[name]
        for name, values in before.items():
            table[name] = values
        raise
    # Colours follow the order of the categories, which only the verdicts keep.
    for name in {*stale, *columns} - {verdict_column(key)}:
        target.uns.pop(f"{name}_colors", None)
    return target if copy else None


def check_storable(name: object, what: str) -> None:
    """Refuse a name that h5ad and zarr cannot use as a key."""
    reserved = ("", ".", "..", "_index", "cluster", "bag")
    if not isinstance(name, str) or "/" in name or "\\" in name or name in reserved:
        raise ValueError(
            f"{what} cannot be {name!r}, which h5ad and zarr could not store. "
            "Choose another name, without slashes."
        )


def _rescue_edits(
    adata: AnnDataLike, key: str, roles: dict[str, str], columns: dict[str, Any]
) -> dict[str, Any]:
    """Give new names to the columns whose edits are about to be overwritten."""
    rescued = {}
    for role, column in roles.items():
        if column not in adata.obs.columns or owner_of(adata, column) != key:
            continue
        new = as_objects(columns[column]) if column in columns else None
        differs = as_objects(read_texts(adata, column)) != new
        if (differs & _may_be_edited(adata, adata.uns[key], role, column)).any():
            name = f"{column}_edited"
            while name in adata.obs.columns:
                name += "'"
            warn(
                f"`obs[{column!r}]` was edited since crank wrote it. It is kept as `obs[{name!r}]`."
            )
            rescued[name] = obs_column(adata, column).array
    return rescued


def _may_be_edited(adata: AnnDataLike, entry: Any, role: str, column: str) -> Array | bool:
    """Find the edited cells. Without a record of each cell, only whole groups can be checked."""
    if "cell_labels" in entry:
        return find_edits(adata, read_texts(adata, column), load(entry["cell_labels"])[role])
    if role == "verdict":
        return ~read_texts(adata, column).isin(STORED_VERDICTS)
    then = entry.get(entries.FINGERPRINTS_OF[role])
    staleness = (
        None if then is None else check_staleness(adata, {column: load(then)}, entry["n_obs"])
    )
    return staleness is None or bool(staleness.regrouped or staleness.renamed)


def _is_recognised(adata: AnnDataLike, column: str, key: str, tool: str) -> bool:
    """Recognise a column of a ranking or a diagnosis, even if `uns` was lost, as by `concat`."""
    if column not in adata.obs.columns:
        return False
    if tool == "diagnose":
        values = obs_column(adata, column)
        return holds_single_values(values) and bool(values.dropna().isin(STORED_VERDICTS).all())
    written = ranking_columns(key, from_obsm=False)
    return tool == "prioritize" and set(written) <= set(adata.obs.columns)


def _check_object(adata: AnnDataLike, *, copy: bool) -> None:
    if (copy or adata.is_view) and not isinstance(adata.obs, pd.DataFrame):
        raise NotImplementedError(
            "Copies and views cannot take a result out of core. Use the whole lazy object with "
            "`copy=False`, which never changes the store, or call `.to_memory()` first."
        )
    if getattr(adata, "isbacked", False) and adata.file.is_open and (copy or adata.is_view):
        raise ValueError(
            "A backed object cannot be copied, nor a view of one written to, without reading `X`. "
            "Use the whole object with `copy=False`, or call `.to_memory()` first."
        )
