"""The stored format, which `docs/stored-format.md` describes: writing it and opening it."""

from collections.abc import Collection, Mapping
from dataclasses import fields
from typing import Any, TypeVar

import pandas as pd

from crank._input.labels import holds_single_values
from crank._messages import listing
from crank._read.lazy import load, obs_column
from crank._store.upgrade import upgraded
from crank._verdicts import VERDICTS

T = TypeVar("T")

FORMAT_VERSION = 4
#: An entry carries the oldest format that describes it, so that older releases can open it.
FORMAT_OF = {"prioritize": 1, "compare": 2, "diagnose": 4, "merge": 3, "refine": 4, "annotate": 4}
DIAGNOSIS_KEY = "crank_diagnosis"
OBS_FIELDS = ("rank", "score", "membership", "likelihood")
#: With `obsm=`, the field that names the community which the other fields speak of.
COMMUNITY_FIELD = "community"
#: The part of an entry that has the fingerprints of each column of labels.
FINGERPRINTS_OF = {"coarse": "coarse", "middle": "unions", "fine": "fine"}


def ranking_columns(key: str, *, from_obsm: bool) -> list[str]:
    """Name the columns of `obs` that a ranking writes."""
    fields = (*OBS_FIELDS, COMMUNITY_FIELD) if from_obsm else OBS_FIELDS
    return [f"{key}_{field}" for field in fields]


def verdict_column(key: str) -> str:
    """Name the column of `obs` that a diagnosis writes."""
    return f"{key.removesuffix('_diagnosis')}_verdict"


def coarse_column(key: str) -> str:
    """Name the column of `obs` with the broadest groups, or the broadest names."""
    return f"{key}_coarse"


def level_columns(key: str) -> dict[str, str]:
    """Name the columns of `obs` that `refine` writes."""
    return {"coarse": coarse_column(key), "middle": key, "fine": f"{key}_fine"}


def check_writable(
    adata: Any, key: str, *, reads: Collection[str | None], writes: Collection[str], copy: bool
) -> None:
    """Refuse a key or an object that cannot take a result, given its columns of `obs`."""
    check_storable(key, "`key_added`")
    if key in adata.uns and _tool(adata.uns[key]) is None:
        raise ValueError(
            f"`uns[{key!r}]` holds something other than a result of crank. "
            "Choose another `key_added`, or delete that entry."
        )
    for name in [*writes, *_own_columns(adata.uns.get(key), key)]:
        if name in list(reads):
            raise ValueError(f"This would replace `obs[{name!r}]`. Choose another `key_added`.")
        if name in writes and name in adata.obs.columns and not _is_cranks(adata, name, key):
            raise ValueError(
                f"`obs[{name!r}]` is not from crank, and would be replaced. Choose another "
                "`key_added`, or rename that column."
            )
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


def check_column_writable(
    adata: Any, key: str, tool: str, *, reads: Collection[str | None], copy: bool
) -> None:
    """Refuse to write labels over a column that this tool did not write."""
    check_writable(adata, key, reads=reads, writes=[], copy=copy)
    for column in level_columns(key).values() if tool == "refine" else [key]:
        if column in list(reads):
            raise ValueError(f"This would replace `obs[{column!r}]`. Choose another `key_added`.")
        is_its_own = maker_of(adata, column) == key and key in stored_keys(adata, tool)
        if column in adata.obs.columns and not is_its_own:
            raise ValueError(
                f"`obs[{column!r}]` is not from `crank.tl.{tool}`. Choose another `key_added`."
            )


def check_storable(name: object, what: str) -> None:
    """Refuse a name that h5ad and zarr cannot use as a key."""
    reserved = ("", ".", "..", "_index", "cluster", "bag")
    if not isinstance(name, str) or "/" in name or "\\" in name or name in reserved:
        raise ValueError(
            f"{what} cannot be {name!r}, which h5ad and zarr could not store. "
            "Choose another name, without slashes."
        )


