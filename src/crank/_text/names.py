"""Turn columns of names into numbers, without a Python string per line."""

import re

import numpy as np
import pandas as pd

from crank._compute import Array


def factorize_names(values: Array) -> tuple[Array, pd.Index]:
    """Give each value's place among the tidied names, which are in natural order."""
    if values.dtype.kind == "S":
        codes, distinct = _factorize_bytes(values)
        names = b"\n".join(distinct.tolist()).decode().split("\n")
    else:
        codes, distinct = pd.factorize(values)
        names = distinct.tolist()
    tidy = [name.strip() for name in names]
    # pandas writes a column of integers as 1.0 once it has had a gap, and the other as 1.
    if any(map(str.isdigit, tidy)) and all(name.removesuffix(".0").isdigit() for name in tidy):
        tidy = [name.removesuffix(".0") for name in tidy]
    if tidy != names:
        merged, distinct = pd.factorize(np.array(tidy, dtype=object))
        codes, tidy = merged[codes], distinct.tolist()
    order = natural_order(tidy)
    place = np.argsort(order).astype(np.int32)
    return place[codes], pd.Index(np.array(tidy, dtype=object)[order], dtype=object)


def natural_order(names: list[str]) -> Array:
    """Give the order that puts n2 before n10, as natsort does in several times as long."""
    prefix, joined = re.sub("[0-9]+$", "", names[0]), "\n".join(names) + "\n"
    if re.fullmatch(rf"(?:{re.escape(prefix)}(?:0|[1-9][0-9]{{0,17}})\n)*+", joined):
        return np.argsort([int(name[len(prefix) :]) for name in names])
    parts = re.split("0*([0-9]+)", joined)
    parts[1::2] = [f"\1{len(digits) + 32:c}{digits}" for digits in parts[1::2]]
    keys = [f"{key}\0{name}" for key, name in zip("".join(parts).split("\n"), names, strict=False)]
    return np.array(sorted(range(len(names)), key=keys.__getitem__))


def _factorize_bytes(values: Array) -> tuple[Array, Array]:
    """Factorize names of one width as integers, eight bytes at a time."""
    first, *rest = values.view(np.uint64).reshape(len(values), -1).T
    codes = pd.factorize(first)[0]
    for word in filter(np.any, rest):
        word_codes, distinct = pd.factorize(word)
        codes = pd.factorize(codes * len(distinct) + word_codes)[0]
    example = np.empty(codes.max() + 1, dtype=np.intp)
    example[codes] = np.arange(len(codes))
    return codes, values[example]


def as_number(text: str) -> float | None:
    """Read a number with a decimal point or comma, if the text is one."""
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return None
