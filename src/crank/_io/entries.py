"""The stored format, which `docs/stored-format.md` describes."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any, TypeVar

from crank._io.objects import AnnDataLike, load
from crank._messages import listing

T = TypeVar("T")
FORMAT_VERSION = 7
#: An entry carries the oldest format that describes it, so that older releases can open it.
FORMAT_OF = {
    "shortlist": 7,
    "prioritize": 1,
    "compare": 2,
    "diagnose": 4,
    "merge": 3,
    "refine": 4,
    "annotate": 5,
}
DIAGNOSIS_KEY = "crank_diagnosis"
#: The part of an entry that has the fingerprints of each column of labels.
FINGERPRINTS_OF = {"coarse": "coarse", "middle": "unions", "fine": "fine"}


def read(adata: AnnDataLike, key: str, tool: str) -> dict[str, Any]:
    """Load a stored result as it was written. Each feature upgrades its own older formats."""
    if tool_of(adata.uns.get(key)) != tool:
        stored = stored_keys(adata, tool)
        others = f", or pass the `key` of a stored result: {listing(stored)}" if stored else ""
        raise KeyError(
            f"`uns[{key!r}]` holds no result of `crank.tl.{tool}`. Run that first{others}."
        )
    entry = load(adata.uns[key])
    if entry["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"`uns[{key!r}]` has format {entry['format_version']}, from a newer crank. "
            "Upgrade scanpy-crank to read it."
        )
    return entry


def pack(*records: Any) -> dict[str, Any]:
    """Return the fields of typed results as the parts of an entry, without the missing ones."""
    parts = (part for record in records for part in vars(record).items())
    return {name: value for name, value in parts if value is not None}


def unpack(kind: type[T], entry: Mapping[str, Any]) -> T:
    """Take a typed result out of an entry."""
    names = [field.name for field in fields(kind)]  # type: ignore[arg-type]
    return kind(**{name: entry[name] for name in names if name in entry})


def stored_keys(adata: AnnDataLike, *tools: str) -> list[str]:
    """List the keys in `uns` that hold the results of these tools."""
    return [name for name, entry in adata.uns.items() if tool_of(entry) in tools]


def tool_of(entry: object) -> str | None:
    """Name the tool whose result an entry of `uns` is, if it is one of crank's."""
    return entry.get("tool") if isinstance(entry, Mapping) and "format_version" in entry else None


def latest_first(adata: AnnDataLike, *tools: str) -> list[str]:
    """Return the keys of these tools' results, the latest first.

    Among results without a serial number, the default key of a diagnosis comes first.
    """
    keys = stored_keys(adata, *tools)
    return sorted(keys, key=lambda key: (-turn_of(adata.uns[key]), key != DIAGNOSIS_KEY))


def turn_of(entry: Any) -> int:
    """Return the serial number of a result, which orders the stored results in time."""
    return int(load(entry.get("turn", 0)))


def judged_column(adata: AnnDataLike, key: str) -> str:
    """Name the clusters that a stored result was made from."""
    return str(adata.uns[key]["params"]["groupby"])