def write(
    adata: Any, key: str, tool: str, entry: dict[str, Any], columns: Mapping[str, Any]
) -> None:
    """Replace all that an earlier run stored under the key, or else change nothing."""
    if adata.is_view:
        adata.uns = dict(adata.uns)  # makes the view an object of its own
    stale = [name for name in _own_columns(adata.uns.get(key), key) if name not in columns]
    # A lazy `obs` wraps an xarray Dataset, which can also delete columns.
    table = adata.obs if isinstance(adata.obs, pd.DataFrame) else adata.obs.ds
    before = {name: table[name] for name in (*columns, *stale) if name in table}
    try:
        for name in before.keys() & stale:
            del table[name]
        for name, values in columns.items():
            adata.obs[name] = values
        adata.uns[key] = {"tool": tool, "format_version": FORMAT_OF[tool]} | entry
    except BaseException:
        for name in columns.keys() - before.keys():
            if name in table:
                del table[name]
        for name, values in before.items():
            table[name] = values
        raise
    # The colours of a merged column would fit its old categories only.
    for name in [*stale, *columns.keys() & set(level_columns(key).values())]:
        adata.uns.pop(f"{name}_colors", None)


def read(adata: Any, key: str, tool: str) -> dict[str, Any]:
    """Open a stored result."""
    if _tool(adata.uns.get(key)) != tool:
        stored = listing(stored_keys(adata, tool))
        raise KeyError(
            f"`uns[{key!r}]` holds no result of `crank.tl.{tool}`. Run that first, or pass the "
            f"`key` of a stored result: {stored}."
        )
    entry = load(adata.uns[key])
    if entry["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"`uns[{key!r}]` has format {entry['format_version']}, from a newer crank. "
            "Upgrade scanpy-crank to read it."
        )
    return upgraded(entry)


def pack(*records: Any) -> dict[str, Any]:
    """Give the fields of some typed results as the parts of an entry, without the missing ones."""
    return {
        name: own for record in records for name, own in vars(record).items() if own is not None
    }


def unpack(kind: type[T], entry: Mapping[str, Any]) -> T:
    """Take a typed result out of an entry."""
    names = [own.name for own in fields(kind)]  # type: ignore[arg-type]
    return kind(**{name: entry[name] for name in names if name in entry})


def stored_keys(adata: Any, *tools: str) -> list[str]:
    """List the keys in `uns` that hold the results of these tools."""
    return [name for name, entry in adata.uns.items() if _tool(entry) in tools]


def maker_of(adata: Any, column: str) -> str | None:
    """Give the key of the result that wrote a column of labels."""
    keys = stored_keys(adata, "merge", "refine", "annotate")
    return next((key for key in keys if column in (key, *_own_columns(adata.uns[key], key))), None)


def _tool(entry: object) -> str | None:
    return entry.get("tool") if isinstance(entry, Mapping) and "format_version" in entry else None


def _is_cranks(adata: Any, column: str, key: str) -> bool:
    """Recognise a column of a ranking or a diagnosis, even if `uns` was lost, as by `concat`."""
    if column == verdict_column(key):
        values = obs_column(adata, column)
        return holds_single_values(values) and bool(values.dropna().isin(VERDICTS).all())
    has_all = all(f"{key}_{field}" in adata.obs.columns for field in OBS_FIELDS)
    return has_all or column in _own_columns(adata.uns.get(key), key)


def _own_columns(entry: Any, key: str) -> list[str]:
    if _tool(entry) == "diagnose":
        return [verdict_column(key)]
    if _tool(entry) == "refine" and "tree" in entry:
        return list(level_columns(key).values())
    if _tool(entry) == "annotate" and "written_coarse" in entry:
        return [coarse_column(key)]
    if _tool(entry) != "prioritize":
        return []
    return ranking_columns(key, from_obsm="obsm" in entry["params"])
