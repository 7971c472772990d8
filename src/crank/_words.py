"""Write numbers and lists as they stand in a sentence."""

import re
from collections.abc import Iterable

MAX_UNION_LENGTH = 18
#: What tables and other languages write for a missing value. "None" is a common control.
NO_VALUE = ("", "nan", "NaN", "NA", "N/A", "n/a", "<NA>", "#N/A")


def percent(share: float) -> str:
    """Write a share, never rounding it to nothing or to all."""
    rounded = f"{share:.0%}"
    return (
        {"0%": "under 1%", "100%": "over 99%"}.get(rounded, rounded) if 0 < share < 1 else rounded
    )


def number(value: float) -> str:
    """Write a measure with about three digits."""
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def count(n: int, noun: str) -> str:
    """Write a number of things."""
    return f"{n:,} {noun}" if n == 1 else f"{n:,} {noun}s"


def and_list(words: Iterable[str]) -> str:
    """Write "a, b and c"."""
    *others, last = list(words) or [""]
    return f"{', '.join(others)} and {last}" if others else last


def shortened(label: str) -> str:
    """Leave out the later parts of a long union. A name that merely has a plus stays whole."""
    plus = " + " if " + " in label else "+"
    first, *parts = label.split(plus)
    if plus == "+" and not all(re.fullmatch(r"\d+[a-z]*", part) for part in (first, *parts)):
        return label
    while parts and len(label) > MAX_UNION_LENGTH:
        label = plus.join([first, *(parts := parts[:-1]), "…"])
    return label
